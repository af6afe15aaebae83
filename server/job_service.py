"""The RPCs that clients call."""

from __future__ import annotations

import asyncio
import time
from collections.abc import AsyncIterator

from ps.config import JobConfig
from ps.errors import InputError, LimitError, ServerUnavailableError
from ps.limits import MAX_WATCHERS
from ps.v1 import jobs_pb2 as pb
from ps.v1.jobs_pb2_grpc import JobServiceServicer
from ps.wire.records import from_proto, model_to_frames, to_proto

from .descriptions import describe_cluster, describe_job
from .jobs import Job
from .queue import JobQueue
from .refusal import Code, Context, RefusalError, refusing
from .roster import Roster

_MAX_REQUEST_ID = 64


def check_nodes(config: JobConfig, roster: Roster) -> None:
    if config.nodes is not None and config.nodes < len(roster.ranks):
        raise InputError(f"--nodes {config.nodes} is fewer than the {len(roster.ranks)} workers")


class JobService(JobServiceServicer):
    def __init__(self, queue: JobQueue, roster: Roster) -> None:
        self._queue, self._roster, self._watchers = queue, roster, 0

    async def SubmitJob(
        self, request: pb.SubmitJobRequest, context: Context
    ) -> pb.SubmitJobResponse:
        async with refusing(context):
            if len(request.request_id) > _MAX_REQUEST_ID:
                raise InputError(f"a request_id has at most {_MAX_REQUEST_ID} characters")
            check_nodes(config := from_proto(request.config, JobConfig), self._roster)
            # A client that hangs up must not leave a job that is stored but not queued.
            job = await asyncio.shield(self._queue.submit(config, request.request_id))
        return pb.SubmitJobResponse(job=describe_job(job))

    async def GetJob(self, request: pb.GetJobRequest, context: Context) -> pb.GetJobResponse:
        async with refusing(context):
            job = self._find(request.job_id)
        history = [to_proto(entry, pb.Progress) for entry in job.history]
        return pb.GetJobResponse(job=describe_job(job), history=history)

    async def WatchJob(  # type: ignore[override]
        self, request: pb.WatchJobRequest, context: Context
    ) -> None:
        async with refusing(context):
            job, warned = self._find(request.job_id), 0
            if self._watchers >= MAX_WATCHERS:
                raise LimitError(f"{MAX_WATCHERS} clients are watching, which is the limit")
            self._watchers += 1
            try:
                async for news in job.watch():
                    job.watched_at = time.monotonic()
                    warnings, warned = job.warnings[warned:], len(job.warnings)
                    if news or warnings:
                        progress = [to_proto(entry, pb.Progress) for entry in news]
                        await context.write(
                            pb.WatchJobResponse(progress=progress, warnings=warnings)
                        )
            finally:
                self._watchers -= 1
            _check_ended(job)

    async def CancelJob(
        self, request: pb.CancelJobRequest, context: Context
    ) -> pb.CancelJobResponse:
        async with refusing(context):
            await self._queue.cancel(job := self._find(request.job_id))
            _check_ended(job)
        return pb.CancelJobResponse(job=describe_job(job))

    async def PullModel(
        self, request: pb.PullModelRequest, context: Context
    ) -> AsyncIterator[pb.PullModelResponse]:
        async with refusing(context):
            job = self._find(request.job_id)
            if (best := job.best()) is None:
                cause = f": {job.error}" if job.error else " yet"
                raise RefusalError(Code.FAILED_PRECONDITION, f"job {job.id} has no model{cause}")
        for frame in model_to_frames(best.model):
            yield frame

    async def GetStatus(
        self, request: pb.GetStatusRequest, context: Context
    ) -> pb.GetStatusResponse:
        return describe_cluster(self._queue, self._roster)

    async def RetireRank(
        self, request: pb.RetireRankRequest, context: Context
    ) -> pb.RetireRankResponse:
        async with refusing(context):
            change = self._roster.reinstate if request.undo else self._roster.retire
            await asyncio.shield(change(request.rank))
        return pb.RetireRankResponse()

    def _find(self, job_id: str) -> Job:
        if (job := self._queue.find(job_id)) is None:
            cause = f"there is no job {job_id[:40]!r}" if job_id else "no job has been submitted"
            raise RefusalError(Code.NOT_FOUND, cause)
        return job


def _check_ended(job: Job) -> None:
    if not job.has_ended:
        raise ServerUnavailableError(f"the server is stopping, and will resume job {job.id}")
