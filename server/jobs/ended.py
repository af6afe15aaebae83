"""The jobs that have ended: which to remember, and which of their models to keep in memory."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from ps.base.limits import MAX_ENDED_JOBS, MAX_KEPT_MODEL_BYTES, MAX_UNFETCHED_JOBS
from ps.base.sizes import size_text
from ps.engine.memory import bytes_of
from ps.errors import ServerError
from ps.model import model_record
from ps.result import Result

from ..store import Store
from .job import ServerJob

# Of the memory. Without a state folder there is no other copy, so the models get more of it.
_SHARE, _SHARE_WITH_FOLDER = 1 / 4, 1 / 64
_ENTRY_BYTES = 400
_ON_DISK: Any = None


@dataclass
class _Entry:
    job: ServerJob
    size: int
    is_stored: bool
    is_in_memory: bool = True
    readers: int = 0

    @property
    def is_pinned(self) -> bool:
        """Its model must stay in memory."""
        return bool(self.readers) or (not self.is_stored and self.job.awaits_fetching)


class EndedJobs:
    """The newest is always remembered, and so is each that awaits fetching.

    The last model that was used stays in memory, until a job or a call needs the room.
    """

    def __init__(self, store: Store, memory: float, forget: Callable[[ServerJob], None]) -> None:
        self._store, self._reading, self._forget = store, asyncio.Lock(), forget
        self._budget = memory * (_SHARE_WITH_FOLDER if store.folder else _SHARE)
        self._entries: dict[str, _Entry] = {}
        """In the order in which they ended, or were fetched."""

    def add(self, job: ServerJob, is_stored: bool) -> None:
        entries = self._entries
        entries[job.id] = newest = _Entry(job, _bytes_of(job.state.result), is_stored)
        self._unload(self._budget, but=newest)
        spare = [entry.job for entry in entries.values() if not entry.job.awaits_fetching]
        for forgotten, old in enumerate(spare):
            is_crowded = len(spare) - forgotten > MAX_ENDED_JOBS
            if old is job or not (is_crowded or self._exceeded_bytes(entries.values())):
                break
            self._forget(entries.pop(old.id).job)

    @property
    def is_being_read(self) -> bool:
        return any(entry.readers for entry in self._entries.values())

    def pinned_bytes(self) -> int:
        return sum(e.size for e in self._entries.values() if e.is_in_memory and e.is_pinned)

    def keep_within(self, spare: float) -> None:
        """The models that need not be in memory may take this much of it."""
        size = self._unload(room := spare + self.pinned_bytes())
        for entry in list(self._entries.values()):
            if size > room and entry.size and not (entry.is_stored or entry.is_pinned):
                self._forget(self._entries.pop(entry.job.id).job)
                size -= entry.size

    def size_of(self, job: ServerJob) -> int:
        return entry.size if (entry := self._entries.get(job.id)) else 0

    def bytes_to_load(self, job: ServerJob) -> int:
        """The file's bytes, and their copy."""
        entry = self._entries.get(job.id)
        return 2 * entry.size if entry and not entry.is_in_memory else 0

    @contextmanager
    def pinning(self, job: ServerJob) -> Iterator[None]:
        entry = self._entries.get(job.id) or _Entry(job, 0, False)
        entry.readers += 1
        try:
            yield
        finally:
            entry.readers -= 1

    def note_fetched(self, job: ServerJob) -> None:
        """It goes to the back, since whoever fetched it may have more to ask."""
        if not job.is_fetched and job.id in self._entries:
            job.is_fetched, self._entries[job.id] = True, self._entries.pop(job.id)
            self._store.mark_fetched(job.id)

    def remove(self, job: ServerJob) -> None:
        del self._entries[job.id]
        self._store.unmark_fetched(job.id)

    def lack_of_room(self) -> str:
        """Why there is none for another result. Empty if there is."""
        kept = [entry for entry in self._entries.values() if entry.job.awaits_fetching]
        if exceeded := self._exceeded_bytes(kept):
            budget = size_text(int(exceeded))
        elif len(kept) >= MAX_UNFETCHED_JOBS:
            budget = f"{MAX_UNFETCHED_JOBS:,} jobs"
        else:
            return ""
        oldest = f"the oldest is that of job {kept[0].job.id}"
        return f"results that nobody has fetched fill their budget of {budget}, and {oldest}"

    async def result_of(self, job: ServerJob) -> Result | None:
        """With its model and history. `job.state` has those too, until the next `await`."""
        entry = self._entries.get(job.id)
        if entry is None or entry.is_in_memory:
            return _checked(job, job.state.result)
        async with self._reading:  # One at a time, so that many callers cannot fill the memory.
            if not entry.is_in_memory:
                stored = await self._store.load_job(job.id)
                result = _checked(job, stored.result if stored and stored.has_ended else None)
                job.state, entry.is_in_memory = replace(job.state, result=result), True
                self._unload(self._budget, but=entry)
            return job.state.result

    def _exceeded_bytes(self, entries: Collection[_Entry]) -> float:
        """The budget that these exceed, or 0."""
        if sum(entry.size for entry in entries if not entry.is_stored) > self._budget:
            return self._budget
        return MAX_KEPT_MODEL_BYTES * (sum(entry.size for entry in entries) > MAX_KEPT_MODEL_BYTES)

    def _unload(self, room: float, but: _Entry | None = None) -> int:
        """Returns the bytes that are left in memory."""
        held = [entry for entry in self._entries.values() if entry.is_in_memory]
        size = sum(entry.size for entry in held)
        for entry in held:
            result = entry.job.state.result
            if size > room and result and entry.is_stored and not (entry is but or entry.readers):
                outline = replace(result, model=_ON_DISK, history=())
                entry.job.state = replace(entry.job.state, result=outline)
                entry.is_in_memory, size = False, size - entry.size
        return size


def _checked(job: ServerJob, result: Result | None) -> Result | None:
    if job.state.result and (result is None or result.model is None):
        raise ServerError(f"the model of job {job.id} is no longer in the state folder")
    return result


def _bytes_of(result: Result | None) -> int:
    if result is None:
        return 0
    return bytes_of(model_record(result.model)) + _ENTRY_BYTES * len(result.history)
