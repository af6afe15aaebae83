"""As `node.correction`, for the softmax loss."""

from __future__ import annotations

import numpy as np

from ....base.arrays import Array, Floats
from ...kernels import softmax
from ...kernels.column_sums import add_columns
from ...messages import Correct, Correction, CountErrors, Errors
from ..correction import NOISE, only_columns
from .hessian import Hessian
from .rows import ClassRows


class StackedCorrector:
    alpha: Floats
    hessian: Hessian

    def __init__(self, rows: ClassRows, places: Array) -> None:
        """`places` has every class of some features."""
        self._rows, self.places = rows, places.astype(np.intp)
        columns = self.places[:: rows.count] // rows.count
        self._columns = only_columns(rows.shard.matrix.as_sparse(), columns, rows.shard.n_features)

    def correct(self, order: Correct, first_alpha: Floats) -> Correction:
        rows, count = self._rows, self._rows.count
        if len(order.move):
            move = np.zeros(rows.shard.n_features * count)
            move[self.places] = order.move
            change = rows.scores(move)
            softmax.bend_rows(self.alpha, rows.labels, np.ones(len(change)), change)
            self.alpha = alpha = self.alpha - change
        else:
            self.alpha = alpha = first_alpha.copy()
        noise = NOISE * float(np.abs(alpha).sum()) / max(alpha.size, 1)
        softmax.keep_on_simplex(alpha, rows.labels, max(noise, order.negligible / (count - 1)))
        sums = np.zeros((count, len(self.places) // count, 4))
        for of_class, own in zip(alpha.T, sums, strict=True):
            add_columns(*self._columns[:3], rows.costs * of_class, own)
        v, lost, sizes, squares = sums.T.reshape(4, -1)
        self.hessian = Hessian(rows, alpha, self.places)
        entries = self.hessian.diagonal() if order.only_diagonal else self.hessian.lower_triangle()
        return Correction(v + lost, sizes.copy(), np.sqrt(squares), entries)


def count_stacked_errors(rows: ClassRows, order: CountErrors) -> Errors:
    scores = rows.scores(order.weights.dense(rows.shard.n_features * rows.count))
    own = np.take_along_axis(scores, rows.labels[:, None], axis=1)
    is_right = np.count_nonzero(scores < own, axis=1) == rows.count - 1
    return Errors(int(np.count_nonzero(rows.weights[~is_right])))
