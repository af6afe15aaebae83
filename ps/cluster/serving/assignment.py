"""A worker's part in one attempt at a job."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from ...base.threads import ThreadTeam, available_cpus
from ...data.concatenation import Parts
from ...engine.supervision.participant import Participant
from ...errors import InputError, text_to_send
from ...methods.messages import Envelope
from ...v1.worker_pb2 import Failure, JoinRequest, StartJob
from ..wire.handshake import model_in
from ..wire.orders import report_frames
from ..wire.records import start_from_proto

_log = logging.getLogger(__name__)

Send = Callable[[Iterable[JoinRequest]], None]
"""Sends these frames without a break. Thread-safe."""


class Assignment:
    """`prepare` and `carry_out` block, and share one thread. `drop` may come from another."""

    def __init__(self, start: StartJob, participant: Participant, send: Send) -> None:
        self._start, self._participant, self._send = start, participant, send
        self.job_id, self._team = start.job_id, ThreadTeam(1)
        self._is_dropped = False

    def prepare(self, max_threads: int | None, parts: Parts) -> None:
        if self._is_dropped:
            return
        with self._reporting_failure():
            start = start_from_proto(self._start, model_in(self._start))
            limits = filter(None, (start.config.threads, max_threads))
            self._team = ThreadTeam(min(limits, default=available_cpus()))
            is_warm = self._participant.begin(start, self._team, parts)
            if start.fold is None:
                how = "goes on warm" if is_warm else "started from zero"
                _log.info("job %s %s", start.job_id, how)

    def carry_out(self, order: Envelope) -> None:
        if self._is_dropped:
            return
        with self._reporting_failure():
            started = time.monotonic()
            if report := self._participant.handle(self.job_id, order):
                report = replace(report, seconds=time.monotonic() - started)
                self._send(report_frames(self.job_id, report))

    def drop(self) -> None:
        """Stop work, at the end of the sweep in progress."""
        self._is_dropped = True
        self._team.close()

    @contextmanager
    def _reporting_failure(self) -> Iterator[None]:
        """The job fails, and the worker stays for the next."""
        try:
            yield
        except Exception as error:
            if self._is_dropped:
                return
            start, bad_input = self._start, isinstance(error, InputError)
            _log.warning("job %s failed: %s", start.job_id, error, exc_info=not bad_input)
            failure = Failure(
                job_id=start.job_id,
                generation=start.generation,
                message=text_to_send(error),
                bad_input=bad_input,
            )
            self._send([JoinRequest(failure=failure)])
