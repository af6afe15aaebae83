"""The jobs that a server knows: waiting, running and ended. Each change is stored first."""

from __future__ import annotations

import asyncio
import logging
import secrets
from collections import deque
from contextlib import suppress
from dataclasses import replace
from typing import Any

from ps.base.container import memory_limit
from ps.base.limits import MAX_QUEUED_JOBS
from ps.errors import LimitError, ServerUnavailableError
from ps.model import ModelRecord
from ps.objective.config import JobConfig
from ps.result import Result

from ..records import JobRecord
from ..store import Store
from .ended import EndedJobs
from .job import ServerJob
from .state import State

_log = logging.getLogger(__name__)
# Results also make room by growing old, which nothing announces.
_ROOM_SECONDS = 60.0


class JobQueue:
    def __init__(self, store: Store) -> None:
        self.store = store
        self._jobs, self._ended = dict[str, ServerJob](), EndedJobs(store)
        self._running: ServerJob | None = None
        for record in store.load_jobs():
            job = self._jobs[record.id] = ServerJob(record)
            if job.has_ended:
                job.ended_at, job.is_fetched = store.load_ending(job.id)
                self._note_end(job, is_stored=True)
        self._jobs = dict(sorted(self._jobs.items(), key=lambda item: item[1].record.number))
        self._waiting = deque(job for job in self._jobs.values() if not job.has_ended)
        self._renumber()
        self._changed, self._accepting = asyncio.Event(), asyncio.Lock()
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
        return await self._ended.result_of(job) if job.has_ended else job.best()

    def note_fetched(self, job: ServerJob) -> None:
        """Someone has the result of this ended job, so it may be forgotten."""
        self._ended.note_fetched(job)
        self._changed.set()

    async def result_before(self, job: ServerJob) -> Result | None:
        for other in reversed(self.jobs):
            if other.record.number < job.record.number and other.state.result:
                return await self.result_of(other)
        return None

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
            self._check_room(more.get("given_model"))
            record = JobRecord(
                id=secrets.token_hex(6),
                number=self._next_number(),
                config=config,
                request_id=request_id,
                **more,
            )
            await self.store.stored(self.store.save_job(record))
            _log.info("job %s queued", record.id)
            return self._enqueue(record)

    def reopen(self, job: ServerJob, config: JobConfig) -> ServerJob:
        """Queue a stored job again, to go on from its best result under these settings."""
        record = replace(job.snapshot(State(result=job.state.result)), config=config, warnings=())
        if not job.has_ended:
            self._waiting.remove(job)
            return self._enqueue(record)
        # The workers hold the alphas of the job that was running, which must therefore go first.
        record = replace(record, number=self._next_number())
        self._ended.remove(self._jobs.pop(job.id))
        return self._enqueue(record)

    async def next(self) -> ServerJob | None:
        """None once the queue is closed."""
        while not (self.is_closed or self._may_start()):
            self._changed.clear()
            with suppress(TimeoutError):
                await asyncio.wait_for(self._changed.wait(), _ROOM_SECONDS)
        if self.is_closed:
            return None
        job = self._running = self._waiting.popleft()
        job.state = job.state.start()
        return job

    async def cancel(self, job: ServerJob) -> None:
        """Returns once it has ended."""
        job.ask_to_stop()
        if job in self._waiting:
            self._waiting.remove(job)
            await asyncio.shield(self.conclude(job, job.state.cancelled(job.record)))
        await job.settled.wait()

    async def conclude(self, job: ServerJob, last: State) -> None:
        """Store the outcome, and only then let anyone hear of it."""
        is_stored = self.store.folder is not None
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
        if self._running is job:
            self._running = None
        self._renumber()
        self._note_end(job, is_stored)
        self._changed.set()

    def close(self) -> None:
        """Accept and start no more jobs."""
        self.is_closed = True
        self._changed.set()

    def _may_start(self) -> bool:
        """A job that was accepted while there was room for its result may have to wait for it."""
        if not self._waiting:
            return False
        lack = self._ended.lack_of_room()
        self._waiting[0].wait_for(lack and f"room: {lack}")
        return not lack

    def _enqueue(self, record: JobRecord) -> ServerJob:
        job = self._jobs[record.id] = ServerJob(record)
        self._waiting.append(job)
        self._waiting = deque(sorted(self._waiting, key=lambda other: other.record.number))
        self._renumber()
        self._changed.set()
        return job

    def _next_number(self) -> int:
        return newest.record.number + 1 if (newest := self.find("")) else 0

    def _note_end(self, job: ServerJob, is_stored: bool) -> None:
        for old in self._ended.add(job, is_stored):
            self.store.remove_job(self._jobs.pop(old.id).id)

    def _renumber(self) -> None:
        line = [*filter(None, [self._running]), *self._waiting]
        for place, job in enumerate(line):
            job.place, job.behind = place, line[place - 1].id if place else ""

    def _check_room(self, model: ModelRecord | None) -> None:
        if self.is_closed:
            raise ServerUnavailableError("the server is stopping")
        if len(self._waiting) >= MAX_QUEUED_JOBS:
            raise LimitError(f"{MAX_QUEUED_JOBS:,} jobs are waiting, which is the limit")
        if lack := self._ended.lack_of_room():
            raise LimitError(f"{lack}; fetch some, as with `cocoa pull JOB -o MODEL`")
        models = [*filter(None, (job.record.given_model for job in self._waiting))]
        if model and models and sum(m.coef.nbytes for m in [model, *models]) > memory_limit() / 8:
            raise LimitError("the models of the waiting jobs fill their share of the memory")
