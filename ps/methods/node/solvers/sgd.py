"""A node of mini-batch SGD: it differentiates a few of its rows' losses at a time."""

from __future__ import annotations

import numpy as np

from ....base.arrays import Vector, blend
from ...kernels.smoothing import SmoothedLoss
from ...messages import Evaluate, Message, Rescale, Resync, Sample, Values
from ..shard import Shard


class SgdSolver:
    """Its dual point is each row's average derivative so far, with more weight on recent ones.

    The last derivative alone would never close the gap of a loss with a kink.
    """

    def __init__(self, shard: Shard) -> None:
        self._shard = shard
        self._alpha, self._visits = np.zeros(shard.n_samples), np.zeros(shard.n_samples)

    def handle(self, order: Message) -> Message | None:
        shard = self._shard
        match order:
            case Sample():
                return self._sample(order)
            case Resync():
                return shard.contribution(self._alpha)
            case Rescale(corrected=False):
                return shard.contribution(self._alpha, order)
            case Evaluate():
                return shard.evaluation(shard.scores(shard.receive(order.w)))
        return None

    def _sample(self, order: Sample) -> Values:
        shard = self._shard
        chosen = shard.random.choice(shard.n_samples, order.count, replace=False)
        own_weights = shard.weights[chosen] if len(shard.weights) else shard.weights
        rows = shard.rows.take(chosen)
        loss = SmoothedLoss(shard.loss, shard.labels[chosen], own_weights)
        alpha, average = (
            loss.alphas(rows.times(shard.receive(order.w), shard.team)),
            self._alpha[chosen],
        )
        self._visits[chosen] += 1
        self._alpha[chosen] = blend(average, alpha, 2 / (self._visits[chosen] + 1))
        weights = shard.cost * shard.n_samples / max(order.count, 1) * loss.weighted(alpha)
        return Values(Vector.nonzeros(rows.weighted_sum(weights, shard.n_features, shard.team)))
