"""The compiled loops behind `Buckets.renumber`. -1 wraps around to `ABSENT`."""

from __future__ import annotations

import numpy as np

from ...base.arrays import Array
from ...base.jit.compiling import kernel
from .loops import _count_bits


@kernel
def rank(marks: Array, before: Array, columns: Array, first: int) -> None:
    """`marks` has a bit for each bucket, and `before` counts those of the earlier words."""
    for k in range(np.uint64(len(columns))):
        if columns[k] >= first:
            bucket, place = np.uint64(columns[k] - first), -1
            word, bit = bucket >> np.uint64(6), np.uint64(1) << (bucket & np.uint64(63))
            if word < len(marks) and marks[word] & bit:
                below = np.int64(_count_bits(marks[word] & (bit - np.uint64(1))))
                place = first + before[word] + below
            columns[k] = place


@kernel
def search(numbers: Array, starts: Array, shift: int, columns: Array, first: int) -> None:
    """`starts` says where the `numbers` begin that have each value of their leading bits."""
    for k in range(np.uint64(len(columns))):
        if columns[k] >= first:
            bucket, place = columns[k] - first, -1
            line = bucket >> shift
            if line < len(starts) - 1:
                low, high = np.int64(starts[line]), np.int64(starts[line + 1])
                while high - low > 1:
                    middle = (low + high) >> 1
                    low, high = (middle, high) if numbers[middle] <= bucket else (low, middle)
                if low < high and numbers[low] == bucket:
                    place = first + int(low)
            columns[k] = place
