"""A small summary of a column of numbers, from which the edges of its quantile bins follow.

It depends only on which numbers there are, and not on their order or on how they were divided. So
one process and any number of workers find the very same edges.

Each number has a 64-bit key that sorts as it does. A *slot* counts the numbers whose keys agree in
their first bits, and those are as many as leave few enough slots. Most of a column may still crowd
into one slot, as a city's latitudes do among stray ones. So the sketch also counts a sample of the
distinct numbers: those with the lowest hashes.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from decimal import ROUND_FLOOR, Context
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array, Floats
from ..base.limits import MAX_BINS, MAX_ROWS, MAX_VALUE
from .bins import Edges, EdgesByColumn

# The least is enough for every sign and exponent, so that no slot spans two.
_SLOTS_PER_BIN, _LEAST_SLOTS, _FRACTION_BITS = 256, 4096, 52
MOST_SLOTS = _SLOTS_PER_BIN * MAX_BINS
# With fewer samples than this, a heavy slot more likely holds one common number than a crowd.
_CROWD = 24
# To be rounder, an edge may move by this share of the smaller bin beside it.
_SLACK = 1 / 50
_SIGN = np.uint64(2**63)


class Counts(NamedTuple):
    keys: Array
    """Ascending, as uint64."""
    rows: Array
    """How many cells each stands for."""


@dataclass(frozen=True, eq=False)
class BinSketch:
    count: int
    """Of the bins that are wanted."""
    shift: int
    """How many last bits the slots' keys have lost."""
    slots: Counts
    sample: Counts

    @classmethod
    def of(cls, numbers: Floats, count: int) -> BinSketch:
        """NaN is an empty cell, which does not count."""
        distinct, rows = np.unique(numbers[~np.isnan(numbers)] + 0.0, return_counts=True)
        counts = Counts(_keys_of(distinct), rows)
        return cls._trimmed(count, 0, counts, counts)

    def joined(self, other: BinSketch) -> BinSketch:
        shift = max(self.shift, other.shift)
        slots = _summed(*(_shifted(each.slots, shift - each.shift) for each in (self, other)))
        # Workers that were asked for different counts are refused for that, elsewhere.
        count = min(self.count, other.count)
        return self._trimmed(count, shift, slots, _summed(self.sample, other.sample))

    @classmethod
    def _trimmed(cls, count: int, shift: int, slots: Counts, sample: Counts) -> BinSketch:
        most_slots, most_samples = _room(count)
        if len(slots.keys) > most_slots:
            # Two neighbours stay apart for as long as the first bit in which they differ is kept.
            differences = np.partition(slots.keys[1:] ^ slots.keys[:-1], -most_slots)
            more = int(differences[-most_slots]).bit_length()
            shift, slots = shift + more, _summed(_shifted(slots, more))
        if len(sample.keys) > most_samples:
            hashes = hashes_of(_numbers_of(sample.keys))
            kept = np.sort(hashes.argpartition(most_samples)[:most_samples])
            sample = Counts(sample.keys[kept], sample.rows[kept])
        return cls(count, shift, slots, sample)

    def is_possible(self) -> bool:
        """For one that came from another process."""
        if not (2 <= self.count <= MAX_BINS and 0 <= self.shift <= _FRACTION_BITS):
            return False
        for (keys, rows), most in zip((self.slots, self.sample), _room(self.count), strict=True):
            if not (len(keys) == len(rows) <= most and (keys[1:] > keys[:-1]).all()):
                return False
            if not ((rows > 0).all() and rows.sum(dtype=np.float64) <= MAX_ROWS):
                return False
        starts = self.slots.keys << self.shift
        are_numbers = np.isfinite(_numbers_of(starts)) & (starts >> self.shift == self.slots.keys)
        return bool(
            are_numbers.all() and np.isin(self.sample.keys >> self.shift, self.slots.keys).all()
        )

    def edges(self) -> Edges:
        """Of bins that hold equal shares of the cells, as far as ties allow."""
        if len(self.slots.keys) < 2:
            return ()
        ends, shares = self._stretches()
        below = np.concatenate([[0.0], shares.cumsum()])
        ranks = below[_cuts(shares, self.count)]
        sizes = np.diff(ranks, prepend=0.0, append=below[-1])
        slack = _SLACK * np.minimum(sizes[:-1], sizes[1:])
        knots = below.repeat(2)[1:-1]
        lows, highs = (np.interp(at, knots, ends).tolist() for at in (ranks - slack, ranks + slack))
        return tuple(sorted(set(map(_roundest, lows, highs))))

    def _stretches(self) -> tuple[Floats, Floats]:
        """The slots, with crowded ones cut at their samples.

        Returns the first and the last number of each in turn, and its share of the cells.
        """
        (keys, rows), sample = self.slots, self.sample
        homes = keys.searchsorted(sample.keys >> self.shift)
        is_crowded = np.bincount(homes, minlength=len(keys)) >= _CROWD
        plain, inner = np.flatnonzero(~is_crowded), is_crowded[homes]
        starts = np.concatenate([keys[plain] << self.shift, sample.keys[inner]])
        order = starts.argsort()
        starts, homes = starts[order], np.concatenate([plain, homes[inner]])[order]
        weights = np.concatenate([rows[plain], sample.rows[inner]])[order]
        shares = (rows / rows.sum())[homes] * (weights / np.bincount(homes, weights)[homes])
        lasts = starts | np.uint64(2**self.shift - 1)
        lasts[:-1] = np.minimum(lasts[:-1], starts[1:] - 1)
        return _numbers_of(np.column_stack([starts, lasts]).ravel()), shares


