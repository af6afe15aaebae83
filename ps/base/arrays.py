"""Array types, and the vector that travels between the coordinator and the nodes."""

from __future__ import annotations

import io
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Array = NDArray[Any]

# BLAS keeps such a product on one thread, and starts it far sooner than `einsum` does.
_SHORT = 1024


def index_type(size: int) -> np.dtype[Any]:
    """The narrowest type that can index `size` positions."""
    return np.dtype(np.uint16 if size <= 2**16 else np.uint32)


def stacked(features: Array, classes: int) -> Array:
    """Where those features' weights lie, if each feature has one for each class in turn."""
    return (features.astype(np.intp)[:, None] * classes + np.arange(classes)).ravel()


def dot(a: Floats, b: Floats) -> float:
    """a.b without BLAS's threads, which would compete with ours and make the sum vary."""
    if len(a) <= _SHORT and a.dtype == np.float64:
        return float(a.dot(b))
    return float(np.einsum("i,i", a, b, dtype=np.float64))


def weighted(values: Floats, weights: Array) -> Floats:
    """An empty `weights` stands for ones."""
    return values * weights if len(weights) else values


def blend(old: Floats, new: Floats, share: Floats | float) -> Floats:
    """old + share (new - old), which rounding cannot carry past a bound that an end sits on."""
    return np.clip(old + share * (new - old), np.minimum(old, new), np.maximum(old, new))


def narrowed(values: Floats) -> Array:
    """In float32, unless they lie too near an end of its range."""
    largest = max(values.max(initial=0.0), -values.min(initial=0.0))
    return values.astype(np.float32) if 1e-25 < largest < 1e30 else values


def as_runs(values: Floats) -> list[Floats]:
    """Little-endian and flat, in turn. A slice of each row of a matrix is not copied."""
    rows = np.atleast_2d(values)
    runs = [rows.ravel()] if rows.flags.c_contiguous else rows
    return [np.ascontiguousarray(run, "<f8") for run in runs]


def array_from_npy(content: bytes) -> Array:
    """Read-only. The bytes that are there, not the shape that is claimed, decide its size."""
    formats, stream = np.lib.format, io.BytesIO(content)
    is_old = formats.read_magic(stream) == (1, 0)
    read_header = formats.read_array_header_1_0 if is_old else formats.read_array_header_2_0
    try:
        shape, is_transposed, dtype = read_header(stream)
    except (IndexError, TypeError) as error:  # The header is a Python literal of any kind.
        raise ValueError(f"an array's header cannot be read ({error})") from None
    if any(type(length) is not int for length in shape):
        raise ValueError("an array's shape is not of whole numbers")
    if dtype.hasobject:
        raise ValueError("it holds pickled objects; save numbers or strings")
    items = np.frombuffer(content, dtype, offset=stream.tell())
    if len(items) != math.prod(shape):
        raise ValueError("an array is cut off, or too long")
    return items.reshape(shape, order="F" if is_transposed else "C")


@dataclass(frozen=True)
class Vector:
    """Values at some positions of a vector, or at all of them if `indices` is None."""

    values: Array
    """float64, or float32 where rounding does no harm."""
    indices: Array | None = None
    scale: float = 0.0
    """If not 0 it has been filtered: see `codes` for what the two arrays then hold."""

    @classmethod
    def select(cls, values: Array, wanted: NDArray[np.bool_]) -> Vector:
        """The wanted positions of `values`, or all of them if that takes fewer bytes."""
        narrow = index_type(len(values))
        if np.count_nonzero(wanted) * (values.itemsize + narrow.itemsize) >= values.nbytes:
            return cls(values)
        indices = np.flatnonzero(wanted)
        return cls(values[indices], indices.astype(narrow))

    @classmethod
    def nonzeros(cls, values: Array) -> Vector:
        return cls.select(values, values != 0)

    def dense(self, size: int) -> Floats:
        """With zeros at the other positions."""
        if self.indices is None:
            return self.values.astype(np.float64, copy=False)
        values = np.zeros(size)
        values[self.indices] = self.values
        return values

    def answer(self, values: Floats) -> Vector:
        """Their non-zeros, no more precisely than this vector has its own."""
        return Vector.nonzeros(narrowed(values) if self.values.itemsize == 4 else values)

    @property
    def positions(self) -> Array | slice:
        """What to index a full-length array with, to line it up with `values`."""
        return slice(None) if self.indices is None else self.indices


def soft_threshold(values: Floats, amount: Floats | float) -> Floats:
    return values - np.clip(values, -amount, amount)
