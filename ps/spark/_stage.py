"""Running the workers as one stage of Spark tasks, and again if Spark loses an executor."""

from __future__ import annotations

import logging
import re
import secrets
import threading
import time
from collections.abc import Callable, Sequence
from concurrent import futures
from contextlib import nullcontext
from functools import partial
from itertools import starmap
from typing import Any, TypeVar

from pyspark.sql import functions as F

from .. import errors
from ..base import interrupts
from ..cluster.embedding.portable import portable
from ..cluster.embedding.server import EmbeddedServer, LateTasksError
from ..engine.supervision.lost_workers import Retries
from ..objective.config import JobConfig
from ..result import Result
from ._cluster import TIMEOUT, Cluster
from ._partition import OUTPUT_SCHEMA, Preparation, serve_partition
from ._survey import NO_ROWS, Columns, Report, survey

Outcome = TypeVar("Outcome")

_log = logging.getLogger(__name__)
# Each retry is a whole fit, so there are fewer than a server allows.
_RETRIES = 2
_LOOK_SECONDS, _CANCEL_SECONDS = 0.5, 10.0
_TURN = threading.Lock()

_OUR_ERROR = re.compile(r"(?m)^(?:ps\.errors\.(\w+)|ImportError): (.*)")
_LOSS = re.compile(
    "(ExecutorLostFailure|Python worker exited unexpectedly|FetchFailed"
    f"|{errors.OtherDataError.__name__}).*"
)


class _NeedsShuffleError(Exception):
    """The partitions cannot be the tasks as they are."""


class _LostTaskError(Exception):
    """Spark gave the stage up, for a cause that may not recur."""


class _FailedTaskError(_LostTaskError):
    """A task raised, as on a broken connection. Spark would retry any but a barrier stage's."""


class Workers:
    """The tasks of one stage, once they have loaded and surveyed their rows."""

    def __init__(self, server: EmbeddedServer, stage: _Stage, names: Columns) -> None:
        reports = list(map(Report.from_bytes, server.reports(stage.check_start)))
        self.survey = survey(reports, names)
        self._server, self._unanswered = server, [report.features.columns for report in reports]

    def train(self, how: Preparation, config: JobConfig) -> Result:
        """Blocks. The rows are prepared once, so `how` must be the same in every call."""
        if self._unanswered:
            self._server.reply(list(starmap(how.reply_to, enumerate(self._unanswered))))
            self._unanswered = []
        return self._server.train(config)


def run_on_workers(
    cluster: Cluster, dataset: Any, names: Columns, fits: Sequence[Callable[[Workers], Outcome]]
) -> list[Outcome]:
    """Call each in turn, with the same workers unless one is lost. Those end with this call."""
    outcomes: list[Outcome] = []
    shuffles, retries = False, Retries(_RETRIES)
    with _TURN if cluster.takes_turns else nullcontext():
        while True:
            rows, count = _placed(cluster, names.of(dataset), shuffles)
            try:
                with cluster.server(count) as server:
                    task = portable(partial(serve_partition, server.ticket, names))
                    tasks = rows.mapInArrow(task, OUTPUT_SCHEMA, barrier=not cluster.is_dynamic)
                    with interrupts.held():
                        stage = _Stage(cluster, tasks, count)
                        server.attend(stage.ended, stage.cancel)
                    workers = Workers(server, stage, names)
                    for fit in fits[len(outcomes) :]:
                        outcomes.append(fit(workers))
                        retries.renew()
                return outcomes
            except _NeedsShuffleError as error:
                if shuffles:
                    raise errors.ServerError(f"Spark cannot run the workers: {error}") from None
                shuffles = True
            except _LostTaskError as error:
                if not retries.spend("a task"):
                    if isinstance(error, _FailedTaskError) and error.__cause__:
                        raise error.__cause__ from None
                    hint = "Python processes hold the rows, so see spark.executor.memoryOverhead"
                    cause = f"lost a task {_RETRIES + 1} times: {error}; {hint}"
                    raise errors.ServerError(cause) from None
                _log.warning("warning: lost a task (%s); starting the fit again", error)


