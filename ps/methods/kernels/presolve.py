"""Moving rows onto fewer features, and weights back. Each kernel covers rows start to stop."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ...base.arrays import Array, Floats
from ...base.jit.compiling import inlined, kernel
from ...data.rows import SparseRows
from ...data.rows.loops import entries_of

FULL = 255


@inlined
def _exact(values: Array, residuals: Array, k: Any) -> Any:
    return np.float64(values[k]) + (residuals[k] if len(residuals) else 0.0)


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
def copy_kept(
    rows: SparseRows, places: Array, fewer: SparseRows, norms: Floats, start: int, stop: int
) -> None:
    """Copy the entries whose column has a place, and note the norm of each row's others."""
    offsets, columns, values, residuals = rows
    new_offsets, new_columns, new_values, new_residuals = fewer
    for i in range(start, stop):
        at, end, squares = np.uint64(new_offsets[i]), np.uint64(new_offsets[i + 1]), 0.0
        for k in entries_of(offsets, i):
            place = places[columns[k]]
            if at < end:  # Written even if not kept, which saves an unpredictable branch.
                new_columns[at], new_values[at] = place, values[k]
                if len(new_residuals):
                    new_residuals[at] = residuals[k] if len(residuals) else 0.0
            at += np.uint64(place >= 0)
            squares += (place < 0) * _exact(values, residuals, k) ** 2
        norms[i] = math.sqrt(squares)


@kernel
def spread_weights(
    rows: SparseRows, is_kept: Array, factors: Floats, w: Floats, start: int, stop: int
) -> None:
    """w[j] = factors[i] x_ij for each feature that is not kept, and so has only one row."""
    offsets, columns, values, residuals = rows
    for i in range(start, stop):
        if factors[i] != 0.0:
            for k in entries_of(offsets, i):
                if not is_kept[columns[k]]:
                    w[columns[k]] = factors[i] * _exact(values, residuals, k)
