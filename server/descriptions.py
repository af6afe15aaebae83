"""Jobs and workers as clients see them."""

from __future__ import annotations

from ps.v1 import common_pb2
from ps.v1 import jobs_pb2 as pb
from ps.wire.records import to_proto

from .jobs import Job
from .queue import JobQueue
from .roster import Member, Roster


def describe_job(job: Job) -> pb.Job:
    result, progress = job.record.result if job.has_ended else None, job.progress()
    state = pb.JOB_STATE_RUNNING if job.has_begun else pb.JOB_STATE_QUEUED
    if job.has_ended:
        state = pb.JOB_STATE_FINISHED if result else pb.JOB_STATE_FAILED
    return pb.Job(
        id=job.id,
        state=state,
        config=to_proto(job.config, common_pb2.JobConfig),
        progress=to_proto(progress, pb.Progress) if progress else None,
        outcome=to_proto(result, pb.Outcome) if result else None,
        error=job.record.error,
        bad_input=job.record.is_bad_input,
        warnings=job.warnings,
        missing_ranks=sorted(job.supervisor.missing) if job.supervisor else (),
    )


def _describe_worker(member: Member) -> pb.Worker:
    return pb.Worker(
        rank=member.rank,
        address=member.address,
        n_samples=member.seat.shard.n_samples,
        n_nonzeros=member.seat.shard.n_nonzeros,
        fingerprint=member.seat.fingerprint,
    )


def describe_cluster(queue: JobQueue, roster: Roster) -> pb.GetStatusResponse:
    return pb.GetStatusResponse(
        expected_workers=len(roster.ranks),
        workers=[_describe_worker(roster.members[rank]) for rank in sorted(roster.members)],
        jobs=map(describe_job, queue.jobs),
        missing_ranks=roster.missing,
        retired_ranks=sorted(roster.retired),
    )
