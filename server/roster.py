"""The workers that are connected."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Protocol

from ps.data.summary import DataSummary
from ps.messages import Envelope
from ps.v1.worker_pb2 import Failure, JoinResponse

_log = logging.getLogger(__name__)


class Listener(Protocol):
    """The running job, as the workers' streams see it."""

    def on_report(self, member: Member, job_id: str, report: Envelope) -> None: ...
    def on_failure(self, member: Member, failure: Failure) -> None: ...
    def on_leave(self, member: Member) -> None: ...


@dataclass(eq=False)
class Member:
    rank: int
    address: str
    shard: DataSummary
    outbox: asyncio.Queue[Iterable[JoinResponse]] = field(default_factory=asyncio.Queue)
    """Runs of frames, each to be written without a break."""
    bytes_moved: int = 0
    has_left: asyncio.Event = field(default_factory=asyncio.Event)

    def send(self, frames: Iterable[JoinResponse]) -> None:
        self.outbox.put_nowait(frames)


class Roster:
    def __init__(self, size: int) -> None:
        self.size = size
        self.listener: Listener | None = None
        self._members: dict[int, Member] = {}
        self._is_complete = asyncio.Event()

    @property
    def members(self) -> list[Member]:
        return [self._members[rank] for rank in sorted(self._members)]

    def join(self, member: Member) -> None:
        """A newcomer replaces whoever held its rank, who may be a dead process not yet noticed."""
        if member.rank in self._members:
            self.leave(self._members[member.rank])
        self._members[member.rank] = member
        rows, count = f"{member.shard.n_samples:,}", len(self._members)
        _log.info("worker %d joined with %s rows (%d of %d)", member.rank, rows, count, self.size)
        if count == self.size:
            self._is_complete.set()

    def leave(self, member: Member) -> None:
        if member.has_left.is_set():
            return
        member.has_left.set()
        del self._members[member.rank]
        self._is_complete.clear()
        _log.info("worker %d left", member.rank)
        if self.listener is not None:
            self.listener.on_leave(member)

    async def wait_until_complete(self) -> None:
        while not self._is_complete.is_set():
            await self._is_complete.wait()
