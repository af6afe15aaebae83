"""The jobs that a server knows: waiting, running and ended. Each change is stored first."""

from __future__ import annotations

import asyncio
import logging
import math
import secrets
import time
from bisect import insort
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import replace
from typing import Any

from ps.base.limits import MAX_QUEUED_JOBS
from ps.engine.memory import bytes_of
from ps.errors import LimitError, ServerError, ServerUnavailableError
from ps.model import ModelRecord, model_record
from ps.objective.config import JobConfig
from ps.result import Result

from ..crashes import MAX_CRASHES, Crashes
from ..records import JobRecord
from ..store import Store
from .budget import Budget
from .details import CV, TRAIN
from .ended import EndedJobs
from .job import ServerJob
from .state import State

_log = logging.getLogger(__name__)
# Of the memory, for the models that came with waiting jobs.
_WAITING_SHARE = 1 / 8


class JobQueue:
    def __init__(self, store: Store, memory: float = math.inf) -> None:
        self.store, self.crashes = store, Crashes(store.folder)
        self._jobs, self._ended = dict[str, ServerJob](), EndedJobs(store, memory, self._forget)
        self._running: list[ServerJob] = []
        for record in store.load_jobs():
            job = self._jobs[record.id] = ServerJob(record)
            if job.has_ended:
                job.ended_at, job.is_fetched = store.load_ending(job.id)
                self._ended.add(job, is_stored=True)
        self._jobs = dict(sorted(self._jobs.items(), key=lambda item: item[1].record.number))
        self._waiting = [job for job in self._jobs.values() if not job.has_ended]
        self._renumber()
        self._changed, self._accepting = asyncio.Event(), asyncio.Lock()
        self.budget = Budget(memory, self._ended, self._running, self._waiting, self._changed.set)
        self.is_closed = False
        for job in self._waiting:
            rounds = job.state.result.rounds if job.state.result else 0
            _log.info("job %s resumes from its checkpoint, at round %d", job.id, rounds)

    @property
    def jobs(self) -> list[ServerJob]:
        """Oldest first."""
        return list(self._jobs.values())

    def find(self, job_id: str) -> ServerJob | None:
        """An empty id means the newest job."""
        return self._jobs.get(job_id or next(reversed(self._jobs), ""))

    async def result_of(self, job: ServerJob) -> Result | None:
        """Its best so far. That of an ended job may have to be read from the state folder."""
        if not job.has_ended:
            return job.best()
        with self.budget.lending(f"the model of job {job.id}", self._ended.bytes_to_load(job)):
            return await self._ended.result_of(job)

    @asynccontextmanager
    async def using_result(self, job: ServerJob) -> AsyncIterator[Result | None]:
        """As `result_of`. The model counts against the budget for as long as it is used."""
        with self._ended.pinning(job):
            result = await self.result_of(job)
            # A running job moves on to other weights.
            size = bytes_of(model_record(result.model)) if result and not job.has_ended else 0
            with self.budget.lending(f"the model of job {job.id}", size):
                yield result

    def note_fetched(self, job: ServerJob) -> None:
        """Someone has the result of this ended job, so it may be forgotten."""
        self._ended.note_fetched(job)
        self._changed.set()

    async def result_before(self, job: ServerJob) -> Result | None:
        """For a warm start. The job has claimed the memory for it."""
        return await self._ended.result_of(before) if (before := self._before(job)) else None

    def bytes_before(self, job: ServerJob) -> int:
        """Of that result."""
        return self._ended.size_of(before) if (before := self._before(job)) else 0

    def _before(self, job: ServerJob) -> ServerJob | None:
        """In a pool that others use too, one on the same files is the best."""
        if not job.config.warm_start:
            return None
        earlier = [other for other in self.jobs if other.record.number < job.record.number]
        done = [other for other in earlier if other.has_ended and other.state.result]
        best = [other for other in done if _share_files(job, other)] or done
        return best[-1] if best else None

    def last_on_ranks(self) -> ServerJob | None:
        """The latest ended job that trained on ranked workers."""
        ended = (job for job in reversed(self.jobs) if job.has_ended and job.state.result)
        return next((job for job in ended if not job.details.data.paths), None)

    async def submit(self, config: JobConfig, request_id: str = "", **more: Any) -> ServerJob:
        """`more` holds other fields of its record."""
        async with self._accepting:
            for job in self.jobs if request_id else ():
                if job.record.request_id == request_id:
                    return job
            self._check_room(more.get("given_model") or more.get("prior"))
            record = JobRecord(
                id=secrets.token_hex(6),
                number=self._next_number(),
                config=config,
                request_id=request_id,
                **more,
            )
            record.details.submitted_at = time.time()
            await self.store.stored(self.store.save_job(record))
            _log.info("job %s queued", record.id)
            return self._enqueue(record)

    def reopen(self, job: ServerJob, config: JobConfig) -> ServerJob:
        """Queue a stored job again, to go on from its best result under these settings."""
        record = replace(job.snapshot(State(result=job.state.result)), config=config, warnings=())
        record.details.ClearField("ended_at")
        if not job.has_ended:
            self._waiting.remove(job)
            return self._enqueue(record)
        # The workers hold the alphas of the job that was running, which must therefore go first.
        record = replace(record, number=self._next_number())
        self._ended.remove(self._jobs.pop(job.id))
        return self._enqueue(record)

    async def fail_those_that_crash(self) -> None:
        for job in [job for job in self._waiting if self.crashes.counts[job.id] >= MAX_CRASHES]:
            self._waiting.remove(job)
            cause = f"the server crashed {MAX_CRASHES} times in a row while it ran job {job.id}"
            error = ServerError(f"{cause}, perhaps for lack of memory")
            await self.conclude(job, job.state.failed(error, job.record))

    def ready(self) -> list[ServerJob]:
        """The waiting jobs that nothing in the queue holds up, oldest first."""
        if self.is_closed or not self._waiting:
            return []
        # A job that was accepted while there was room for its result may have to wait for it.
        if lack := self._ended.lack_of_room():
            self._waiting[0].wait_for(f"room: {lack}")
            return []
        return [job for job in self._waiting if not self._must_follow_another(job)]

    def start(self, job: ServerJob) -> None:
        self._waiting.remove(job)
        self._running.append(job)
        job.state = job.state.start()
        job.wait_for(None)
        self._renumber()

    def put_back(self, job: ServerJob) -> None:
        self._running.remove(job)
        job.suspend()
        self._line_up(job)

    def note_change(self) -> None:
        self._changed.set()

    async def change(self, seconds: float) -> None:
        """Returns after the next one, or this long."""
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._changed.wait()
        self._changed.clear()

    async def cancel(self, job: ServerJob) -> None:
        """Returns once it has ended."""
        job.state = job.state.asked_to_stop()
        if job in self._waiting:
            self._waiting.remove(job)
            await asyncio.shield(self.conclude(job, job.state.cancelled(job.record)))
        await job.settled.wait()

    async def conclude(self, job: ServerJob, last: State) -> None:
        """Store the outcome, and only then let anyone hear of it."""
        is_stored, job.details.ended_at = self.store.folder is not None, time.time()
        try:
            await self.store.stored(self.store.save_job(job.snapshot(last)))
        except LimitError as error:
            job.warn(f"the result will not survive a restart: {error}", is_logged=False)
            is_stored = False
        job.end(last)
        if result := last.result:
            _log.info("job %s ended with gap %.2e: %s", job.id, result.relative_gap, result.message)
        elif last.error:
            verb = "was cancelled" if last.is_cancelled else "failed"
            _log.info("job %s %s: %s", job.id, verb, last.error)
        else:
            _log.info("job %s ended, with %s rows scored", job.id, f"{job.details.scored_rows:,}")
        if job in self._running:
            self._running.remove(job)
        self.crashes.acquit(job.id)
        self.crashes.let_go(job.id)
        self._renumber()
        self._ended.add(job, is_stored)
        self._changed.set()

    def close(self) -> None:
        """Accept and start no more jobs."""
        self.is_closed = True
        self._changed.set()

    def _must_follow_another(self, job: ServerJob) -> bool:
        """A warm start waits for an earlier fit on the same files."""
        if not job.config.warm_start or job.has_begun:
            return False
        for other in (*self._running, *self._waiting):
            is_earlier = other.record.number < job.record.number
            if is_earlier and other.details.kind in (TRAIN, CV) and _share_files(job, other):
                job.wait_for(f"job {other.id}, to start from its model")
                return True
        return False

    def _enqueue(self, record: JobRecord) -> ServerJob:
        job = self._jobs[record.id] = ServerJob(record)
        self._line_up(job)
        return job

    def _line_up(self, job: ServerJob) -> None:
        insort(self._waiting, job, key=lambda other: other.record.number)
        self._renumber()
        self._changed.set()

    def _next_number(self) -> int:
        return newest.record.number + 1 if (newest := self.find("")) else 0

    def _forget(self, job: ServerJob) -> None:
        self.store.remove_job(self._jobs.pop(job.id).id)

    def _renumber(self) -> None:
        line = [*self._running, *self._waiting]
        for place, job in enumerate(line):
            job.place = place * (place >= len(self._running))
            job.behind = line[place - 1].id if job.place else ""

    def _check_room(self, model: ModelRecord | None) -> None:
        if self.is_closed:
            raise ServerUnavailableError("the server is stopping")
        if len(self._waiting) >= MAX_QUEUED_JOBS:
            raise LimitError(f"{MAX_QUEUED_JOBS:,} jobs are waiting, which is the limit")
        if lack := self._ended.lack_of_room():
            raise LimitError(f"{lack}; fetch some, as with `cocoa pull JOB -o MODEL`")
        held = sum(bytes_of(job.record.uploaded_model) for job in self._waiting)
        if model and held and held + bytes_of(model) > _WAITING_SHARE * self.budget.limit:
            raise LimitError("the models of the waiting jobs fill their share of the memory")


def _share_files(job: ServerJob, other: ServerJob) -> bool:
    return job.details.data.paths == other.details.data.paths
