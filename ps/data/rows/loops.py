"""Compiled loops over a sparse matrix X: its products at full precision, and its copies."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...base.arrays import Array, Floats
from ...base.jit.compiling import inlined, kernel
from ...base.jit.intrinsics import prefetch
from ...base.jit.row_ops import has_repeats, is_repeated, row_add, row_dot, row_squares, value_of

Csr = tuple[Array, Array, Array, Array]
"""Offsets, columns, values and residuals, as `SparseRows` describes them."""

MIN_UNCACHED_WIDTH = 2**17
"""A longer vector misses the cache, so loops start to load what a coming row will need of it."""

_ROWS_AHEAD, _ENTRIES_AHEAD, _MAX_PREFETCHED, _SHORT_ROW = 8, 64, 512, 64


@inlined
def entries_of(offsets: Array, row: Any) -> range:
    """A row's positions in the entry arrays. Unsigned, which spares the negative-index check."""
    return range(np.uint64(offsets[row]), np.uint64(offsets[row + 1]))


@inlined
def bounds_of(offsets: Array, row: Any) -> tuple[int, int]:
    return offsets[np.uint64(row)], offsets[np.uint64(row + 1)]


@inlined
def is_worth_prefetching(width: int, row_length: int) -> bool:
    """A long row keeps enough loads in flight by itself, unless they miss the last cache too."""
    return width >= MIN_UNCACHED_WIDTH * (1 if row_length <= _SHORT_ROW else 4)


@inlined
def _prefetch_after(columns: Array, first: int, end: int, vector: Floats) -> None:
    """For as many entries as lie from `first` to `end`, but further on."""
    if is_worth_prefetching(len(vector), end - first):
        stop = min(min(end, first + _MAX_PREFETCHED) + _ENTRIES_AHEAD, len(columns))
        for k in range(np.uint64(first + _ENTRIES_AHEAD), np.uint64(stop)):
            prefetch(vector, columns[k])


@kernel
def multiply(rows: Csr, w: Floats, scores: Floats, start: int, stop: int) -> None:
    """scores[i] = x_i.w for start <= i < stop."""
    offsets, columns, values, residuals = rows
    for i in range(start, stop):
        first, end = bounds_of(offsets, i)
        _prefetch_after(columns, first, end, w)
        if len(residuals):
            scores[i] = row_dot(columns, (values, residuals), first, end, w)
        else:
            scores[i] = row_dot(columns, (values,), first, end, w)


@kernel
def add_rows(rows: Csr, weights: Floats, total: Floats, start: int, stop: int) -> None:
    """total += weights[i] x_i for start <= i < stop."""
    offsets, columns, values, residuals = rows
    for i in range(start, stop):
        if weights[i] == 0.0:
            continue
        first, end = bounds_of(offsets, i)
        _prefetch_after(columns, first, end, total)
        if len(residuals):
            row_add(columns, (values, residuals), first, end, total, weights[i], ())
        else:
            row_add(columns, (values,), first, end, total, weights[i], ())


@kernel
def squared_norms(rows: Csr, scale: Floats, norms: Floats, start: int, stop: int) -> None:
    """norms[i] = sum_j scale[j] x_ij^2 for start <= i < stop. An empty `scale` means ones."""
    offsets, columns, values, _ = rows
    for i in range(start, stop):
        first, end = bounds_of(offsets, i)
        if len(scale):
            norms[i] = row_squares(columns, (values,), first, end, scale)
        else:
            norms[i] = row_squares(columns, (values,), first, end, None)


@kernel
def mark_columns(columns: Array, marks: Array) -> None:
    """Set each column's bit. `marks` holds 64 to a word, lowest first."""
    for column in columns:
        marks[np.uint64(column >> 6)] |= np.uint64(1) << np.uint64(column & 63)


@inlined
def _count_bits(word: Any) -> Any:
    """LLVM knows this form, and makes one instruction of it."""
    word -= (word >> np.uint64(1)) & np.uint64(0x5555555555555555)
    pairs = np.uint64(0x3333333333333333)
    word = (word & pairs) + ((word >> np.uint64(2)) & pairs)
    word = (word + (word >> np.uint64(4))) & np.uint64(0x0F0F0F0F0F0F0F0F)
    return (word * np.uint64(0x0101010101010101)) >> np.uint64(56)


@kernel
def renumber_columns(columns: Array, marks: Array, before: Array, renumbered: Array) -> None:
    """To the count of marked columns below each. `before` counts those of the earlier words."""
    for k in range(len(columns)):
        word, bit = np.uint64(columns[k] >> 6), np.uint64(columns[k] & 63)
        below = marks[word] & ((np.uint64(1) << bit) - np.uint64(1))
        renumbered[k] = before[word] + _count_bits(below)


@kernel
def copy_rows(offsets: Array, entries: Array, chosen: Array, copied: Array) -> None:
    """Lay the entries of the chosen rows end to end in `copied`."""
    filled = 0
    for i in chosen:
        for k in entries_of(offsets, i):
            copied[filled] = entries[k]
            filled += 1


@kernel
def add_squares(rows: Csr, weights: Floats, total: Floats, start: int, stop: int) -> None:
    """total[j] += weights[i] x_ij^2 for start <= i < stop."""
    offsets, columns, values, residuals = rows
    for i in range(start, stop):
        weight, (first, end) = weights[i], bounds_of(offsets, i)
        if weight == 0.0:
            continue
        _prefetch_after(columns, first, end, total)
        if not (len(values) or has_repeats(columns, first, end)):
            row_add(columns, (values,), first, end, total, weight, ())
        else:
            for k in entries_of(offsets, i):
                x = value_of(columns, (values, residuals), first, end, k)
                total[columns[k]] += weight * x * x


