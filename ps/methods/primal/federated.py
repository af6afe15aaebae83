"""Konecny et al., "Federated Optimization", 2016: DANE, and the two forms of Federated SVRG."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...base.arrays import Array, Floats
from ..core.nodes import Script
from ..core.run import Run
from ..messages import Dane, Svrg
from .descent import descend, descend_searching
from .objective import Point, PrimalObjective


def run_fsvrg(run: Run) -> Script[None]:
    """Algorithm 4: one pass with step h/n_k and scaling S_k, aggregated by n_k/n and A."""
    run.method = "Federated SVRG"
    objective, start = yield from PrimalObjective.start(run)
    features, n = objective.features, run.problem.data.n_samples
    sizes = np.array([shard.n_samples for shard in features.shards])
    profiles = yield from features.profiles()
    frequency = features.total(profile.counts for profile in profiles) / n
    S = [features.restrict(k, frequency) * sizes[k] / profiles[k].counts for k in range(len(sizes))]
    A = np.count_nonzero(sizes) / np.maximum(features.holders(), 1)

    def propose(point: Point, h: float) -> Script[Floats]:
        steps = _LocalSteps(objective, h / np.maximum(sizes, 1), sizes, replacement=False)
        return point.w + A * (yield from steps.weighted_sum(point, S.__getitem__, sizes / n))

    yield from descend_searching(objective, start, propose, 1 / run.problem.row_smoothness)


def run_naive(run: Run) -> Script[None]:
    """Algorithm 3: m steps of size h on rows drawn with replacement, averaged."""
    run.method = "naive Federated SVRG"
    objective, start = yield from PrimalObjective.start(run)
    shards = objective.features.shards
    has_rows = np.array([shard.n_samples > 0 for shard in shards])
    counts = has_rows * (run.config.local_steps or run.problem.data.n_samples // has_rows.sum())

    def ones(node: int) -> Floats:
        return np.ones(len(shards[node].features))

    def propose(point: Point, h: float) -> Script[Floats]:
        steps = _LocalSteps(objective, np.full(len(shards), h), counts, replacement=True)
        return point.w + (yield from steps.weighted_sum(point, ones, has_rows / has_rows.sum()))

    yield from descend_searching(objective, start, propose, 0.1 / run.problem.row_smoothness)


class _LocalSteps:
    """Each node's inner loop, with its own step size and number of steps."""

    def __init__(
        self, objective: PrimalObjective, sizes: Floats, counts: Array, replacement: bool
    ) -> None:
        self._objective, self._sizes, self._counts = objective, sizes, counts
        self._samples = counts * replacement

    def weighted_sum(
        self, point: Point, scale_of: Callable[[int], Floats], weights: Floats
    ) -> Script[Floats]:
        """sum_k weights[k] (w_k - w)."""
        features, run = self._objective.features, self._objective.run
        lambda_ = run.problem.lambda_
        gradient = lambda_ * point.gradient

        def order_for(k: int) -> Svrg:
            local = features.restrict(k, gradient)
            return Svrg(local, scale_of(k), float(self._sizes[k]), int(self._samples[k]))

        changes = yield from run.nodes.ask_all(order_for)
        run.epochs += float(self._counts.sum()) / run.problem.data.n_samples
        # A feature that a node lacks (S = 1) only drifts there, to `drifts` times its gradient.
        # Adding that here keeps each node's work and memory to its own features.
        drifts = ((1 - self._sizes * lambda_) ** self._counts - 1) / lambda_
        beyond_drift = features.total(
            weights[k] * (change.vector.values - drifts[k] * features.restrict(k, gradient))
            for k, change in enumerate(changes)
        )
        return beyond_drift + float((weights * drifts).sum()) * gradient


def run_dane(run: Run) -> Script[None]:
    """Algorithm 2, after Shamir et al.: the mean of each node's own corrected solution."""
    eta, mu, lambda_ = run.config.eta or 1.0, run.config.mu or 0.0, run.problem.lambda_
    run.method = f"DANE, eta {eta:g}, mu {mu:g}"
    objective, start = yield from PrimalObjective.start(run)
    features = objective.features
    node_count = sum(shard.n_samples > 0 for shard in features.shards)
    lacking = node_count - features.holders()

    def propose(point: Point, eta: float) -> Script[Floats]:
        gradient = eta * lambda_ * point.gradient
        held = yield from features.ask_total(lambda k: Dane(features.restrict(k, gradient), mu))
        # In a feature that it lacks, a node's problem is a plain quadratic.
        total: Floats = held - lacking * gradient / (lambda_ + mu)
        return point.w + total / node_count

    yield from descend(objective, start, propose, eta)
