"""A node's part in correcting the dual point: see `methods.core.correction`."""

from __future__ import annotations

from typing import TypeVar

import numpy as np

from ...base.arrays import Array, Floats, index_type, weighted
from ...base.triangles import lower_triangle
from ...data.rows import Matrix, SparseRows
from ...errors import ProtocolError
from ..kernels.column_sums import add_columns
from ..kernels.derivatives import find_curvatures
from ..kernels.sdca import make_feasible
from ..messages import Correct, Correction, CountErrors, Errors
from .shard import Shard

AnyCorrector = TypeVar("AnyCorrector")

# Of the mean alpha's size.
NOISE = 1e-10


class Corrector:
    """It works on a copy of alpha, and training never sees it."""

    alpha: Floats
    _curvatures: Floats
    _stiffness: Floats

    def __init__(self, shard: Shard, features: Array) -> None:
        self._shard, self.features, self._width = shard, features, len(features)
        self._rows = only_columns(shard.matrix.as_sparse(), features, shard.n_features)
        self._ends_at_zero = np.isin(shard.labels, shard.loss.labels.ends) | shard.loss.classifies

    def correct(self, order: Correct) -> Correction:
        shard, rows = self._shard, self._rows
        if len(order.move):
            alpha = self.alpha - self._curvatures * rows.times(np.array(order.move), shard.team)
            make_feasible(shard.loss, alpha, shard.labels)
        else:
            alpha = shard.alpha.copy()
        # Some alphas must be exactly 0, as on a feature that only one row has, or only one class.
        sizes = weighted(np.abs(alpha), shard.weights)
        noise = NOISE * sizes.sum() / max(len(alpha), 1)
        is_small = np.abs(alpha) <= order.negligible
        alpha[(sizes <= noise) | (is_small & self._ends_at_zero)] = 0.0
        # An alpha at 0 or at a bound stays there. Inside a kink any one curvature will do.
        self.alpha, self._curvatures = alpha, np.empty(len(alpha))
        q = float(shard.loss.has_kink)
        find_curvatures(shard.loss, alpha, shard.labels, q, self._curvatures)
        self._curvatures[alpha == 0] = 0.0
        self._stiffness = shard.cost * weighted(self._curvatures, shard.weights)
        if order.only_diagonal:
            hessian = rows.weighted_squares(self._stiffness, self._width, shard.team)
        else:
            gram = Matrix(rows, self._width).weighted_gram(self._stiffness, shard.team)
            hessian = lower_triangle(gram)
        sums = np.zeros((self._width, 4))
        add_columns(*rows[:3], shard.cost * weighted(self.alpha, shard.weights), sums)
        v, lost, sizes, squares = sums.T
        return Correction(v + lost, sizes.copy(), np.sqrt(squares), hessian)

    def hessian_times(self, direction: Floats) -> Floats:
        rows, team = self._rows, self._shard.team
        moves = rows.times(np.array(direction), team)
        return rows.weighted_sum(self._stiffness * moves, self._width, team)


def referred_to(last: AnyCorrector | None) -> AnyCorrector:
    """The corrector that an order with `corrected` means."""
    if last is None:
        raise ProtocolError("an order refers to a Correct that never came")
    return last


def count_errors(shard: Shard, order: CountErrors) -> Errors:
    margins = shard.labels * shard.scores(np.array(order.weights.dense(shard.n_features)))
    return Errors(int(np.count_nonzero(weighted(np.where(margins > 0, 0.0, 1.0), shard.weights))))


def only_columns(rows: SparseRows, columns: Array, width: int) -> SparseRows:
    """Without residuals, so in float64 if there were any."""
    if len(columns) == width and not len(rows.residuals):
        return rows.read_only()
    is_kept = np.zeros(width, np.bool_)
    is_kept[columns] = True
    kept = np.flatnonzero(is_kept[rows.columns])
    values = rows.values[kept[:0] if rows.has_only_ones else kept].astype(np.float64)
    if len(rows.residuals):
        values += rows.residuals[kept]
    places = columns.searchsorted(rows.columns[kept]).astype(index_type(len(columns)))
    return SparseRows(
        kept.searchsorted(rows.offsets), places, values, rows.residuals[:0]
    ).read_only()
