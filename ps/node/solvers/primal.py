"""A node of the primal methods: it differentiates its rows' losses at the coordinator's w."""

from __future__ import annotations

import numpy as np

from ...base.arrays import Floats, Vector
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


class Point:
    """The scores and derivatives at one w."""

    def __init__(self, shard: Shard, loss: SmoothedLoss, w: Floats) -> None:
        self.scores = shard.scores(w)
        self.alpha = loss.alphas(self.scores, shard.team)


class PrimalSolver:
    point: Point

    def __init__(self, shard: Shard) -> None:
        self.shard, self.loss = shard, SmoothedLoss(shard.loss, shard.labels, shard.weights)
        self._hessian_weights = np.empty(0)

    def handle(self, order: Message) -> Message | None:
        shard = self.shard
        match order:
            case Linearize():
                return self._linearize(order)
            case Rescale(corrected=False):
                return shard.contribution(self.point.alpha, order)
            case SendHessian():
                return Values(Vector.nonzeros(self._hessian(order)))
            case MultiplyHessian():
                scores = shard.scores(order.direction.dense(shard.n_features))
                weights = self._hessian_weights * scores
                product = shard.matrix.weighted_sum(weights, shard.team)
                return Values(order.direction.answer(product))
        return None

    def _linearize(self, order: Linearize) -> Linearization:
        if order.recentre:
            self.loss.recentre(self.point.alpha)
        self.loss.q = order.smoothing
        self.point = point = Point(self.shard, self.loss, self.shard.receive(order.w))
        self.shard.alpha = point.alpha
        true_sum = self.shard.sum_over_rows(sum_losses, point.scores)
        smoothed_sum = self.loss.smoothed_sum(point.scores) if order.smoothing else true_sum
        share = self.shard.contribution(point.alpha, with_conjugates=not order.without_conjugates)
        return Linearization(true_sum, smoothed_sum, **vars(share))

    def _hessian(self, order: SendHessian) -> Floats:
        matrix, width, team = self.shard.matrix, self.shard.n_features, self.shard.team
        curvatures = self.loss.model_curvatures(self.point.scores, self.point.alpha)
        self._hessian_weights = self.shard.cost * self.loss.weighted(curvatures)
        if order.only_diagonal:
            return matrix.weighted_squares(self._hessian_weights, team)
        weights = self._hessian_weights
        if order.one_in > 1:
            is_drawn = self.shard.random.random(len(weights), np.float32) * order.one_in < 1
            weights = order.one_in * weights * is_drawn
        gram = matrix.weighted_gram(weights, team)
        return gram[np.tri(width, dtype=np.bool_)]
