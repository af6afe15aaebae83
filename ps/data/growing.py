"""Arrays that Linux grows without a copy, so that reading never holds the data twice."""

from __future__ import annotations

import mmap
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ..base.arrays import Array, index_type
from ..base.platform import grow_memory, private_memory, release_pages
from .renumbering import Renumbering
from .rows import SparseRows

# Counts are stored as repeats for as long as those add at most this share to the entries.
MOST_REPEATS = 0.25
_STEP = 2**18


class GrowingArray:
    """It lives in a mapping, which the kernel moves, and zeroes a huge page at a time."""

    def __init__(self, dtype: DTypeLike) -> None:
        self.dtype, self._length = np.dtype(dtype), 0
        self._memory = private_memory(mmap.PAGESIZE)

    def __len__(self) -> int:
        return self._length

    def append(self, items: Array) -> None:
        self.place(self._length, items)

    def place(self, start: int, items: Array) -> None:
        """Write `items` from `start` on, after zeros for whatever was skipped."""
        used, self._length = self._length * self.dtype.itemsize, start + len(items)
        if (size := self._length * self.dtype.itemsize) > len(self._memory):
            try:
                self._memory = grow_memory(self._memory, size + size // 4, used)
            except OSError:
                raise MemoryError from None
        self.finish()[start:] = items

    def finish(self) -> Array:
        """It cannot grow while the result is alive."""
        return np.frombuffer(self._memory, self.dtype, self._length)

    def narrow_to(self, dtype: np.dtype[Any]) -> None:
        """In place. It must not grow afterwards."""
        wide, self.dtype = self.finish(), dtype
        narrow = self.finish()
        for start in range(0, len(wide), _STEP):
            narrow[start : start + _STEP] = wide[start : start + _STEP].astype(dtype)
        release_pages(self._memory, narrow.nbytes, len(self._memory))


class GrowingRows:
    """It stores no values for as long as they are ones, or a few larger counts."""

    def __init__(self) -> None:
        self._clear()

    def _clear(self) -> None:
        self._offsets, self._columns = GrowingArray(np.int64), GrowingArray(np.uint16)
        self._values, self._residuals = GrowingArray(np.float32), GrowingArray(np.float32)
        self._offsets.append(np.zeros(1, np.int64))
        self._highest, self._spare_repeats = -1, 0.0

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self._so_far())

    def append(self, rows: SparseRows) -> None:
        if not len(self._values):
            self._spare_repeats += MOST_REPEATS * rows.n_entries
            if (ones := _as_ones(rows, self._spare_repeats)) is not None:
                self._spare_repeats -= ones.n_entries - rows.n_entries
                self._place(ones)
                return
            earlier = self._so_far()
            self._clear()
            for piece in earlier.pieces():
                self._place(piece.spelled_out())
        self._place(rows.spelled_out() if rows.has_only_ones else rows)

    def _so_far(self) -> SparseRows:
        arrays = self._offsets, self._columns, self._values, self._residuals
        return SparseRows(*(array.finish() for array in arrays))

    def _place(self, rows: SparseRows) -> None:
        entries = len(self._columns)
        if len(rows.columns):
            self._highest = max(self._highest, int(rows.columns.max()))
        if (wide_enough := index_type(self._highest + 1)) != self._columns.dtype:
            narrow, self._columns = self._columns.finish(), GrowingArray(wide_enough)
            self._columns.append(narrow)
        if len(rows.residuals):  # They stay empty for as long as they would be all zeros.
            self._residuals.place(entries, rows.residuals)
        self._offsets.append(rows.offsets[1:] + entries)
        self._columns.append(rows.columns)
        self._values.append(rows.values)

    def finish(self, renumbering: Renumbering) -> SparseRows:
        """On their final numbers, which must ascend in each row."""
        if len(self._residuals):
            self._residuals.place(len(self._values), np.empty(0))
        columns = old = self._columns.finish()
        if old.dtype.itemsize < index_type(renumbering.width).itemsize:
            columns = old.astype(index_type(renumbering.width))
        if len(renumbering.places) or renumbering.buckets:
            renumbering.write(old, columns)
        elif renumbering.shift:
            columns += np.int64(renumbering.shift).astype(columns.dtype)  # It wraps around.
        if columns.itemsize > index_type(renumbering.width).itemsize:  # Few buckets are in use.
            self._columns.narrow_to(index_type(renumbering.width))
            return self._so_far()
        return self._so_far()._replace(columns=columns)


def _as_ones(rows: SparseRows, most_repeats: float) -> SparseRows | None:
    """None unless its values are counts, and that many repeats do for them."""
    offsets, columns, values, residuals = rows
    others = np.flatnonzero(values != 1)
    more = values[others] - 1
    if (
        len(residuals)
        or (more < 0).any()
        or (more % 1).any()
        or more.sum(dtype=float) > most_repeats
    ):
        return None
    if len(repeated := np.repeat(others, more.astype(np.intp))):
        offsets = offsets + repeated.searchsorted(offsets)
        columns = np.insert(columns, repeated, columns[repeated])
    return SparseRows(offsets, columns, values[:0], residuals)
