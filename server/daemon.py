"""The server's life: listening, running jobs, and shutting down."""

from __future__ import annotations

import asyncio
import logging
import math
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress

from ps.base import interrupts
from ps.base.container import memory_limit
from ps.cli.options import Outputs
from ps.cli.running import CONVERGED, FAILED, report_failure
from ps.cli.signals import stop_signals
from ps.engine.supervision.lost_workers import Timeouts
from ps.errors import CocoaError, InputError
from ps.objective.config import JobConfig

from .access import Access
from .api.service import check_nodes
from .endpoints import Endpoints
from .jobs import own_job
from .jobs.details import CV, TRAIN
from .jobs.job import ServerJob
from .jobs.queue import JobQueue
from .jobs.scheduler import Scheduler
from .settings import ServerSettings
from .store import Store
from .workers.membership import Membership
from .workers.pool import Pool

_log = logging.getLogger(__name__)
_RELEASE_SECONDS = 30.0
_COLLECTION_SECONDS = 1.5


class Daemon:
    def __init__(self, settings: ServerSettings, access: Access) -> None:
        self._settings = settings
        self._access = access.guarding(filter(None, (settings.listen, settings.http)))
        # A count is an upper bound, and a parent's one job may well fit all the same.
        memory = settings.memory or (math.inf if settings.supervised else memory_limit())
        self._queue = JobQueue(store := Store(settings.state_dir), memory)
        self._stopping = asyncio.Event()
        self._store = store

    async def serve(
        self, config: JobConfig | None, outputs: Outputs, announce: Callable[[str], None]
    ) -> int:
        """Run until stopped, with `config` as the server's own job. Returns the exit code."""
        for stop in stop_signals():
            asyncio.get_running_loop().add_signal_handler(stop, self._stopping.set)
        if interrupts.dismiss():
            self._stopping.set()
        is_service = not self._settings.exit_when_done
        self._check_stored_jobs()
        job = await own_job.take_up(self._queue, config, is_service) if config else None
        self._membership = self._make_membership()
        if job and not job.has_begun:
            check_nodes(job.config, self._membership)
        self._endpoints = Endpoints(self._settings, self._access, self._queue, self._membership)
        async with self._endpoints.listening() as address, self._running_jobs():
            announce(address)
            code = await self._deliver(job, outputs) if job else CONVERGED
            if is_service:
                await self._stopping.wait()
            on_signal = self._settings.signal_exit_code if self._stopping.is_set() else None
        return code if on_signal is None else on_signal

    def _check_stored_jobs(self) -> None:
        """The wrong kind of server could only fail them."""
        for job in self._queue.jobs:
            is_for_pool = bool(job.details.data.paths)
            if job.has_ended or is_for_pool == self._settings.pool:
                continue
            if self._settings.pool or job.details.kind in (TRAIN, CV):
                kind, flag = ("a pool", "with") if is_for_pool else ("ranked workers", "without")
                remedy = f"start the server {flag} --pool, or use another --state-dir"
                raise InputError(f"{self._store.folder} has job {job.id} for {kind}; {remedy}")

    def _make_membership(self) -> Membership:
        settings = self._settings
        if settings.pool:
            pool = Pool(settings.workers, self._store)
            if self._queue.jobs:
                pool.expect_returns()
            return pool
        jobs = [job for job in self._queue.jobs if not job.has_ended]
        needed = {shard.rank for job in jobs for shard in job.stored_shards}
        if settings.fixed_workers is None:  # Only a flag may take shards out of the data set.
            needed.update(self._store.load_ranks().added)
        is_fixed = settings.fixed_workers is not False
        membership = Membership(settings.workers, self._store, needed, is_fixed)
        membership.is_one_set = settings.supervised
        membership.is_for_one_job = settings.exit_when_done
        return membership

    async def _deliver(self, job: ServerJob, outputs: Outputs) -> int:
        is_scheduled = self._settings.signal_exit_code is not None
        try:
            code = await own_job.see_through(
                self._queue, job, outputs, saves_unfinished=not is_scheduled
            )
        except (CocoaError, OSError) as error:
            code = report_failure(error)
        # The workers stay for any server that will take this one's place.
        has_successor = self._stopping.is_set() or (is_scheduled and code == FAILED)
        if self._settings.exit_when_done and not has_successor:
            with suppress(TimeoutError):
                async with asyncio.timeout(min(_RELEASE_SECONDS, self._settings.worker_timeout)):
                    await self._membership.release_all(also_missing=code == CONVERGED)
        if code == CONVERGED:
            await own_job.mark_delivered(self._queue, job)
        return code

    @asynccontextmanager
    async def _running_jobs(self) -> AsyncIterator[None]:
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
        queue, site, settings = self._queue, self._endpoints.site, self._settings
        timeouts = Timeouts(settings.worker_timeout, settings.order_timeout, settings.move_after)
        on_push = site.metrics.on_push if site else None
        scheduler = Scheduler(queue, self._membership, timeouts, settings.checkpoint_every, on_push)
        running = asyncio.create_task(scheduler.run())
        running.add_done_callback(lambda _: self._stopping.set())
        await self._stopping.wait()
        queue.close()
        await self._endpoints.health.enter_graceful_shutdown()
        try:
            if self._store.folder is None and not running.done():
                await asyncio.gather(*map(queue.cancel, queue.jobs))
            await running
        finally:
            for job in queue.jobs:
                job.settled.set()
