"""The ranks that make up the data set, and the workers that hold them now."""

from __future__ import annotations

import asyncio
import logging
import time
from collections import deque
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Protocol

from ps.engine.memory import Storage
from ps.engine.supervision.connections import Connection, HeldPart
from ps.engine.supervision.stragglers import WorkerStats
from ps.methods.messages import Envelope
from ps.v1.tasks_pb2 import TaskReport
from ps.v1.worker_pb2 import Failure, JoinResponse, Release

from ..refusal import Code, RefusalError
from ..store import Ranks, Store
from .roster import Roster

_log = logging.getLogger(__name__)
_REMEMBERED_JOBS = 1000


class Listener(Protocol):
    """A running job, as the membership and the workers' streams see it."""

    def check_newcomer(self, member: Member) -> None: ...
    def check_retirement(self, rank: int) -> None: ...
    def worker_stats(self) -> dict[int, WorkerStats]: ...
    def connections(self) -> Mapping[int, Connection | None]: ...
    def fingerprints(self) -> dict[int, str]: ...
    def on_loss(self, member: Member) -> None: ...
    def on_change(self) -> None: ...
    def on_report(self, member: Member, report: Envelope) -> None: ...
    def on_bytes(self, count: int) -> None: ...
    def on_failure(self, member: Member, failure: Failure) -> None: ...
    def on_task_report(self, member: Member, report: TaskReport) -> None: ...


@dataclass(eq=False)
class Member:
    rank: int
    address: str
    connection: Connection
    instance: str
    born: float
    """When its process started, by this one's monotonic clock."""
    is_distinct: bool = True
    """Its shard counts as its own, whatever another's holds."""
    is_split: bool = False
    """It read its own part of shared files. Such parts are disjoint, even if they are equal."""
    files: tuple[str, tuple[str, ...]] = ("", ())
    """The digest of those files, and their names and sizes."""
    host: str = ""
    room: int = 0
    storage: Storage = field(default_factory=Storage)
    """Both are as in a ranked worker's `Hello`."""
    memory_budget: int = 0
    takes_turns: bool = False
    set_aside: str = ""
    """Why a job last found that it does not see the files as the others do."""
    fault: str = ""
    """Why one of its frames was refused, which ended its stream."""
    cached: tuple[str, ...] = ()
    """In a pool: the keys of the parts that it has loaded, as far as is known."""
    joined_at: float = field(default_factory=time.monotonic)
    outbox: asyncio.Queue[Iterable[JoinResponse]] = field(default_factory=asyncio.Queue)
    """Runs of frames, each to be written without a break."""
    job_ids: deque[str] = field(default_factory=lambda: deque(maxlen=_REMEMBERED_JOBS))
    """The jobs that it was given, and may still report on."""
    largest_answer: int = 0
    """In bytes. It never falls, since an outdated order may still be answered."""
    refusal: asyncio.Future[RefusalError] = field(default_factory=asyncio.Future)
    """Setting it ends the stream."""

    @property
    def own(self) -> HeldPart:
        """Of a ranked worker."""
        return self.connection.parts[0]

    def note_job(self, job_id: str) -> None:
        if job_id not in self.job_ids:
            self.job_ids.appendleft(job_id)

    def send(self, frames: Iterable[JoinResponse]) -> None:
        self.outbox.put_nowait(frames)

    def release(self, reason: str) -> None:
        self.send([JoinResponse(release=Release(reason=reason))])


