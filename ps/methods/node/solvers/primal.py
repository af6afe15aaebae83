"""A node of the primal methods: it differentiates its rows' losses at the coordinator's w."""

from __future__ import annotations

import numpy as np

from ....base.arrays import Floats, Vector
from ...kernels.smoothing import SmoothedLoss
from ...kernels.sums import sum_losses
from ...messages import (
    Linearization,
    Linearize,
    Message,
    MultiplyHessian,
    Rescale,
    SendHessian,
    Values,
)
from ..shard import Shard


class PrimalSolver:
    scores: Floats
    alpha: Floats
    """Both are at the w of the last `Linearize`."""

    def __init__(self, shard: Shard) -> None:
        self.shard, self.loss = shard, SmoothedLoss(shard.loss, shard.labels, shard.weights)
        self._hessian_weights = np.empty(0)

    def handle(self, order: Message) -> Message | None:
        shard = self.shard
        match order:
            case Linearize():
                return self._linearize(order)
            case Rescale(corrected=False):
                return shard.contribution(self.alpha, order)
            case SendHessian():
                return Values(Vector.nonzeros(self._hessian(order)))
            case MultiplyHessian(corrected=False):
                scores = shard.scores(order.direction.dense(shard.n_features))
                weights = self._hessian_weights * scores
                product = shard.matrix.weighted_sum(weights, shard.team)
                return Values(order.direction.answer(product))
        return None

    def _linearize(self, order: Linearize) -> Linearization:
        if order.recentre:
            self.loss.recentre(self.alpha)
        self.loss.q = order.smoothing
        self.scores = self.shard.scores(self.shard.receive(order.w))
        self.alpha = self.shard.alpha = self.loss.alphas(self.scores, self.shard.team)
        true_sum = self.shard.sum_over_rows(sum_losses, self.scores)
        smoothed_sum = self.loss.smoothed_sum(self.scores) if order.smoothing else true_sum
        share = self.shard.contribution(self.alpha, with_conjugates=not order.without_conjugates)
        return Linearization(true_sum, smoothed_sum, **vars(share))

    def _hessian(self, order: SendHessian) -> Floats:
        matrix, width, team = self.shard.matrix, self.shard.n_features, self.shard.team
        curvatures = self.loss.model_curvatures(self.scores, self.alpha)
        self._hessian_weights = self.shard.cost * self.loss.weighted(curvatures)
        if order.only_diagonal:
            return matrix.weighted_squares(self._hessian_weights, team)
        weights = self._hessian_weights
        if order.one_in > 1:
            is_drawn = self.shard.random.random(len(weights), np.float32) * order.one_in < 1
            weights = order.one_in * weights * is_drawn
        gram = matrix.weighted_gram(weights, team)
        return gram[np.tri(width, dtype=np.bool_)]
