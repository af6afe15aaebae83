"""Running one job: carrying orders and reports between its coordinator and the workers."""

from __future__ import annotations

import asyncio
import logging
import time
from itertools import chain

from ps.data.summary import combine
from ps.engine.coordinator import CANCEL_GRACE_SECONDS, Coordinator
from ps.errors import CocoaError, InputError, ServerError
from ps.messages import Envelope
from ps.problem import Problem
from ps.v1 import common_pb2
from ps.v1.worker_pb2 import EndJob, Failure, JoinResponse, StartJob
from ps.wire.packets import encode
from ps.wire.records import to_proto

from .jobs import Job, JobQueue
from .roster import Member, Roster

_log = logging.getLogger(__name__)


async def run_jobs(queue: JobQueue, roster: Roster) -> None:
    """Run each job in turn, for ever."""
    while True:
        job = await queue.next()
        await roster.wait_until_complete()
        if job.ended.is_set():
            continue
        try:
            roster.listener = Execution(job, roster.members)
        except InputError as error:
            job.end(error)
        await job.ended.wait()
        roster.listener = None


class Execution:
    def __init__(self, job: Job, members: list[Member]) -> None:
        self._job, self._members = job, members
        problem = Problem(job.config, combine([member.shard for member in members]))
        node_count = job.config.nodes or len(members)
        self._coordinator = Coordinator(problem, node_count, time.monotonic())
        self._run = job.run = self._coordinator.run
        job.cancel = self._cancel
        self._bytes_before = self._bytes_moved()

        self._host_of: list[Member] = []
        for member in members:
            first, stop = len(self._host_of), node_count * (member.rank + 1) // len(members)
            self._host_of += [member] * (stop - first)
            start = StartJob(
                job_id=job.id,
                config=to_proto(job.config, common_pb2.JobConfig),
                data=to_proto(problem.data, common_pb2.DataSummary),
                first_node=first,
                node_count=stop - first,
            )
            member.send([JoinResponse(start_job=start)])
        self._dispatch(self._coordinator.start())
        _log.info("job %s started on %s rows", job.id, f"{problem.data.n_samples:,}")
        for warning in self._run.warnings:
            _log.warning("warning: %s", warning)

    def on_report(self, member: Member, job_id: str, report: Envelope) -> None:
        if job_id != self._job.id or self._job.ended.is_set():
            return
        try:
            if self._host_of[report.node] is not member:
                raise ServerError(f"it does not host node {report.node}")
            self._run.bytes_sent = self._bytes_moved() - self._bytes_before
            self._dispatch(self._coordinator.receive(report, time.monotonic()))
        except Exception as error:  # One bad report ends its job, and never the server.
            _log.debug("the report that could not be used", exc_info=True)
            self._lose(member, f"sent a report that could not be used: {error!r}")
        else:
            if self._coordinator.finished:
                self._end()

    def on_failure(self, member: Member, failure: Failure) -> None:
        if failure.job_id != self._job.id:
            return
        if failure.bad_input:
            self._end(InputError(f"worker {member.rank}: {failure.message}"))
        else:
            self._lose(member, f"failed: {failure.message}")

    def on_leave(self, member: Member) -> None:
        self._lose(member, "was lost")

    def _lose(self, member: Member, what_happened: str) -> None:
        cause = f"worker {member.rank} {what_happened}"
        self._run.stop("worker-lost", cause)
        self._end(None if self._run.history else ServerError(cause))

    def _cancel(self) -> None:
        self._coordinator.cancel()
        asyncio.get_running_loop().call_later(CANCEL_GRACE_SECONDS, self._end)

    def _end(self, error: CocoaError | None = None) -> None:
        if self._job.ended.is_set():
            return
        self._coordinator.abandon()
        for member in self._members:
            member.send([JoinResponse(end_job=EndJob(job_id=self._job.id))])
        if error is None and not self._run.history:
            error = ServerError("the job stopped before it had a model")
        self._job.end(error or self._run.result())

    def _dispatch(self, orders: list[Envelope]) -> None:
        for order in orders:
            packet, continuations = encode(self._job.id, order)
            rest = (JoinResponse(continuation=piece) for piece in continuations)
            self._host_of[order.node].send(chain([JoinResponse(order=packet)], rest))

    def _bytes_moved(self) -> int:
        return sum(member.bytes_moved for member in self._members)
