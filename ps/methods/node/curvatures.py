"""A node's part in the precisions: sum_i s_i loss''(z_i) x_ij^2, for each feature j."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...base.arrays import Array, Floats, Vector, weighted
from ...data.rows import Matrix
from ...objective.losses import Loss
from ..kernels.smoothing import SmoothedLoss
from ..messages import SendCurvatures, Values
from .pieces import ALONE, is_tall, spans_between, sum_pieces
from .shard import Shard


def sum_curvatures(shard: Shard, order: SendCurvatures, shift: Vector | None) -> Values:
    """Of the features as they were before centring took `shift` from them."""
    count, matrix, labels = shard.problem.stacked_classes, shard.matrix, shard.labels
    sums = np.empty((count, shard.n_features))
    weights = np.require(order.weights.dense(sums.size), None, ["C", "W"])
    first, *others = weights.reshape(sums.shape)
    if shard.problem.turns > 1:
        labels = shard.targets.labels(order.target).astype(labels.dtype)

    def of_piece(at: slice, piece: Matrix) -> Floats:
        scores = piece.times(first, ALONE)[None]
        return next(curvatures(shard.loss, scores, labels[at], shard.weights[at]))

    if is_tall(matrix) and not others and shift is None:
        return Values(order.weights.answer(sum_pieces(of_piece, matrix, shard.team, power=2)))
    scores = shard.scores(first)[None]
    if others:
        scores = np.resize(scores, (count, shard.n_samples))
        for own, w in zip(scores[1:], others, strict=True):
            own[:] = shard.scores(w)
    for own, rows in zip(sums, curvatures(shard.loss, scores, labels, shard.weights), strict=True):
        own[:] = matrix.weighted_squares(rows, shard.team)
        if shift is not None and shift.indices is not None:
            at, means = shard.features.searchsorted(shift.indices), shift.values
            own[at] += means * (2 * matrix.weighted_sum(rows, shard.team)[at] + means * rows.sum())
    return Values(order.weights.answer(sums.ravel()))


def curvatures(loss: Loss, scores: Floats, labels: Array, weights: Floats) -> Iterator[Floats]:
    """Each s_i loss''(z_i), for each row of `scores`, which it overwrites."""
    if not loss.stacks_classes:
        for at in spans_between(0, len(labels)):
            smooth, own = SmoothedLoss(loss, labels[at], weights[at]), scores[0, at]
            own[:] = smooth.weighted(smooth.model_curvatures(own, smooth.alphas(own)))
        yield scores[0]
        return
    scores -= scores.max(axis=0)
    totals = np.exp(scores, scores).sum(axis=0)
    for own in scores:
        own /= totals
        yield weighted(own * (1 - own), weights)