def _placed(cluster: Cluster, rows: Any, shuffles: bool) -> tuple[Any, int]:
    """The rows with a partition for each worker, and how many those are."""
    rows, partitions = _planned(rows)
    if not partitions:
        raise errors.InputError(NO_ROWS)
    if cluster.may_grow_for(partitions):
        rows._jdf.queryExecution().toRdd().count()  # noqa: SLF001
    workers, is_dynamic = cluster.workers_for(partitions), cluster.is_dynamic
    # A barrier stage refuses `coalesce`.
    if shuffles or partitions < workers or (partitions > workers and not is_dynamic):
        rows = rows.repartition(workers)
    elif partitions > workers:
        rows = rows.coalesce(workers)
    if is_dynamic:  # A task's next try must bring its rows in the same order.
        rows = rows.sortWithinPartitions(F.xxhash64(*rows.columns))
    return rows, workers


def _planned(frame: Any) -> tuple[Any, int]:
    """The frame with its plan fixed, and its number of partitions.

    Adaptive execution runs the frame's shuffles to find that, and a new plan would run them again.
    """
    session, given = frame.sparkSession, frame._jdf  # noqa: SLF001
    rows = given.queryExecution().toRdd()
    fixed = session._jsparkSession.internalCreateDataFrame(rows, given.schema(), False)  # noqa: SLF001
    return type(frame)(fixed, session), int(rows.getNumPartitions())


class _Stage:
    """It starts at once, on a thread of its own."""

    def __init__(self, cluster: Cluster, tasks: Any, count: int) -> None:
        self._cluster, self._tasks, self._count = cluster, tasks, count
        self._tag = f"cocoa-{secrets.token_hex(8)}"
        self._is_planned = False
        self._looked_at = self._hopeful_at = time.monotonic()
        # The caller's job group and scheduler pool hold for the stage too.
        self.ended = interrupts.in_background(cluster.inheriting(self._run))

    def cancel(self) -> None:
        """Spark cancels only the jobs that it has been given, so this insists."""
        deadline = time.monotonic() + _CANCEL_SECONDS
        while not self.ended.done() and time.monotonic() < deadline:
            self._cluster.context.cancelJobsWithTag(self._tag)
            futures.wait([self.ended], _LOOK_SECONDS)

    def check_start(self) -> None:
        """Raises once the tasks have lacked slots for too long. Spark would wait for ever."""
        if (now := time.monotonic()) < self._looked_at + _LOOK_SECONDS:
            return
        self._looked_at, cluster = now, self._cluster
        # A barrier stage takes no slot until it can have all, so it may wait behind other jobs.
        placed = self._running() if cluster.is_dynamic else cluster.slots()
        if placed >= self._count:
            self._hopeful_at = now
        elif now > self._hopeful_at + cluster.timeout:
            late = f"only {placed} of {self._count} tasks had a slot after {cluster.timeout} s"
            remedy = f"all must run at once, so lower spark.cocoa.workers or raise {TIMEOUT}"
            raise LateTasksError(f"{late}; {remedy}")

    def _running(self) -> int:
        """All count as running while a stage that they depend on does."""
        tracker = self._cluster.context.statusTracker()
        ids = self._cluster.context._jsc.sc().statusTracker().getJobIdsForTag(self._tag)  # noqa: SLF001
        jobs = filter(None, map(tracker.getJobInfo, ids))
        stages = map(tracker.getStageInfo, sorted(i for job in jobs for i in job.stageIds))
        *earlier, last = [stage.numActiveTasks if stage else 0 for stage in stages] or [0]
        return self._count if any(earlier) or (last and not self._is_planned) else int(last)

    def _run(self) -> None:
        self._cluster.context.addJobTag(self._tag)
        try:
            found = self._tasks._jdf.queryExecution().toRdd().getNumPartitions()  # noqa: SLF001
            self._is_planned = True
            if found == self._count:
                self._tasks.collect()
                return
        except Exception as error:
            if (cause := _cause_in(error)) is None:
                raise
            raise cause from error
        if not found:  # Adaptive execution has seen that the shuffle is empty.
            raise errors.InputError(NO_ROWS)
        raise _NeedsShuffleError(f"it planned {found} tasks for {self._count} workers")


def _cause_in(error: Exception) -> Exception | None:
    """A task's error reaches the driver as text, within pages of Java's."""
    text = str(error)
    if "BarrierJobUnsupportedRDDChain" in text:  # As after the caller's `coalesce` or `union`.
        return _NeedsShuffleError("a barrier stage cannot follow these operations")
    if loss := _LOSS.search(text):
        return _LostTaskError(loss[0][:300])
    if ours := _OUR_ERROR.search(text):
        kind: type[Exception] = getattr(errors, ours[1] or "ServerError", errors.ServerError)
        return kind(ours[2])
    return _FailedTaskError("it raised an error") if "failed barrier" in text else None
