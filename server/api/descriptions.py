"""Jobs and workers as clients see them."""

from __future__ import annotations

import time
from collections.abc import Iterable
from typing import Any

from ps.cluster.wire.records import to_proto
from ps.engine.supervision.connections import HeldPart, parts_of
from ps.engine.supervision.stragglers import WorkerStats
from ps.errors import InputError, error_for
from ps.result import Progress
from ps.v1 import common_pb2
from ps.v1 import jobs_pb2 as pb

from ..jobs.job import ServerJob
from ..workers.membership import Member, Membership
from ..workers.roster import Attendance, Roster

_MAX_NAME = 300
# A wait that is over sooner is not worth a line.
_WAIT_SECONDS = 1.0


def state_of(job: ServerJob) -> pb.JobState.ValueType:
    if job.has_ended:
        return pb.JOB_STATE_FAILED if job.state.error else pb.JOB_STATE_FINISHED
    return pb.JOB_STATE_RUNNING if job.has_begun else pb.JOB_STATE_QUEUED


def describe_job(job: ServerJob) -> pb.Job:
    result, progress = job.state.result if job.has_ended else None, job.progress()
    described = pb.Job(
        id=job.id,
        name=job.record.name,
        state=state_of(job),
        config=to_proto(job.config, common_pb2.JobConfig),
        progress=to_proto(progress, pb.Progress) if progress else None,
        outcome=to_proto(result, pb.Outcome) if result else None,
        error=job.state.error,
        bad_input=isinstance(error_for(job.state.reason, ""), InputError),
        warnings=job.warnings,
        missing_ranks=job.missing_ranks,
        place=job.place,
        waiting_for=job.waiting_for,
        is_paused=job.turn is not None and job.turn.is_paused,
        unfetched=job.awaits_fetching,
        parts=[
            pb.PartPlace(
                number=p.number, name=p.name[-_MAX_NAME:], bytes=p.size, worker=w, state=state
            )
            for p, w, state in job.places()
        ],
    )
    described.MergeFrom(job.details)
    described.cancelled, described.test_error = job.state.is_cancelled, job.state.test_error
    described.reason = job.state.reason
    return described


class Watcher:
    """What one client has yet to hear of a job, beside its progress."""

    def __init__(self, job: ServerJob) -> None:
        self._job, self._warned, self._noted = job, set[str](), 0
        self._wait, self._wait_told_at = "", time.monotonic() - _WAIT_SECONDS / 2

    def response(self, news: list[Progress]) -> pb.WatchJobResponse:
        job, now = self._job, time.monotonic()
        warnings = [warning for warning in job.warnings if warning not in self._warned]
        notes, self._noted = job.notes[self._noted :], len(job.notes)
        self._warned.update(warnings)
        wait = job.waiting_for and f"job {job.id} waits for {job.waiting_for}"
        wait += f", at place {job.place} in the queue" * (job.place > 0)
        if wait != self._wait and now >= self._wait_told_at + _WAIT_SECONDS:
            self._wait, self._wait_told_at = wait, now
            notes += filter(None, [wait])
        progress = [to_proto(entry, pb.Progress) for entry in news]
        return pb.WatchJobResponse(progress=progress, warnings=warnings, notes=notes)


def _attendance(worker: Attendance, roster: Roster) -> dict[str, Any]:
    """The fields that a lost worker has too."""
    return {
        "rank": worker.rank,
        "address": worker.address,
        "host": worker.host,
        "returns": worker.returns,
        "seconds_since_returned": roster.age(worker.returned_at),
        "seconds_since_slow": roster.age(worker.slow_at),
        "seconds_since_lost": roster.age(worker.lost_at),
    }


def _describe_worker(
    member: Member, roster: Roster, stats: WorkerStats, parts: list[HeldPart]
) -> pb.Worker:
    return pb.Worker(
        **_attendance(roster.present[member.rank], roster),
        n_samples=sum(part.summary.n_samples for part in parts),
        n_nonzeros=sum(part.summary.n_nonzeros for part in parts),
        fingerprint=member.own.fingerprint if member.connection.own else "",
        memory_budget=member.memory_budget,
        set_aside=member.set_aside,
        **vars(stats),
    )


def describe_workers(membership: Membership) -> list[pb.Worker]:
    """Of several running jobs, a worker's figures are from the oldest that it trains."""
    jobs = list(reversed(membership.listeners.values()))
    worker_stats = {rank: stats for job in jobs for rank, stats in job.worker_stats().items()}
    held = {rank: own for job in jobs for rank, own in job.connections().items()}
    return [
        _describe_worker(
            member,
            membership.roster,
            worker_stats.get(rank, WorkerStats()),
            parts_of([held.get(rank) or member.connection]),
        )
        for rank, member in sorted(membership.members.items())
    ]


def describe_cluster(jobs: Iterable[ServerJob], membership: Membership) -> pb.GetStatusResponse:
    roster = membership.roster
    lost = (worker for worker in roster.lost if worker.rank not in membership.retired)
    return pb.GetStatusResponse(
        expected_workers=membership.size if membership.is_pool else len(membership.ranks),
        is_pool=membership.is_pool,
        workers=describe_workers(membership),
        lost_workers=(pb.Worker(**_attendance(worker, roster)) for worker in lost),
        jobs=map(describe_job, jobs),
        missing_ranks=membership.missing,
        retired_ranks=sorted(membership.retired),
    )
