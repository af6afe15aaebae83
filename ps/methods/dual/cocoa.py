"""CoCoA+ and CoCoA as published (Ma et al., 2015), and ProxCoCoA+ and PrimalCoCoA+ (Forte, 2015).

The last two are CoCoA+ with another coupling: see `by_rows` and `by_features`.
"""

from __future__ import annotations

import numpy as np

from ..core.feature_map import FeatureMap
from ..core.nodes import Script
from ..core.run import Run
from ..messages import Configure
from .asynchronous import AsyncRounds
from .by_rows import RowCoupling
from .schedule import train_to_certificate
from .shared_vector import Coupling, SharedVector
from .synchronous import SyncRounds


def run_adding(run: Run) -> Script[None]:
    return _run_cocoa(run, "CoCoA+", default_gamma=1.0)


def run_averaging(run: Run) -> Script[None]:
    return _run_cocoa(run, "CoCoA", default_gamma=1 / run.nodes.count)


def _run_cocoa(run: Run, name: str, default_gamma: float) -> Script[None]:
    config = run.config
    gamma = config.gamma or default_gamma
    safe_sigma = gamma * run.nodes.count
    sigma = config.sigma or safe_sigma
    problem = run.problem
    prefix = "Primal" if problem.by_features else "" if problem.penalty.is_ridge else "Prox"
    run.method = f"{config.mode} {prefix}{name}, gamma {gamma:.4g}, sigma' {sigma:.4g}"
    if sigma < safe_sigma * (1 - 1e-12):
        run.warnings.append(
            f"sigma' = {sigma:g} is unsafe: below gamma K = {safe_sigma:g} the run may diverge"
        )

    shared = SharedVector((yield from FeatureMap.gather(run)), (yield from _coupling_for(run)))
    setup = Configure(sigma * shared.coupling.curvature, np.empty(0), shrinking=False)
    run.nodes.tell_all(lambda _: setup)
    steps = [config.local_steps or max(shard.n_samples, 1) for shard in shared.shards]
    rounds = (SyncRounds if config.mode == "sync" else AsyncRounds)(shared, steps, gamma)
    yield from train_to_certificate(shared, rounds)


def _coupling_for(run: Run) -> Script[Coupling]:
    if not run.problem.by_features:
        return RowCoupling(run)
    # This loads Numba, which a server otherwise never needs.
    from .by_features import FeatureCoupling

    return (yield from FeatureCoupling.gather(run))
