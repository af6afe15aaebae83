"""Proximal Newton rounds for nodes that hold features (as in GLMNET, and its distributed form).

PrimalCoCoA+ bounds each loss's curvature by its worst case. Here the subproblems use the true
curvature at the present scores, and the coordinator, which has the labels, checks the step.
Several nodes also extrapolate, for the moves that correlated features must make together.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ... import tuning
from ...base.arrays import Floats, dot
from ..core.nodes import Script
from ..dual.by_features import FeatureCoupling
from ..dual.schedule import Schedule
from ..dual.shared_vector import SharedVector
from ..messages import Configure, Extrapolate, Push, Solve
from ..primal.line_search import is_enough_decrease, newton_steps
from .control import Continuation, Damping

# The nodes divide by it, and a row may weigh nothing.
_MIN_CURVATURE = 1e-100
# Of a local solve's squared moves. A round of several nodes costs more, and so does more.
_ENOUGH_DECAY_ALONE, _ENOUGH_DECAY = 0.1, 0.01
_EXTRAPOLATED_STEPS = (0.0, 0.125, 0.25, 0.5, 0.75, 1.0)


class FeatureNewtonRounds:
    """Each round ends in a certificate, which also finds the weights that should leave 0."""

    def __init__(self, shared: SharedVector, coupling: FeatureCoupling) -> None:
        self._shared, self._coupling, self._loss = shared, coupling, coupling.loss
        self._run, self._damping, self._sigma = shared.run, Damping(floor=1e-8), 1.0
        self._continuation: Continuation | None = None
        self._predicted_gain = np.inf
        self._extrapolation = _Extrapolation(shared)

    def until_due(self, schedule: Schedule) -> Script[None]:
        shared, loss, cost = self._shared, self._loss, self._run.problem.cost
        self._tighten_smoothing()
        is_due = self._run.rounds % tuning.ROUNDS_BETWEEN_EXTRAPOLATIONS == 0
        if self._run.nodes.count > 1 and is_due:
            yield from self._extrapolation.extrapolate()
        alpha = loss.alphas(-shared.v) if len(loss.weights) else shared.w / cost
        added = self._damping.value * loss.typical_curvature
        curvatures = loss.model_curvatures(-shared.v, alpha) + added
        curvatures = np.maximum(loss.weighted(curvatures), _MIN_CURVATURE)
        self._run.nodes.tell_all(
            lambda node: Configure(
                self._sigma * cost, shared.features.restrict(node, curvatures), True
            )
        )

        decay = _ENOUGH_DECAY if self._run.nodes.count > 1 else _ENOUGH_DECAY_ALONE

        news = shared.news_for_all()

        def order_for(node: int) -> Solve:
            most = tuning.MAX_PASSES_ON_FEATURES * shared.shards[node].n_samples
            return replace(
                shared.solve_order(node, self._run.config.local_steps or most, news[node]),
                whole_sweeps=True,
                momentum=True,
                enough_decay=decay,
            )

        pushes = yield from self._run.nodes.ask_all(order_for)
        change = sum(push.conjugate_change for push in pushes)
        delta_v = shared.features.total(push.delta_v for push in pushes)
        self._learn_sigma(pushes, delta_v, curvatures)
        step = self._search(delta_v, change)
        self._damping.learn(step)
        for node, push in enumerate(pushes):
            shared.apply(node, push, step)
        schedule.end_round()

    def _learn_sigma(self, pushes: list[Push], delta_v: Floats, curvatures: Floats) -> None:
        """Move sigma' towards the value that this round's updates would have needed."""
        apart = sum(
            dot(
                push.delta_v.values**2,
                curvatures[self._shared.features.positions(node, push.delta_v)],
            )
            for node, push in enumerate(pushes)
        )
        if apart > 0:
            self._sigma = max(1.0, (self._sigma + dot(delta_v**2, curvatures) / apart) / 2)

    def _search(self, delta_v: Floats, penalty_change: float) -> float:
        shared, value = self._shared, self._coupling.value
        start = value(shared.v)
        self._predicted_gain = -(dot(shared.w, delta_v) + penalty_change)
        for step in newton_steps(self._run.problem.loss):
            reached = value(shared.v + step * delta_v) + step * penalty_change
            if is_enough_decrease(start, reached, step * self._predicted_gain):
                return step
        return 0.0

    def _tighten_smoothing(self) -> None:
        shared, loss = self._shared, self._loss
        self._continuation = self._continuation or Continuation(self._run)
        if not self._continuation.q:
            return
        scores, alpha = -shared.v, loss.alphas(-shared.v)
        gap = loss.true_sum(scores) + loss.conjugate_sum(alpha) + dot(loss.weighted(alpha), scores)
        if self._continuation.tighten(self._run.problem.cost * gap, self._predicted_gain):
            loss.recentre(alpha)
        loss.q = self._continuation.q
        shared.replace(shared.v)


class _Extrapolation:
    """All nodes extend their recent moves together, and one step is taken for the sum.

    Alone, no node can make a move whose delta-v another's would cancel, and rounds on correlated
    features are slowest to make just these moves.
    """

    def __init__(self, shared: SharedVector) -> None:
        self._shared, self._reach = shared, 1.0

    def extrapolate(self) -> Script[None]:
        shared, value = self._shared, self._shared.coupling.value
        pushes = yield from shared.run.nodes.ask_all(
            lambda node: Extrapolate(shared.accepted[node], self._reach)
        )
        delta_v = shared.features.total(push.delta_v for push in pushes)
        change = sum(push.conjugate_change for push in pushes)
        step = min(
            _EXTRAPOLATED_STEPS, key=lambda step: value(shared.v + step * delta_v) + step * change
        )
        for node, push in enumerate(pushes):
            shared.apply(node, push, step)
        self._reach = max(1.0, 2 * step * self._reach)
