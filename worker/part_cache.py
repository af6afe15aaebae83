"""The parts that a worker of a pool has loaded, and each job's claim on its memory budget."""

from __future__ import annotations

import threading
from collections import UserDict
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from ps.base.container import memory_limit
from ps.data.record import DataRecord
from ps.data.summary import DataSummary
from ps.engine.memory import ExtraMemory, usual_bytes
from ps.engine.supervision.connections import check_name_bytes
from ps.methods.node.centring import is_centred

# The interpreter, the kernels and the readers' buffers come first.
_RESERVED_BYTES, _SHARE_OF_THE_REST, _LEAST_BUDGET = 600_000_000, 0.8, 50_000_000

Read = Callable[[Callable[[int], None]], DataRecord]
"""Reads a part, and keeps telling its argument how many bytes it holds."""


def default_budget() -> int:
    return max(int(_SHARE_OF_THE_REST * (memory_limit() - _RESERVED_BYTES)), _LEAST_BUDGET)


class NoRoomError(Exception):
    def __init__(self, need: int, held_by_others: int) -> None:
        self.need, self.held_by_others = need, held_by_others


@dataclass(frozen=True, eq=False)
class CachedPart:
    data: DataRecord
    """Once it has been joined with others, it has their features and their index base."""
    summary: DataSummary
    fingerprint: str
    need: int
    """While a job trains on it."""
    identity: object
    """Of the files, when they were read."""

    def need_with(self, extra: ExtraMemory) -> int:
        return self.need + extra.for_part(self.summary)


@dataclass(eq=False)
class Claim:
    """One job's. No other job may take these parts or bytes."""

    parts: dict[str, CachedPart] = field(default_factory=dict)
    """Replaced, and never changed."""
    extra: ExtraMemory = field(default_factory=ExtraMemory)
    model_bytes: int = 0
    expected_bytes: int = 0
    held: int = 0
    is_released: bool = False


class PartCache:
    """Thread-safe, with one thread at a time for each claim."""

    def __init__(self, budget: int) -> None:
        self.budget, self._lock = budget, threading.Condition()
        self._entries: dict[str, CachedPart] = {}
        """The least recently used first."""
        self._claims, self._being_read = set[Claim](), set[str]()

    @property
    def keys(self) -> list[str]:
        with self._lock:
            return list(self._entries)

    def held_by_others(self, claim: Claim) -> int:
        with self._lock:
            return sum(other.held for other in self._claims if other is not claim)

    def load(
        self, claim: Claim, key: str, identity: object, keep: Collection[str], read: Read
    ) -> CachedPart:
        """Of its other parts, the claim keeps only those named. Raises `NoRoomError`."""
        with self._lock:
            claim.parts = {own: it for own, it in claim.parts.items() if own in keep and own != key}
        with self._alone_with(key):
            try:
                entry = self._take(key, identity) or self._read(claim, identity, read)
                with self._lock:
                    self._entries[key] = entry
                    self.make_room(claim, entry.need_with(claim.extra), entry)
                    claim.parts = claim.parts | {key: entry}
            except NoRoomError:
                with self._lock:
                    claim.held = min(claim.held, _need_of(claim))
                    self._drop_idle_parts(claim)
                raise
        return entry

    def make_room(self, claim: Claim, more: int = 0, coming: CachedPart | None = None) -> None:
        """For what the claim has, and a part that needs `more`. Raises `NoRoomError`."""
        with self._lock:
            if claim.is_released:
                raise CancelledError
            room, need = self.budget - self.held_by_others(claim), _need_of(claim) + more
            if need > room:
                raise NoRoomError(more, self.budget - room)
            claim.held = max(need, claim.expected_bytes * (claim.expected_bytes <= room))
            self._claims.add(claim)
            self._drop_idle_parts(claim, more, coming)

    def exchange(self, claim: Claim, key: str, old: DataRecord, new: DataRecord) -> None:
        """For the same rows in other memory. Any other job keeps the old ones, which it counts."""
        with self._lock:
            if (entry := claim.parts.get(key)) and entry.data is old:
                claim.parts = claim.parts | {key: replace(entry, data=new)}
                if self._entries.get(key) is entry:
                    self._entries[key] = claim.parts[key]

    def release(self, claim: Claim) -> None:
        with self._lock:
            claim.is_released, claim.parts = True, {}
            self._claims.discard(claim)

    @contextmanager
    def _alone_with(self, key: str) -> Iterator[None]:
        """Two jobs that want the same part read it once."""
        with self._lock:
            self._lock.wait_for(lambda: key not in self._being_read)
            self._being_read.add(key)
        try:
            yield
        finally:
            with self._lock:
                self._being_read.remove(key)
                self._lock.notify_all()

    def _take(self, key: str, identity: object) -> CachedPart | None:
        with self._lock:
            entry = self._entries.pop(key, None)
        return entry if entry and entry.identity == identity else None

    def _read(self, claim: Claim, identity: object, read: Read) -> CachedPart:
        data = read(lambda held: self.make_room(claim, usual_bytes(held)))
        rows, held = data.rows, sum(array.nbytes for array in data.rows)
        centred = 0 if is_centred(rows) else (rows.columns.itemsize + 8) * rows.n_entries
        self.make_room(claim, need := usual_bytes(held, data.n_samples, centred))
        check_name_bytes(summary := data.summary_for_server())
        return CachedPart(data, summary, data.fingerprint(), need, identity)

    def _drop_idle_parts(self, claim: Claim, more: int = 0, but: CachedPart | None = None) -> None:
        """Until they fit beside the other jobs, what this one has, and `more`."""
        free = self.budget - self.held_by_others(claim) - _need_of(claim) - more
        used = {but, *(part for each in self._claims for part in each.parts.values())}
        for key, part in reversed([*self._entries.items()]):
            if part not in used and (free := free - part.data.nbytes) < 0:
                del self._entries[key]


class LentParts(UserDict[str, DataRecord]):
    """Those that a claim has now. Joining them replaces each, here and in the cache."""

    def __init__(self, cache: PartCache, claim: Claim) -> None:
        self._cache, self._claim = cache, claim
        self.data = {key: part.data for key, part in claim.parts.items()}

    def __setitem__(self, key: str, part: DataRecord) -> None:
        self._cache.exchange(self._claim, key, self.data[key], part)
        self.data[key] = part


def _need_of(claim: Claim) -> int:
    return claim.model_bytes + sum(part.need_with(claim.extra) for part in claim.parts.values())
