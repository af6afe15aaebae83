"""Running one job: its steps in turn, with a clock and checkpoints beside them."""

from __future__ import annotations

import asyncio
import logging
import math
import time
from typing import Any

from ps.engine.supervision.lost_workers import Timeouts
from ps.errors import CocoaError, ServerError
from ps.model import model_record
from ps.v1.worker_pb2 import EndJob, JoinResponse

from ..store import Saving
from ..workers.membership import Membership
from .cross_validation import Search
from .data import JobData
from .details import CV, EVALUATE, PREDICT
from .fit import PushObserver
from .frozen_files import FrozenFiles
from .job import ServerJob
from .own_shards import OwnShards
from .pooled_parts import PooledParts
from .queue import JobQueue
from .scoring import Scoring, note_measures
from .state import Phase, State
from .tasks import OpenTasks
from .workers import JobWorkers

_log = logging.getLogger(__name__)
_TICK_SECONDS = 0.1


async def run_jobs(
    queue: JobQueue,
    membership: Membership,
    timeouts: Timeouts,
    checkpoint_seconds: float,
    on_push: PushObserver | None,
) -> None:
    """Run each job in turn, until the queue is closed."""
    while (job := await queue.next()) is not None:
        await Execution(job, queue, membership, timeouts, on_push).run(checkpoint_seconds)


class Execution:
    def __init__(
        self,
        job: ServerJob,
        queue: JobQueue,
        membership: Membership,
        timeouts: Timeouts,
        on_push: PushObserver | None,
    ) -> None:
        self._job, self._queue, self._membership = job, queue, membership
        tasks = OpenTasks(job, membership, timeouts)
        data: JobData = (
            PooledParts(job, membership, tasks, timeouts.grace)
            if membership.is_pool
            else OwnShards(job, membership, queue.last_on_ranks())
        )
        self._workers = JobWorkers(job, data, tasks, membership, timeouts, on_push)
        self._files = FrozenFiles(job, tasks, membership, queue.store)
        self._saving: Saving | None = None
        self._saved: object = (None, len(job.details.trials))
        self._saved_at = -math.inf

    async def run(self, checkpoint_seconds: float) -> None:
        """Until the job has ended or, when the server stops, has been stored for the next."""
        job, queue, workers = self._job, self._queue, self._workers
        self._membership.listener = workers
        steps, watch = asyncio.create_task(self._steps()), asyncio.create_task(self._files.watch())
        try:
            last = await self._keep_time(steps, watch, checkpoint_seconds)
        finally:
            self._membership.listener = None
            steps.cancel()
            watch.cancel()
            await asyncio.gather(steps, watch, return_exceptions=True)
            workers.let_go()
        if last is None:
            queue.store.save_job(job.snapshot())
            return
        await queue.conclude(job, last)
        for member in self._membership.members.values():
            member.send([JoinResponse(end_job=EndJob(job_id=job.id))])

    async def _steps(self) -> None:
        await self._workers.gather()
        await self._files.freeze()
        job = self._job
        if job.record.parts:
            job.state = job.state.work()
        await (self._score() if job.details.kind in (EVALUATE, PREDICT) else self._train())

    async def _hold(self) -> None:
        await self._workers.hold()
        self._job.state = self._job.state.work()

    async def _train(self) -> None:
        job, workers, files = self._job, self._workers, self._files
        await self._hold()
        if job.details.kind == CV and job.config.C is None:
            job.choose_cost(await Search(job, workers).best_cost())
        previous = await self._queue.result_before(job) if job.config.warm_start else None
        result = await workers.fit(previous)
        workers.let_go()
        if result.status in ("cancelled", "worker-lost", "failed"):
            return
        await files.check_if_possible()
        if parts := job.record.test_parts:
            try:
                scoring, paths = (
                    Scoring(job, workers, model_record(result.model)),
                    job.details.data.test_paths,
                )
                note_measures(
                    job.details, *await scoring.of_files(parts, files.test_options, paths)
                )
            except CocoaError as error:
                job.state = job.state.untested(error)

    async def _score(self) -> None:
        job, workers, files, parts = self._job, self._workers, self._files, self._job.record.parts
        assert job.record.given_model is not None
        scoring = Scoring(job, workers, job.record.given_model)
        if job.details.kind == PREDICT:
            rows = await scoring.predict(parts, files.options)
            await files.check()
            await scoring.finish(parts)
            job.details.scored_rows = rows
        elif parts:
            found = await scoring.of_files(parts, files.options, job.details.data.paths)
            await files.check_if_possible()
            note_measures(job.details, *found)
        else:
            await self._hold()
            note_measures(job.details, *await scoring.of_loaded())

    async def _keep_time(
        self, steps: asyncio.Task[None], watch: asyncio.Task[None], checkpoint_seconds: float
    ) -> State | None:
        """The state in which the job ends. None if the server stops first."""
        job, queue, workers = self._job, self._queue, self._workers
        ends: list[asyncio.Future[Any]] = [steps, watch, workers.fault]
        while True:
            await asyncio.wait(ends, timeout=_TICK_SECONDS, return_when=asyncio.FIRST_COMPLETED)
            if done := next((end for end in reversed(ends) if end.done()), None):
                if failure := done.exception() or done.result():
                    return job.latest_state().failed(_as_our_error(failure), job.record)
                return job.state.finished()
            if job.state.is_cancelled and job.state.phase is not Phase.FITTING:
                return job.state.cancelled(job.record)
            if queue.is_closed and queue.store.folder:
                return None
            workers.tick(time.monotonic())
            self._checkpoint_if_due(checkpoint_seconds)

    def _checkpoint_if_due(self, seconds: float) -> None:
        """Only a new certificate or trial is worth storing, and one write runs at a time."""
        job, now = self._job, time.monotonic()
        if self._saving is not None:
            if not self._saving.done():
                return
            if failure := self._saving.result():
                job.warn(f"training goes on without checkpoints: {failure}", is_logged=False)
                self._saved = None
            self._saving = None
        latest = job.history[-1] if job.history else None, len(job.details.trials)
        if latest != self._saved and now >= self._saved_at + seconds and self._queue.store.folder:
            self._saving = self._queue.store.save_job(job.snapshot())
            self._saved, self._saved_at = latest, now


def _as_our_error(failure: BaseException) -> CocoaError:
    """Anything else ends the job, and never the server."""
    if isinstance(failure, CocoaError):
        return failure
    _log.debug("the job's failure", exc_info=failure)
    return ServerError(f"the job failed: {failure!r}")
