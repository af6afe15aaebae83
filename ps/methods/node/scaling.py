"""A node's part in --scale and --normalize. Neither touches the intercept's constant feature."""

from __future__ import annotations

import numpy as np

from ...base.arrays import Array, Floats, Vector, weighted
from ...data.rows import DenseRows
from ..messages import Message, Normalize, Ready, Scale, SendMaxima, SendSquares, Values
from .shard import FeatureShard, Shard


def handle_scaling(shard: Shard, order: SendMaxima | Scale | SendSquares | Normalize) -> Message:
    entries = _Entries(shard)
    match order:
        case SendMaxima():
            return Values(entries.maxima())
        case SendSquares():
            return Values(Vector(entries.squares()))
        case Scale():
            divisors = np.ones(len(entries.is_real))
            divisors[entries.is_real] = order.divisors
            entries.divide(divisors[entries.feature_of])
        case Normalize():
            norms = np.sqrt(order.squares if len(order.squares) else entries.squares())
            entries.divide(
                np.where(entries.is_real[entries.feature_of], norms[entries.sample_of], 1)
            )
    return Ready()


class _Entries:
    """A shard's entries by sample and by feature, whichever way round it holds them."""

    feature_of: Array
    sample_of: Array

    def __init__(self, shard: Shard) -> None:
        stored = shard.matrix.stored  # The intercept's column stays apart, as sweeps expect.
        self._rows = rows = stored.as_sparse() if isinstance(stored, DenseRows) else stored
        self._shard, self._values = shard, rows.exact_values()
        self.sample_of, self.feature_of = rows.row_numbers(), rows.columns
        self._positions, self._samples = shard.features, shard.n_samples
        self._weights = shard.targets.weights
        if isinstance(shard, FeatureShard):
            self.sample_of, self.feature_of = self.feature_of, self.sample_of
            self._positions, self._samples = shard.positions_in_model, shard.n_features
            self._weights = self._weights[shard.features] if len(self._weights) else self._weights
        self.is_real = self._positions < shard.problem.data.n_features

    def maxima(self) -> Vector:
        counts = (self._weights > 0)[self.sample_of] if len(self._weights) else self._weights
        maxima = np.zeros(len(self._positions))
        np.maximum.at(maxima, self.feature_of, weighted(np.abs(self._values), counts))
        return Vector(maxima[self.is_real], self._positions[self.is_real].astype(np.uint32))

    def squares(self) -> Floats:
        squares = self._values**2 * self.is_real[self.feature_of]
        return np.bincount(self.sample_of, squares, self._samples).astype(np.float64)

    def divide(self, divisors: Floats) -> None:
        np.divide(self._values, divisors, self._values, where=divisors > 0)
        self._shard.set_rows(self._rows.with_values(self._values), self._shard.matrix.constant)
