"""Carrying out a `Plan`."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ... import tuning
from ...base.arrays import Array, Floats
from ..core.correction import pin
from ..core.costs import Costs, NodeShape
from ..core.dominant import dominant_columns, may_be_dominated
from ..core.feature_map import FeatureMap
from ..core.nodes import NodesLostError, Script
from ..core.run import Run
from ..damped.exchanged_features import ExchangedFeatures
from ..damped.stream import DampedStream
from ..damped.vector import DampedVector
from ..dual.alone import solve_alone
from ..dual.asynchronous import AsyncRounds
from ..dual.by_rows import RowCoupling, SoloVector
from ..dual.schedule import train_to_certificate
from ..dual.shared_vector import SharedVector
from ..dual.synchronous import SoloRounds, SyncRounds
from ..messages import Configure
from ..newton.limited_memory import run_limited_memory
from ..newton.steps import run_newton
from .plan import Course, Method, Plan, plan

# A lone node stops between rounds, so this keeps it within about a second of a cancellation.
_MAX_SOLO_ROUND_COST = 250_000_000
# However small the features, `Problem.constant_beside` may give the intercept's column this much.
_MOBILE_INTERCEPT_SQUARES = 10


def run_auto(run: Run) -> Script[None]:
    problem = run.problem
    is_wide = problem.width > tuning.MAX_DENSE_HESSIAN_WIDTH
    will_damp = is_wide and run.nodes.count > 1 and not problem.by_features
    features = yield from FeatureMap.gather(run, with_squares=will_damp)
    shape = [NodeShape.of(shard) for shard in features.shards]
    dominant = np.empty(0, np.intp)
    if may_be_dominated(problem) and not problem.by_features:
        # The intercept's column is left out, because it is meant to be as long as all the others.
        squares = yield from features.column_squares()
        dominant, _ = dominant_columns(squares[: problem.data.n_features])
        pin(features, dominant)
    yield from _Execution(plan(problem, shape, len(dominant) > 0), features, dominant).whole()


class _Execution:
    def __init__(self, chosen: Plan, features: FeatureMap, dominant: Array) -> None:
        self._dominant = dominant
        self._plan, self._features, self._run = chosen, features, features.run
        self._course = Course()

    def whole(self) -> Script[None]:
        self._note()
        yield from self._carry_out(self._plan.first)
        if self._plan.if_slow and not self._run.must_stop:
            self._note(slow_at=self._run.rounds)
            yield from self._carry_out(self._plan.if_slow)

    def _note(self, **news: Any) -> None:
        self._course = replace(self._course, **news)
        self._run.method = self._plan.summary(self._course)

    def _carry_out(self, method: Method) -> Script[None]:
        match method:
            case Method.SDCA | Method.COCOA | Method.PROX_COCOA:
                return self._undamped(is_solo=method is Method.SDCA)
            case Method.PROXIMAL_SDCA:
                return solve_alone(self._features, self._most_solo_steps())
            case Method.DAMPED | Method.ASYNC_DAMPED:
                return self._damped(is_async=method is Method.ASYNC_DAMPED)
            case Method.DENSE_NEWTON | Method.CG_NEWTON:
                shape = [NodeShape.of(shard) for shard in self._features.shards]
                passes = Costs.of(shape, self._features.width).hessian_passes
                return run_newton(self._features, passes if method is Method.DENSE_NEWTON else None)
            case Method.LIMITED_MEMORY:
                return run_limited_memory(self._features)
            case Method.FEATURE_NEWTON:
                return self._on_features()

    def _is_slow(self) -> bool:
        run, budget = self._run, self._plan.budget
        gap = run.history[-1].relative_gap
        return budget is not None and budget.is_spent(run.rounds, run.epochs, gap)

    def _damped(self, is_async: bool) -> Script[None]:
        exchanged = yield from ExchangedFeatures.agree(self._features, self._dominant)
        squares = yield from self._features.column_squares()
        most, squares, self._features.squares = (
            self._most_squares(squares),
            exchanged.of(squares),
            None,
        )
        shared = (DampedStream if is_async else DampedVector)(exchanged, squares, most)
        del squares

        def give_up() -> bool:
            self._note(was_damping_lowered=shared.tuner.back_offs > 0)
            return shared.tuner.has_given_up or self._is_slow()

        rounds = (AsyncRounds if is_async else SyncRounds)(shared, self._local_steps())
        try:
            yield from train_to_certificate(shared, rounds, give_up)
        except (NodesLostError, GeneratorExit):
            self._run.ahead = shared.live_weights()
            raise
        self._run.ahead = None
        exchanged.release()
        if self._plan.if_unstable and shared.tuner.has_given_up and not self._run.must_stop:
            self._note(unstable_at=self._run.rounds)
            yield from self._carry_out(self._plan.if_unstable)

    def _most_squares(self, squares: Floats) -> float:
        """Past which a column is damped more."""
        problem = self._run.problem
        if len(self._dominant):
            return float(np.delete(squares[: problem.data.n_features], self._dominant).sum())
        if not problem.has_intercept or self._run.nodes.count == 1:
            return math.inf
        # Beside many small columns the intercept's is so long that nodes hardly agree on it.
        has_l2 = problem.penalty.has_l2_term
        factor = tuning.MAX_INTERCEPT_SQUARES if has_l2 else tuning.MAX_INTERCEPT_SQUARES_WITHOUT_L2
        most = factor * float(squares[:-1].max(initial=0.0))
        return max(most, _MOBILE_INTERCEPT_SQUARES * problem.mean_weight)

    def _undamped(self, is_solo: bool) -> Script[None]:
        """c = 0. By Cauchy-Schwarz, a feature's sigma' is safe at the count of its holders."""
        features, coupling, steps = self._features, RowCoupling(self._run), self._most_solo_steps()
        shared = (
            SoloVector(features, coupling, steps) if is_solo else SharedVector(features, coupling)
        )
        sigma = features.holders().astype(np.uint32) if self._run.nodes.count > 1 else None

        def setup(node: int) -> Configure:
            own = np.empty(0) if sigma is None else features.restrict(node, sigma)
            return Configure(shared.coupling.curvature, own, shrinking=True, moves_centre=is_solo)

        self._run.nodes.tell_all(setup)
        rounds = SoloRounds(shared, steps) if is_solo else SyncRounds(shared, self._local_steps())
        yield from train_to_certificate(shared, rounds, self._is_slow)

    def _most_solo_steps(self) -> int:
        return NodeShape.of(self._features.shards[0]).steps_costing(_MAX_SOLO_ROUND_COST)

    def _local_steps(self) -> list[int] | None:
        steps = self._run.config.local_steps
        return [steps] * self._run.nodes.count if steps else None

    def _on_features(self) -> Script[None]:
        # These load Numba, which a server otherwise never needs.
        from ..dual.by_features import FeatureCoupling
        from ..newton.on_features import FeatureNewtonRounds

        coupling = yield from FeatureCoupling.gather(self._run)
        shared = SharedVector(self._features, coupling)
        yield from train_to_certificate(shared, FeatureNewtonRounds(shared, coupling))
