"""Following a job's progress, across lost connections."""

from __future__ import annotations

import logging
import math
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import grpc

from ...base import interrupts
from ...errors import DeadlineError, ServerUnavailableError
from ...result import Progress
from ...v1.jobs_pb2 import JOB_STATE_FAILED, JOB_STATE_FINISHED, WatchJobRequest
from ..wire.channels import explain
from ..wire.records import from_proto
from .calls import Caller

_log = logging.getLogger(__name__)
_CROWDED_SECONDS, _LAST_LOOK_SECONDS = 0.5, 1.0
ENDED = (JOB_STATE_FINISHED, JOB_STATE_FAILED)


def warn_once(messages: Iterable[str], warned: set[str]) -> None:
    for message in messages:
        if message not in warned:
            warned.add(message)
            warnings.warn(message, stacklevel=4)


class Watch:
    """Iterating blocks. `stop` may come from another thread."""

    def __init__(
        self,
        caller: Caller,
        job_id: str,
        timeout: float | None,
        describe: Callable[[float], Any],
        told: set[str],
        on_note: Callable[[str], None],
    ) -> None:
        """`describe` calls GetJob, waiting up to that many seconds for the server.

        `told` holds the job's warnings and notes that the caller has had, from any watch.
        """
        self._caller, self._job_id, self._timeout = caller, job_id, timeout
        self._deadline = math.inf if timeout is None else time.monotonic() + timeout
        self._describe, self._told, self._on_note = describe, told, on_note
        self._stream: Any = None
        self._seen, self._is_stopped = -1.0, False

    def __iter__(self) -> Iterator[Progress]:
        while not self._is_stopped:
            request = WatchJobRequest(job_id=self._job_id)
            try:
                with interrupts.held():
                    self._stream = self._caller.start("WatchJob", request, self._seconds_left())
                yield from () if self._is_stopped else self._news()
                return
            except grpc.RpcError as error:
                with interrupts.held():
                    self._recover(error)
            finally:
                with interrupts.held():
                    self._cancel()
                    self._stream = None  # Its finaliser takes a lock too.

    def stop(self) -> None:
        self._is_stopped = True
        with interrupts.held():
            self._cancel()

    def _cancel(self) -> None:
        if (stream := self._stream) is not None:
            stream.cancel()

    def _news(self) -> Iterator[Progress]:
        # A new stream begins with the whole history, and all the notes.
        told_until, repeats = self._seen, set(self._told)
        while (response := interrupts.aside(partial(next, self._stream, None))) is not None:
            warn_once(response.warnings, self._told)
            for note in response.notes:
                if note not in repeats:
                    self._told.add(note)
                    self._on_note(note)
            repeats.clear()
            for progress in response.progress:
                if progress.seconds > told_until:
                    self._seen = progress.seconds
                    yield from_proto(progress, Progress)
            told_until = -1.0 if response.progress else told_until

    def _recover(self, error: grpc.RpcError) -> None:
        """Returns once another stream is worth a try."""
        if error.code() == grpc.StatusCode.RESOURCE_EXHAUSTED:
            time.sleep(_CROWDED_SECONDS)
            return
        if error.code() == grpc.StatusCode.NOT_FOUND:
            self._describe(math.inf)  # It says why.
        self._caller.raise_unless_away(error)
        if self._is_stopped:
            return
        left = self._seconds_left()
        if error.code() != grpc.StatusCode.DEADLINE_EXCEEDED:
            _log.info("lost the server (%s); waiting for it", explain(error))
        try:
            self._describe(left)
        except ServerUnavailableError:
            self._seconds_left()
            raise

    def _seconds_left(self) -> float:
        # gRPC rounds its deadlines, so its own may pass a moment before this one.
        if (left := self._deadline - time.monotonic()) >= 0.01:
            return left
        with suppress(ServerUnavailableError):
            if self._describe(_LAST_LOOK_SECONDS).job.state in ENDED:
                self._deadline = math.inf
                return math.inf
        raise DeadlineError(f"job {self._job_id} did not end in {self._timeout:g} s") from None
