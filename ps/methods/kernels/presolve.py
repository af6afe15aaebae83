"""Moving rows onto fewer features. Each kernel covers rows start to stop."""

from __future__ import annotations

import numpy as np

from ...base.arrays import Array
from ...base.jit.compiling import kernel
from ...base.jit.intrinsics import prefetch
from ...data.rows import SparseRows
from ...data.rows.loops import entries_of

FULL = 255
_ENTRIES_AHEAD = 32


@kernel
def tally_columns(rows: SparseRows, unit: float, tally: Array, start: int, stop: int) -> None:
    """Each entry adds 1 + floor(unit |x|) to its column's byte, which stops at `FULL`."""
    offsets, columns, values, _ = rows
    for k in range(np.uint64(offsets[start]), np.uint64(offsets[stop])):
        added = 1 + (np.int64(min(unit * abs(values[k]), FULL)) if unit else 0)
        tally[columns[k]] = min(tally[columns[k]] + added, FULL)


@kernel
def count_kept(rows: SparseRows, is_kept: Array, counts: Array, start: int, stop: int) -> None:
    offsets, columns, _, _ = rows
    for i in range(start, stop):
        count = 0
        for k in entries_of(offsets, i):
            count += is_kept[columns[k]]
        counts[i] = count


@kernel
def split_entries(
    rows: SparseRows, places: Array, fewer: SparseRows, rest: SparseRows, start: int, stop: int
) -> None:
    """Copy the entries whose column has a place to `fewer`, and the others to `rest`, in float64.

    `rest` may have no room, and then gets nothing. A row of `fewer` may have room left at its end.
    """
    offsets, columns, values, residuals = rows
    new_offsets, new_columns, new_values, new_residuals = fewer
    rest_offsets, rest_columns, rest_values, _ = rest
    limit, rest_limit = np.uint64(new_offsets[stop]), np.uint64(rest_offsets[stop])
    last = np.uint64(max(len(columns) - 1, 0))
    for i in range(start, stop):
        first, at = np.uint64(offsets[i]), np.uint64(new_offsets[i])
        other = np.uint64(rest_offsets[i])
        for k in entries_of(offsets, i):
            prefetch(places, columns[min(k + np.uint64(_ENTRIES_AHEAD), last)])
            place = places[columns[k]]
            # Each entry goes to both, and one is overwritten: a branch would be unpredictable.
            if at < limit:
                new_columns[at], new_values[at] = place, values[k]
                if len(residuals):
                    new_residuals[at] = residuals[k]
            if other < rest_limit:
                rest_columns[other] = k - first
            at, other = at + np.uint64(place >= 0), other + np.uint64(place < 0)
        for spot in entries_of(rest_offsets, i):
            old = first + np.uint64(rest_columns[spot])
            residual = residuals[old] if len(residuals) else 0.0
            rest_columns[spot], rest_values[spot] = columns[old], np.float64(values[old]) + residual
