"""A worker's jobs, each on a thread of its own. It outlives any one stream or job."""

from __future__ import annotations

import logging
import threading
from collections.abc import Callable, Collection
from functools import partial
from queue import SimpleQueue
from typing import Protocol

from ...base import interrupts
from ...base.platform import return_free_memory
from ...data.concatenation import Parts
from ...engine.supervision.participant import Participant
from ...methods.messages import Envelope
from ...v1.tasks_pb2 import Task
from ...v1.worker_pb2 import StartJob
from .assignment import Assignment, Send

_log = logging.getLogger(__name__)
_MAX_IDLE_JOBS = 64


class Tasks(Protocol):
    """What carries out a worker's tasks, if it offers any."""

    @property
    def cached(self) -> Collection[str]: ...
    def parts_of(self, job_id: str) -> Parts: ...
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
        self.parts, self.has_ended = set[str](), False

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
        idle_bytes: int = 0,
    ) -> None:
        """`note_change` hears that alpha may have changed, and whether its job has ended.

        The alphas of jobs that are suspended or have ended may take `idle_bytes`.
        """
        self._max_threads, self._note_change, self._tasks = max_threads, note_change, tasks
        self._idle_bytes = idle_bytes
        self._jobs = {"": _JobThread(participant)}
        """The last to start or end comes last. Those that have ended serve a warm start."""
        self._jobs[""].has_ended = True

    @property
    def cached(self) -> Collection[str]:
        return self._tasks.cached if self._tasks else ()

    def start_job(self, start: StartJob, send: Send) -> None:
        job = self._jobs[start.job_id] = self._thread_for(start)
        job.parts, job.has_ended = set(start.parts), False
        job.drop_orders()
        job.assignment = Assignment(start, job.participant, send)
        # The parts are taken now, because a later task may give one up.
        parts = self._tasks.parts_of(start.job_id) if self._tasks else {}
        job.thread.put(partial(job.assignment.prepare, self._max_threads, parts))
        self._forget_old_alphas(but=start.job_id)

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
        if (job := self._jobs.get(job_id)) and not job.has_ended:
            _log.info("job %s ended", job_id)
            self._jobs[job_id], job.has_ended = self._jobs.pop(job_id), True
            self._forget_old_alphas(but=job_id)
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

    def _thread_for(self, start: StartJob) -> _JobThread:
        """Taken out of the table: its own, or that of the last job to end on any of its parts."""
        if job := self._jobs.pop(start.job_id, None):
            return job
        for other_id, other in reversed(self._jobs.items()):
            if other.has_ended and (not other.parts or other.parts.intersection(start.parts)):
                return self._jobs.pop(other_id)
        other_id, other = next(iter(self._jobs.items()))
        if participant := other.participant.for_another_job():
            return _JobThread(participant)
        return self._jobs.pop(other_id)

    def _forget_old_alphas(self, but: str) -> None:
        """Suspended jobs come first, and the latest of them keeps its alphas at any size."""
        size, newest_first = 0, reversed(self._jobs.items())
        idle = [(own, job) for own, job in newest_first if own != but and not job.assignment]
        for place, (job_id, job) in enumerate(sorted(idle, key=lambda pair: pair[1].has_ended)):
            size += job.participant.kept_bytes if place or job.has_ended else 0
            if size > self._idle_bytes or place >= _MAX_IDLE_JOBS:
                self._jobs.pop(job_id).thread.put(None)

    def _carry_out(self, job: _JobThread, assignment: Assignment, order: Envelope) -> None:
        assignment.carry_out(order)
        if assignment is job.assignment:
            self._note_change(False)
