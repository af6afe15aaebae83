"""Finding the keys in some data that lead to given buckets, since a model keeps none."""

from __future__ import annotations

import threading
from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.limits import MAX_HASH_BITS
from ..base.threads import available_cpus
from ..data.notes import Notes, summed, warn_of
from ..errors import InputError
from .encoding.hashing import HashedRows
from .options import ReadOptions
from .reading import Files, check_has_rows, names_of, read_batches

MOST_NAMED, MOST_COUNTED = 5, 10_000
"""Of one bucket's keys."""


class BucketKeys(NamedTuple):
    hits: int
    n_keys: int
    """At most `MOST_COUNTED`."""
    commonest: list[tuple[str, int]]
    """With their counts, which may be too low if there are more keys than that."""


def keys_of_buckets(
    files: Files, options: ReadOptions, buckets: Collection[int]
) -> dict[int, BucketKeys]:
    """The options must be those for a model."""
    counter, notes, rows = _KeyCounter(buckets), Notes(), 0
    for data in read_batches(files, replace(options, on_hashed=counter.add), available_cpus()):
        notes, rows = summed(notes + data.notes), rows + data.n_samples
        if rows > counter.rows:
            cause = "--names-from needs the raw table, and not features that were made of it"
            raise InputError(f"{names_of(files)}: {cause}")
    warn_of(notes)
    check_has_rows(names_of(files), rows)
    return {bucket: counter.of(bucket) for bucket in buckets}


class _KeyCounter:
    """It tells a bucket's keys apart by a second hash, and spells out only the commonest."""

    def __init__(self, buckets: Collection[int]) -> None:
        self.rows, self._hits = 0, Counter[int]()
        none: tuple[Array, Array] = np.empty(0, np.uint32), np.empty(0)
        self._counted = dict.fromkeys(buckets, none)
        """The keys' second hashes and their counts, commonest first."""
        self._names: dict[int, dict[int, str]] = {bucket: {} for bucket in buckets}
        self._lock = threading.Lock()

    def add(self, hashed: HashedRows) -> None:
        """Thread-safe."""
        places = {bucket: np.flatnonzero(hashed.buckets == bucket) for bucket in self._names}
        places = {bucket: own for bucket, own in places.items() if len(own)}
        seconds = hashed.again(MAX_HASH_BITS, seed=1) if places else hashed.buckets
        with self._lock:
            self.rows += len(hashed.rows)
            for bucket, own in places.items():
                self._hits[bucket] += len(own)
                leaders, names = self._count(bucket, seconds[own]), self._names[bucket]
                # A key can only rise among the commonest in rows that have it.
                self._names[bucket] = {
                    second: names.get(second) or hashed.key(own[(seconds[own] == second).argmax()])
                    for second in leaders
                }

    def _count(self, bucket: int, seconds: Array) -> list[int]:
        """Returns the commonest so far."""
        (old, earlier), (new, more) = self._counted[bucket], np.unique(seconds, return_counts=True)
        distinct, codes = np.unique(np.append(old, new), return_inverse=True)
        counts = np.bincount(codes, np.append(earlier, more))
        order = np.argsort(-counts, kind="stable")[:MOST_COUNTED]
        self._counted[bucket] = distinct[order], counts[order]
        return list(distinct[order[:MOST_NAMED]].tolist())

    def of(self, bucket: int) -> BucketKeys:
        counts = self._counted[bucket][1]
        named = zip(self._names[bucket].values(), map(int, counts), strict=False)
        commonest = sorted(named, key=lambda entry: (-entry[1], entry[0]))
        return BucketKeys(self._hits[bucket], len(counts), commonest)
