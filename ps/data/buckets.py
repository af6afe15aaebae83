"""Which of a table's 2^N hashed features are in use. Only those take room in vectors and files."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..base.arrays import Array
from ..base.limits import MAX_BUCKETS, MAX_HASH_BITS
from ..errors import InputError

# Up to this, a byte for each bucket is 16 MB. It is quicker than sorting.
_MOST_MARKED_BITS = 24
# A directory of 4 MB serves the default of 20 bits with no search. Fewer look-ups do not repay it.
_LEAST_DIRECTORY_BITS, _FEW = 20, 2**12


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
        mask = np.zeros(_mask_bytes(bits), np.uint8)
        np.add.at(mask, numbers >> 3, np.uint8(1) << (numbers & 7).astype(np.uint8))
        return cls(bits, mask.tobytes())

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
        found, mask = BucketFinder(first.bits), None
        for one in distinct:
            if one.is_mask:  # A pool may have thousands, which would take long to unpack.
                own = np.frombuffer(one.packed, np.uint8)
                mask = own if mask is None else mask | own
            else:
                found.add(one.unpacked())
        if mask is not None:
            found.add(cls(first.bits, mask.tobytes()).unpacked())
        return found.finish()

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
        if not self.is_mask:
            return np.frombuffer(self.packed, "<u4")
        marks = np.unpackbits(np.frombuffer(self.packed, np.uint8), bitorder="little")
        return np.flatnonzero(marks.view(np.bool_)).astype(np.uint32)

    @cached_property
    def numbers(self) -> Array:
        """Ascending, as uint32."""
        return self.unpacked()

    def places_of(self, wanted: Array) -> Array:
        """The place of each among `numbers`, or -1. All must lie from 0 to below 2^bits."""
        if not len(self):
            return np.full(len(wanted), -1, np.int32)
        if len(wanted) < _FEW:
            return self._searched(wanted)
        directory, shift = self._directory
        if not shift:
            return directory.take(wanted)
        places = directory.take(wanted >> shift)
        missed = np.flatnonzero(self.numbers.take(places) != wanted)
        shared = missed[places[missed] >= 0]
        places[shared] = self._searched(wanted[shared])
        return places

    def _searched(self, wanted: Array) -> Array:
        places = self.numbers.searchsorted(wanted.astype(np.uint32, copy=False))
        return np.where(self.numbers.take(places, mode="clip") == wanted, places, -1)

    @cached_property
    def _directory(self) -> tuple[Array, int]:
        """By a number's leading bits, the place of some bucket that starts so, or -1.

        Hashes spread evenly, so with four lines for each bucket few of them share a line.
        """
        bits = min(self.bits, max(_LEAST_DIRECTORY_BITS, len(self).bit_length() + 2))
        directory, shift = np.full(1 << bits, -1, np.int32), self.bits - bits
        directory[self.numbers >> shift] = np.arange(len(self), dtype=np.int32)
        return directory, shift


class BucketFinder:
    """Gathers the distinct ones, in memory that follows their number."""

    def __init__(self, bits: int, first: int = 0) -> None:
        """`first` is the column of bucket 0. Lower ones are ignored."""
        self._bits, self._first = bits, first
        self._marks = np.zeros(first + 2**bits, np.bool_) if bits <= _MOST_MARKED_BITS else None
        self._runs, self._waiting = [np.empty(0, np.uint32)], 0

    def add(self, columns: Array) -> None:
        if self._marks is not None:
            self._marks[columns] = True
            return
        run = _distinct(columns.astype(np.uint32))
        self._runs.append(run[run.searchsorted(np.uint32(self._first)) :] - np.uint32(self._first))
        self._waiting += len(run)
        if self._waiting > 2 * len(self._runs[0]):  # So each is merged only a few times.
            self._merge()

    def finish(self) -> Buckets:
        if self._marks is not None:
            return Buckets.of(np.flatnonzero(self._marks[self._first :]), self._bits)
        self._merge()
        return Buckets.of(self._runs[0], self._bits)

    def _merge(self) -> None:
        self._runs, self._waiting = [_distinct(np.concatenate(self._runs))], 0
        _check_count(len(self._runs[0]))


def _distinct(numbers: Array) -> Array:
    """It sorts them in place, which is several times as quick as `np.unique`'s hash table."""
    numbers.sort()
    is_new = np.ones(len(numbers), np.bool_)
    np.not_equal(numbers[1:], numbers[:-1], is_new[1:])
    return numbers[is_new]


def _mask_bytes(bits: int) -> int:
    return max((1 << min(max(bits, 0), MAX_HASH_BITS)) // 8, 1)


def _check_count(count: int) -> None:
    if count > MAX_BUCKETS:
        found = f"the hashed values fall in over {MAX_BUCKETS:,} buckets, which is the limit"
        raise InputError(f"{found}; lower --hash-bits to {MAX_BUCKETS.bit_length() - 1}")
