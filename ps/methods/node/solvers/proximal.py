"""Proximal SDCA: how a lone node solves a wide problem with an L1 term.

Sweeps need a strongly convex penalty, so each has sum_j t_j (w_j - centre_j)^2 / 2 added to it,
and the centre then moves to the weights that the sweep found. With rho the L1 term's factor,

    w_j = ease_j soft(v_j + t_j centre_j, rho),    ease_j = 1 / (t_j + 1 - rho).

More ease lets a weight move further in a sweep, but shortens the steps of the rows that have it.
So the features share a budget of it, which grows with the number of rows. That is why this beats
coordinate descent, whose steps are as short on a million rows as on a thousand.
"""

from __future__ import annotations

import math

import numpy as np

from .... import tuning
from ....base.arrays import Array, Floats, Vector, dot, soft_threshold, weighted
from ...kernels.derivatives import find_curvatures
from ...kernels.smoothing import SmoothedLoss
from ...messages import Configure, Solution, Solve, SolveAlone
from ..shard import Shard
from .sdca import Sdca
from .working_set import WorkingSet

_ONE_SWEEP = Solve(0.0, Vector(np.empty(0)), 1, whole_sweeps=True)
# The first sweeps' moves show how far off the start was, and not which way is slow.
_FIRST_SWEEPS = 3
# These are safeguards. What sets the pace is in `tuning`.
_MAX_CHANGE, _RANGE, _LEAST_CURVATURE = 2.0, 1e6, 0.05


class ProximalSdca:
    def __init__(self, shard: Shard) -> None:
        self._shard, self._working = shard, WorkingSet(shard)
        self.v: Vector | None = None
        """That of the node's alpha, if a certificate has worked it out since the last order."""
        self._budget, self._sweeps = tuning.FIRST_BUDGET_OF_EASE, 0
        self._activity = np.zeros(shard.n_features, np.float32)

    def solve(self, order: SolveAlone) -> Solution:
        """From the node's alpha, and the weights of the last certificate."""
        shard, rho = self._shard, self._shard.problem.penalty.dead_zone
        alpha, v, likely_alpha, pulls = self._start()
        self._working.follow(shard.w, pulls)
        part, at = self._working.shard, self._working.places
        w, v, pulls = shard.w[at], v[at], pulls[at]
        regulariser = shard.problem.regulariser.part(part.features)
        l1, l2 = rho * regulariser.mask(len(w)), regulariser.l2_weights(len(w))
        shares = _Shares(self._stiffness(likely_alpha), self._working.counts, self._activity[at])
        sdca, move, momentum, steps = Sdca(part, rho), np.zeros(len(w)), 0.0, 0
        for _ in range(order.sweeps):
            is_live = (w != 0) | (np.abs(pulls) >= tuning.LIVE_SHARE_OF_DEAD_ZONE * l1)
            ease = shares.ease(self._budget * shard.n_samples, is_live)
            ease /= np.maximum(ease * l2, 1.0)
            t, centre = 1 / ease - l2, w + momentum * move * (w != 0)
            # The centre would move on past any rows that shrinking had set aside.
            sdca.configure(Configure(1.0, ease, shrinking=False))
            delta_v, taken = sdca.improve(alpha, ease * (v + t * centre), _ONE_SWEEP)
            alpha, v, steps = sdca.alpha, v + delta_v, steps + taken
            found = ease * soft_threshold(v + t * centre, l1)
            w, earlier, move, pulls = found, move, found - w, v
            shares.note(move)
            rows_part, self._sweeps = shard.cost * sdca.gap_estimate, self._sweeps + 1
            if self._sweeps > _FIRST_SWEEPS:
                # The more ease, the rougher a sweep's answer, and momentum would amplify its error.
                most = 1 / (1 + self._budget / tuning.EASE_THAT_HALVES_MOMENTUM)
                momentum = min(_agreement(t, earlier, move, w - centre), most)
                self._balance(rows_part, dot(t, (w - centre) ** 2))
            if not rows_part + regulariser.mismatch(w, v) > order.enough_gap:
                break
        shard.alpha, self.v, self._activity[at] = alpha, None, shares.activity
        return Solution(Vector(w[w != 0], at[w != 0].astype(np.uint32)), steps)

    def _start(self) -> tuple[Floats, Floats, Floats, Floats]:
        """Alpha and its v, and then a guess at the optimum's, which 0 would not be."""
        shard = self._shard
        if shard.alpha.any():
            v = shard.share_of_v(shard.alpha) if self.v is None else self.v.dense(shard.n_features)
            return shard.alpha, v, shard.alpha, v
        loss = SmoothedLoss(shard.loss, shard.labels, shard.weights)
        alpha = loss.alphas(shard.scores(shard.w))
        if shard.w.any():
            return alpha, (v := shard.share_of_v(alpha)), alpha, v
        mean = np.average(alpha, weights=shard.weights if len(shard.weights) else None)
        pulls = shard.share_of_v(alpha - mean if shard.matrix.constant else alpha)
        return shard.alpha, np.zeros(shard.n_features), alpha, pulls

    def _stiffness(self, alpha: Floats) -> Floats:
        """The Hessian's diagonal. A kink counts as if rounded off over the size of the labels."""
        part, curvatures = self._working.shard, np.zeros(len(alpha))
        if part.loss.has_kink:
            total = part.problem.mean_weight * part.n_samples
            curvatures += total / (part.evaluation(curvatures).loss_sum or total)
        else:
            find_curvatures(part.loss, alpha, part.labels, 0.0, curvatures)
            curvatures += _LEAST_CURVATURE * curvatures.mean() or 1.0
        factors = part.cost * weighted(curvatures, part.weights)
        stiffness = part.matrix.weighted_squares(factors, part.team)
        return np.where(stiffness > 0, stiffness, 1.0)

    def _balance(self, rows_part: float, squared_move: float) -> None:
        """More ease if the rows keep up with the centre. At a kink their part cannot tell."""
        if rows_part > 0 and squared_move > 0 and not self._shard.loss.has_kink:
            change = (tuning.BALANCE_OF_EASE * squared_move / rows_part) ** tuning.DAMPING_GAIN
            change = min(max(change, 1 / _MAX_CHANGE), _MAX_CHANGE)
            self._budget = min(max(self._budget * change, 1 / _RANGE), _RANGE)


