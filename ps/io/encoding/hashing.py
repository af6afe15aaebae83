"""The buckets of the keys in a batch's rows. `ps.data.keys` says what the keys are."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import accumulate, pairwise
from operator import methodcaller
from struct import pack
from typing import Any, NamedTuple

import numpy as np

from ...base.arrays import Array
from ...data.keys import Term
from . import loops

_NO_STATES, _NO_BUCKETS = np.empty((0, 3), np.int64), np.empty(0, np.uint32)
_NO_ROWS = ONE_EACH = np.empty(0, np.int64)
_FIRST_ROW, _NO_TEXT = np.zeros(1, np.int64), np.frombuffer(b"", np.uint8)
_utf8 = methodcaller("encode", "utf-8", "surrogatepass")


class Items(NamedTuple):
    """What a column holds in each row: its value, the items of its list, its words or its bin."""

    starts: Array
    """int64: each row's first item, and the end of the last row. Or `ONE_EACH`."""
    offsets: Array
    """int32: each item's first byte, and the end of the last item. An empty one does not count."""
    text: Array
    sizes: Array
    """How many count in each row."""

    def lengths(self) -> Array:
        """The bytes of each row's."""
        return np.diff(self.offsets[self.starts] if len(self.starts) else self.offsets)

    def of_row(self, row: int) -> list[str]:
        first, last = self.starts[row : row + 2] if len(self.starts) else (row, row + 1)
        ends = pairwise(self.offsets[first : last + 1].tolist())
        return [self.text[start:end].tobytes().decode() for start, end in ends if start < end]


class HashedRows(NamedTuple):
    """What `hash_rows` was given, and what it found."""

    terms: Sequence[Term]
    items: Mapping[str, Items]
    rows: Array
    starts: Array
    buckets: Array

    def again(self, bits: int, seed: int) -> Array:
        return hash_rows(self.terms, self.items, self.rows, np.diff(self.starts), bits, seed)[1]

    def key(self, place: int) -> str:
        """The one that led to that entry of `buckets`."""
        at = int(self.starts.searchsorted(place, "right")) - 1
        items = {name: own.of_row(self.rows[at]) for name, own in self.items.items()}
        keys = [key for term in self.terms for key in term.keys(items)]
        return keys[int(place - self.starts[at])]


def view(buffer: Any, dtype: Any) -> Array:
    """Always read-only, so that Numba compiles for one type."""
    content = memoryview(b"" if buffer is None else buffer).toreadonly()
    return np.frombuffer(content, dtype, content.nbytes // np.dtype(dtype).itemsize)


def key_counts(terms: Sequence[Term], items: Mapping[str, Items], n_rows: int) -> Array:
    """For each row, as floats, since a cross may pass any integer."""
    counts = np.zeros(n_rows)
    for term in terms:
        if len(term.columns) == term.ngrams == 1:
            counts += items[term.columns[0]].sizes
            continue
        sizes = {name: items[name].sizes.astype(np.float64) for name in term.columns}
        with np.errstate(all="ignore"):
            counts += np.fmax(term.count(sizes), 0.0)  # Infinity times 0 is NaN.
    return counts


def hash_rows(
    terms: Sequence[Term],
    items: Mapping[str, Items],
    rows: Array,
    counts: Array,
    bits: int,
    seed: int = 0,
) -> tuple[Array, Array]:
    """Where each of those rows starts, and the buckets of their keys in the order of `Term.keys`.

    `counts` are the terms' `key_counts` of those rows.
    """
    starts = np.zeros(len(rows) + 1, np.int64)
    starts[1:] = counts.cumsum()
    buckets, free = np.empty(starts[-1], np.uint32), starts[:-1].copy()
    for term in terms:
        *earlier, last = (items[name] for name in term.columns)
        prefixes = [np.frombuffer(_utf8(prefix), np.uint8) for prefix in term.prefixes]
        heads, sizes = _NO_STATES, _NO_ROWS
        if earlier:  # No limit holds for the other parts of a row in which one has nothing.
            sizes = np.all([part.sizes[rows] for part in (*earlier, last)], 0).astype(np.int64)
        for part, prefix in zip(earlier, prefixes, strict=False):
            longer = sizes * part.sizes[rows]
            states = np.empty((longer.sum(), 3), np.int64)
            found = states, _NO_BUCKETS, longer.cumsum() - longer
            loops.hash_items(heads, sizes, prefix, part[:3], rows, 1, seed, 0, found)
            heads, sizes = states, longer
        found = _NO_STATES, buckets, free
        loops.hash_items(heads, sizes, prefixes[-1], last[:3], rows, term.ngrams, seed, bits, found)
    return starts, buckets


def hash_keys(keys: Sequence[str], bits: int) -> Array:
    """The bucket of each. For a single row, this is quicker than a call for each term."""
    text = _utf8(joined := "".join(keys))
    lengths = map(len, keys if len(text) == len(joined) else map(_utf8, keys))
    ends = pack(f"{len(keys) + 1}i", 0, *accumulate(lengths))
    starts, buckets = np.array([0, len(keys)], np.int64), np.empty(len(keys), np.uint32)
    items = starts, np.frombuffer(ends, np.int32), np.frombuffer(text, np.uint8)
    found = _NO_STATES, buckets, _FIRST_ROW.copy()
    loops.hash_items(_NO_STATES, _NO_ROWS, _NO_TEXT, items, _FIRST_ROW, 1, 0, bits, found)
    return buckets
