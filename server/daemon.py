"""The server's life: listening, running jobs, and shutting down."""

from __future__ import annotations

import asyncio
import logging
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

import grpc

from ps.cli.signals import stop_signals
from ps.errors import ServerError
from ps.v1.jobs_pb2_grpc import add_JobServiceServicer_to_server
from ps.v1.worker_pb2 import JoinResponse, Release
from ps.v1.worker_pb2_grpc import add_WorkerServiceServicer_to_server
from ps.wire.channels import SERVER_OPTIONS, parse_address

from .execution import run_jobs
from .job_service import JobService
from .jobs import JobQueue
from .roster import Roster
from .worker_service import WorkerService

_log = logging.getLogger(__name__)
_RELEASE_SECONDS = 5.0
_COLLECTION_SECONDS = 1.5
_SHUTDOWN_SECONDS = 0.5


class Daemon:
    def __init__(self, workers: int) -> None:
        self.queue, self.roster = JobQueue(workers), Roster(workers)
        self.stopping = asyncio.Event()

    @asynccontextmanager
    async def listening(self, address: str) -> AsyncIterator[str]:
        """Serve within the block. Yields the address, with the port that was chosen for port 0."""
        host, port = parse_address(address)
        server = grpc.aio.server(options=SERVER_OPTIONS)
        add_WorkerServiceServicer_to_server(WorkerService(self.roster), server)
        add_JobServiceServicer_to_server(JobService(self.queue, self.roster), server)
        try:
            port = server.add_insecure_port(f"{host}:{port}")
        except RuntimeError:
            cause = "the port is in use, or the host is not this machine"
            raise ServerError(f"cannot listen on {address}: {cause}") from None
        await server.start()
        _log.info("listening on %s:%d for %d worker(s)", host, port, self.roster.size)
        for stop in stop_signals():
            asyncio.get_running_loop().add_signal_handler(stop, self._stop)
        runner = asyncio.create_task(run_jobs(self.queue, self.roster))
        try:
            yield f"{host}:{port}"
            self._stop()
            for job in self.queue.jobs:
                await job.ended.wait()
            if watched_at := max((job.watched_at for job in self.queue.jobs), default=0.0):
                # A client that saw its job end now fetches the result.
                await asyncio.sleep(watched_at + _COLLECTION_SECONDS - time.monotonic())
        finally:
            runner.cancel()
            await server.stop(_SHUTDOWN_SECONDS)

    async def release_workers(self) -> None:
        """Tell the workers to exit, and give them a moment to hear it."""
        members = self.roster.members
        for member in members:
            member.send([JoinResponse(release=Release())])
        with suppress(TimeoutError):
            async with asyncio.timeout(_RELEASE_SECONDS):
                for member in members:
                    await member.has_left.wait()

    def _stop(self) -> None:
        self.stopping.set()
        for job in self.queue.jobs:
            job.cancel()
