"""The buckets of the keys in a batch's rows. `ps.data.keys` says what the keys are."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import accumulate
from operator import methodcaller
from typing import Any, NamedTuple

import numpy as np

from ...base.arrays import Array
from ...data.keys import Term
from . import loops

_NO_STATES, _NO_BUCKETS = np.empty((0, 3), np.int64), np.empty(0, np.uint32)
_NO_ROWS = ONE_EACH = np.empty(0, np.int64)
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


def hash_keys(keys: Sequence[str], bits: int, seed: int = 0) -> Array:
    """The bucket of each. For a single row, this is quicker than a call for each term."""
    encoded = list(map(_utf8, keys))
    offsets = np.fromiter(accumulate(map(len, encoded), initial=0), np.int32, len(keys) + 1)
    offsets.flags.writeable = False
    text, buckets = np.frombuffer(b"".join(encoded), np.uint8), np.empty(len(keys), np.uint32)
    row, found = np.zeros(1, np.int64), (_NO_STATES, buckets, np.zeros(1, np.int64))
    items = np.array([0, len(keys)], np.int64), offsets, text
    loops.hash_items(_NO_STATES, _NO_ROWS, text[:0], items, row, 1, seed, bits, found)
    return buckets
