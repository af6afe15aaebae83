"""The orders of the primal methods, with a weight for each pair of a feature and a class.

Vectors are stacked: of K classes, feature j's weight for class k is at j K + k.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ....base.arrays import Array, Floats, Vector, stacked
from ...kernels import softmax
from ...messages import (
    BalanceClasses,
    ChooseWeights,
    Contribution,
    Correct,
    CountErrors,
    FeatureProfile,
    Linearization,
    Linearize,
    Message,
    MultiplyHessian,
    Profile,
    Ready,
    Rescale,
    SendClassHessians,
    SendHessian,
    StackClasses,
    Values,
)
from ..correction import referred_to
from ..shard import Shard
from .correction import StackedCorrector, count_stacked_errors
from .hessian import Hessian
from .rows import ClassRows


class SoftmaxSolver:
    _alpha: Floats
    _balanced: Floats
    """What a `Rescale` scales: alpha, or the copy that a `BalanceClasses` has made of it."""
    _hessian: Hessian
    _corrector: StackedCorrector | None = None

    def __init__(self, shard: Shard) -> None:
        self._shard, self._rows = shard, ClassRows(shard)
        self._w = np.zeros(shard.n_features * self._rows.count)
        self._places: Array | None = None
        self._is_stacked = False
        """Until then, the orders that prepare the rows are about the plain features."""

    def handle(self, order: Message) -> Message | None:
        rows = self._rows
        match order:
            case StackClasses():
                self._is_stacked, features = True, stacked(self._shard.features, rows.count)
                return replace(self._shard.describe(), features=features.astype(np.uint32))
            case Profile() if self._is_stacked:
                own = self._shard.profile(with_counts=True)
                return FeatureProfile(own.counts.repeat(rows.count), own.squares.repeat(rows.count))
            case Linearize():
                return self._linearize(order.w)
            case ChooseWeights():
                self._places = order.places.astype(np.intp)
                return Ready()
            case SendHessian():
                self._hessian = hessian = Hessian(rows, self._alpha, self._places)
                values = hessian.diagonal() if order.only_diagonal else hessian.lower_triangle()
                return Values(Vector.nonzeros(values))
            case SendClassHessians():
                self._hessian = Hessian(rows, self._alpha, self._places)
                return Values(Vector.nonzeros(self._hessian.triangles_of_classes()))
            case MultiplyHessian(corrected=True):
                hessian = referred_to(self._corrector).hessian
                return Values(Vector(hessian.times(order.direction.values)))
            case MultiplyHessian():
                size = len(self._w if self._places is None else self._places)
                return Values(
                    order.direction.answer(self._hessian.times(order.direction.dense(size)))
                )
            case BalanceClasses():
                return self._balance(np.array(order.taken), np.array(order.given))
            case Rescale() if order.positive == order.negative:
                return self._rescale(order)
            case Correct():
                kept = self._corrector
                if kept is None or not np.array_equal(kept.places, order.features):
                    self._corrector = kept = StackedCorrector(rows, order.features)
                return kept.correct(order, self._alpha)
            case CountErrors():
                return count_stacked_errors(rows, order)
        return None

    def _linearize(self, news: Vector) -> Linearization:
        self._w[news.positions] = news.values
        rows = self._rows
        self._alpha = self._balanced = alpha = rows.scores(self._w)
        sums = rows.in_spans(
            lambda at: softmax.differentiate(alpha[at], rows.labels[at], rows.weights[at])
        )
        losses, conjugates = map(sum, zip(*sums, strict=True))
        return Linearization(losses, losses, self._share_of_v(alpha, 1.0), conjugates, 0.0, 0.0)

    def _balance(self, taken: Floats, given: Floats) -> Contribution:
        alpha, labels = self._alpha, self._rows.labels
        self._balanced = moved = np.empty_like(alpha)
        self._rows.in_spans(
            lambda at: softmax.move_chances(alpha[at], labels[at], taken, given, moved[at])
        )
        return self._rescale(Rescale(1.0, 1.0, with_v=True))

    def _rescale(self, order: Rescale) -> Contribution:
        rows, factor = self._rows, order.positive
        alpha = referred_to(self._corrector).alpha if order.corrected else self._balanced
        sums = rows.in_spans(
            lambda at: softmax.sum_entropies(alpha[at], rows.labels[at], rows.weights[at], factor)
        )
        v = self._share_of_v(alpha, factor) if order.with_v else Vector(np.empty(0))
        return Contribution(v, sum(sums), 0.0, 0.0)

    def _share_of_v(self, alpha: Floats, factor: float) -> Vector:
        rows = self._rows
        if len(self._shard.weights):
            alpha = alpha * rows.weights[:, None]
        return Vector.nonzeros(factor * self._shard.cost * rows.weighted_sum(alpha))
