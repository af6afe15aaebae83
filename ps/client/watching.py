"""Following a job's progress, across lost connections."""

from __future__ import annotations

import logging
import math
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import grpc

from ..errors import DeadlineError, ServerUnavailableError
from ..result import Progress
from ..v1.jobs_pb2 import WatchJobRequest
from ..wire.channels import explain
from ..wire.records import from_proto
from .calls import Caller

_log = logging.getLogger(__name__)


class Watch:
    """Iterating blocks. `stop` may come from another thread."""

    def __init__(
        self,
        caller: Caller,
        job_id: str,
        timeout: float | None,
        wait_for_server: Callable[[float], object],
        warned: set[str],
    ) -> None:
        self._caller, self._job_id, self._timeout = caller, job_id, timeout
        self._deadline = math.inf if timeout is None else time.monotonic() + timeout
        self._wait_for_server, self._warned = wait_for_server, warned
        self._stream: Any = None
        self._seen, self._is_stopped = -1.0, False

    def __iter__(self) -> Iterator[Progress]:
        while not self._is_stopped:
            request = WatchJobRequest(job_id=self._job_id)
            self._stream = self._caller.start("WatchJob", request, self._seconds_left())
            try:
                yield from () if self._is_stopped else self._news()
                return
            except grpc.RpcError as error:
                self._caller.raise_unless_away(error)
                if not self._is_stopped:
                    self._reconnect(explain(error))
            finally:
                self._stream.cancel()

    def stop(self) -> None:
        self._is_stopped = True
        if self._stream is not None:
            self._stream.cancel()

    def _news(self) -> Iterator[Progress]:
        told_until = self._seen  # A new stream begins with the whole history.
        for response in self._stream:
            for message in response.warnings:
                if message not in self._warned:
                    self._warned.add(message)
                    warnings.warn(message, stacklevel=3)
            for progress in response.progress:
                if progress.seconds > told_until:
                    self._seen = progress.seconds
                    yield from_proto(progress, Progress)
            told_until = -1.0 if response.progress else told_until

    def _reconnect(self, cause: str) -> None:
        left = self._seconds_left()
        _log.info("lost the server (%s); waiting for it", cause)
        try:
            self._wait_for_server(left)
        except ServerUnavailableError:
            self._seconds_left()
            raise

    def _seconds_left(self) -> float:
        # gRPC rounds its deadlines, so its own may pass a moment before this one.
        if (left := self._deadline - time.monotonic()) < 0.01:
            raise DeadlineError(f"job {self._job_id} did not end in {self._timeout:g} s") from None
        return left
