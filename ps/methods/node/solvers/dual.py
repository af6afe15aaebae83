"""A node of CoCoA+: it owns its rows' alpha, and proposes changes to it.

A `Solve` leaves its result pending. Alpha moves only when the next order says how much of that
change the coordinator applied to v, so the two never disagree. On a `FeatureShard` the same
solver is a node of PrimalCoCoA+.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .... import tuning
from ....base.arrays import Array, Floats, Vector, dot, narrowed, weighted
from ...kernels.filtering import as_vector, decoded, take_codes, weights_for
from ...kernels.projection import project
from ...kernels.sdca import conjugate_change, make_feasible
from ...kernels.sums import sum_conjugates
from ...messages import (
    Configure,
    Contribution,
    Evaluate,
    Extrapolate,
    Message,
    Project,
    Push,
    Ready,
    Rescale,
    Resync,
    SendLabels,
    SendStrengths,
    SendWeights,
    Solve,
    SolveAlone,
    Values,
    Withhold,
)
from ..reduced_rows import strengths
from ..shard import FeatureShard, Shard
from .custom import CustomSolver
from .private_features import PrivateFeatures
from .proximal import ProximalSdca
from .sdca import Sdca


class DualSolver:
    _scores: Floats
    _common: Array
    _conjugate_sum: float
    """Before a solve that changed alpha in place."""

    def __init__(self, shard: Shard) -> None:
        self._shard, self._sdca = shard, Sdca(shard)
        self._custom: CustomSolver | None = None
        self._own: PrivateFeatures | None = None
        self._proximal: ProximalSdca | None = None
        self._is_damped = False
        self._alpha_at_extrapolation = shard.alpha
        self._is_pending = False
        self._remainder: Floats | None = None
        """The change to v that alpha has made, and the filter has not yet let through."""
        self._filter_weights: Array | None = None

    @property
    def alpha(self) -> Floats:
        return self._shard.alpha

    def handle(self, order: Message) -> Message | None:
        shard, own = self._shard, self._own
        match order:
            case Configure():
                self._configure(order)
                return Ready()
            case Solve():
                return self._solve(order)
            case SolveAlone():
                self._proximal = self._proximal or ProximalSdca(shard)
                return self._proximal.solve(order)
            case Extrapolate():
                return self._extrapolate(order)
            case Resync():
                return self._resync(order)
            case Rescale(corrected=False):
                contribution = shard.contribution(self.alpha, order)
                if own and order.with_v:
                    own.reported = contribution.v.dense(shard.n_features)
                return contribution
            case Evaluate():
                w = (own or shard).receive(order.w)
                w = own.whole_model() if own else w
                if not (isinstance(shard, FeatureShard) or self._sdca.has_shrunk):
                    return shard.evaluate(w)
                scores = shard.scores(w)
                if not order.only_looks:
                    self._sdca.reconsider_shrinking(self.alpha, scores)
                if isinstance(shard, FeatureShard):
                    self._scores = scores
                return shard.evaluation(scores)
            case Project() if isinstance(shard, FeatureShard):
                return Values(Vector.nonzeros(self._project(order.slack)))
            case SendStrengths():
                factor = shard.problem.strength_factor(shard.weights)
                return Values(Vector(strengths(shard.rows, shard.n_features, factor, shard.team)))
            case Withhold():
                self._own = None if order.undo else PrivateFeatures(shard, order)
                self._remainder = None
                self._sdca = Sdca(self._own.shard if self._own else shard)
                return Ready()
            case SendWeights() if own:
                return Values(own.weights())
            case SendLabels() if isinstance(shard, FeatureShard):
                labels = shard.targets.labels(shard.target) - shard.label_shift
                weights = weighted(np.ones(len(labels)), shard.targets.weights)
                return Values(Vector(weights if order.weights else labels))
            case SendWeights() if isinstance(shard, FeatureShard):
                used = np.flatnonzero(self.alpha)
                positions = shard.positions_in_model[used].astype(np.uint32)
                return Values(Vector(-self.alpha[used], positions))
        return None

    def _configure(self, order: Configure) -> None:
        shard, sigma = self._shard, order.feature_sigma
        sigma = decoded(sigma, order.scale) if order.scale else sigma
        sigma = self._own.widen(sigma) if self._own else sigma
        self._sdca.configure(replace(order, feature_sigma=sigma, scale=0.0))
        self._is_damped, self._filter_weights = order.damped, None
        self._common = self._own.exchanged[order.common] if self._own else order.common
        if shard.local_solver and shard.problem.config.method in ("cocoa+", "cocoa"):
            self._custom = CustomSolver(shard.local_solver, shard, order.sigma)

    def _resync(self, order: Resync) -> Contribution:
        shard = self._shard
        self._accept(order.accepted)
        if order.without_v:
            return shard.contribution(self.alpha, Rescale(1.0, 1.0, with_v=False))
        self._remainder, contribution = None, shard.contribution(self.alpha)
        if self._own:
            self._own.resync(contribution.v.dense(shard.n_features))
        if self._proximal:
            self._proximal.v = contribution.v
        return contribution

    def _solve(self, order: Solve) -> Push:
        self._accept(order.accepted)
        start, w = self.alpha, (self._own or self._shard).receive(order.w)
        if self._custom and len(start):
            self._sdca.alpha = self._custom.improve(start, w)
            delta_v = self._shard.share_of_v(self._sdca.alpha - start)
            return self._propose(Vector.nonzeros(delta_v), len(start))
        objective = self._review(w) if order.review else 0.0
        if self._sdca.is_in_place:
            self._conjugate_sum = self._shard.sum_over_rows(sum_conjugates, start)
        delta_v, steps = self._sdca.improve(start, w, order, self._remainder)
        if self._own:
            self._own.withhold(delta_v)
        moves = self._squared_moves(delta_v)
        return self._propose(self._to_send(delta_v, order), steps, objective, *moves)

    def _squared_moves(self, delta_v: Floats) -> tuple[float, float]:
        """Of the node's own model, on all features and on the common ones."""
        if not (self._is_damped and self._shard.loss.has_kink):
            return 0.0, 0.0
        move = self._sdca.feature_sigma * delta_v
        return dot(move, delta_v), dot(move[self._common], delta_v[self._common])

    def _review(self, w: Floats) -> float:
        shard, own = self._shard, self._own
        self._sdca.reconsider_shrinking(
            self.alpha, scores := (own.shard if own else shard).scores(w)
        )
        return shard.cost * shard.evaluation(scores).loss_sum + (own.own_penalty() if own else 0.0)

    def _to_send(self, delta_v: Floats, order: Solve) -> Vector:
        """What the filter leaves of `delta_v` becomes the remainder."""
        own, self._remainder = self._own, None
        if order.leave_out and len(sigma := self._sdca.feature_sigma):
            if self._filter_weights is None:
                self._filter_weights = weights_for(sigma)
            team = self._shard.team
            codes, scale = take_codes(delta_v, self._filter_weights, order.leave_out, team)
            if scale:
                self._remainder = delta_v
                return as_vector(codes, scale, own.exchanged if own else None)
        delta_v = delta_v[own.exchanged] if own else delta_v
        return Vector.nonzeros(narrowed(delta_v) if order.narrow else delta_v)

    def _extrapolate(self, order: Extrapolate) -> Push:
        self._accept(order.accepted)
        proposed = self.alpha + order.reach * (self.alpha - self._alpha_at_extrapolation)
        proposed[proposed * self.alpha <= 0] = 0.0  # 0 is a bound or a kink of most conjugates.
        make_feasible(self._shard.loss, proposed, self._shard.labels)
        self._alpha_at_extrapolation, self._sdca.alpha = self.alpha, proposed
        self._sdca.revisit(proposed != self.alpha)
        return self._propose(Vector.nonzeros(self._shard.share_of_v(proposed - self.alpha)), 0)

    def _project(self, slack: float) -> Floats:
        shard, u = self._shard, self._shard.w.copy()
        limits = shard.problem.penalty.dead_zone * shard.labels
        excess = (np.abs(self._scores) - limits)[limits > 0].max(initial=0.0)
        near = np.flatnonzero((np.abs(self._scores) > limits - 2 * excess) & (limits > 0))
        ease, intercept = self._sdca.subproblem.feature_scale, np.flatnonzero(limits == 0)
        for _ in range(tuning.MAX_PROJECTING_SWEEPS if len(ease) else 0):
            order = np.concatenate([shard.random.permutation(near), intercept])
            if project(shard.rows, limits, order, ease, u) <= slack:
                break
        return u - shard.w

    def _propose(self, delta_v: Vector, steps: int, *measures: float) -> Push:
        """`measures` are the last fields of a `Push`."""
        self._is_pending, sdca, change = True, self._sdca, 0.0
        if sdca.alpha is self.alpha and sdca.is_in_place:
            change = self._shard.sum_over_rows(sum_conjugates, sdca.alpha) - self._conjugate_sum
        elif not self._is_damped:
            change = self._shard.sum_over_rows(conjugate_change, self.alpha, sdca.alpha)
        push = Push(delta_v, change, sdca.gap_estimate, steps, sdca.sweep_length, *measures)
        return replace(push, centre_move=sdca.centre_move) if sdca.centre_move else push

    def _accept(self, share: float) -> None:
        if not self._is_pending:
            return
        self._is_pending = False
        if self._own:
            self._own.accept(share)
        self._shard.alpha = self._sdca.take_share(self.alpha, share)
