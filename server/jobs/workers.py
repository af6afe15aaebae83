"""The workers as one running job uses them: to hold its parts, to fit, and to answer tasks."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Collection, Mapping, Sequence

from ps.base.arrays import Array
from ps.engine.supervision.connections import Connection, HeldPart, parts_of
from ps.engine.supervision.lost_workers import Retries, Timeouts
from ps.engine.supervision.stragglers import WorkerStats
from ps.engine.supervision.supervisor import HeldOut, Supervisor
from ps.errors import CocoaError, CrowdedError, InputError, ServerError, WorkersLostError, error_for
from ps.methods.messages import Envelope
from ps.objective.config import JobConfig
from ps.result import Result
from ps.v1.tasks_pb2 import Task, TaskReport
from ps.v1.worker_pb2 import Failure

from ..refusal import Code, RefusalError
from ..workers.membership import Member, Membership
from .data import JobData
from .fit import FitDriver, PushObserver
from .job import ServerJob
from .tasks import OpenTasks
from .turns import Turn


class JobWorkers:
    """It is the membership's `Listener`."""

    def __init__(
        self,
        job: ServerJob,
        turn: Turn,
        data: JobData,
        tasks: OpenTasks,
        membership: Membership,
        timeouts: Timeouts,
        on_push: PushObserver | None,
        on_work: Callable[[], None],
    ) -> None:
        """`on_work` is called before the server does something for the job."""
        self._job, self._turn, self._data, self.tasks = job, turn, data, tasks
        self._on_work, tasks.on_answer, turn.awaits_answers = on_work, self._on_answer, self._awaits
        self._membership, self._timeouts, self._on_push = membership, timeouts, on_push
        self._is_holding = False
        self._fit: FitDriver | None = None
        self._retries = Retries()
        self._progress: object = None
        """As it stood at the last loss."""
        self.fault: asyncio.Future[CocoaError] = asyncio.Future()
        """Set once the job cannot go on with its workers, whatever step it is at."""

    @property
    def parts(self) -> list[HeldPart]:
        return parts_of(self.connections().values())

    @property
    def is_loading(self) -> bool:
        return self._is_holding and self._data.obstacle() is not None

    @property
    def has_done_a_round(self) -> bool:
        """In the present fit."""
        return self._fit is not None and self._fit.has_done_a_round

    def connections(self) -> Mapping[int, Connection | None]:
        return self._data.connections if self._is_holding else {}

    async def gather(self) -> None:
        await self.tasks.until(self._data.lack_of_workers)

    async def hold(self) -> None:
        """Wait until every part of the job is with a worker, and from now on keep it so."""
        self._is_holding, self._job.places = True, self._data.places
        self._refresh()
        await self._until_whole()

    def let_go(self) -> None:
        """The job needs its parts no longer, so a lost worker's need not move."""
        self._is_holding, self._job.places, self._job.missing_ranks = False, tuple, ()
        self._job.wait_for(None)

    async def fit(self, previous: Result | None) -> Result:
        """On all the rows. Raises if it ends without a model."""
        job = self._job
        supervisor = Supervisor(
            job.id,
            job.config,
            self._timeouts,
            job.state.result,
            previous=previous,
            prior=job.record.prior,
            twin=job.twin,
            first_generation=self._job.next_generation,
        )
        job.begin_fit(supervisor)
        job.end_fit(result := await self._drive(supervisor))
        return result

    async def fit_fold(
        self, config: JobConfig, held_out: HeldOut | None, previous: Result | None
    ) -> Result:
        """To choose C, without the rows of any fold. Raises if the fit is cut off."""
        supervisor = Supervisor(
            self._job.id,
            config,
            self._timeouts,
            previous=previous,
            held_out=held_out,
            first_generation=self._job.next_generation,
        )
        if (result := await self._drive(supervisor)).status in ("worker-lost", "failed"):
            raise error_for(result.status, result.message)
        return result

    async def ask_holders(
        self,
        task_for: Callable[[HeldPart], Task],
        model: Sequence[Array] | None = None,
        only: Collection[int] | None = None,
    ) -> dict[int, TaskReport]:
        """One answer for each part, by number, from whoever holds it."""
        reports: dict[int, TaskReport] = {}
        while True:
            await self._until_whole()
            answers = {
                part.number: self.tasks.ask(self._membership.members[rank], task_for(part), model)
                for rank, connection in self.connections().items()
                for part in parts_of([connection])
                if part.number not in reports and (only is None or part.number in only)
            }
            if not answers:
                self._retries.renew()
                return dict(sorted(reports.items()))
            for number, answer in answers.items():
                if (report := await answer) is not None:
                    reports[number] = self.tasks.checked(report)

    def tick(self) -> None:
        now = self._turn.now()
        if (fit := self._fit) is not None:
            self._pass_on_cancel(fit.supervisor)
            fit.supervisor.tick(now, self._data.obstacle())
            if attempt := fit.supervisor.attempt:
                self._data.note_efforts(attempt.take_efforts(), now)
            fit.pass_on_warnings()
        self.tasks.tick(now)
        self._refresh()

    def check_newcomer(self, member: Member) -> None:
        try:
            self._data.check_newcomer(member)
        except InputError as error:
            raise RefusalError(Code.FAILED_PRECONDITION, str(error), error.reason) from None

    def check_retirement(self, rank: int) -> None:
        try:
            self._data.check_retirement(rank)
        except InputError as error:
            cause = f"job {self._job.id} could not go on without rank {rank}: {error}"
            raise RefusalError(Code.FAILED_PRECONDITION, cause) from None

    def fingerprints(self) -> dict[int, str]:
        return self._data.fingerprints()

    def worker_stats(self) -> dict[int, WorkerStats]:
        attempt = self._fit.supervisor.attempt if self._fit else None
        return attempt.worker_stats() if attempt else {}

    def on_loss(self, member: Member) -> None:
        """It costs a retry for each part and each task that the worker had."""
        if self._turn.is_paused:  # The job in turn is the likelier cause.
            return
        names = self.tasks.names_of(member)
        if self._is_holding:
            run = self._fit.supervisor.certified_run if self._fit else None
            progress = self._data.parts_read, run.primal - run.dual if run else None
            if progress != self._progress:
                self._retries.renew()
            self._progress = progress
            names = self._data.names_of(member) + names
        if spent := [name for name in names if not self._retries.spend(name)]:
            times = f"more than {self._retries.budget} times with no progress in between"
            why = f"; the last was turned away: {member.fault}" if member.fault else ""
            self._give_up(WorkersLostError(f"lost {spent[0]} {times}{why}"))

    def on_change(self) -> None:
        self._on_work()
        self.tasks.on_change()
        self._refresh()

    def on_report(self, member: Member, report: Envelope) -> None:
        if self._fit is not None:
            self._on_work()
            self._fit.on_report(member, report)
            if self._fit.supervisor.outcome is not None:
                self.tasks.wake()

    def on_bytes(self, count: int) -> None:
        if self._fit is not None:
            self._fit.count_bytes(count)

    def on_failure(self, member: Member, failure: Failure) -> None:
        if not failure.job_id:
            self.tasks.fail(member, failure.message)
        elif self._fit is not None:
            self._fit.supervisor.note_failure(
                member.rank, failure.generation, failure.message[:1000], failure.bad_input
            )
            self.tasks.wake()

    def on_task_report(self, member: Member, report: TaskReport) -> None:
        self.tasks.on_report(member, report)

    def _on_answer(self) -> None:
        self._on_work()
        if self._data.is_loading:
            self._refresh()

    def _awaits(self) -> bool:
        return self.tasks.is_waiting or (self._fit is not None and self._fit.awaits_reports)

    def _pass_on_cancel(self, supervisor: Supervisor) -> None:
        """The last fit tries for a certificate. Any other step is just broken off."""
        if self._job.state.is_cancelled and supervisor is self._job.supervisor:
            self._turn.make_urgent()
            supervisor.cancel(self._turn.now())

    async def _drive(self, supervisor: Supervisor) -> Result:
        self._fit = fit = FitDriver(
            self._job, self._turn, supervisor, self._membership, self._on_push
        )
        try:
            self._on_work()
            self._pass_on_cancel(supervisor)
            self._refresh()
            while supervisor.outcome is None:
                await self.tasks.news()
        finally:
            fit.pass_on_warnings()
            self._fit, self._job.next_generation = None, supervisor.next_generation
        if isinstance(supervisor.outcome, CocoaError):
            raise supervisor.outcome
        return supervisor.outcome

    async def _until_whole(self) -> None:
        await self.tasks.until(self._data.obstacle, lambda: self._data.is_loading)

    def _refresh(self) -> None:
        if not self._is_holding or self.fault.done():
            return
        try:
            self._data.refresh()
        except (InputError, ServerError, CrowdedError) as error:
            self._give_up(error)
            return
        self._job.wait_for(self._data.obstacle())
        self._job.missing_ranks = self._data.missing_ranks()
        if self._fit is not None:
            self._fit.set_connections(self._data.connections)

    def _give_up(self, error: CocoaError) -> None:
        if self._fit is not None and self._fit.supervisor.end_without_precision():
            self.tasks.wake()
            return
        self._fit = None  # At once, for its workers may be gone.
        if not self.fault.done():
            self.fault.set_result(error)
