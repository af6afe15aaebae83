"""The default method: CoCoA+ with shrinking, plus whatever suits the mode and the nodes."""

from __future__ import annotations

import math

import numpy as np

from ..arrays import Array
from ..messages import Configure, Description, Ready
from .asynchronous import AsyncRounds
from .checking import Rounds, train_to_certificate
from .cocoa import run_adding
from .guard import GuardedLeaps, guarded_step
from .nodes import Script
from .run import Run
from .shared_vector import SharedVector
from .synchronous import FixedRounds, MomentumRounds, SoloRounds

# Costs, in the time that a sweep spends on one non-zero.
_ROW_COST = 10
_PUSH_COST = 100_000
_PUSH_COST_PER_FEATURE = 2
_MAX_SOLO_ROUND_COST = 50_000_000

_MAX_PUSHES_PER_PASS = 16


def run_auto(run: Run) -> Script[None]:
    config = run.config
    if config.gamma is not None or config.sigma is not None:
        yield from run_adding(run)
        return

    shared = yield from SharedVector.gather(run)
    steps = [config.local_steps or _steps_worth_a_push(shard) for shard in shared.shards]
    holders: Array = np.empty(0)
    common_sigma = 1.0
    rounds: Rounds
    if run.nodes.count == 1 and config.local_steps is None:
        run.method = "SDCA with shrinking"
        rounds = SoloRounds(shared, _steps_costing(shared.shards[0], _MAX_SOLO_ROUND_COST))
    elif config.mode == "async":
        run.method = "async CoCoA+ with guarded steps, leaps and shrinking"
        rounds = AsyncRounds(shared, steps, guarded_step, GuardedLeaps(shared))
        # The guard makes 1 safe. But it then cuts most steps short, which keeps alphas off
        # their bounds and defeats shrinking; at sqrt(K) most steps are taken whole.
        common_sigma = math.sqrt(run.nodes.count)
    else:
        # Cauchy-Schwarz makes it safe to count, for each feature, only the nodes that hold it.
        holders = np.bincount(np.concatenate([shard.features for shard in shared.shards]))
        run.method = "sync CoCoA+ with per-feature sigma' and shrinking"
        if config.local_steps is None:
            run.method += ", and momentum"
            rounds = MomentumRounds(shared, steps)
        else:
            rounds = FixedRounds(shared, steps, gamma=1.0)

    def setup(node: int) -> Configure:
        sigma = holders[shared.shards[node].features] if len(holders) else holders
        if len(sigma) and sigma.min() == sigma.max():  # One number keeps the faster kernel.
            return Configure(float(sigma[0]), np.empty(0), shrinking=True)
        return Configure(common_sigma, sigma.astype(np.float64), shrinking=True)

    yield from run.nodes.ask_all(setup, Ready)
    yield from train_to_certificate(shared, rounds)


def _steps_costing(shard: Description, cost: float) -> int:
    return math.ceil(cost / (_ROW_COST + shard.n_nonzeros / max(shard.n_samples, 1)))


def _steps_worth_a_push(shard: Description) -> int:
    """Frequent pushes save passes, until they cost more than the steps between them."""
    steps = _steps_costing(shard, _PUSH_COST + _PUSH_COST_PER_FEATURE * len(shard.features))
    return max(1, shard.n_samples // _MAX_PUSHES_PER_PASS, min(steps, shard.n_samples))
