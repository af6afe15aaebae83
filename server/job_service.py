"""The RPCs that clients call."""

from __future__ import annotations

import time
from collections.abc import AsyncIterator
from typing import Any

import grpc

from ps.config import JobConfig
from ps.errors import InputError
from ps.v1 import common_pb2
from ps.v1 import jobs_pb2 as pb
from ps.v1.jobs_pb2_grpc import JobServiceServicer
from ps.wire.records import from_proto, model_to_frames, to_proto

from .jobs import Job, JobQueue
from .roster import Roster

Context = grpc.aio.ServicerContext[Any, Any]


class JobService(JobServiceServicer):
    def __init__(self, queue: JobQueue, roster: Roster) -> None:
        self._queue, self._roster = queue, roster

    async def SubmitJob(
        self, request: pb.SubmitJobRequest, context: Context
    ) -> pb.SubmitJobResponse:
        try:
            job = self._queue.submit(from_proto(request.config, JobConfig))
        except InputError as error:
            await context.abort(grpc.StatusCode.INVALID_ARGUMENT, str(error)[:1000])
        return pb.SubmitJobResponse(job=_describe(job))

    async def GetJob(self, request: pb.GetJobRequest, context: Context) -> pb.GetJobResponse:
        job = await self._find(request.job_id, context)
        history = [to_proto(entry, pb.Progress) for entry in job.history]
        return pb.GetJobResponse(job=_describe(job), history=history)

    async def WatchJob(
        self, request: pb.WatchJobRequest, context: Context
    ) -> AsyncIterator[pb.WatchJobResponse]:
        job, warned = await self._find(request.job_id, context), 0
        async for news in job.watch():
            job.watched_at = time.monotonic()
            warnings, warned = job.warnings[warned:], len(job.warnings)
            if news or warnings:
                progress = [to_proto(entry, pb.Progress) for entry in news]
                yield pb.WatchJobResponse(progress=progress, warnings=warnings)

    async def CancelJob(
        self, request: pb.CancelJobRequest, context: Context
    ) -> pb.CancelJobResponse:
        job = await self._find(request.job_id, context)
        job.cancel()
        await job.ended.wait()
        return pb.CancelJobResponse(job=_describe(job))

    async def PullModel(
        self, request: pb.PullModelRequest, context: Context
    ) -> AsyncIterator[pb.PullModelResponse]:
        job = await self._find(request.job_id, context)
        if (model := job.model()) is None:
            cause = f": {job.error}" if job.error else " yet"
            await context.abort(
                grpc.StatusCode.FAILED_PRECONDITION, f"job {job.id} has no model{cause}"
            )
        for frame in model_to_frames(model):
            yield frame

    async def GetStatus(
        self, request: pb.GetStatusRequest, context: Context
    ) -> pb.GetStatusResponse:
        workers = [
            pb.Worker(
                rank=member.rank,
                address=member.address,
                n_samples=member.shard.n_samples,
                n_nonzeros=member.shard.n_nonzeros,
            )
            for member in self._roster.members
        ]
        jobs = [_describe(job) for job in self._queue.jobs]
        return pb.GetStatusResponse(expected_workers=self._roster.size, workers=workers, jobs=jobs)

    async def _find(self, job_id: str, context: Context) -> Job:
        if (job := self._queue.find(job_id)) is None:
            cause = f"there is no job {job_id[:40]!r}" if job_id else "no job has been submitted"
            await context.abort(grpc.StatusCode.NOT_FOUND, cause)
        return job


def _describe(job: Job) -> pb.Job:
    state = pb.JOB_STATE_RUNNING if job.run else pb.JOB_STATE_QUEUED
    if job.ended.is_set():
        state = pb.JOB_STATE_FINISHED if job.result else pb.JOB_STATE_FAILED
    progress = job.progress()
    return pb.Job(
        id=job.id,
        state=state,
        config=to_proto(job.config, common_pb2.JobConfig),
        progress=to_proto(progress, pb.Progress) if progress else None,
        outcome=to_proto(job.result, pb.Outcome) if job.result else None,
        error=str(job.error or ""),
        bad_input=isinstance(job.error, InputError),
        warnings=job.warnings,
    )