class Membership:
    is_pool = False
    is_one_set = False
    """The shards were dealt from one data set, and not each given by hand."""
    is_for_one_job = False
    """The server will exit after it. No other may lose a job to one worker's mistyped flag."""

    def __init__(
        self, size: int, store: Store, needed: Iterable[int] = (), is_fixed: bool = False
    ) -> None:
        """The ranks are 0 to `size` - 1 and those `needed`, with the stored changes applied."""
        self.size, self._store, self.is_fixed = size, store, is_fixed
        stored = store.load_ranks()
        self.retired = set(stored.retired)
        self.ranks = {*range(size), *needed, *(() if is_fixed else stored.added)} - self.retired
        self.members: dict[int, Member] = {}
        self.why_missing: dict[int, str] = {}
        """What became of the last worker that came for a rank, if that is missing."""
        self.fatal_cause = ""
        """Why the one job cannot begin."""
        self.roster = Roster()
        self.listeners: dict[str, Listener] = {}
        """By job, in the order in which they started."""
        self.bytes_received = self.bytes_sent = 0
        self._unreleased: set[int] | None = None
        self._all_released = asyncio.Event()

    @property
    def missing(self) -> list[int]:
        return sorted(self.ranks - self.members.keys())

    def join(self, member: Member) -> None:
        """A newcomer replaces whoever held its rank, who may be a dead process not yet noticed."""
        rank = member.rank
        if rank in self.retired:
            member.release(f"rank {rank} is retired; `cocoa retire {rank} --undo` lets it back in")
            return
        self._replace_holder(member)
        self.why_missing.pop(rank, None)
        if rank not in self.ranks:
            self.ranks.add(rank)
            self._store.save_ranks(self._changes())
        rows, count = (
            f"{member.own.summary.n_samples:,}",
            f"{len(self.members)} of {len(self.ranks)}",
        )
        _log.info("worker %d joined with %s rows (%s)", rank, rows, count)
        if self._unreleased is not None:
            member.release("the job is done")
        self._notify()

    def note_failed_start(self, failure: Failure) -> None:
        cause = f"worker {failure.rank} cannot start: {failure.message[:1000]}"
        _log.warning("%s", cause)
        if failure.rank in self.missing:
            self.why_missing[failure.rank] = cause
            if self.is_for_one_job and failure.bad_input:
                self.fatal_cause = cause

    def leave(self, member: Member) -> None:
        if self.members.get(member.rank) is not member:
            return
        self._lose(member)
        _log.info("worker %d left", member.rank)
        if self._unreleased is not None:
            self._unreleased.discard(member.rank)
            if not self._unreleased:
                self._all_released.set()
        self._notify()

    async def retire(self, rank: int) -> None:
        if rank in self.retired:
            return
        self._check_retirement(rank)
        await self._store.stored(self._store.save_ranks(self._changes(also_retired={rank})))
        try:
            if rank not in self.retired:
                self._check_retirement(rank)  # The membership may have changed meanwhile.
            self.ranks.discard(rank)
            self.retired.add(rank)
        finally:
            self._store.save_ranks(self._changes())
        _log.info("rank %d is retired", rank)
        if (member := self.members.pop(rank, None)) is not None:
            member.release(f"rank {rank} is retired")
        self._notify()

    async def reinstate(self, rank: int) -> None:
        """Jobs need a rank below `size` at once, and any other once its worker has joined."""
        if rank not in self.retired:
            raise RefusalError(Code.NOT_FOUND, f"rank {rank} is not retired")
        self.retired.discard(rank)
        self.ranks |= {rank} if rank < self.size else set()
        self._notify()
        await self._store.stored(self._store.save_ranks(self._changes()))

    async def release_all(self, also_missing: bool) -> None:
        """Tell the workers to exit, and any that join from now on. Returns once they have."""
        self._unreleased = set(self.ranks if also_missing else self.members)
        for member in self.members.values():
            member.release("the job is done")
        if self._unreleased:
            await self._all_released.wait()

    def _replace_holder(self, member: Member) -> None:
        if (holder := self.members.get(member.rank)) is not None:
            is_itself = member.instance and holder.instance == member.instance
            cause = f"a newer worker has joined as rank {member.rank}, from {member.address}"
            code = Code.UNAVAILABLE if is_itself else Code.ABORTED
            holder.refusal.set_result(RefusalError(code, cause))
            self._lose(holder)
        self.members[member.rank] = member
        self.roster.note_join(member.rank, member.host, member.address, self.is_pool)

    def _lose(self, member: Member) -> None:
        del self.members[member.rank]
        self.roster.note_loss(member.rank)
        for listener in self.listeners.values():
            listener.on_loss(member)

    def _check_retirement(self, rank: int) -> None:
        if rank not in self.ranks:
            raise RefusalError(Code.NOT_FOUND, f"there is no rank {rank}")
        if self.ranks == {rank}:
            raise RefusalError(Code.FAILED_PRECONDITION, f"rank {rank} is the only one left")
        for listener in self.listeners.values():
            listener.check_retirement(rank)

    def _changes(self, also_retired: Iterable[int] = ()) -> Ranks:
        added = sorted(rank for rank in self.ranks if rank >= self.size)
        return Ranks(added, sorted({*self.retired, *also_retired}))

    def _notify(self) -> None:
        for listener in self.listeners.values():
            listener.on_change()
