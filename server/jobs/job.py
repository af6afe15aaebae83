"""One job on a server, from when it is accepted until it is forgotten."""

from __future__ import annotations

import asyncio
import logging
import math
import time
from bisect import bisect_right
from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace
from typing import NamedTuple

from ps.base.limits import UNFETCHED_DAYS
from ps.data.division import Part
from ps.engine.connections import name_workers
from ps.engine.supervisor import Supervisor, Timeouts
from ps.errors import CocoaError, InputError, ServerError
from ps.objective.config import JobConfig
from ps.result import CoveredShard, Progress, Result

from ..records import JobRecord

_log = logging.getLogger(__name__)
_WATCH_SECONDS = 0.1
# Every part of a job may have a doubt of its own.
_MAX_WARNINGS = 20


class PartPlace(NamedTuple):
    part: Part
    worker: int | None
    state: str


class ServerJob:
    def __init__(self, record: JobRecord, timeouts: Timeouts) -> None:
        self.id, self.record, self._timeouts = record.id, record, timeouts
        """The record is as the job was accepted or loaded, and then as it ended."""
        self.details = deepcopy(record.details)
        self.supervisor: Supervisor | None = None
        """That of the fit on all the rows. None once the job has ended."""
        self.warnings, self.notes = list(record.warnings), list[str]()
        self.settled = asyncio.Event()
        """Set once it has ended, or has been left for the server that will follow this one."""
        self.watched_at = 0.0
        """When a client last had news of it, by the monotonic clock."""
        self.ended_at, self.is_fetched = math.inf, False
        """By the wall clock, since a result's age outlasts the process."""
        self.place, self.behind = 0, ""
        """How many jobs are ahead of it, and the id of the last of those."""
        self.is_under_way, self.obstacle = False, ""
        self.places: Callable[[], Iterable[PartPlace]] = tuple
        if record.has_ended:
            self.settled.set()
        else:
            self.supervisor = Supervisor(self.id, self.config, timeouts, record.result)

    @property
    def config(self) -> JobConfig:
        return self.record.config

    @property
    def has_ended(self) -> bool:
        return self.supervisor is None

    @property
    def awaits_fetching(self) -> bool:
        """It has a result that must be kept: a model, measures, or why it failed."""
        is_empty = self.details.cancelled and self.record.result is None
        is_recent = time.time() - self.ended_at < UNFETCHED_DAYS * 86_400
        return self.has_ended and is_recent and not (self.is_fetched or is_empty)

    @property
    def has_begun(self) -> bool:
        is_fitting = self.history or (self.supervisor and self.supervisor.attempt)
        return self.is_under_way or bool(is_fitting)

    @property
    def waiting_for(self) -> str:
        if self.supervisor is None:
            return ""
        if self.place:
            return f"job {self.behind}"
        missing = self.supervisor.missing if self.supervisor.outcome is None else {}
        return self.obstacle or (name_workers(missing) if missing else "")

    @property
    def error(self) -> CocoaError | None:
        kind = InputError if self.record.is_bad_input else ServerError
        return kind(self.record.error) if self.record.error else None

    @property
    def history(self) -> Sequence[Progress]:
        if self.supervisor is not None:
            return self.supervisor.history()
        return self.record.result.history if self.record.result else ()

    def best(self) -> Result | None:
        """Of a job that has ended, only `JobQueue.result_of` is sure to have the model."""
        return self.supervisor.best() if self.supervisor else self.record.result

    def progress(self) -> Progress | None:
        if self.supervisor and (run := self.supervisor.certified_run):
            return run.progress()
        return best._progress() if (best := self.best()) else None

    def warn(self, warning: str, is_logged: bool = True) -> None:
        if warning in self.warnings:
            return
        if len(self.warnings) >= _MAX_WARNINGS:
            self.warnings[-1] = warning  # The newest may be that the shards have changed.
            return
        self.warnings.append(warning)
        if is_logged:
            _log.warning("warning: %s", warning)

    def freeze_shards(self, shards: tuple[CoveredShard, ...]) -> None:
        self.record = replace(self.record, frozen_shards=shards)

    def choose_cost(self, C: float) -> None:
        self.record = replace(self.record, config=replace(self.config, C=C))
        self.supervisor = Supervisor(self.id, self.config, self._timeouts)
        if self.details.cancelled:
            self.supervisor.cancel(time.monotonic())

    def end_as_cancelled(self, reason: str) -> None:
        """At once. A job that only scores was never to have a model."""
        assert self.supervisor is not None
        if self.record.given_model is None:
            self.supervisor.stop("cancelled", reason)
        else:
            self.supervisor.end(ServerError(f"the job did not finish: {reason}"))

    def note_test_error(self, error: CocoaError) -> None:
        self.details.test_error = str(error)
        self.record = replace(self.record, is_bad_input=isinstance(error, InputError))

    def snapshot(self) -> JobRecord:
        """What to store while it runs. It shares nothing that will change."""
        details, warnings = deepcopy(self.details), tuple(self.warnings)
        return replace(self.record, details=details, warnings=warnings, result=self.best())

    def last_record(self) -> JobRecord:
        """What to store once its steps are over."""
        record = replace(self.snapshot(), has_ended=True, parts=(), test_parts=(), given_model=None)
        match self.supervisor and self.supervisor.outcome:
            case Result() as result:
                return replace(record, result=result)
            case CocoaError() as error:
                failed = replace(record, result=None, error=str(error))
                return replace(failed, is_bad_input=isinstance(error, InputError))
        return record

    async def watch(self) -> AsyncIterator[list[Progress]]:
        """What is new, ten times a second. Watchers poll, so a slow one holds nobody up."""
        seen: Progress | None = None
        while True:
            was_over, news = self.settled.is_set(), []
            if (latest := self.progress()) and _is_news(latest, seen):
                history, since = self.history, seen.seconds if seen else -1.0
                first = bisect_right(history, since, key=lambda entry: entry.seconds)
                news = [entry for entry in history[first:] if entry.seconds < latest.seconds]
                news.append(seen := latest)
            yield news
            if was_over:
                return
            with suppress(TimeoutError):
                await asyncio.wait_for(self.settled.wait(), _WATCH_SECONDS)


Job = ServerJob


def _is_news(latest: Progress, seen: Progress | None) -> bool:
    """While a job waits for a worker, only its clock moves."""
    return seen is None or replace(latest, seconds=seen.seconds) != seen
