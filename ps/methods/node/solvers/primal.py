"""A node of the primal methods: it differentiates its rows' losses at the coordinator's w."""

from __future__ import annotations

from functools import partial

import numpy as np

from ....base.arrays import Floats, Vector
from ....base.triangles import lower_triangle
from ....data.rows import DenseRows
from ....data.rows.sparse import sum_of_blocks
from ...kernels.dense_pass import linearize
from ...kernels.sampling import thinned
from ...kernels.smoothing import SmoothedLoss
from ...kernels.sums import sum_conjugates, sum_losses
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
        shard, w = self.shard, self.shard.receive(order.w)
        if isinstance(shard.matrix.stored, DenseRows):
            true_sum, v = self._pass_densely(shard.matrix.stored, w)
        else:
            self.scores = shard.scores(w)
            self.alpha = self.loss.alphas(self.scores)
            true_sum, v = shard.sum_over_rows(sum_losses, self.scores), shard.share_of_v(self.alpha)
        alpha = shard.alpha = self.alpha
        smoothed_sum = self.loss.smoothed_sum(self.scores) if order.smoothing else true_sum
        conjugates = 0.0 if order.without_conjugates else shard.sum_over_rows(sum_conjugates, alpha)
        signs = shard.signed_sums(alpha)
        return Linearization(true_sum, smoothed_sum, Vector.nonzeros(v), conjugates, *signs)

    def _pass_densely(self, rows: DenseRows, w: Floats) -> tuple[float, Floats]:
        """Sets the scores and alpha. Returns the sum of the losses, and the node's share of v."""
        shard, loss, constant = self.shard, self.loss, self.shard.matrix.constant
        self.scores, self.alpha = np.empty(rows.n_rows), np.empty(rows.n_rows)
        factors = np.empty(rows.n_rows) if len(shard.weights) else self.alpha
        given = shard.labels, shard.weights, loss.centre, float(loss.q)
        model = w[: len(rows.shift)], float(constant * w[-1]) if constant else 0.0
        add = partial(linearize, rows, shard.loss, given, model, (self.scores, self.alpha, factors))
        total = sum_of_blocks(add, (len(w) + 1,), rows.blocks(shard.team), shard.team)
        if constant:
            total[-2] = constant * factors.sum()
        return float(total[-1]), shard.cost * total[:-1]

    def _hessian(self, order: SendHessian) -> Floats:
        matrix, team = self.shard.matrix, self.shard.team
        curvatures = self.loss.model_curvatures(self.scores, self.alpha)
        self._hessian_weights = self.shard.cost * self.loss.weighted(curvatures)
        if order.only_diagonal:
            return matrix.weighted_squares(self._hessian_weights, team)
        weights = self._hessian_weights
        if order.one_in > 1:
            weights = thinned(weights, order.one_in, self.shard.random.random())
        return lower_triangle(matrix.weighted_gram(weights, team))
