"""The short forms in which numbers and places travel: 8-bit floats, and bitmaps.

A *code* is a byte with a sign, 5 bits of exponent and 2 of mantissa. Its value, times a scale that
the message gives, is within an eighth of the number that it stands for.

*Marks* are a bitmap of places, as bytes with the lowest bit first, filled up to whole 64-bit words.
An array of places has wider elements, so the type tells which form an array is in.
"""

from __future__ import annotations

import math

import numpy as np

from ..errors import ProtocolError
from .arrays import Array, Floats, Vector, index_type

CODE_BIAS = 384
"""A code's lower 7 bits are the upper 11 of a positive float32, less this."""

_MAX_SCALE = 1e250
_SIZES = ((np.arange(128, dtype=np.uint32) + CODE_BIAS) << 21).view(np.float32).astype(np.float64)
_SIZES[0] = 0.0
CODE_VALUES = np.concatenate([_SIZES, -_SIZES])


def scale_for(largest: float) -> float:
    """For numbers up to this size. 0 if they are too near an end of float64's range, or beyond."""
    is_usable = largest == 0 or 1 / _MAX_SCALE < largest < _MAX_SCALE / 2
    return math.ldexp(1.0, math.frexp(largest)[1]) if is_usable else 0.0


def check_codes(codes: Array, scale: float) -> None:
    """For what another process has sent."""
    if not 0 < scale <= _MAX_SCALE:
        raise ProtocolError(f"a scale must lie between 0 and {_MAX_SCALE:g}, but is {scale}")
    if codes.dtype != np.uint8:
        raise ProtocolError("an array with a scale must hold codes, as uint8")


def as_codes(sizes: Floats) -> tuple[Array, float]:
    """With their scale. If codes cannot span these numbers, none negative: themselves, and 0."""
    if scale := scale_for(float(sizes.max(initial=0.0))):
        shares = np.multiply(sizes, 1 / scale, out=np.empty(len(sizes), np.float32))
        bits = shares.view(np.int32)
        bits += 2**20 - (CODE_BIAS << 21)
        bits >>= 21
        if np.count_nonzero(bits > 0) == np.count_nonzero(sizes != 0):
            return np.maximum(bits, 0, out=bits).astype(np.uint8), scale
    return sizes, 0.0


def from_codes(codes: Array, scale: float) -> Floats:
    """With a scale of 0 they are plain numbers already."""
    return (scale * CODE_VALUES).take(codes) if scale else codes.astype(np.float64, copy=False)


def are_marks(places: Array) -> bool:
    return places.itemsize == 1


def as_marks(is_chosen: Array) -> Array:
    marks = np.zeros(8 * -(-len(is_chosen) // 64), np.uint8)
    marks[: -(-len(is_chosen) // 8)] = np.packbits(is_chosen, bitorder="little")
    return marks


def marks_or_places(is_chosen: Array) -> Array:
    return shortest(as_marks(is_chosen), int(np.count_nonzero(is_chosen)), len(is_chosen))


def shortest(marks: Array, count: int, size: int) -> Array:
    """The marks of `count` of `size` places, or a list of them if that takes fewer bytes."""
    narrow = index_type(size)
    return marks if count * narrow.itemsize > len(marks) else listed(marks).astype(narrow)


def count_places(places: Array) -> int:
    """Of either form."""
    return int(np.bitwise_count(places.view(np.uint64)).sum()) if are_marks(places) else len(places)


def listed(places: Array) -> Array:
    """From either form, as uint32."""
    if are_marks(places):
        places = np.flatnonzero(np.unpackbits(places, bitorder="little").view(np.bool_))
    return places.astype(np.uint32, copy=False)


def plain(vector: Vector) -> Vector:
    """With numbers for its codes, and places for its marks."""
    if not vector.scale or vector.indices is None:
        return vector
    return Vector(from_codes(vector.values, vector.scale), listed(vector.indices))
