"""Jobs and workers as clients see them."""

from __future__ import annotations

from collections.abc import Iterable

from ps.engine.connections import HeldPart, parts_of
from ps.engine.stragglers import WorkerStats
from ps.v1 import common_pb2
from ps.v1 import jobs_pb2 as pb
from ps.wire.records import to_proto

from ..jobs.job import ServerJob
from ..workers.membership import Member, Membership

_MAX_NAME = 300


def state_of(job: ServerJob) -> pb.JobState.ValueType:
    if job.has_ended:
        return pb.JOB_STATE_FAILED if job.record.error else pb.JOB_STATE_FINISHED
    return pb.JOB_STATE_RUNNING if job.has_begun else pb.JOB_STATE_QUEUED


def describe_job(job: ServerJob) -> pb.Job:
    result, progress = job.record.result if job.has_ended else None, job.progress()
    is_pooled = bool(job.details.data.paths)
    described = pb.Job(
        id=job.id,
        name=job.record.name,
        state=state_of(job),
        config=to_proto(job.config, common_pb2.JobConfig),
        progress=to_proto(progress, pb.Progress) if progress else None,
        outcome=to_proto(result, pb.Outcome) if result else None,
        error=job.record.error,
        bad_input=job.record.is_bad_input,
        warnings=job.warnings,
        missing_ranks=sorted(job.supervisor.missing) if job.supervisor and not is_pooled else (),
        place=job.place,
        waiting_for=job.waiting_for,
        unfetched=job.awaits_fetching,
        parts=[
            pb.PartPlace(
                number=p.number, name=p.name[-_MAX_NAME:], bytes=p.size, worker=w, state=state
            )
            for p, w, state in job.places()
        ],
    )
    described.MergeFrom(job.details)
    return described


def _describe_worker(member: Member, stats: WorkerStats, parts: list[HeldPart]) -> pb.Worker:
    return pb.Worker(
        rank=member.rank,
        address=member.address,
        n_samples=sum(part.summary.n_samples for part in parts),
        n_nonzeros=sum(part.summary.n_nonzeros for part in parts),
        fingerprint=member.own.fingerprint if member.connection.own else "",
        memory_budget=member.memory_budget,
        **vars(stats),
    )


def describe_workers(membership: Membership) -> list[pb.Worker]:
    worker_stats = membership.listener.worker_stats() if membership.listener else {}
    held = membership.listener.connections() if membership.listener else {}
    return [
        _describe_worker(
            member,
            worker_stats.get(rank, WorkerStats()),
            parts_of([held.get(rank) or member.connection]),
        )
        for rank, member in sorted(membership.members.items())
    ]


def describe_cluster(jobs: Iterable[ServerJob], membership: Membership) -> pb.GetStatusResponse:
    return pb.GetStatusResponse(
        expected_workers=membership.size if membership.is_pool else len(membership.ranks),
        is_pool=membership.is_pool,
        workers=describe_workers(membership),
        jobs=map(describe_job, jobs),
        missing_ranks=membership.missing,
        retired_ranks=sorted(membership.retired),
    )
