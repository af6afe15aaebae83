"""The jobs that a server knows: waiting, running and ended."""

from __future__ import annotations

import asyncio
import logging
import secrets
from collections.abc import AsyncIterator, Callable
from contextlib import suppress

from ps.config import JobConfig
from ps.errors import CocoaError, InputError, ServerError
from ps.methods.run import Run
from ps.model import Model
from ps.result import Progress, Result

_log = logging.getLogger(__name__)

# Each keeps its model in memory.
MAX_ENDED_JOBS = 100
_WATCH_SECONDS = 0.1


class Job:
    def __init__(self, config: JobConfig) -> None:
        self.id, self.config = secrets.token_hex(4), config
        self.run: Run | None = None
        self.result: Result | None = None
        self.error: CocoaError | None = None
        self.ended = asyncio.Event()
        self.watched_at = 0.0
        """When a client last had news of it, by the monotonic clock."""
        self.cancel: Callable[[], None] = lambda: self.end(ServerError("cancelled while queued"))
        """Whoever runs the job replaces this."""

    @property
    def history(self) -> list[Progress]:
        return self.run.history if self.run else []

    @property
    def warnings(self) -> list[str]:
        return self.run.warnings if self.run else []

    def progress(self) -> Progress | None:
        return self.run.progress() if self.run and self.history else None

    def model(self) -> Model | None:
        return self.run.model() if self.run and self.history else None

    def end(self, outcome: Result | CocoaError) -> None:
        if isinstance(outcome, Result):
            self.result = outcome
            _log.info(
                "job %s ended with gap %.2e: %s", self.id, outcome.relative_gap, outcome.status
            )
        else:
            self.error = outcome
            _log.info("job %s failed: %s", self.id, outcome)
        self.cancel = lambda: None
        self.ended.set()

    async def watch(self) -> AsyncIterator[list[Progress]]:
        """What is new, ten times a second. Watchers poll, so a slow one holds nobody up."""
        seen = -1.0
        while True:
            was_over, news = self.ended.is_set(), []
            if (latest := self.progress()) and latest.seconds > seen:
                news = [entry for entry in self.history if seen < entry.seconds < latest.seconds]
                news.append(latest)
                seen = latest.seconds
            yield news
            if was_over:
                return
            with suppress(TimeoutError):
                await asyncio.wait_for(self.ended.wait(), _WATCH_SECONDS)


class JobQueue:
    def __init__(self, workers: int) -> None:
        self._workers = workers
        self._jobs: dict[str, Job] = {}
        self._waiting: asyncio.Queue[Job] = asyncio.Queue()

    @property
    def jobs(self) -> list[Job]:
        return list(self._jobs.values())

    def submit(self, config: JobConfig) -> Job:
        if config.nodes is not None and config.nodes < self._workers:
            raise InputError(f"--nodes {config.nodes} is fewer than the {self._workers} workers")
        for old in [job for job in self.jobs if job.ended.is_set()][:-MAX_ENDED_JOBS]:
            del self._jobs[old.id]
        job = Job(config)
        self._jobs[job.id] = job
        self._waiting.put_nowait(job)
        _log.info("job %s queued", job.id)
        return job

    def find(self, job_id: str) -> Job | None:
        """An empty id means the newest job."""
        return self._jobs.get(job_id or next(reversed(self._jobs), ""))

    async def next(self) -> Job:
        return await self._waiting.get()
