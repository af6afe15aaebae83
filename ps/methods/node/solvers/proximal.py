"""Proximal SDCA: how a lone node solves a wide problem with an L1 term.

Sweeps need a strongly convex penalty, so each has sum_j t_j (w_j - centre_j)^2 / 2 added to it,
whose centre is the weights that the last sweep found. With rho the L1 term's factor,

    w_j = ease_j soft(v_j + t_j centre_j, rho),    ease_j = 1 / (t_j + 1 - rho).

More ease lets a weight move further in a sweep, but shortens the steps of the rows that have it.
So the features share a budget of it, which grows with the number of rows. That is why this beats
coordinate descent, whose steps are as short on a million rows as on a thousand.
"""

from __future__ import annotations

import numpy as np

from ....base.arrays import Floats, Vector, blend, dot, soft_threshold
from ...kernels.smoothing import SmoothedLoss
from ...messages import Configure, Solution, Solve, SolveAlone
from ..shard import Shard
from .ease import Ease
from .sdca import Sdca
from .working_set import WorkingSet

_ONE_SWEEP = Solve(0.0, Vector(np.empty(0)), 1, whole_sweeps=True)
_SWEEPS_PER_REVIEW, _SWEEPS_BEFORE_MEAN = 4, 10


class ProximalSdca:
    def __init__(self, shard: Shard) -> None:
        self._shard, self._working, self._ease = shard, WorkingSet(shard), Ease(shard)
        self.v: Vector | None = None
        """That of the node's alpha, if a certificate has worked it out since the last order."""

    def solve(self, order: SolveAlone) -> Solution:
        """From the node's alpha, and the weights of the last certificate."""
        shard, working, ease = self._shard, self._working, self._ease
        alpha, v, likely_alpha, likely_v = self._start()
        working.follow(shard.w, likely_v)
        ease.turn_to(working, likely_alpha)
        at, mean = working.places, _Mean()
        sweeps = _Sweeps(working.shard, shard.w[at], alpha, v[at])
        for count in range(1, order.sweeps + 1):
            if ease.is_due:
                sweeps.set_ease(ease.retuned(sweeps.w, sweeps.alpha))
            rows_part, squared_move = sweeps.take()
            ease.note(rows_part, squared_move)
            if not rows_part + sweeps.mismatch() > order.enough_gap:
                mean.found = None
                break
            if shard.loss.has_kink and count > max(order.sweeps / 2, _SWEEPS_BEFORE_MEAN):
                mean.add(sweeps.w, sweeps.alpha)
            if count % _SWEEPS_PER_REVIEW == 0:
                sweeps.review()
        ease.learn(sweeps.w, sweeps.alpha)
        (w, shard.alpha), self.v = mean.found or (sweeps.w, sweeps.alpha), None
        return Solution(Vector(w[w != 0], at[w != 0].astype(np.uint32)), sweeps.steps)

    def _start(self) -> tuple[Floats, Floats, Floats, Floats]:
        """Alpha and its v, and then a guess at the optimum's two, which 0 would not be."""
        shard = self._shard
        if shard.alpha.any():
            v = shard.share_of_v(shard.alpha) if self.v is None else self.v.dense(shard.n_features)
            return shard.alpha, v, shard.alpha, v
        alpha = SmoothedLoss(shard.loss, shard.labels, shard.weights).alphas(shard.scores(shard.w))
        if shard.w.any():
            return alpha, (v := shard.share_of_v(alpha)), alpha, v
        mean = np.average(alpha, weights=shard.weights if len(shard.weights) else None)
        likely_v = shard.share_of_v(alpha - mean if shard.matrix.constant else alpha)
        return shard.alpha, np.zeros(shard.n_features), alpha, likely_v


class _Sweeps:
    """Those of one round. Its vectors cover the working set."""

    _ease: Floats
    _t: Floats

    def __init__(self, part: Shard, w: Floats, alpha: Floats, v: Floats) -> None:
        self._part, rho = part, part.problem.penalty.dead_zone
        self._regulariser = regulariser = part.problem.regulariser.part(part.features)
        self._l1, self._l2 = rho * regulariser.mask(len(w)), regulariser.l2_weights(len(w))
        self.w, self.alpha, self._v = w, alpha, v
        self._sdca, self.steps = Sdca(part, rho), 0

    def set_ease(self, ease: Floats) -> None:
        """An L2 term may leave a feature less."""
        self._ease = ease / np.maximum(ease * self._l2, 1.0)
        self._t = 1 / self._ease - self._l2
        self._sdca.configure(Configure(1.0, self._ease, shrinking=self._part.loss.has_kink))

    def take(self) -> tuple[float, float]:
        """Returns the rows' part of the gap as it met them, and sum_j t_j (w_j - centre_j)^2."""
        sdca, centre = self._sdca, self.w
        pull = self._v + self._t * centre
        delta_v, steps = sdca.improve(self.alpha, self._ease * pull, _ONE_SWEEP)
        self.alpha, self.steps, self._v = sdca.alpha, self.steps + steps, self._v + delta_v
        self.w = self._ease * soft_threshold(pull + delta_v, self._l1)
        return self._part.cost * sdca.gap_estimate, dot(self._t, (self.w - centre) ** 2)

    def mismatch(self) -> float:
        """The rest of the gap. The intercept's imbalance would count for far more than it costs."""
        size = self._regulariser.size
        return self._regulariser.mismatch(self.w[:size], self._v[:size])

    def review(self) -> None:
        """The centre moves on even while no row does, and so past those that are skipped."""
        if self._sdca.sweep_length < len(self.alpha):
            self._sdca.reconsider_shrinking(self.alpha, self._part.scores(self.w))


class _Mean:
    """At a kink the sweeps circle around the optimum, to which their mean is much nearer."""

    def __init__(self) -> None:
        self._count = 0
        self.found: tuple[Floats, Floats] | None = None
        """The weights and alpha."""

    def add(self, w: Floats, alpha: Floats) -> None:
        self._count += 1
        old_w, old_alpha = self.found or (w, alpha)
        self.found = blend(old_w, w, 1 / self._count), blend(old_alpha, alpha, 1 / self._count)
