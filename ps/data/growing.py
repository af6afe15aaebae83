"""Arrays that Linux grows without a copy, so that reading never holds the data twice."""

from __future__ import annotations

import mmap

import numpy as np
from numpy.typing import DTypeLike

from ..base.arrays import Array, index_type
from ..base.platform import grow_memory, private_memory
from .renumbering import Renumbering
from .rows import SparseRows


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


class GrowingRows:
    def __init__(self) -> None:
        self._offsets, self._columns = GrowingArray(np.int64), GrowingArray(np.uint16)
        self._values, self._residuals = GrowingArray(np.float32), GrowingArray(np.float32)
        self._offsets.append(np.zeros(1, np.int64))
        self.highest = -1
        """Of the columns so far."""

    def append(self, rows: SparseRows) -> None:
        entries = len(self._columns)
        if len(rows.columns):
            self.highest = max(self.highest, int(rows.columns.max()))
        if (wide_enough := index_type(self.highest + 1)) != self._columns.dtype:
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
        return SparseRows(
            self._offsets.finish(), columns, self._values.finish(), self._residuals.finish()
        )