Sketches = Mapping[str, BinSketch]
"""By column, as `by_column` names them."""


def joined_sketches(several: Iterable[Sketches]) -> Sketches:
    whole: dict[str, BinSketch] = {}
    for sketches in several:
        for column, sketch in sketches.items():
            whole[column] = whole[column].joined(sketch) if column in whole else sketch
    return whole


def edges_from(several: Iterable[Sketches]) -> EdgesByColumn:
    return {column: sketch.edges() for column, sketch in joined_sketches(several).items()}


def hashes_of(numbers: Floats) -> Array:
    """The finaliser of SplitMix64, which spreads them evenly and merges no two."""
    bits = (numbers + 0.0).view(np.uint64)
    bits = (bits ^ bits >> 30) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> 27) * np.uint64(0x94D049BB133111EB)
    return bits ^ bits >> 31


def _room(count: int) -> tuple[int, int]:
    """For slots and for samples."""
    slots = max(_SLOTS_PER_BIN * count, _LEAST_SLOTS)
    return slots, slots // 2


def _keys_of(numbers: Floats) -> Array:
    """A round number of either sign starts its slot, so no edge falls just above it by mistake."""
    bits = numbers.view(np.uint64)
    return np.where(bits < _SIGN, bits | _SIGN, -bits)


def _numbers_of(keys: Array) -> Floats:
    return np.where(keys < _SIGN, -keys, keys ^ _SIGN).view(np.float64)


def _shifted(counts: Counts, bits: int) -> Counts:
    return Counts(counts.keys >> bits, counts.rows)


def _summed(*several: Counts) -> Counts:
    keys, rows = (np.concatenate(arrays) for arrays in zip(*several, strict=True))
    distinct, places = np.unique(keys, return_inverse=True)
    return Counts(distinct, np.bincount(places, rows).astype(np.int64))


def _cuts(shares: Floats, count: int) -> Array:
    """The stretches that start a bin, but for the first.

    One that would fill a bin or more counts as one, which leaves more bins for the others. It has
    that bin to itself, unless there are too few for what lies around it.
    """
    if len(shares) <= count:
        return np.arange(1, len(shares))
    rising = np.sort(shares)
    # What a bin would hold if the largest 0, 1, 2... each had their own.
    size = (rising.cumsum()[::-1][:count] / np.arange(count, 0, -1)).min()
    below = np.concatenate([[0.0], np.minimum(shares, size).cumsum()])
    heavy = np.flatnonzero(shares >= size)
    walls = np.unique([0, *heavy, *heavy + 1, len(shares)])
    walls = walls if len(walls) <= count + 1 else walls[[0, -1]]
    to_divide = np.diff(below[walls]) * (np.diff(walls) > 1)
    bins = np.ones(len(to_divide))
    for _ in range(count - len(bins)):
        bins[(to_divide / bins).argmax()] += 1
    ranks = np.interp(np.arange(1, count), np.append(0, bins.cumsum()), below[walls])
    nearest = ((below[1:] + below[:-1]) / 2).searchsorted(ranks)
    return np.unique(nearest.clip(1, len(shares) - 1))


def _roundest(low: float, high: float) -> float:
    """The number of fewest digits above `low`, and up to `high`."""
    if low < 0 <= high:
        return 0.0
    # A cell of 0.7 must stay in its bin when it comes as a float32, which is a little less.
    if abs(high) <= MAX_VALUE and low < (single := float(np.float32(high))) < high:
        high = single
    rounded = (Context(digits, ROUND_FLOOR).create_decimal(repr(high)) for digits in range(1, 17))
    return next((number for number in map(float, rounded) if number > low), high)
