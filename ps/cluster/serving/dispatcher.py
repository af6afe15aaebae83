"""Acting on the server's frames. It outlives any one stream or job."""

from __future__ import annotations

import logging
import threading
from collections.abc import Callable, Mapping
from functools import partial
from queue import SimpleQueue
from typing import Protocol

from ...base import interrupts
from ...data.record import DataRecord
from ...engine.supervision.participant import Participant
from ...methods.messages import Envelope
from ...v1.tasks_pb2 import Task
from ...v1.worker_pb2 import StartJob
from .assignment import Assignment, Send

_log = logging.getLogger(__name__)


class Tasks(Protocol):
    """What carries out a worker's tasks, if it offers any."""

    @property
    def parts(self) -> Mapping[str, DataRecord]: ...
    def take(self, task: Task, send: Send) -> None: ...
    def drop(self) -> None: ...


class Dispatcher:
    """No method blocks: kernels run on another thread, so a signal or a cancel is heard at once."""

    def __init__(
        self,
        participant: Participant,
        max_threads: int | None,
        note_change: Callable[[bool], None] = lambda _: None,
        tasks: Tasks | None = None,
    ) -> None:
        """`note_change` hears that alpha may have changed, and whether its job has ended."""
        self._participant, self._max_threads = participant, max_threads
        self._note_change, self._tasks = note_change, tasks
        self._assignment: Assignment | None = None
        # An executor would make a future and take several locks for each order.
        self._work: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        self._thread = threading.Thread(target=self._compute, name="cocoa-solve", daemon=True)
        with interrupts.held():
            self._thread.start()

    @property
    def parts(self) -> Mapping[str, DataRecord]:
        return self._tasks.parts if self._tasks else {}

    def start_job(self, start: StartJob, send: Send) -> None:
        self._drop_orders()
        self._assignment = Assignment(start, self._participant, send)
        # The parts are taken now, because a later task may drop one from the cache.
        self._work.put(partial(self._assignment.prepare, self._max_threads, self.parts))

    def take_order(self, job_id: str, order: Envelope) -> None:
        if self._assignment is not None:
            self._work.put(partial(self._carry_out, self._assignment, job_id, order))

    def take_task(self, task: Task, send: Send) -> None:
        if self._tasks is not None:
            self._tasks.take(task, send)

    def end_job(self) -> None:
        if had_started := self._assignment:
            _log.info("job %s ended", had_started.job_id)
        self.pause()
        self._work.put(self._participant.end_job)
        if had_started:
            self._note_change(True)

    def pause(self) -> None:
        """Drop the present orders and tasks, and keep alpha."""
        self._drop_orders()
        if self._tasks is not None:
            self._tasks.drop()

    def close(self) -> None:
        """Blocks until the sweep in progress has ended."""
        self.pause()
        self._work.put(None)
        self._thread.join()

    def _compute(self) -> None:
        while work := self._work.get():
            try:
                work()
            except Exception:  # Such as a lack of memory. The next job may still succeed.
                _log.debug("a failure between jobs", exc_info=True)
            del work  # It holds the job's parts, which must not outlive it.

    def _drop_orders(self) -> None:
        if self._assignment is not None:
            self._assignment.drop()
            self._assignment = None
            self._work.put(self._participant.rest)

    def _carry_out(self, assignment: Assignment, job_id: str, order: Envelope) -> None:
        assignment.carry_out(job_id, order)
        if assignment is self._assignment:
            self._note_change(False)
