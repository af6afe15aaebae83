"""Reading the frames that one stream brings a worker."""

from __future__ import annotations

import logging
from typing import Any

from ...errors import text_to_send
from ...v1.tasks_pb2 import Task
from ...v1.worker_pb2 import Failure, JoinRequest, JoinResponse, StartJob
from ..wire import orders
from ..wire.arrays import Head, Reassembler, read_message
from ..wire.handshake import read_start
from .assignment import Send
from .dispatcher import Dispatcher

_log = logging.getLogger(__name__)


class Inbox:
    """A frame that it cannot handle fails its job, and never the worker."""

    def __init__(self, dispatcher: Dispatcher, send: Send) -> None:
        self._dispatcher, self._send = dispatcher, send
        self._reassembler: Reassembler[StartJob | Task | orders.Addressed] = Reassembler()
        self._stamp: tuple[str, int] | None = None
        """The job and the generation of the message that is arriving. None once that has failed."""

    def take(self, frame: JoinResponse) -> None:
        try:
            self._take(frame)
        except Exception as error:
            job_id, generation = self._stamp or ("", 0)
            self._reassembler, self._stamp = Reassembler(), None
            message = f"it could not read a message from the server: {text_to_send(error)}"
            _log.warning("job %s failed: %s", job_id or "of a task", message)
            failure = Failure(job_id=job_id, generation=generation, message=message)
            self._send([JoinRequest(failure=failure)])

    def _take(self, frame: JoinResponse) -> None:
        match frame.WhichOneof("frame"):
            case "node_order":
                self._stamp = frame.node_order.job_id, frame.node_order.generation
                self._feed(orders.read(frame.node_order))
            case "start_job":
                self._stamp = frame.start_job.job_id, frame.start_job.generation
                self._feed(read_start(frame.start_job))
            case "task":
                self._stamp = "", 0  # A task names its job only once it is whole.
                self._feed(read_message(frame.task, Task))
            case "continuation" if self._stamp:
                self._feed(frame.continuation)
            case "suspend_job":
                self._dispatcher.suspend(frame.suspend_job.job_id)
            case "end_job":
                self._dispatcher.end_job(frame.end_job.job_id)

    def _feed(self, piece: Head[Any] | bytes) -> None:
        whole = self._reassembler.feed(piece)
        if isinstance(whole, StartJob):
            self._dispatcher.start_job(whole, self._send)
        elif isinstance(whole, Task):
            self._dispatcher.take_task(whole, self._send)
        elif whole:
            self._dispatcher.take_order(*whole)
