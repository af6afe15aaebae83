"""CoCoA+ and CoCoA as published: Ma et al., "Adding vs. Averaging in Distributed Primal-Dual
Optimization", 2015."""

from __future__ import annotations

import numpy as np

from ..messages import Configure, Ready
from .asynchronous import AsyncRounds, fixed_step
from .checking import Rounds, train_to_certificate
from .nodes import Script
from .run import Run
from .shared_vector import SharedVector
from .synchronous import FixedRounds


def run_adding(run: Run) -> Script[None]:
    return _run_cocoa(run, "CoCoA+", default_gamma=1.0)


def run_averaging(run: Run) -> Script[None]:
    return _run_cocoa(run, "CoCoA", default_gamma=1 / run.nodes.count)


def _run_cocoa(run: Run, name: str, default_gamma: float) -> Script[None]:
    config = run.config
    gamma = config.gamma or default_gamma
    safe_sigma = gamma * run.nodes.count
    sigma = config.sigma or safe_sigma
    run.method = f"{config.mode} {name}, gamma {gamma:.4g}, sigma' {sigma:.4g}"
    if sigma < safe_sigma * (1 - 1e-12):
        run.warnings.append(
            f"sigma' = {sigma:g} is unsafe: below gamma K = {safe_sigma:g} the run may diverge"
        )

    shared = yield from SharedVector.gather(run)
    yield from run.nodes.ask_all(lambda _: Configure(sigma, np.empty(0), shrinking=False), Ready)
    steps = [config.local_steps or max(shard.n_samples, 1) for shard in shared.shards]
    rounds: Rounds
    if config.mode == "sync":
        rounds = FixedRounds(shared, steps, gamma)
    else:
        rounds = AsyncRounds(shared, steps, fixed_step(gamma))
    yield from train_to_certificate(shared, rounds)
