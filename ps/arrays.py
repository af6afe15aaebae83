"""Array types, and the vector that travels between the coordinator and the nodes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Array = NDArray[Any]


def index_type(size: int) -> np.dtype[Any]:
    """The narrowest type that can index `size` positions."""
    return np.dtype(np.uint16 if size <= 2**16 else np.uint32)


def dot(a: Floats, b: Floats) -> float:
    """a.b without BLAS, whose threads would compete with ours and make the sum vary."""
    return float(np.einsum("i,i", a, b))


def blend(old: Floats, new: Floats, share: Floats | float) -> Floats:
    """old + share (new - old), which rounding cannot carry past a bound that an end sits on."""
    return np.clip(old + share * (new - old), np.minimum(old, new), np.maximum(old, new))


@dataclass(frozen=True)
class Vector:
    """Values at some positions of a vector, or at all of them if `indices` is None."""

    values: Floats
    indices: Array | None = None

    @classmethod
    def select(cls, values: Floats, wanted: NDArray[np.bool_]) -> Vector:
        """The wanted positions of `values`, or all of them if that takes fewer bytes."""
        narrow = index_type(len(values))
        if np.count_nonzero(wanted) * (values.itemsize + narrow.itemsize) >= values.nbytes:
            return cls(values)
        indices = np.flatnonzero(wanted)
        return cls(values[indices], indices.astype(narrow))

    @classmethod
    def nonzeros(cls, values: Floats) -> Vector:
        return cls.select(values, values != 0)

    def dense(self, size: int) -> Floats:
        """With zeros at the other positions."""
        if self.indices is None:
            return self.values
        values = np.zeros(size)
        values[self.indices] = self.values
        return values

    @property
    def positions(self) -> Array | slice:
        """What to index a full-length array with, to line it up with `values`."""
        return slice(None) if self.indices is None else self.indices
