"""A worker's part in one job."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from ps.config import JobConfig
from ps.data.dataset import Dataset
from ps.data.summary import DataSummary
from ps.engine.host import Host
from ps.errors import InputError
from ps.messages import Envelope
from ps.problem import Problem
from ps.solvers.custom import LocalSolver
from ps.solvers.shard import Workplace
from ps.threads import ThreadTeam, available_cpus
from ps.v1.worker_pb2 import Failure, JoinRequest, StartJob
from ps.wire.packets import encode
from ps.wire.records import from_proto

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Resident:
    """What a worker keeps from job to job."""

    shard: Dataset
    max_threads: int | None
    local_solver: LocalSolver | None


class Assignment:
    """`prepare` and `carry_out` block, and share one thread. `drop` may come from another."""

    def __init__(self, start: StartJob, send: Callable[[JoinRequest], None]) -> None:
        self._start, self._send = start, send
        self._team = ThreadTeam(1)
        self._host: Host | None = None
        self._is_dropped = False

    def prepare(self, resident: Resident) -> None:
        start = self._start
        _log.info("job %s started", start.job_id)
        with self._reporting_failure():
            config = from_proto(start.config, JobConfig)
            limits = filter(None, (config.threads, resident.max_threads))
            self._team = ThreadTeam(min(limits, default=available_cpus()))
            problem = Problem(config, from_proto(start.data, DataSummary))
            nodes = range(start.first_node, start.first_node + start.node_count)
            self._host = Host(
                Workplace(problem, self._team, resident.local_solver), resident.shard, nodes
            )

    def carry_out(self, job_id: str, order: Envelope, arrived: float) -> None:
        if self._host is None or self._is_dropped or job_id != self._start.job_id:
            return
        with self._reporting_failure():
            if report := self._host.handle(order):
                report = replace(report, seconds=time.monotonic() - arrived)
                packet, continuations = encode(job_id, report)
                self._send(JoinRequest(report=packet))
                for piece in continuations:
                    self._send(JoinRequest(continuation=piece))

    def drop(self) -> None:
        """Stop work on the job, at the end of the sweep in progress."""
        self._is_dropped = True
        self._team.close()
        _log.info("job %s ended", self._start.job_id)

    @contextmanager
    def _reporting_failure(self) -> Iterator[None]:
        """The job fails, and the worker stays for the next."""
        try:
            yield
        except Exception as error:
            if self._is_dropped:
                return
            bad_input = isinstance(error, InputError)
            _log.warning("job %s failed: %s", self._start.job_id, error, exc_info=not bad_input)
            message = str(error) if bad_input else repr(error)
            failure = Failure(
                job_id=self._start.job_id, message=message[:1000], bad_input=bad_input
            )
            self._send(JoinRequest(failure=failure))
