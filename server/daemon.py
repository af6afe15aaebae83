"""The server's life: listening, running jobs, and shutting down."""

from __future__ import annotations

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass

import grpc
from grpc_health.v1.health import aio as health
from grpc_health.v1.health_pb2_grpc import add_HealthServicer_to_server

from ps.cli.options import Outputs
from ps.cli.running import CONVERGED, report_failure
from ps.cli.signals import stop_signals
from ps.config import JobConfig
from ps.engine.supervisor import Timeouts
from ps.errors import CocoaError, ServerError
from ps.v1.jobs_pb2_grpc import add_JobServiceServicer_to_server
from ps.v1.worker_pb2_grpc import add_WorkerServiceServicer_to_server
from ps.wire.channels import parse_address, server_options

from . import own_job
from .access import Access, Gatekeeper
from .execution import run_jobs
from .job_service import JobService, check_nodes
from .jobs import Job
from .queue import JobQueue
from .roster import Roster
from .store import Store
from .worker_service import WorkerService

_log = logging.getLogger(__name__)
_RELEASE_SECONDS = 30.0
_COLLECTION_SECONDS = 1.5
_SHUTDOWN_SECONDS = 0.5


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Each is the flag of the same name."""

    listen: str
    workers: int
    state_dir: str | None
    checkpoint_every: float
    worker_timeout: float
    order_timeout: float
    silence_timeout: float
    allow_identical_shards: bool
    exit_when_done: bool


class Daemon:
    def __init__(self, settings: Settings, access: Access) -> None:
        access.check_exposure(settings.listen)
        self._settings, self._access = settings, access
        timeouts = Timeouts(settings.worker_timeout, settings.order_timeout)
        self._queue = JobQueue(store := Store(settings.state_dir), timeouts)
        self._stopping = asyncio.Event()
        self._store = store

    async def serve(
        self, config: JobConfig | None, outputs: Outputs, announce: Callable[[str], None]
    ) -> int:
        """Run until stopped, with `config` as the server's own job. Returns the exit code."""
        job = await own_job.take_up(self._queue, config) if config else None
        unfinished = (other.record.result for other in self._queue.jobs if not other.has_ended)
        needed = {shard.rank for result in unfinished if result for shard in result.shards}
        self._roster = Roster(self._settings.workers, self._store, needed)
        if config and not (job and job.has_begun):
            check_nodes(config, self._roster)
        async with self._listening() as address, self._running_jobs():
            announce(address)
            code = await self._deliver(job, outputs) if job else CONVERGED
            if not self._settings.exit_when_done:
                await self._stopping.wait()
        return code

    async def _deliver(self, job: Job, outputs: Outputs) -> int:
        try:
            code = await own_job.see_through(job, outputs)
        except (CocoaError, OSError) as error:
            code = report_failure(error)
        # After a signal the workers stay, for the server that will take this one's place.
        if self._settings.exit_when_done and not self._stopping.is_set():
            with suppress(TimeoutError):
                async with asyncio.timeout(min(_RELEASE_SECONDS, self._settings.worker_timeout)):
                    await self._roster.release_all(also_missing=code == CONVERGED)
        if code == CONVERGED:
            own_job.mark_delivered(self._queue, job)
        return code

    @asynccontextmanager
    async def _listening(self) -> AsyncIterator[str]:
        """Serve within the block. Yields the address, with the port that was chosen for port 0."""
        settings = self._settings
        server = grpc.aio.server(
            interceptors=[Gatekeeper(self._access)],
            options=server_options(settings.silence_timeout),
        )
        workers = WorkerService(
            self._roster, settings.silence_timeout, settings.allow_identical_shards
        )
        add_WorkerServiceServicer_to_server(workers, server)
        add_JobServiceServicer_to_server(JobService(self._queue, self._roster), server)
        add_HealthServicer_to_server(health.HealthServicer(), server)
        address = _bind(server, settings.listen, self._access.grpc_credentials())
        await server.start()
        _log.info("listening on %s for %d worker(s)", address, len(self._roster.ranks))
        try:
            yield address
        finally:
            await server.stop(_SHUTDOWN_SECONDS)

    @asynccontextmanager
    async def _running_jobs(self) -> AsyncIterator[None]:
        for stop in stop_signals():
            asyncio.get_running_loop().add_signal_handler(stop, self._stopping.set)
        runner = asyncio.create_task(self._run_jobs_until_stopped())
        try:
            yield
        finally:
            self._stopping.set()
            await runner
            await self._store.flush()
        watched = (job.watched_at for job in self._queue.jobs if job.has_ended)
        if watched_at := max(watched, default=0.0):
            # A client that saw its job end now fetches the result.
            await asyncio.sleep(watched_at + _COLLECTION_SECONDS - time.monotonic())

    async def _run_jobs_until_stopped(self) -> None:
        """Then leave them to the next server if they are stored, or else cancel them."""
        queue = self._queue
        running = asyncio.create_task(
            run_jobs(queue, self._roster, self._settings.checkpoint_every)
        )
        running.add_done_callback(lambda _: self._stopping.set())
        await self._stopping.wait()
        queue.close()
        try:
            if self._store.folder is None and not running.done():
                await asyncio.gather(*map(queue.cancel, queue.jobs))
            await running
        finally:
            for job in queue.jobs:
                job.settled.set()


def _bind(server: grpc.aio.Server, address: str, tls: grpc.ServerCredentials | None) -> str:
    host, port = parse_address(address)
    try:
        if tls is None:
            return f"{host}:{server.add_insecure_port(f'{host}:{port}')}"
        return f"{host}:{server.add_secure_port(f'{host}:{port}', tls)}"
    except RuntimeError:
        cause = "the port is in use, or the host is not this machine"
        raise ServerError(f"cannot listen on {address}: {cause}") from None
