"""Loops over the vectors of an exchange: filtering them, and moving them between index spaces.

`base.codes` says what codes and marks are. Here marks come as words, and a code of 0 stands for an
entry that is left out. No loop checks a bound.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...base.arrays import Array, Floats
from ...base.codes import CODE_BIAS, CODE_VALUES
from ...base.jit.compiling import inlined, kernel
from ...base.jit.intrinsics import trailing_zeros

BUCKETS = 1024
"""Of a histogram of sizes: four for each power of 2 of a float32."""

# Long enough to vectorise, and short enough to stay in the first-level cache.
_TILE = 1024


@inlined
def _bits(value: Any) -> Any:
    return np.float32(value).view(np.uint32)


@inlined
def _entry(values: Floats, told: Floats | None, j: Any) -> Any:
    return values[j] if told is None else values[j] - told[j]


@kernel
def largest_size(values: Floats, told: Floats | None) -> float:
    """Of values - told, as in all that follows. Not finite if any entry is not."""
    largest = np.uint64(0)
    for j in range(len(values)):
        largest = max(largest, np.float64(abs(_entry(values, told, j))).view(np.uint64))
    return float(np.uint64(largest).view(np.float64))


@inlined
def _bucket(share: Any, weight: Any) -> Any:
    return _bits(abs(share) * weight) >> np.uint32(21)


@kernel
def count_sizes(values: Floats, told: Floats | None, weights: Array, inverse_scale: float) -> Array:
    """How many of the sizes, times their weights and `inverse_scale`, fall in each bucket."""
    # Neighbours often share a bucket, and would wait for each other's store.
    counts, buckets = np.zeros((4, BUCKETS), np.uint32), np.empty(_TILE, np.uint32)
    for first in range(0, len(values), _TILE):
        length = min(_TILE, len(values) - first)
        for j in range(length):
            at = np.uint64(first + j)
            buckets[j] = _bucket(np.float32(_entry(values, told, at) * inverse_scale), weights[at])
        for j in range(length):
            counts[j & 3, buckets[j] & np.uint32(BUCKETS - 1)] += 1
    return np.asarray(counts[0] + counts[1] + counts[2] + counts[3])


@inlined
def _value_of(code: Any) -> Any:
    size = np.uint32((np.uint32(code & 127) + np.uint32(CODE_BIAS)) << 21)
    signed = np.uint32(size | np.uint32(code & 128) << 24).view(np.float32)
    return signed if code & 127 else np.float32(0)


@kernel
def take_codes(
    values: Floats, told: Floats | None, weights: Array, scale: float, least: int, codes: Array
) -> None:
    """Round the entries from bucket `least` up. They join `told`, or else leave `values`."""
    inverse_scale = 1 / scale
    for j in range(len(values)):
        share = np.float32(_entry(values, told, j) * inverse_scale)
        size = np.int32((_bits(abs(share)) + np.uint32(2**20)) >> 21) - np.int32(CODE_BIAS)
        is_sent = (size > 0) & (_bucket(share, weights[j]) >= least)
        codes[j] = code = np.uint8(size | (128 if share < 0 else 0)) if is_sent else np.uint8(0)
        if told is None:
            values[j] -= scale * _value_of(code)
        else:
            told[j] += scale * _value_of(code)


@inlined
def _pick(
    codes: Array, positions: Array | None, first: Any, length: Any, picked: Array, count: Any
) -> Any:
    word = np.uint64(0)
    for bit in range(np.uint64(length)):
        picked[count] = code = codes[first + bit if positions is None else positions[first + bit]]
        word |= np.uint64(code != 0) << bit
        count += np.uint64(code != 0)
    return word, count


@kernel
def pick_codes(codes: Array, positions: Array | None, picked: Array, marks: Array) -> int:
    """Of codes[positions], mark those that are not 0, and put them first in `picked`. How many?"""
    count, whole, rest = np.uint64(0), len(picked) // 64, len(picked) % 64
    for at in range(whole):  # With a fixed length, the inner loop is unrolled.
        marks[at], count = _pick(codes, positions, np.uint64(64 * at), 64, picked, count)
    if rest:
        marks[whole], count = _pick(codes, positions, np.uint64(64 * whole), rest, picked, count)
    return int(count)


@kernel
def add_marked_codes(
    total: Floats, positions: Array | None, marks: Array, codes: Array, scale: float
) -> None:
    """total[positions[place]] += scale times the next of the codes, for each marked place."""
    taken = np.uint64(0)
    for at in range(len(marks)):
        word = marks[at]
        while word:
            place = np.uint64(64 * at) + trailing_zeros(word)
            total[place if positions is None else positions[place]] += (
                scale * CODE_VALUES[codes[taken]]
            )
            word &= word - np.uint64(1)
            taken += np.uint64(1)


@kernel
def list_marks(marks: Array, places: Array) -> None:
    count = np.uint64(0)
    for at in range(len(marks)):
        word = marks[at]
        while word:
            places[count] = np.uint64(64 * at) + trailing_zeros(word)
            word &= word - np.uint64(1)
            count += np.uint64(1)


@kernel
def gather(whole: Array, positions: Array, taken: Array) -> None:
    for j in range(len(positions)):
        taken[j] = whole[positions[j]]


@kernel
def scatter_add(total: Array, positions: Array, values: Array) -> None:
    for j in range(len(positions)):
        total[positions[j]] += values[j]
