"""A worker's jobs, each on a thread of its own. It outlives any one stream or job."""

from __future__ import annotations

import logging
import threading
from collections.abc import Callable, Collection, Mapping
from functools import partial
from queue import SimpleQueue
from typing import Protocol

from ...base import interrupts
from ...base.platform import return_free_memory
from ...data.record import DataRecord
from ...engine.supervision.participant import Participant
from ...methods.messages import Envelope
from ...v1.tasks_pb2 import Task
from ...v1.worker_pb2 import StartJob
from .assignment import Assignment, Send

_log = logging.getLogger(__name__)
_MAX_SUSPENDED_JOBS = 64


class Tasks(Protocol):
    """What carries out a worker's tasks, if it offers any."""

    @property
    def cached(self) -> Collection[str]: ...
    def parts_of(self, job_id: str) -> Mapping[str, DataRecord]: ...
    def take(self, task: Task, send: Send) -> None: ...
    def drop(self, job_id: str | None = None) -> None: ...


class _Thread:
    """An executor would make a future and take several locks for each order."""

    def __init__(self) -> None:
        self._work: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        self.put = self._work.put
        """None ends it."""
        thread = threading.Thread(target=self._compute, name="cocoa-solve", daemon=True)
        self.join = thread.join
        with interrupts.held():
            thread.start()

    def _compute(self) -> None:
        while work := self._work.get():
            try:
                work()
            except Exception:  # Such as a lack of memory. The next job may still succeed.
                _log.debug("a failure between jobs", exc_info=True)
            del work  # It holds the job's parts, which must not outlive it.


class _JobThread:
    """A participant, with the one thread that may use it."""

    def __init__(self, participant: Participant) -> None:
        self.participant, self.thread = participant, _Thread()
        self.assignment: Assignment | None = None

    def drop_orders(self) -> None:
        if self.assignment is not None:
            self.assignment.drop()
            self.assignment = None
            self.thread.put(self.participant.rest)

    def suspend(self) -> None:
        self.drop_orders()
        self.thread.put(self.participant.free_rows)
        self.thread.put(return_free_memory)


class Dispatcher:
    """No method blocks: kernels run on other threads, so a signal or a cancel is heard at once."""

    def __init__(
        self,
        participant: Participant,
        max_threads: int | None,
        note_change: Callable[[bool], None] = lambda _: None,
        tasks: Tasks | None = None,
        suspended_bytes: int = 0,
    ) -> None:
        """`note_change` hears that alpha may have changed, and whether its job has ended.

        The alphas of suspended jobs may take `suspended_bytes`, beside those of the latest.
        """
        self._max_threads, self._note_change, self._tasks = max_threads, note_change, tasks
        self._suspended_bytes = suspended_bytes
        self._jobs = {"": _JobThread(participant)}
        """The last to start comes last. Under "" is that of an ended job, for a warm start."""

    @property
    def cached(self) -> Collection[str]:
        return self._tasks.cached if self._tasks else ()

    def start_job(self, start: StartJob, send: Send) -> None:
        job = self._jobs[start.job_id] = self._thread_for(start.job_id)
        job.drop_orders()
        job.assignment = Assignment(start, job.participant, send)
        # The parts are taken now, because a later task may give one up.
        parts = self._tasks.parts_of(start.job_id) if self._tasks else {}
        job.thread.put(partial(job.assignment.prepare, self._max_threads, parts))
        self._forget_old_alphas()

    def take_order(self, job_id: str, order: Envelope) -> None:
        if (job := self._jobs.get(job_id)) and job.assignment:
            job.thread.put(partial(self._carry_out, job, job.assignment, order))

    def take_task(self, task: Task, send: Send) -> None:
        if self._tasks is not None:
            self._tasks.take(task, send)

    def suspend(self, job_id: str | None = None) -> None:
        """Drop the orders and tasks of this job, or of all, and free everything but alpha."""
        for own_id, job in self._jobs.items():
            if job_id in (None, own_id):
                job.suspend()
        if self._tasks is not None:
            self._tasks.drop(job_id)

    def end_job(self, job_id: str) -> None:
        self.suspend(job_id)
        if job_id and (job := self._jobs.pop(job_id, None)):
            _log.info("job %s ended", job_id)
            self._forget("")
            self._jobs[""] = job
            self._note_change(True)

    def end_all(self) -> None:
        for job_id in [job_id for job_id, job in self._jobs.items() if job.assignment]:
            self.end_job(job_id)

    def close(self) -> None:
        """Blocks until the sweeps in progress have ended."""
        self.suspend()
        for job in self._jobs.values():
            job.thread.put(None)
            job.thread.join()

    def _thread_for(self, job_id: str) -> _JobThread:
        """Taken out of the table."""
        if job := self._jobs.pop(job_id, None) or self._jobs.pop("", None):
            return job
        other_id, other = next(iter(self._jobs.items()))
        if participant := other.participant.for_another_job():
            return _JobThread(participant)
        return self._jobs.pop(other_id)

    def _forget_old_alphas(self) -> None:
        """Their jobs go on from the model's margins, if they have not ended unheard."""
        suspended = [job_id for job_id, job in self._jobs.items() if job_id and not job.assignment]
        size = 0
        for count, job_id in enumerate(reversed(suspended[:-1]), 1):
            size += self._jobs[job_id].participant.kept_bytes
            if size > self._suspended_bytes or count >= _MAX_SUSPENDED_JOBS:
                self._forget(job_id)

    def _forget(self, job_id: str) -> None:
        if job := self._jobs.pop(job_id, None):
            job.thread.put(None)

    def _carry_out(self, job: _JobThread, assignment: Assignment, order: Envelope) -> None:
        assignment.carry_out(order)
        if assignment is job.assignment:
            self._note_change(False)
