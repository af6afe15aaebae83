"""The scores of raw rows that come as dicts, one at a time."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from operator import mul, truediv
from typing import Any

import numpy as np

from ..base.arrays import Floats
from ..data.buckets import ABSENT
from ..errors import InputError
from ..io.encoding.hashing import hash_keys
from ..io.encoding.single_rows import Row, RowEncoder
from .record import ModelRecord


class RowScorer:
    """It copies no weights, and sums in Python, since NumPy is slow on so few. Thread-safe."""

    def __init__(self, model: ModelRecord) -> None:
        if (table := model.table) is None:
            cause = "the model was trained on no table, so its features have no names for a dict"
            raise InputError(f"{cause}; give an array or a sparse matrix")
        self._model, self._table, self._encoder = model, table, RowEncoder(table)
        self._places = {name: at for at, name in enumerate(table.indicators, len(table.numeric))}
        self._weights = _entries(model.coef) if model.coef.ndim == 1 else None
        self._scale = None if model.scale is None else _entries(model.scale)

    def scores(self, rows: Any) -> Floats:
        """Of a dict, which is a batch of one row, or of a list of them."""
        if not isinstance(rows, list | tuple):
            return np.array([self.of_row(rows)])
        scores = np.empty((len(rows), *self._model.coef.shape[:-1]))
        for at, row in enumerate(rows):
            if not isinstance(row, Mapping):
                raise InputError(f"the list's first row is a dict, but row {at + 1:,} is not")
            scores[at] = self.of_row(row, at)
        return scores

    def of_row(self, row: Row, at: int | None = None) -> Any:
        """Its score, or one for each class. `at` is its place, if it is in a list."""
        model, (numbers, indicators, keys, offset) = self._model, self._encoder.encode(row, at)
        known = [self._places[name] for name in indicators if name in self._places]
        hashed, counts, unseen = self._hashed(keys) if keys else ([], [], 0.0)
        features = [*range(len(numbers)), *known, *hashed]
        values = numbers + [1.0] * len(known) + counts
        if self._scale is not None:
            values = [*map(truediv, values, map(self._scale.__getitem__, features))]
        if self._weights is None:
            scores = model.coef[:, features].dot(values)
        else:
            scores = sum(map(mul, values, map(self._weights.__getitem__, features)))
        if model.normalize and (length := math.hypot(*values, unseen)):
            scores /= length
        return scores + model.intercept + offset

    def _hashed(self, keys: list[str]) -> tuple[list[int], list[float], float]:
        """The features and their values and, to normalize, the length of the other buckets."""
        table = self._table
        places, first = hash_keys(keys, table.hash_bits), table.named_width
        if self._model.normalize:  # A bucket that is hit twice has the length 2.
            counted = Counter(places.tolist())
            places = np.array([*counted], np.uint32)
        if table.buckets:
            table.buckets.renumber_compiled(places, 0)
        features = [first + place for place in places.tolist() if place != ABSENT]
        if not self._model.normalize:
            return features, [1.0] * len(features), 0.0
        counts, is_seen = np.array([*counted.values()]), places != ABSENT
        return features, counts[is_seen].tolist(), math.hypot(*counts[~is_seen].tolist())


def _entries(array: Floats) -> Sequence[float]:
    """Python reads these several times as quickly as it does NumPy's own."""
    return np.require(array, np.float64, "A").view(np.float64).data
