"""Predictions against labels, by bins of the prediction, from rows in any number of batches.

Rows are summed in *cells*. The predictions of a cell agree in all but their last `shift` bits, and
the shift is the least that leaves few enough cells. So the cells suit predictions of any size, and
come out the same however the rows were divided. Probabilities crowd near 1 as they do near 0, so
from 0.5 to 1 the bits are those of the distance from 1.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..base.arrays import Array, Floats

MOST_CELLS, MOST_SHIFT = 1024, 63
MEANS = ("mean_prediction", "mean_label")
COLUMNS = ("low", "high", "rows", "weight", *MEANS)
"""Of a bin. A cell has the weighted sums in place of the last two."""
_LOW, _HIGH, _ROWS = range(3)
_BINS, _ROWS_AT_ONCE = 10, 2**16


class Calibration(NamedTuple):
    cells: Floats = np.empty((len(COLUMNS), 0))
    """A line for each of `COLUMNS`, with the cells in ascending order."""
    shift: int = 0

    def with_rows(self, predictions: Floats, labels: Array, weights: Floats) -> Calibration:
        counted = np.flatnonzero(weights > 0)
        for start in range(0, len(counted), _ROWS_AT_ONCE):
            rows = counted[start : start + _ROWS_AT_ONCE]
            own, weight = predictions[rows] + 0.0, weights[rows]
            with np.errstate(over="ignore"):
                sums = np.ones(len(rows)), weight, weight * own, weight * labels[rows]
            self = self.merged(Calibration(np.array([own, own, *sums])))
        return self

    def merged(self, other: Calibration) -> Calibration:
        cells, shift = np.hstack([self.cells, other.cells]), max(self.shift, other.shift)
        if not cells.size:
            return self
        cells = cells.take(cells[_LOW].argsort(), axis=1)
        is_high = (cells[_LOW] >= 0.5) & (cells[_LOW] <= 1)
        bits = np.where(is_high, 1 - cells[_LOW], cells[_LOW]).view(np.uint64)
        changes = bits[1:] ^ bits[:-1] | np.diff(is_high).astype(np.uint64) << MOST_SHIFT
        if len(changes) >= MOST_CELLS:  # Only the changes above this one may part two cells.
            shift = max(shift, int(np.partition(changes, -MOST_CELLS)[-MOST_CELLS]).bit_length())
        return Calibration(_joined(cells, changes >> np.uint64(shift) > 0), shift)

    def means(self) -> dict[str, float]:
        (whole,) = _described(_joined(self.cells, np.zeros(0, np.bool_)))
        return {name: whole[name] for name in MEANS}

    def table(self) -> list[dict[str, float]]:
        """Up to ten bins, with about as many rows in each as ties allow."""
        if not len(rows := self.cells[_ROWS]):
            return []
        bins = (rows.cumsum() - rows / 2) * _BINS // rows.sum()
        return _described(_joined(self.cells, bins[1:] != bins[:-1]))


def _joined(cells: Floats, is_apart: Array) -> Floats:
    """`is_apart` says of each cell but the first whether it starts a new one."""
    starts = np.flatnonzero(np.concatenate([[True], is_apart]))
    with np.errstate(over="ignore", invalid="ignore"):
        sums = np.add.reduceat(cells[_ROWS:], starts, axis=1)
    return np.vstack([cells[_LOW, starts], np.maximum.reduceat(cells[_HIGH], starts), sums])


def _described(cells: Floats) -> list[dict[str, float]]:
    return [
        dict(zip(COLUMNS, (*span, int(rows), weight, sum_p / weight, sum_y / weight), strict=True))
        for *span, rows, weight, sum_p, sum_y in cells.T.tolist()
    ]
