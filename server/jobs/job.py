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
from itertools import count
from typing import NamedTuple

from ps.base.limits import UNFETCHED_DAYS
from ps.data.bins import EdgesByColumn
from ps.data.division import Part
from ps.engine.memory import bytes_of
from ps.engine.supervision.supervisor import Supervisor
from ps.model import model_record
from ps.objective.config import JobConfig
from ps.result import CoveredShard, Progress, Result, progress_of

from ..records import JobRecord
from .room import Stay
from .state import Phase, State
from .turns import Turn

_log = logging.getLogger(__name__)
_WATCH_SECONDS = 0.1
# Every part of a job may have a doubt of its own.
_MAX_WARNINGS = 20


class PartPlace(NamedTuple):
    part: Part
    worker: int | None
    state: str


class ServerJob:
    def __init__(self, record: JobRecord) -> None:
        self.id, self.state = record.id, State.of(record)
        self.record = replace(record, result=None)
        """What it was asked, and the data that it keeps to. The outcome is in `state`."""
        self.details = deepcopy(record.details)
        self.supervisor: Supervisor | None = None
        """While it is fitting. This one then knows the best result."""
        self.twin: Result | None = None
        """See `Supervisor`."""
        self.warnings, self.notes = list(record.warnings), list[str]()
        self.settled = asyncio.Event()
        """Set once it has ended, or has been left for the server that will follow this one."""
        self.watched_at = 0.0
        """When a client last had news of it, by the monotonic clock."""
        self.ended_at, self.is_fetched = math.inf, False
        """By the wall clock, since a result's age outlasts the process."""
        self.place, self.behind = 0, ""
        """How many jobs are ahead of it, and the id of the last of those."""
        self.turn: Turn | None = None
        """While it runs."""
        self.stay = Stay(served=record.result.train_seconds if record.result else 0.0)
        self._count_models()
        self.next_generation, self.serials = 0, count(1)
        """Of its orders and tasks. Answers to those from before a suspension may still come."""
        self.placement: dict[int, int] = {}
        """In a pool: the worker that last trained on each part, and so has its alphas."""
        self.edges: EdgesByColumn | None = None
        """In a pool: those of its bins, once the parts are sketched."""
        self.missing_ranks: Sequence[int] = ()
        self.places: Callable[[], Iterable[PartPlace]] = tuple
        self._obstacle = ""
        if record.has_ended:
            self.settled.set()

    @property
    def config(self) -> JobConfig:
        return self.record.config

    @property
    def has_ended(self) -> bool:
        return self.state.phase is Phase.ENDED

    @property
    def awaits_fetching(self) -> bool:
        """It has a result that must be kept: a model, measures, or why it failed."""
        is_empty = self.state.is_cancelled and self.state.result is None
        is_recent = time.time() - self.ended_at < UNFETCHED_DAYS * 86_400
        return self.has_ended and is_recent and not (self.is_fetched or is_empty)

    @property
    def has_begun(self) -> bool:
        return self.state.phase not in (Phase.QUEUED, Phase.STARTING) or bool(self.history)

    @property
    def waiting_for(self) -> str:
        return self._obstacle or (f"job {self.behind}" if self.place else "")

    @property
    def stored_shards(self) -> tuple[CoveredShard, ...]:
        """Those that it was on before a restart."""
        return self.state.result.shards if self.state.result else self.record.frozen_shards

    @property
    def history(self) -> Sequence[Progress]:
        if self.supervisor is not None:
            return self.supervisor.history()
        return self.state.result.history if self.state.result else ()

    def best(self) -> Result | None:
        """Of a job that has ended, only `JobQueue.result_of` is sure to have the model."""
        return self.supervisor.best() if self.supervisor else self.state.result

    def latest_state(self) -> State:
        return replace(self.state, result=self.best())

    def progress(self) -> Progress | None:
        if self.supervisor and (run := self.supervisor.certified_run):
            return run.progress()
        return progress_of(best) if (best := self.best()) else None

    def warn(self, warning: str, is_logged: bool = True) -> None:
        if warning in self.warnings:
            return
        if len(self.warnings) >= _MAX_WARNINGS:
            self.warnings[-1] = warning  # The newest may be that the shards have changed.
            return
        self.warnings.append(warning)
        if is_logged:
            _log.warning("warning: %s", warning)

    def wait_for(self, obstacle: str | None) -> None:
        """Show what holds it up, if anything. The log says only that a wait has begun."""
        if obstacle and not self._obstacle:
            _log.info("job %s waits for %s", self.id, obstacle)
        self._obstacle = obstacle or ""

    def choose_cost(self, C: float) -> None:
        self.record = replace(self.record, config=replace(self.config, C=C))

    def begin_fit(self, supervisor: Supervisor) -> None:
        self.state, self.supervisor = replace(self.state.fit(), result=None), supervisor
        self._count_models()

    def end_fit(self, result: Result) -> None:
        self.state, self.supervisor = self.state.fitted(result), None

    def suspend(self) -> None:
        self.state, self.supervisor = self.latest_state().suspended(), None
        self._count_models()

    def _count_models(self) -> None:
        model = model_record(self.state.result.model) if self.state.result else None
        self.stay.kept = bytes_of(model) + bytes_of(self.record.uploaded_model)

    def end(self, state: State) -> None:
        self.record = replace(self.snapshot(state), result=None)
        self.state, self.supervisor, self.ended_at = state, None, time.time()
        self.place, self._obstacle, self.twin, self.stay.kept = 0, "", None, 0
        self.settled.set()

    def snapshot(self, state: State | None = None) -> JobRecord:
        """What to store of it, by default as it is now. That shares nothing that will change."""
        state, details = state or self.latest_state(), deepcopy(self.details)
        details.cancelled, details.test_error = state.is_cancelled, state.test_error
        details.reason = state.reason
        record = replace(
            self.record,
            has_ended=state.phase is Phase.ENDED,
            result=state.result,
            error=state.error,
            warnings=tuple(self.warnings),
            details=details,
        )
        if record.has_ended:
            return replace(
                record, parts=(), test_parts=(), validation_parts=(), given_model=None, prior=None
            )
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


def _is_news(latest: Progress, seen: Progress | None) -> bool:
    """While a job waits for a worker, only its clock moves."""
    return seen is None or replace(latest, seconds=seen.seconds) != seen
