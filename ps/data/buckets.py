"""Which of a table's 2^N hashed features are in use. Only those take room in vectors and files."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property, partial, reduce

import numpy as np

from ..base.arrays import Array
from ..base.limits import MAX_BUCKETS, MAX_HASH_BITS
from ..errors import InputError

ABSENT = 2**32 - 1
"""In place of a column that is left out. As an int32 it is -1."""
# Up to this, a bit for each bucket is 8 MB, and several times as quick as sorting and searching.
_MOST_MARKED_BITS = 26
# Fewer look-ups do not repay a table for them.
_FEW = 2**12


@dataclass(frozen=True)
class Buckets:
    """A set of them, as it is sent and stored. Equal sets that `of` made have equal bytes."""

    bits: int
    packed: bytes = field(repr=False)
    """Their numbers as ascending uint32 or, unless that is shorter, a bit for each of 2^bits."""

    @classmethod
    def of(cls, numbers: Array, bits: int) -> Buckets:
        """The numbers must ascend."""
        _check_count(len(numbers))
        if 4 * len(numbers) < _mask_bytes(bits):
            return cls(bits, numbers.astype("<u4", copy=False).tobytes())
        return cls(bits, _marks(numbers, bits).tobytes()[: _mask_bytes(bits)])

    @classmethod
    def checked(cls, stored: Array | bytes, bits: int) -> Buckets:
        """From a file or a peer: `packed`, or numbers of any type. Raises `InputError`."""
        if isinstance(stored, bytes):
            given = cls(bits, stored)
            if not 0 < bits <= MAX_HASH_BITS or (len(stored) % 4 and not given.is_mask):
                raise InputError("the table's buckets do not go with its --hash-bits")
            _check_count(len(given))
            stored = given.unpacked()
        in_range = 0 < bits <= MAX_HASH_BITS and ((stored >= 0) & (stored < 2.0**bits)).all()
        if not (in_range and (stored[1:] > stored[:-1]).all()):
            raise InputError("the table's buckets must ascend, and lie below 2^N for --hash-bits N")
        if ((numbers := stored.astype(np.uint32)) != stored).any():
            raise InputError("the table's buckets must be whole numbers")
        return cls.of(numbers, bits)

    @classmethod
    def united(cls, sets: Iterable[Buckets]) -> Buckets:
        """Of at least one, all of the same bits."""
        first, *others = distinct = list(set(sets))
        if not others:
            return first
        runs = [one.unpacked() for one in distinct if not one.is_mask]
        # A pool may have thousands, which would take long to unpack.
        if masks := [np.frombuffer(one.packed, np.uint8) for one in distinct if one.is_mask]:
            runs.append(_marked(reduce(np.bitwise_or, masks)))
        return cls.of(_distinct(np.concatenate(runs)), first.bits)

    @property
    def is_mask(self) -> bool:
        return len(self.packed) == _mask_bytes(self.bits)

    def __len__(self) -> int:
        return self._count

    def __bool__(self) -> bool:
        """Even an empty set is not None, which stands for all."""
        return True

    @cached_property
    def _count(self) -> int:
        if self.is_mask:
            return int(np.bitwise_count(np.frombuffer(self.packed, np.uint8)).sum())
        return len(self.packed) // 4

    def unpacked(self) -> Array:
        """`numbers`, without keeping them."""
        content = np.frombuffer(self.packed, np.uint8)
        return _marked(content) if self.is_mask else content.view("<u4")

    @cached_property
    def numbers(self) -> Array:
        """Ascending, as uint32."""
        return self.unpacked()

    def renumber(self, columns: Array, first: int) -> None:
        """In place, in uint32. `first` + a bucket becomes `first` + its place, or else `ABSENT`."""
        if len(columns) >= _FEW or not len(self):
            self.renumber_compiled(columns, first)
            return
        wanted = columns - np.uint32(first)
        places = self.numbers.searchsorted(wanted)
        found = np.where(self.numbers.take(places, mode="clip") == wanted, places + first, ABSENT)
        np.copyto(columns, found, "unsafe", columns >= first)

    @cached_property
    def renumber_compiled(self) -> Callable[[Array, int], None]:
        """As `renumber`. Its tables take a while to make, which many calls repay."""
        from .rows import bucket_loops

        if self.bits <= _MOST_MARKED_BITS:
            mask = self.packed if self.is_mask else _marks(self.unpacked(), self.bits).tobytes()
            counts = np.bitwise_count(marks := np.frombuffer(mask + bytes(-len(mask) % 8), "<u8"))
            before = np.cumsum(counts, dtype=np.uint32) - counts
            return partial(bucket_loops.rank, marks, before)
        # Hashes spread evenly, so about one has each value of the leading bits.
        numbers, shift = self.unpacked(), self.bits - len(self).bit_length()
        counts = np.bincount(numbers >> shift, minlength=2 ** (self.bits - shift))
        starts = np.append(0, counts.cumsum()).astype(np.uint32)
        return partial(bucket_loops.search, numbers.copy(), starts, shift)


class BucketFinder:
    """Gathers the distinct ones, in memory that follows their number."""

    def __init__(self, bits: int, first: int = 0) -> None:
        """`first` is the column of bucket 0. Lower ones are ignored."""
        self._bits, self._first = bits, first
        words = (first + 2**bits) // 64 + 1
        self._marks = np.zeros(words, "<u8") if bits <= _MOST_MARKED_BITS else None
        self._runs, self._waiting = [np.empty(0, np.uint32)], 0

    def add(self, columns: Array) -> None:
        if self._marks is not None:
            from .rows.loops import mark_columns

            mark_columns(columns.astype(np.uint32, copy=False), self._marks)
            return
        self._runs.append(run := _distinct(columns.astype(np.uint32)))
        self._waiting += len(run)
        if self._waiting > 2 * len(self._runs[0]):  # So each is merged only a few times.
            self._merge()

    def finish(self) -> Buckets:
        if self._marks is not None:
            self._runs = [_marked(self._marks.view(np.uint8))]
        self._merge()
        found, first = self._runs[0], np.uint32(self._first)
        return Buckets.of(found[found.searchsorted(first) :] - first, self._bits)

    def _merge(self) -> None:
        self._runs, self._waiting = [_distinct(np.concatenate(self._runs))], 0
        _check_count(len(self._runs[0]) - self._first)


def _distinct(numbers: Array) -> Array:
    """It sorts them in place, which is several times as quick as `np.unique`'s hash table."""
    numbers.sort()
    is_new = np.ones(len(numbers), np.bool_)
    np.not_equal(numbers[1:], numbers[:-1], is_new[1:])
    return numbers[is_new]


def _marks(numbers: Array, bits: int) -> Array:
    """A bit for each bucket, 64 to a word, lowest first."""
    marks = np.zeros(-(-(2**bits) // 64), "<u8")
    np.add.at(marks, numbers >> 6, np.uint64(1) << (numbers & 63).astype(np.uint64))
    return marks


def _marked(mask: Array) -> Array:
    """The numbers of the bits that are set in those bytes."""
    filled = np.flatnonzero(mask)
    bits = np.flatnonzero(np.unpackbits(mask[filled], bitorder="little").view(np.bool_))
    return np.asarray(8 * filled[bits >> 3] + (bits & 7), np.uint32)


def _mask_bytes(bits: int) -> int:
    return max((1 << min(max(bits, 0), MAX_HASH_BITS)) // 8, 1)


def _check_count(count: int) -> None:
    if count > MAX_BUCKETS:
        found = f"the hashed values fall in over {MAX_BUCKETS:,} buckets, which is the limit"
        raise InputError(f"{found}; lower --hash-bits to {MAX_BUCKETS.bit_length() - 1}")
