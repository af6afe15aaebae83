"""Moving rows onto fewer features. Each kernel covers rows start to stop."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...base.arrays import Array
from ...base.jit.compiling import kernel
from ...base.jit.intrinsics import prefetch, trailing_zeros
from ...base.jit.row_ops import value_of
from ...data.rows import SparseRows
from ...data.rows.loops import bounds_of, entries_of
from .sums import weight_of

FULL = 255
LEFT_OUT, KEPT, KEPT_FIRST = range(3)
"""The fates of a column."""
_WORD = 64


@kernel
def tally_columns(rows: SparseRows, unit: float, tally: Array, start: int, stop: int) -> None:
    """Each entry adds 1 + floor(unit |x|) to its column's byte, which stops at `FULL`."""
    offsets, columns, values, _ = rows
    for k in range(np.uint64(offsets[start]), np.uint64(offsets[stop])):
        added = 1 + (np.int64(min(unit * abs(weight_of(values, k)), FULL)) if unit else 0)
        tally[columns[k]] = min(tally[columns[k]] + added, FULL)


@kernel
def count_kept(rows: SparseRows, fates: Array, counts: Array, start: int, stop: int) -> None:
    """counts[:, i] = how many of the row's entries are kept, and how many of those go first."""
    offsets, columns, _, _ = rows
    for i in range(start, stop):
        total = firsts = 0
        for k in entries_of(offsets, i):
            fate: Any = np.int64(fates[columns[k]])
            total, firsts = total + fate, firsts + (fate >> 1)
        counts[0, i], counts[1, i] = total - firsts, firsts


@kernel
def split_entries(
    rows: SparseRows,
    places: Array,
    first_width: int,
    firsts: Array,
    fewer: SparseRows,
    rest: SparseRows,
    start: int,
    stop: int,
) -> None:
    """Copy the entries whose column has a place to `fewer`, and the others to `rest`, in float64.

    Those with a place below `first_width` go first in their row, and `firsts` counts them.
    `rest` may have no room, and then gets nothing. A row of `fewer` may have room left at its end.
    """
    offsets, columns, values, residuals = rows
    new_offsets, new_columns, new_values, new_residuals = fewer
    rest_offsets, rest_columns, rest_values, _ = rest
    last, one = np.uint64(max(len(columns) - 1, 0)), np.uint64(1)
    for i in range(start, stop):
        early, other = np.uint64(new_offsets[i]), np.uint64(rest_offsets[i])
        late = early + np.uint64(firsts[i])
        row_start, row_stop = bounds_of(offsets, i)
        # An entry's fate is unpredictable, so it becomes a bit of a word, and no branch.
        for first in range(row_start, row_stop, _WORD):
            count, earlies, lates = min(_WORD, row_stop - first), np.uint64(0), np.uint64(0)
            for bit in range(count - 1, -1, -1):
                prefetch(places, columns[min(np.uint64(first + bit + _WORD), last)])
                place = places[columns[np.uint64(first + bit)]]
                earlies += earlies + np.uint64(np.uint32(place) < np.uint32(first_width))
                lates += lates + np.uint64(place >= first_width)
            others = (~np.uint64(0) >> np.uint64(_WORD - count)) ^ earlies ^ lates
            for bits, at in ((earlies, early), (lates, late)):
                while bits:
                    k, bits = np.uint64(first) + trailing_zeros(bits), bits & (bits - one)
                    new_columns[at] = places[columns[k]]
                    if len(new_values):
                        new_values[at] = value_of(columns, (values,), row_start, row_stop, k)
                    if len(residuals):
                        new_residuals[at] = residuals[k]
                    at += one
                early, late = late, at  # After both turns, each is back in its own name.
            while others and len(rest_values):
                k, others = np.uint64(first) + trailing_zeros(others), others & (others - one)
                rest_columns[other] = columns[k]
                rest_values[other] = value_of(columns, (values, residuals), row_start, row_stop, k)
                other += one
