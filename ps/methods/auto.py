"""The default method: the best of the others for the problem and the layout, with additions."""

from __future__ import annotations

import math

import numpy as np

from ..arrays import index_type
from ..messages import Configure, Description
from .asynchronous import AsyncRounds
from .by_rows import RowCoupling
from .checking import Rounds, train_to_certificate
from .costs import Costs, exchange_cost, steps_costing
from .feature_map import FeatureMap
from .guard import GuardedLeaps, guarded_step
from .newton import run_newton
from .nodes import Script
from .proximal_point import PulledCoupling, PulledRounds
from .push_size import PushSizer
from .run import Run
from .shared_vector import SharedVector
from .synchronous import FixedRounds, MomentumRounds, SoloRounds
from .windows import WindowRounds, count_windows

_NEARLY_EVEN = 0.85
_MAX_SOLO_ROUND_COST = 250_000_000
_NEWTON_STEPS_IF_SMOOTH, _NEWTON_STEPS_IF_KINKED = 10, 30
_MIN_DUAL_ROUNDS, _ASYNC_ROUNDS_PER_SYNC_ROUND = 20, 8


def run_auto(run: Run) -> Script[None]:
    problem, features = run.problem, (yield from FeatureMap.gather(run))
    if problem.by_features:
        yield from _run_on_features(features)
        return

    costs = Costs(features)
    if problem.penalty.l2 or not (costs.is_hessian_dense and costs.is_dense_hessian_cheap):
        shared, rounds = yield from (_start_dual if problem.penalty.l2 else _start_pulled)(features)
        yield from train_to_certificate(shared, rounds, give_up=lambda: _is_crawling(run, costs))
        if run.must_stop:
            return
        run.method += f"; that was slow, so after round {run.rounds} "
    run.method += "sync " * (run.config.mode == "async") + "Newton's method"
    run.method += " with a dense Hessian" if costs.is_hessian_dense else " by conjugate gradients"
    yield from run_newton(features, costs.is_hessian_dense)


def _is_crawling(run: Run, costs: Costs) -> bool:
    """Has the dual method spent what Newton's would need in all, and is it still far off?

    Waiting that long wastes at most about as much as switching too early could.
    """
    rounds = run.rounds / (_ASYNC_ROUNDS_PER_SYNC_ROUND if run.config.mode == "async" else 1)
    if rounds < _MIN_DUAL_ROUNDS and run.nodes.count > 1:
        return False
    if run.config.l1_ratio and not costs.is_hessian_dense:
        return False  # Conjugate gradients are slow to find which weights are 0.
    is_smooth = run.problem.loss.smoothness < math.inf
    budget = costs.newton_step * (_NEWTON_STEPS_IF_SMOOTH if is_smooth else _NEWTON_STEPS_IF_KINKED)
    is_near = run.history[-1].relative_gap <= run.config.tol**0.75
    return run.epochs * costs.one_pass + rounds * costs.exchange > budget * (2 if is_near else 1)


def _run_on_features(features: FeatureMap) -> Script[None]:
    # These load Numba, which a server otherwise never needs.
    from .by_features import FeatureCoupling
    from .feature_newton import FeatureNewtonRounds

    run = features.run
    coupling = yield from FeatureCoupling.gather(run)
    shared = SharedVector(features, coupling)
    rounds: Rounds
    if run.config.mode == "async" and run.nodes.count > 1 and coupling.curvature < math.inf:
        rounds = yield from _guarded_rounds(shared, "PrimalCoCoA+")
    else:
        run.method = "sync Newton's method by coordinate descent on the features, with shrinking"
        rounds = FeatureNewtonRounds(shared, coupling)
    yield from train_to_certificate(shared, rounds)


def _start_dual(features: FeatureMap) -> Script[tuple[SharedVector, Rounds]]:
    shared = SharedVector(features, RowCoupling(features.run))
    return shared, (yield from _dual_rounds(shared))


def _start_pulled(features: FeatureMap) -> Script[tuple[SharedVector, Rounds]]:
    features.run.method = "sync ProxCoCoA+ in a proximal-point loop, with shrinking"
    coupling = yield from PulledCoupling.gather(features)
    shared = SharedVector(features, coupling)
    return shared, PulledRounds(shared, coupling, _steps_per_push(shared))


def _dual_rounds(shared: SharedVector) -> Script[Rounds]:
    run, name = shared.run, "ProxCoCoA+" if shared.run.config.l1_ratio else "CoCoA+"
    if run.config.mode == "async" and run.nodes.count > 1:
        return (yield from _guarded_rounds(shared, name))
    if run.config.local_steps is not None:
        run.method = f"sync {name} with per-feature sigma' and shrinking"
        yield from _set_safe_sigma(shared)
        return FixedRounds(shared, _steps_per_push(shared), gamma=1.0)
    if run.nodes.count == 1:
        run.method = "SDCA with shrinking"
        yield from _set_safe_sigma(shared)
        return SoloRounds(shared, steps_costing(shared.shards[0], _MAX_SOLO_ROUND_COST))

    def with_momentum() -> Script[Rounds]:
        run.method += "; then " if run.method else f"sync {name} with "
        run.method += "per-feature sigma', momentum and shrinking"
        yield from _set_safe_sigma(shared)
        return MomentumRounds(shared, _steps_per_push(shared))

    if not (windows := count_windows(shared, [shard.n_samples for shard in shared.shards])):
        return (yield from with_momentum())
    run.method = f"sync {name} in short rounds with adaptive sigma'"
    yield from (rounds := WindowRounds(shared, windows, with_momentum)).configure()
    return rounds


def _set_safe_sigma(shared: SharedVector) -> Script[None]:
    """Cauchy-Schwarz makes it safe to count, for each feature, only the nodes that hold it."""
    curvature, count = shared.coupling.curvature, shared.run.nodes.count
    holders = shared.features.holders().astype(index_type(count + 1)) if count > 1 else None

    def setup(node: int) -> Configure:
        sigma = np.ones(1) if holders is None else shared.features.restrict(node, holders)
        if len(sigma) and sigma.mean() >= _NEARLY_EVEN * sigma.max():  # The faster kernel.
            return Configure(curvature * float(sigma.max()), np.empty(0), shrinking=True)
        return Configure(curvature, sigma, shrinking=True)

    return shared.configure(setup)


def _guarded_rounds(shared: SharedVector, name: str) -> Script[Rounds]:
    run = shared.run
    run.method = f"async {name} with guarded steps, leaps and shrinking"
    # The guard makes sigma' = 1 safe. But it then cuts most steps short, which keeps alphas off
    # their bounds and defeats shrinking; at sqrt(K) most steps are taken whole.
    setup = Configure(shared.coupling.curvature * math.sqrt(run.nodes.count), np.empty(0), True)
    yield from shared.configure(lambda _: setup)
    sizer = None if run.config.local_steps else PushSizer(shared.shards)
    return AsyncRounds(shared, _steps_per_push(shared), guarded_step, GuardedLeaps(shared), sizer)


def _steps_per_push(shared: SharedVector) -> list[int]:
    def worth_an_exchange(shard: Description) -> int:
        return max(1, min(steps_costing(shard, exchange_cost(shard)), shard.n_samples))

    return [shared.run.config.local_steps or worth_an_exchange(shard) for shard in shared.shards]
