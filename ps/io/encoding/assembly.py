"""From a batch's columns of numbers, categories and buckets to its sparse rows."""

from __future__ import annotations

import numpy as np

from ...base.arrays import Array, Floats
from ...data.growing import MOST_REPEATS
from ...data.rows import SparseRows
from . import loops
from .cells import Text


def indicator_slots(
    categories: dict[str, Text], is_kept: Array, binned: tuple[str, ...], first: int
) -> tuple[tuple[str, ...], Array]:
    """Every bin's name, and the others that kept rows use, sorted; and each cell's feature."""
    used: dict[str, dict[int, str]] = {}
    for column, text in categories.items():
        counts = np.bincount(text.codes[is_kept], minlength=len(text.values)) + (column in binned)
        codes = np.flatnonzero(counts).tolist()
        used[column] = {
            code: f"{column}={text.values[code]}" for code in codes if text.values[code]
        }
    names = tuple(sorted({name for own in used.values() for name in own.values()}))
    places = {name: place for place, name in enumerate(names, first)}
    # Padded, so that the cells of a row do not compete for one place in the cache.
    slots = np.empty((len(categories), len(is_kept) + (16 - len(is_kept)) % 32), np.int32)
    for line, (column, text) in zip(slots, categories.items(), strict=True):
        place_of = np.full(len(text.values), loops.EMPTY, np.int32)
        place_of[list(used[column])] = [places[name] for name in used[column].values()]
        line[: len(is_kept)] = place_of[text.codes]
    return names, slots


def side_by_side(
    parts: list[tuple[Array, Array, Floats]], count: int
) -> tuple[Array, Array, Floats]:
    if len(parts) == 1:
        return parts[0]
    offsets = sum((part[0] for part in parts), np.zeros(count + 1, np.int64))
    columns, values = np.empty(offsets[-1], np.uint32), np.empty(offsets[-1])
    free = offsets[:-1].copy()
    for starts, own_columns, own_values in parts:
        places = np.repeat(free - starts[:-1], np.diff(starts)) + np.arange(len(own_values))
        columns[places], values[places] = own_columns, own_values
        free += np.diff(starts)
    return offsets, columns, values


def addresses(columns: list[Floats]) -> Array:
    return np.array([column.ctypes.data for column in columns], np.uint64)


def sparse_rows(
    kept: Array,
    numbers: list[Floats],
    places: Array,
    vectors: tuple[Array, Array, Floats],
    slots: Array,
    hashed: tuple[Array, Array, int],
) -> SparseRows:
    """Takes what `loops.fill_rows` does, but for buckets in any order, which it sorts in place.

    With no other features, those serve as rows of ones.
    """
    starts, buckets, first = hashed
    if (longest := int(np.diff(starts).max(initial=0))) > 1:
        loops.sort_rows(starts, buckets, longest)
    if not first and np.count_nonzero(buckets[1:] == buckets[:-1]) <= MOST_REPEATS * len(buckets):
        return SparseRows(starts, buckets, *np.empty((2, 0), np.float32))
    room = len(kept) * (len(numbers) + len(slots)) + len(vectors[1]) + len(buckets) + 1
    # In one piece, which is large enough for NumPy to ask for huge pages.
    columns, values, residuals = np.empty((3, room), np.float32)
    rows = SparseRows(np.empty(len(kept) + 1, np.int64), columns.view(np.uint32), values, residuals)
    tile = np.empty(loops.TILE_ROWS * len(numbers))
    is_inexact = loops.fill_rows(
        kept, addresses(numbers), places, vectors, slots, hashed, rows, tile
    )
    end = rows.offsets[-1]
    return SparseRows(rows.offsets, rows.columns[:end], values[:end], residuals[: end * is_inexact])
