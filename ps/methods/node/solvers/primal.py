"""A node of the primal methods: it differentiates its rows' losses at the coordinator's w."""

from __future__ import annotations

import numpy as np

from ....base.arrays import Floats, Vector, weighted
from ...kernels.sampling import thinned
from ...kernels.smoothing import SmoothedLoss
from ...kernels.sums import sum_conjugates, sum_losses, sums_by_sign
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
        shard, losses = self.shard, list[float]()
        scores, alpha = np.empty(shard.n_samples), np.empty(shard.n_samples)

        def differentiate(run: slice, own: Floats) -> Floats:
            scores[run], weights = own, shard.weights[run]
            self.loss.find_alphas(scores, alpha, run)
            losses.append(sum_losses(shard.loss, own, shard.labels[run], weights))
            return weighted(alpha[run], weights)

        v = shard.cost * shard.matrix.there_and_back(
            shard.receive(order.w), differentiate, shard.team
        )
        self.scores, self.alpha, shard.alpha = scores, alpha, alpha
        true_sum = sum(sorted(losses))  # Whichever thread was first.
        smoothed_sum = self.loss.smoothed_sum(scores) if order.smoothing else true_sum
        conjugates = 0.0 if order.without_conjugates else shard.sum_over_rows(sum_conjugates, alpha)
        signs = sums_by_sign(alpha, shard.weights) if shard.problem.has_intercept else (0.0, 0.0)
        return Linearization(true_sum, smoothed_sum, Vector.nonzeros(v), conjugates, *signs)

    def _hessian(self, order: SendHessian) -> Floats:
        matrix, width, team = self.shard.matrix, self.shard.n_features, self.shard.team
        curvatures = self.loss.model_curvatures(self.scores, self.alpha)
        self._hessian_weights = self.shard.cost * self.loss.weighted(curvatures)
        if order.only_diagonal:
            return matrix.weighted_squares(self._hessian_weights, team)
        weights = self._hessian_weights
        if order.one_in > 1:
            weights = thinned(weights, order.one_in, self.shard.random.random())
        gram = matrix.weighted_gram(weights, team)
        return gram[np.tri(width, dtype=np.bool_)]
