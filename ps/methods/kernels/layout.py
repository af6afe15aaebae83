"""Putting the features in order of how common they are."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...base.arrays import Array
from ...base.jit.compiling import inlined, kernel

_RANKS = 17


@inlined
def _rank(count: Any) -> Any:
    """Half the number of its bits, rounded up."""
    exponent = np.float32(2 * np.int64(count) + 1).view(np.int32) >> 23
    return np.uint64((exponent - 126) >> 1)


@kernel
def place_by_count(counts: Array, stride: int) -> None:
    """Replace each uint32 count by its feature's place. The commonest go first.

    A few coarse ranks keep the features of each in order, so that copying to them stays quick.
    """
    next_free, filled = np.zeros(_RANKS, np.int64), 0
    for count in counts:
        next_free[_rank(count)] += stride
    for rank in range(_RANKS - 1, -1, -1):
        next_free[rank], filled = filled, filled + next_free[rank]
    for j in range(len(counts)):
        rank = _rank(counts[j])
        counts[j] = next_free[rank]
        next_free[rank] += stride