class _Shares:
    """Who gets the ease. It is measured by the scores, so that no feature's scale matters.

    The best share is in proportion to how far a weight has still to go, for which its last moves
    stand. Near copies of a feature, along which the objective is almost flat, thus get the most.
    """

    def __init__(self, stiffness: Floats, counts: Floats, activity: Array) -> None:
        self._stiffness, self._counts = stiffness, np.maximum(counts, 1.0)
        self.activity = activity
        """Each feature's share of the recent squared moves."""

    def ease(self, budget: float, is_live: Array) -> Floats:
        """Over the live features, ease times stiffness adds up to the budget."""
        live = is_live.astype(np.float64) if is_live.any() else np.ones(len(is_live))
        squares = tuning.SHARE_BY_COUNTS * _as_shares(self._counts, live)
        shares = np.sqrt(squares + _as_shares(self.activity, live))
        shares = _as_shares(shares, live) * np.maximum(live, tuning.IDLE_EASE)
        return budget * shares / self._stiffness

    def note(self, move: Floats) -> None:
        latest = _as_shares(self._stiffness * move**2, np.ones(len(move)))
        self.activity = tuning.MEMORY_OF_MOVES * self.activity + latest


def _as_shares(sizes: Floats, counted: Floats) -> Floats:
    return sizes / (dot(sizes, counted) or 1.0)


def _agreement(t: Floats, earlier: Floats, move: Floats, beyond_centre: Floats) -> float:
    """The cosine of the last two moves, or 0 if it is less or the sweep turned back."""
    pull = t * move
    if not (dot(pull, beyond_centre) > 0 and (agreement := dot(pull, earlier)) > 0):
        return 0.0
    sizes = math.sqrt(dot(pull, move)) * math.sqrt(dot(t * earlier, earlier))
    return agreement / max(sizes, agreement)
