"""A running job's questions to its workers, beside training, and its waits for them."""

from __future__ import annotations

import asyncio
import logging
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import count

from ps.base.arrays import Array
from ps.cluster.wire.handshake import task_frames
from ps.engine.supervision.capabilities import READS_CELLS
from ps.engine.supervision.connections import name_workers
from ps.engine.supervision.lost_workers import Timeouts
from ps.errors import InputError, WorkersLostError, error_for
from ps.v1.tasks_pb2 import Look, Task, TaskReport

from ..workers.membership import Member, Membership
from .job import ServerJob
from .sight import Sight
from .turns import Turn

_log = logging.getLogger(__name__)
_MAX_TEXT = 1000
_LOOKING = "the job's files to find"
_NEEDS_OUTPUT_ROOT = ("claim_output", "predict_part", "finish_output")

Answer = asyncio.Future[TaskReport | None]
"""Ends with None if the worker leaves, or is set aside."""


@dataclass(frozen=True)
class _Open:
    member: Member
    task: Task
    answer: Answer
    name: str
    """Of a task that any worker can do. It stays the same each time that the task is given."""


class OpenTasks:
    def __init__(
        self, job: ServerJob, turn: Turn, membership: Membership, timeouts: Timeouts
    ) -> None:
        self._job, self._turn, self._membership, self._timeouts = job, turn, membership, timeouts
        self.now = turn.now
        self.on_answer: Callable[[], None] = lambda: None
        self._numbers, self._open = count(1), dict[int, _Open]()
        self.sight = Sight(job, membership, partial(self.ask, name=_LOOKING))
        self._heard_at: dict[Member, float] = {}
        self._models: dict[Member, Sequence[Array]] = {}
        self._doubts = set[asyncio.Task[None]]()
        self._news, self._model_bytes = asyncio.Event(), 0

    @property
    def is_waiting(self) -> bool:
        return bool(self._open)

    def ask(
        self, member: Member, task: Task, model: Sequence[Array] | None = None, name: str = ""
    ) -> Answer:
        """Pass the answer to `checked`. A worker gets each model once."""
        needed = {task.WhichOneof("kind"), *[READS_CELLS] * task.HasField("flags")}
        if not needed <= member.connection.capabilities.tasks:
            raise InputError(f"worker {member.rank} cannot do this job's tasks; upgrade it")
        sent = Task(job_id=self._job.id, serial=next(self._job.serials))
        sent.MergeFrom(task)
        if self._models.get(member) is model:
            model = None
        elif model is not None:
            self._models[member] = model
        if not any(other.member is member for other in self._open.values()):
            self._heard_at[member] = self.now()
        self._open[sent.serial] = _Open(member, task, answer := Answer(), name)
        member.note_job(self._job.id)
        self._turn.send(member, task_frames(sent, model))
        return answer

    def checked(self, report: TaskReport) -> TaskReport:
        if report.error:
            reason = report.reason or InputError.reason * report.bad_input
            raise error_for(reason, report.error[:_MAX_TEXT])
        return report

    async def list_files(self, task: Task) -> TaskReport:
        while True:
            self._able("list_files")
            await self.until(lambda: None if self.sight.who_can("list_files") else self._lack())
            if report := await self.sight.listing(task):
                return self.checked(report)

    async def claim_output(self, task: Task) -> None:
        while True:
            await self.until(lambda: None if self._able("claim_output") else self._lack())
            if report := await self.sight.claim_output(task):
                self.checked(report)
                return

    async def make_room(self, model_bytes: int) -> None:
        """On a pool's workers, before a model is on its way to them."""
        task, self._model_bytes = Task(look=Look(), model_bytes=model_bytes), model_bytes
        able = self._with_room([m for m in self.sight.members.values() if m.takes_turns])
        for answer in [self.ask(member, task) for member in able if model_bytes]:
            if report := await answer:
                self.checked(report)

    async def ask_any(self, task: Task) -> TaskReport:
        return (await self.share_out([task]))[0]

    async def share_out(
        self,
        tasks: Sequence[Task],
        model: Sequence[Array] | None = None,
        on_move: Callable[[int, int | None, str], None] = lambda *_: None,
    ) -> list[TaskReport]:
        """Whichever worker is idle takes the next. `on_move` hears a task's worker and state."""
        kind, waiting = str(tasks[0].WhichOneof("kind")), deque(range(len(tasks)))
        names = [f"task {next(self._numbers)} ({kind})" for _ in tasks]
        reports: dict[int, TaskReport] = {}
        busy: dict[Member, tuple[int, Answer]] = {}
        while True:
            for member, (place, answer) in list(busy.items()):
                if not answer.done():
                    continue
                del busy[member]
                if (report := answer.result()) is not None:
                    reports[place] = self.checked(report)
                    on_move(place, member.rank, "done")
                else:
                    waiting.appendleft(place)
                    on_move(place, None, "waiting")
            if len(reports) == len(tasks):
                return [reports[place] for place in range(len(tasks))]
            if not (busy or self._able(kind)):
                await self.until(lambda: None if self._able(kind) else self._lack())
            for member in self._able(kind):
                if waiting and member not in busy:
                    place = waiting.popleft()
                    busy[member] = place, self.ask(member, tasks[place], model, names[place])
                    on_move(place, member.rank, "reading")
            await self.news()

    async def until(
        self, obstacle: Callable[[], str | None], is_loading: Callable[[], bool] = bool
    ) -> None:
        """Wait for workers, showing what `obstacle` returns, until that is None.

        Loads have their own time limit, so this one runs only while nothing is loading.
        """
        since = self.now()
        while (awaited := obstacle()) is not None:
            self._job.wait_for(awaited)
            if is_loading():
                since = self.now()
            elif self.now() >= since + self._timeouts.worker:
                raise WorkersLostError(self._timeouts.waited_for(awaited))
            await self.news()
        self._job.wait_for(None)

    def names_of(self, lost: Member) -> list[str]:
        """As in `JobData`, for the tasks that belong to no part's holder."""
        own = (asked for asked in self._open.values() if asked.member is lost)
        return [f"the worker that had {asked.name}" for asked in own if asked.name]

    async def news(self) -> None:
        """Returns after the next answer, change of workers, or tick."""
        self._news.clear()
        await self._news.wait()

    def wake(self) -> None:
        self._news.set()

    def on_report(self, member: Member, report: TaskReport) -> None:
        asked = self._open.get(report.serial)
        if report.job_id == self._job.id and asked and asked.member is member:
            self._heard_at[member] = self.now()
            if report.error and not asked.task.HasField("look"):  # That comes again and again.
                del self._open[report.serial]
                self._doubts.add(doubt := asyncio.create_task(self._doubt(asked, report)))
                doubt.add_done_callback(self._doubts.discard)
            else:
                self._settle(report.serial, report)

    def on_change(self) -> None:
        present = set(self._membership.members.values())
        self._models = {member: sent for member, sent in self._models.items() if member in present}
        self._heard_at = {member: at for member, at in self._heard_at.items() if member in present}
        for serial, asked in list(self._open.items()):
            if asked.member not in present:
                self._settle(serial, None)
        self.wake()

    def tick(self, now: float) -> None:
        for serial, asked in list(self._open.items()):
            if now - self._heard_at[asked.member] >= self._timeouts.order:
                error = self._timeouts.waited_for_answer(f"worker {asked.member.rank}")
                self._settle(serial, TaskReport(error=error, reason=WorkersLostError.reason))
        self.wake()

    def fail(self, member: Member, cause: str) -> None:
        """All that this worker was asked."""
        for serial in [serial for serial, asked in self._open.items() if asked.member is member]:
            self._settle(serial, TaskReport(error=f"worker {member.rank} failed: {cause}"))

    def close(self) -> None:
        for doubt in self._doubts:
            doubt.cancel()

    async def _doubt(self, asked: _Open, report: TaskReport) -> None:
        """The fault may be this worker's alone, such as a missing mount."""
        who = f"worker {asked.member.rank} at {asked.member.address}"
        _log.info("job %s: %s reports: %s", self._job.id, who, report.error[:_MAX_TEXT])
        is_blind = await self.sight.is_blind(asked.member, asked.task)
        self._answer(asked, None if is_blind else report)

    def _settle(self, serial: int, report: TaskReport | None) -> None:
        self._answer(self._open.pop(serial), report)

    def _answer(self, asked: _Open, report: TaskReport | None) -> None:
        if not asked.answer.done():
            asked.answer.set_result(report)
        if report is not None:
            self.on_answer()
        self.wake()

    def _able(self, kind: str) -> list[Member]:
        members = self._membership.members.values()
        is_offered = any(kind in member.connection.capabilities.tasks for member in members)
        if members and not is_offered and not self._membership.missing:
            flag = "--output-root" if kind in _NEEDS_OUTPUT_ROOT else "--data-root"
            raise InputError(f"no worker was started with {flag}")
        able = [m for m in self.sight.members.values() if kind in m.connection.capabilities.tasks]
        return self._with_room(able)

    def _with_room(self, members: list[Member]) -> list[Member]:
        """For the model. If none has any, then the largest, which will say so."""
        least = min(self._model_bytes, max((m.memory_budget for m in members), default=0))
        return [member for member in members if member.memory_budget >= least]

    def _lack(self) -> str:
        return name_workers(missing) if (missing := self._membership.missing) else self.sight.lack()