@kernel
def add_outer_products(rows: Csr, weights: Floats, total: Floats, start: int, stop: int) -> None:
    """The lower triangle of total += weights[i] x_i x_i^T for start <= i < stop."""
    offsets, columns, values, residuals = rows
    exact, own = np.empty(len(total)), np.empty(len(total), np.uint32)
    for i in range(start, stop):
        if weights[i] == 0.0:
            continue
        (first, end), count = bounds_of(offsets, i), 0
        for k in entries_of(offsets, i):
            x = value_of(columns, (values, residuals), first, end, k)
            if x != 0.0:
                exact[count], own[count] = x, columns[k]
                line, scaled, count = total[columns[k]], weights[i] * x, count + 1
                for earlier in range(count):
                    line[own[earlier]] += scaled * exact[earlier]


@kernel
def scatter_rows(rows: Csr, chosen: Array, factors: Floats, block: Array) -> None:
    """block[place, j] = factors[place] x_ij for each entry of row i = chosen[place]."""
    offsets, columns, values, residuals = rows
    for place in range(len(chosen)):
        line, factor = block[place], factors[place]
        first, end = bounds_of(offsets, chosen[place])
        for k in entries_of(offsets, chosen[place]):
            line[columns[k]] = factor * value_of(columns, (values, residuals), first, end, k)


@kernel
def count_united(rows: Csr, more: Array, new_offsets: Array) -> None:
    """The offsets once every row has the ascending columns `more` too."""
    offsets, columns, _, _ = rows
    for i in range(len(offsets) - 1):
        count, at = len(more), 0
        for k in entries_of(offsets, i):
            while at < len(more) and more[at] < columns[k]:
                at += 1
            if not is_repeated(columns, offsets[i + 1], k):
                count += at == len(more) or more[at] != columns[k]
        new_offsets[i + 1] = new_offsets[i] + count


@kernel
def subtract_columns(rows: Csr, more: Array, amounts: Floats, moved: Csr) -> None:
    """Fill `moved`, whose offsets are from `count_united`, with x_ij - amounts at those columns."""
    offsets, columns, values, residuals = rows
    new_offsets, new_columns, new_values, new_residuals = moved
    for i in range(len(offsets) - 1):
        first, end = bounds_of(offsets, i)
        k, at = first, 0
        for place in entries_of(new_offsets, i):
            own = np.int64(columns[k]) if k < end else 2**62
            column, value = min(own, more[at] if at < len(more) else own), 0.0
            if own == column:
                while is_repeated(columns, end, k):
                    k += 1
                value, k = value_of(columns, (values, residuals), first, end, k), k + 1
            if at < len(more) and more[at] == column:
                value -= amounts[at]
                at += 1
            new_columns[place], new_values[place] = column, value
            if len(new_residuals):
                new_residuals[place] = value - new_values[place]


@kernel
def count_columns(columns: Array, counts: Array) -> None:
    for column in columns:
        counts[column] += 1


@kernel
def transpose(
    rows: Csr, cursors: Array, next_free: Array, flipped: Csr, first: int, stop: int
) -> None:
    """Fill rows first to stop of `flipped`, where `next_free` starts as its offsets.

    `cursors` starts as the rows' offsets, and keeps their place for a later call on later columns.
    """
    offsets, columns, values, residuals = rows
    _, new_columns, new_values, new_residuals = flipped
    for i in range(len(offsets) - 1):
        k, end = np.uint64(cursors[i]), np.uint64(offsets[i + 1])
        soon = cursors[min(i + _ROWS_AHEAD, len(cursors) - 1)]
        prefetch(columns, soon)
        prefetch(values, soon if len(values) else 0)
        prefetch(residuals, soon)
        while k < end and columns[k] < stop:
            if columns[k] >= first:
                place = np.uint64(next_free[columns[k]])
                next_free[columns[k]] += 1
                new_columns[place] = i
                if len(values):
                    new_values[place] = values[k]
                if len(residuals):
                    new_residuals[place] = residuals[k]
            k += np.uint64(1)
        cursors[i] = k


@kernel
def append_to_rows(offsets: Array, entries: Array, last: float, longer: Array) -> None:
    """Copy each row's entries to `longer`, followed by `last`."""
    for i in range(len(offsets) - 1):
        for k in entries_of(offsets, i):
            longer[k + np.uint64(i)] = entries[k]
        longer[offsets[i + 1] + i] = last


@kernel
def is_well_formed(rows: Csr, width: int) -> bool:
    """May the other kernels, which check no bounds, run on it?"""
    offsets, columns, values, residuals = rows
    if offsets[0] != 0 or offsets[-1] != len(columns):
        return False
    faults = 0
    for i in range(len(offsets) - 1):
        start, stop = offsets[i], offsets[i + 1]
        if not start <= stop <= len(columns) or (start < stop and columns[stop - 1] >= width):
            return False
        for k in range(np.uint64(start + 1), np.uint64(stop)):
            faults += columns[k] <= columns[k - np.uint64(1)]
    for part in (values, residuals):
        for k in range(len(part)):
            faults += not abs(part[k]) < np.inf
    return faults == 0
