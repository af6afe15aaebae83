"""The server inside another engine's driver, for one fit. `ps.cluster.embedding` runs it."""

from __future__ import annotations

import asyncio
import hashlib
import logging
import math
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack
from typing import Any

import grpc
from grpc_health.v1.health import aio as health
from grpc_health.v1.health_pb2_grpc import add_HealthServicer_to_server

from ps.base.limits import SILENCE_SECONDS
from ps.cluster.embedding.conferring import CONFER, RANK_KEY, in_pieces
from ps.cluster.wire.channels import bind, server_options
from ps.cluster.wire.credentials import Identity
from ps.engine.supervision.lost_workers import Timeouts
from ps.errors import OtherDataError, ProtocolError
from ps.v1.jobs_pb2_grpc import add_JobServiceServicer_to_server

from .access import Access, AccessControl
from .api.service import JobService
from .jobs.queue import JobQueue
from .jobs.scheduler import Scheduler
from .refusal import Context, refusing
from .store import Store
from .workers.membership import Member, Membership
from .workers.service import WorkerService

# The driver's own warnings and errors say what matters, unless the user asks for this log.
if not (_log := logging.getLogger(__package__)).level:
    _log.setLevel(logging.ERROR)


class _Tasks(Membership):
    """It also knows how long each rank has been away."""

    def __init__(self, size: int, store: Store) -> None:
        super().__init__(size, store, is_fixed=True)
        self.is_one_set = True
        self._left_at = dict.fromkeys(self.ranks, time.monotonic())

    def away_for(self, seconds: float) -> list[int]:
        return [rank for rank in self.missing if time.monotonic() - self._left_at[rank] >= seconds]

    def _lose(self, member: Member) -> None:
        self._left_at[member.rank] = time.monotonic()
        super()._lose(member)


class Embedded:
    """Its coroutines share one loop."""

    def __init__(
        self, workers: int, timeout: float, identity: Identity | None, token: str, worker_token: str
    ) -> None:
        self._access = Access.of_one_fit(identity, token, worker_token)
        self._timeouts, self._stack = Timeouts(worker=timeout), AsyncExitStack()
        self._queue = JobQueue(store := Store(None))
        self._tasks = _Tasks(workers, store)
        self._reports: dict[int, bytes] = {}
        self._digests: dict[int, bytes] = {}
        self._replies: Sequence[bytes] = ()
        self._have_reported, self._has_replied = asyncio.Event(), asyncio.Event()

    async def start(self, listen: str) -> str:
        """Returns the address, with the port that was chosen for 0."""
        server = grpc.aio.server(
            interceptors=[AccessControl(self._access)], options=server_options()
        )
        WorkerService(self._tasks, SILENCE_SECONDS, allow_identical=True).add_to(server)
        add_JobServiceServicer_to_server(JobService(self._queue, self._tasks), server)
        add_HealthServicer_to_server(health.HealthServicer(), server)
        _, service, method = CONFER.split("/")
        confer: dict[str, Any] = {method: grpc.stream_stream_rpc_method_handler(self._confer)}
        server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(service, confer)])
        address = bind(server, listen, self._access.grpc_credentials())
        await server.start()
        self._stack.push_async_callback(server.stop, None)
        jobs = Scheduler(self._queue, self._tasks, self._timeouts, math.inf).run()
        self._stack.push_async_callback(_cancel, asyncio.create_task(jobs))
        return address

    async def reports(self) -> list[bytes]:
        """Each task's, by rank. Call it once."""
        await self._have_reported.wait()
        return [self._reports.pop(rank) for rank in range(self._tasks.size)]

    async def reply(self, replies: Sequence[bytes]) -> None:
        self._replies = replies
        self._has_replied.set()

    async def late_ranks(self) -> list[int]:
        return self._tasks.away_for(self._timeouts.worker)

    async def release(self) -> None:
        """Tell the tasks to return, and any that come from now on."""
        await self.reply(())
        releasing = asyncio.create_task(self._tasks.release_all(also_missing=True))
        self._stack.push_async_callback(_cancel, releasing)

    async def stop(self) -> None:
        await self._stack.aclose()

    async def _confer(self, pieces: AsyncIterator[bytes], context: Context) -> None:
        async with refusing(context):
            given = dict[str, Any](context.invocation_metadata() or ()).get(RANK_KEY, "")
            if not (given.isdecimal() and (rank := int(given)) < self._tasks.size):
                raise ProtocolError(f"this fit has no rank {given[:20]!r}")
            self._take(rank, b"".join([piece async for piece in pieces]))
            await context.send_initial_metadata(((RANK_KEY, given),))
            await self._has_replied.wait()
            for piece in in_pieces(self._replies[rank] if self._replies else b""):
                await context.write(piece)

    def _take(self, rank: int, report: bytes) -> None:
        """Until all have reported, a task may take another's place with any rows."""
        digest = hashlib.sha256(report).digest()
        if not self._have_reported.is_set():
            self._reports[rank], self._digests[rank] = report, digest
        elif digest != self._digests[rank]:
            raise OtherDataError(f"the fit began on other data for rank {rank}")
        if len(self._digests) == self._tasks.size:
            self._have_reported.set()


async def _cancel(task: asyncio.Task[None]) -> None:
    task.cancel()
    await asyncio.gather(task, return_exceptions=True)
