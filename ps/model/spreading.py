"""Laying out the weights of the features in use among all the others."""

from __future__ import annotations

import math
import mmap
from contextlib import suppress

import numpy as np

from ..base.arrays import Array, Floats


def spread(values: Floats, places: Array, width: int, rest: float = 0.0) -> Floats:
    """Along the last axis, with `rest` between. Zeros take no memory where they fill a page."""
    shape, whole = (*values.shape[:-1], width), None
    if not rest and len(places) * mmap.PAGESIZE < 8 * width:
        # NumPy asks for huge pages, and then each scattered weight would cost 2 MB.
        with suppress(OSError):
            pages = mmap.mmap(-1, 8 * math.prod(shape), access=mmap.ACCESS_COPY)
            whole = np.frombuffer(pages).reshape(shape)
    if whole is None:
        whole = np.full(shape, rest) if rest else np.zeros(shape)
    whole[..., places] = values
    return whole
