"""The scores of raw rows that come as dicts, one at a time."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array, Floats
from ..base.limits import MAX_ROW_HASHES
from ..errors import InputError
from ..io.encoding.hashing import hash_keys
from ..io.encoding.single_rows import Row, RowEncoder
from .record import ModelRecord


class _Features(NamedTuple):
    weights: Floats
    """With a line for each."""
    scale: Floats | None


def _from(model: ModelRecord, first: int) -> _Features:
    return _Features(model.coef.T[first:], None if model.scale is None else model.scale[first:])


class RowScorer:
    """It copies no weights. Thread-safe."""

    def __init__(self, model: ModelRecord) -> None:
        if (table := model.table) is None:
            cause = "the model was trained on no table, so its features have no names for a dict"
            raise InputError(f"{cause}; give an array or a sparse matrix")
        self._model, self._table, self._encoder = model, table, RowEncoder(table)
        self._places = {name: at for at, name in enumerate(table.indicators, len(table.numeric))}
        self._named, self._hashed = _from(model, 0), _from(model, table.named_width)
        self._ones = np.ones(MAX_ROW_HASHES + len(table.step_columns))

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
        numbers, indicators, keys, offset = self._encoder.encode(row, at)
        parts = [self._part(self._named, slice(len(numbers)), np.array(numbers))] if numbers else []
        if known := [self._places[name] for name in indicators if name in self._places]:
            parts.append(self._part(self._named, np.array(known), self._ones[: len(known)]))
        if keys:
            parts.append(self._hashed_part(keys))
        scores = squares = 0.0
        for own_scores, own_squares in parts:
            scores, squares = scores + own_scores, squares + own_squares
        return (scores / math.sqrt(squares) if squares else scores) + self._model.intercept + offset

    def _part(self, among: _Features, chosen: Array | slice, values: Floats) -> tuple[Any, float]:
        """What they add to the scores and, if the model normalizes, to the squared length."""
        if among.scale is not None:
            values = values / among.scale[chosen]
        return values.dot(among.weights[chosen]), self._model.normalize and values.dot(values)

    def _hashed_part(self, keys: list[str]) -> tuple[Any, float]:
        table, normalize = self._table, self._model.normalize
        places, counts = hash_keys(keys, table.hash_bits), self._ones[: len(keys)]
        if normalize:
            counted = Counter(places.tolist())
            places, counts = np.array([*counted], np.uint32), np.array([*counted.values()], float)
        features, unseen = places.view(np.int32), 0.0
        if table.buckets:
            table.buckets.renumber_compiled(places, 0)
            is_seen = features >= 0
            unseen = normalize and counts.dot(counts * ~is_seen)
            features = features[is_seen]
            counts = counts[is_seen] if normalize else counts[: len(features)]
        scores, squares = self._part(self._hashed, features, counts)
        return scores, squares + unseen
