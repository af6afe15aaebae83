"""The mini-batch baselines: every row of a batch sees the same w, with no local updates."""

from __future__ import annotations

import numpy as np

from ..base.arrays import Floats
from .core.feature_map import FeatureMap
from .core.nodes import Script
from .core.run import Run
from .dual.by_rows import RowCoupling, certify_on_rows
from .dual.schedule import train_to_certificate
from .dual.shared_vector import SharedVector
from .dual.synchronous import SyncRounds
from .messages import Configure, Resync, Sample
from .primal.objective import is_check_due

_BATCHES_PER_PASS = 10


def _batch_sizes(features: FeatureMap) -> list[int]:
    wanted = features.run.config.local_steps
    sizes = [shard.n_samples for shard in features.shards]
    return [min(size, wanted or 1 + size // _BATCHES_PER_PASS) for size in sizes]


def run_sdca(run: Run) -> Script[None]:
    """Mini-batch SDCA (Takac et al., 2013), made safe by the sparsity of each feature.

    A row meets, in feature j, at most p n_j others of its batch on average, where p is the
    largest share of a node's rows in a batch. So sigma'_j = 1 + p n_j is safe in expectation.
    """
    features = yield from FeatureMap.gather(run)
    batches, shared = _batch_sizes(features), SharedVector(features, RowCoupling(run))
    run.method = f"mini-batch SDCA, {sum(batches):,} rows a round"
    counts = features.total(profile.counts for profile in (yield from features.profiles()))
    share = max(b / max(s.n_samples, 1) for b, s in zip(batches, features.shards, strict=True))
    sigmas = np.full(features.width, run.config.sigma) if run.config.sigma else 1 + share * counts
    curvature = shared.coupling.curvature
    run.nodes.tell_all(
        lambda node: Configure(curvature, features.restrict(node, sigmas), False, minibatch=True)
    )
    yield from train_to_certificate(shared, SyncRounds(shared, batches))


def run_sgd(run: Run) -> Script[None]:
    """Mini-batch SGD, with step 1/(1/h + lambda t/2) at round t, and the iterates averaged.

    The step falls as for any lambda-strongly convex objective, from h = --step-size.
    """
    run.is_noisy = True
    problem, features = run.problem, (yield from FeatureMap.gather(run))
    batches = _batch_sizes(features)
    run.method = f"mini-batch SGD, {sum(batches):,} rows a round"
    first_step = run.config.step_size or 1 / problem.row_smoothness
    mask, w = problem.regulariser.mask(features.width), run.w
    average, checked_at = w, 0
    yield from _certify_sgd(features, average)
    while not run.must_stop:
        orders = list(map(Sample, features.copies.news_for_all(w), batches))
        v = yield from features.ask_total(orders.__getitem__)
        step = 1 / (1 / first_step + problem.lambda_ * run.rounds / 2)
        w = w - step * problem.lambda_ * (mask * w - v)
        average = average + 2 / (run.rounds + 2) * (w - average)
        run.epochs += sum(batches) / problem.data.n_samples
        run.end_round()
        if is_check_due(run, checked_at):
            checked_at = run.rounds
            yield from _certify_sgd(features, average)


def _certify_sgd(features: FeatureMap, w: Floats) -> Script[None]:
    shares = yield from features.run.nodes.ask_all(lambda _: Resync(0.0))
    yield from certify_on_rows(features, shares, features.total(share.v for share in shares), w)
