"""The workers as one running job uses them: to hold its parts, to fit, and to answer tasks."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from itertools import count

from ps.data.summary import combine
from ps.engine.connections import Connection, HeldPart, parts_of
from ps.engine.extra_memory import ExtraMemory, extra_memory
from ps.engine.stragglers import WorkerStats
from ps.engine.supervisor import HeldOut, Supervisor, Timeouts
from ps.errors import CocoaError, InputError, ServerError, ServerUnavailableError
from ps.io.options import ReadOptions
from ps.messages import Envelope
from ps.objective.config import JobConfig
from ps.objective.problem import Problem
from ps.result import Result
from ps.v1 import jobs_pb2
from ps.v1.tasks_pb2 import Task, TaskReport
from ps.v1.worker_pb2 import Failure

from ..refusal import Code, RefusalError
from ..workers.membership import Member, Membership
from .fit import FitDriver, PushObserver
from .job import ServerJob
from .own_shards import OwnShards
from .pooled_parts import PooledParts
from .tasks import OpenTasks, check_losses


class JobWorkers:
    """It is the membership's `Listener`."""

    def __init__(
        self,
        job: ServerJob,
        membership: Membership,
        timeouts: Timeouts,
        last: ServerJob | None,
        on_push: PushObserver | None,
    ) -> None:
        self._job, self._membership, self._timeouts = job, membership, timeouts
        self._on_push, self.tasks = on_push, OpenTasks(job, membership, timeouts)
        self._shards = None if membership.is_pool else OwnShards(job, membership, last)
        self._pool: PooledParts | None = None
        self._fit: FitDriver | None = None
        self._generation, self._gap = 0, 0.0
        self.fault: asyncio.Future[CocoaError] = asyncio.Future()
        """Set once the job's data cannot be held."""

    @property
    def fitting(self) -> Supervisor | None:
        return self._fit.supervisor if self._fit else None

    @property
    def parts(self) -> list[HeldPart]:
        return parts_of(self.connections().values())

    def connections(self) -> Mapping[int, Connection | None]:
        return self._data.connections if self._data else {}

    async def gather(self) -> None:
        """Wait until a pool is large enough. A job that has begun goes on with any worker."""
        membership, record = self._membership, self._job.record
        least = 1 if record.parts else membership.size

        def obstacle() -> str | None:
            present = len(membership.members)
            return None if present >= least else f"workers: {present} of {least} have joined"

        if membership.is_pool:
            await self.tasks.until(obstacle)

    async def hold(self, options: ReadOptions) -> None:
        """Wait until every part of the job is loaded. From here on the parts are those."""
        if self._shards is None:
            await self._load(options, ExtraMemory())
            # Only now are the classes known. This time the workers have the parts already.
            if any(extra := self._extra_memory()):
                await self._load(options, extra)
            return
        await self._until_whole()
        self._refresh()
        self._shards.freeze()

    def let_go(self) -> None:
        """The job needs its parts no longer, so a lost worker's need not move."""
        self._pool, self._job.places, self._job.obstacle = None, tuple, ""

    async def fit(self, supervisor: Supervisor) -> Result | CocoaError:
        supervisor.first_generation = self._generation
        self._fit = fit = FitDriver(self._job, supervisor, self._membership, self._on_push)
        try:
            self._refresh()
            while supervisor.outcome is None:
                await self.tasks.news()
            return supervisor.outcome
        finally:
            fit.pass_on_warnings()
            self._fit, self._generation = None, supervisor.next_generation

    async def fit_fold(
        self, config: JobConfig, held_out: HeldOut, previous: Result | None
    ) -> Result:
        """Without the rows of one fold. Raises if the fit is cut off."""
        supervisor = Supervisor(self._job.id, config, self._timeouts, held_out=held_out)
        supervisor.follow(previous)
        if isinstance(result := await self.fit(supervisor), CocoaError):
            raise result
        if result.status in ("worker-lost", "failed"):
            raise ServerError(result.message)
        return result

    async def ask_holders(
        self,
        task_for: Callable[[HeldPart], Task],
        model: jobs_pb2.Model | None = None,
        only: Collection[int] | None = None,
    ) -> dict[int, TaskReport]:
        """One answer for each part, by number, from whoever holds it."""
        reports, losses = dict[int, TaskReport](), count(1)
        while True:
            await self._until_whole()
            answers = {
                part.number: self.tasks.ask(self._membership.members[rank], task_for(part), model)
                for rank, connection in self.connections().items()
                for part in parts_of([connection])
                if part.number not in reports and (only is None or part.number in only)
            }
            if not answers:
                return dict(sorted(reports.items()))
            for number, answer in answers.items():
                if (report := await answer) is not None:
                    reports[number] = self.tasks.checked(report)
            if answers.keys() - reports.keys():
                check_losses(next(losses))

    def tick(self, now: float) -> None:
        if (fit := self._fit) is not None:
            (supervisor := fit.supervisor).tick(now)
            if self._pool and supervisor.attempt:
                self._pool.placer.note_efforts(supervisor.attempt.take_efforts(), now)
            if self._pool and (run := supervisor.certified_run):
                if run.primal - run.dual != self._gap:
                    self._pool.placer.note_progress()
                self._gap = run.primal - run.dual
            fit.pass_on_warnings()
        self.tasks.tick(now)
        if self._pool is not None:
            self._refresh()

    def check_newcomer(self, member: Member) -> None:
        job, supervisor = self._job, self._job.supervisor
        if self._shards is None or supervisor is None:
            return
        try:
            self._shards.check_newcomer(member)
            if self._shards.is_frozen:
                return
            supervisor.check_newcomer(member.rank, member.connection)
        except InputError as error:
            raise RefusalError(Code.FAILED_PRECONDITION, str(error)) from None
        if job.history and supervisor.attempt is None and member.rank not in self._membership.ranks:
            # Only their shards can show whether the job can take this one.
            raise ServerUnavailableError(f"job {job.id} first needs its own workers back")

    def check_retirement(self, rank: int) -> None:
        try:
            if self._shards and self._shards.is_frozen and rank in self._shards.connections:
                raise InputError("its steps must all cover the same rows; cancel it first")
            if self._job.supervisor is not None:
                self._job.supervisor.check_retirement(rank)
        except InputError as error:
            cause = f"job {self._job.id} could not go on without rank {rank}: {error}"
            raise RefusalError(Code.FAILED_PRECONDITION, cause) from None

    def fingerprints(self) -> dict[int, str]:
        return self._job.supervisor.fingerprints() if self._job.supervisor else {}

    def worker_stats(self) -> dict[int, WorkerStats]:
        attempt = self.fitting.attempt if self.fitting else None
        return attempt.worker_stats() if attempt else {}

    def on_refusal(self, rank: int, cause: str) -> None:
        if (supervisor := self.fitting or self._job.supervisor) is not None:
            supervisor.refusals[rank] = cause

    def on_change(self) -> None:
        self.tasks.on_change()
        self._refresh()

    def on_report(self, member: Member, job_id: str, report: Envelope) -> None:
        if self._fit is not None and job_id == self._job.id:
            self._fit.on_report(member, report)
            if self._fit.supervisor.outcome is not None:
                self.tasks.wake()

    def on_failure(self, member: Member, failure: Failure) -> None:
        if self._fit is not None and failure.job_id == self._job.id:
            self._fit.on_failure(member, failure)
            self.tasks.wake()

    def on_task_report(self, member: Member, report: TaskReport) -> None:
        self.tasks.on_report(member, report)
        if self._pool is not None and self._pool.is_loading:
            self._refresh()

    @property
    def _data(self) -> OwnShards | PooledParts | None:
        return self._shards or self._pool

    async def _load(self, options: ReadOptions, extra: ExtraMemory) -> None:
        job, membership = self._job, self._membership
        self._pool = PooledParts(job, membership, self.tasks, options, self._timeouts, extra)
        job.places = self._pool.places
        self._refresh()
        await self._until_whole()

    def _extra_memory(self) -> ExtraMemory:
        data = combine([part.summary for part in self.parts])
        problem = Problem(self._job.config, replace(data, shards=len(self.connections())))
        return extra_memory(problem, self._job.details.cross_validation.folds)

    async def _until_whole(self) -> None:
        """Loads have their own time limit, so this one runs only while nothing is loading."""
        data = self._data
        assert data is not None
        while data.obstacle() is not None:
            if self._pool is not None and self._pool.is_loading:
                await self.tasks.news()
            else:
                await self.tasks.until(
                    lambda: None if self._pool and self._pool.is_loading else data.obstacle()
                )
        self._job.obstacle = ""

    def _refresh(self) -> None:
        if (data := self._data) is None or self.fault.done():
            return
        try:
            data.refresh(time.monotonic())
        except (InputError, ServerError) as error:
            if self.fitting is not None:  # At once, for its workers may be gone.
                self.fitting.fail(error)
            self.fault.set_result(error)
            return
        if self._pool is not None:
            self._job.obstacle = self._pool.obstacle() or ""
            if self.fitting and (shortage := self._pool.placer.shortage()):
                self.fitting.refusals = dict.fromkeys(self.fitting.missing, shortage)
        if self._fit is not None:
            self._fit.set_connections(data.connections)
