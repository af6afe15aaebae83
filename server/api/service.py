"""The RPCs that clients call."""

from __future__ import annotations

import asyncio
import math
import re
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ps.base.limits import MAX_WATCHERS
from ps.cluster.wire.arrays import Reassembler, read_message
from ps.cluster.wire.model_inputs import INPUTS_KEY, inputs_digest
from ps.cluster.wire.models import model_from_proto, model_to_frames
from ps.cluster.wire.records import submitted_from_proto, to_proto
from ps.cluster.wire.views import only_unfinished
from ps.engine.supervision.connections import covered_by
from ps.errors import CocoaError, InputError, LimitError, ProtocolError, ServerUnavailableError
from ps.model import Model, ModelRecord, model_record
from ps.model.links import check_has_probabilities
from ps.model.prior import check_prior
from ps.objective.config import JobConfig
from ps.result import Result
from ps.v1 import jobs_pb2 as pb
from ps.v1.common_pb2 import ELEMENT_TYPE_UINT8
from ps.v1.jobs_pb2_grpc import JobServiceServicer

from ..jobs import details
from ..jobs.job import ServerJob
from ..jobs.own_shards import warn_of_other_shards
from ..jobs.queue import JobQueue
from ..refusal import Code, Context, RefusalError, refusing
from ..workers.membership import Membership
from .descriptions import Watcher, describe_cluster, describe_job
from .prediction import bytes_to_predict, predict

_MAX_CHARACTERS = {"request_id": 64, "name": 200}
_PAGE_SIZE = 100
# A model that arrives is held as bytes, as a message and as arrays, for a moment.
_COPIES_OF_AN_UPLOAD = 3
_PREDICTIONS_AT_ONCE = 4
_Upload = pb.SubmitScoringRequest | pb.SubmitWithPriorRequest


def check_nodes(config: JobConfig, membership: Membership) -> None:
    """A pool just uses fewer of its workers."""
    if not membership.is_pool and (config.nodes or math.inf) < len(membership.ranks):
        raise InputError(
            f"--nodes {config.nodes} is fewer than the {len(membership.ranks)} workers"
        )


class JobService(JobServiceServicer):
    def __init__(self, queue: JobQueue, membership: Membership) -> None:
        self._queue, self._membership, self._watchers = queue, membership, 0
        self._predicting = asyncio.Semaphore(_PREDICTIONS_AT_ONCE)

    async def SubmitJob(
        self, request: pb.SubmitJobRequest, context: Context
    ) -> pb.SubmitJobResponse:
        async with refusing(context):
            job = await self._submit_training(request, None)
        return pb.SubmitJobResponse(job=describe_job(job))

    async def SubmitWithPrior(
        self, frames: AsyncIterator[pb.SubmitWithPriorRequest], context: Context
    ) -> pb.SubmitWithPriorResponse:
        async with refusing(context):
            request = await anext(frames, pb.SubmitWithPriorRequest())
            if request.job.HasField("cross_validation"):
                raise InputError("cross-validation takes no --prior")
            async with self._receiving(request, frames) as prior:
                job = await self._submit_training(request.job, prior)
        return pb.SubmitWithPriorResponse(job=describe_job(job))

    async def SubmitScoring(
        self, frames: AsyncIterator[pb.SubmitScoringRequest], context: Context
    ) -> pb.SubmitScoringResponse:
        async with refusing(context):
            request = await anext(frames, pb.SubmitScoringRequest())
            asked = details.of_scoring(request, self._membership.is_pool)
            async with self._receiving(request, frames) as model:
                if asked.predictions.probability:
                    check_has_probabilities(model.loss)
                job = await self._submit(
                    request, JobConfig(loss=model.loss), details=asked, given_model=model
                )
        return pb.SubmitScoringResponse(job=describe_job(job))

    async def GetJob(self, request: pb.GetJobRequest, context: Context) -> pb.GetJobResponse:
        async with refusing(context):
            job = await self._with_history(request.job_id)
        if request.fetches and job.has_ended and job.state.result is None:
            self._queue.note_fetched(job)
        history = [to_proto(entry, pb.Progress) for entry in job.history]
        return pb.GetJobResponse(job=describe_job(job), history=history)

    async def ListJobs(self, request: pb.ListJobsRequest, context: Context) -> pb.ListJobsResponse:
        """A page's token is the number of the last job on the page before."""
        async with refusing(context):
            if not re.fullmatch(r"[0-9]{0,18}", request.page_token):
                raise InputError("the page_token is not one that ListJobs returned")
        before = int(request.page_token) if request.page_token else math.inf
        jobs = [job for job in reversed(self._queue.jobs) if job.record.number < before]
        page = jobs[: request.page_size or _PAGE_SIZE]
        token = str(page[-1].record.number) if len(page) < len(jobs) else ""
        return pb.ListJobsResponse(jobs=map(describe_job, page), next_page_token=token)

    async def WatchJob(  # type: ignore[override]
        self, request: pb.WatchJobRequest, context: Context
    ) -> None:
        async with refusing(context):
            job = await self._with_history(request.job_id)
            watcher = Watcher(job)
            if self._watchers >= MAX_WATCHERS and not job.has_ended:
                raise LimitError(f"{MAX_WATCHERS} clients are watching, which is the limit")
            self._watchers += 1
            try:
                async for news in job.watch():
                    job.watched_at = time.monotonic()
                    if (response := watcher.response(news)).ListFields():
                        await context.write(response)
            finally:
                self._watchers -= 1
            _check_ended(job)

    async def CancelJob(
        self, request: pb.CancelJobRequest, context: Context
    ) -> pb.CancelJobResponse:
        async with refusing(context):
            await self._queue.cancel(job := self._find(request.job_id or self._to_cancel()))
            _check_ended(job)
        return pb.CancelJobResponse(job=describe_job(job))

    async def PullModel(  # type: ignore[override]
        self, request: pb.PullModelRequest, context: Context
    ) -> None:
        async with refusing(context):
            is_final = (job := self._find(request.job_id)).has_ended
            if is_final and await self._queue.result_of(job) is None:
                self._queue.note_fetched(job)  # The refusal says how it ended.
            async with self._best(job) as best:
                if model_record(best.model).offset_column and not request.knows_offsets:
                    cause = "the model has an --offset-column, which this client would leave out"
                    raise InputError(f"{cause}; upgrade it, or set knows_offsets")
                async with self._as_known(best, request.knows_buckets) as known:
                    for frame in model_to_frames(known, request.with_precision):
                        await context.write(frame)
        if is_final and not request.peeks:
            self._queue.note_fetched(job)

    @asynccontextmanager
    async def _as_known(self, best: Result, knows_buckets: bool) -> AsyncIterator[Result]:
        """A client that does not know of buckets in use gets a weight for each."""
        model = model_record(best.model)
        if knows_buckets or not (model.table and model.table.buckets):
            yield best
            return
        client = "a client that does not set knows_buckets"
        rows = np.size(model.intercept) + (model.scale is not None)
        with self._queue.budget.lending(client, 8 * rows * model.full_width):
            yield replace(best, model=Model(await asyncio.to_thread(model.full, client)))

    async def Predict(self, request: pb.PredictRequest, context: Context) -> pb.PredictResponse:
        async with (
            refusing(context),
            self._predicting,
            self._best(self._find(request.job_id)) as best,
        ):
            model = model_record(best.model)
            with self._queue.budget.lending("this batch", bytes_to_predict(request, model)):
                answer = await asyncio.to_thread(predict, request, best)
            digest = await asyncio.to_thread(inputs_digest, model.full_width, model.table)
        context.set_trailing_metadata([(INPUTS_KEY, digest)])
        return answer

    async def GetStatus(
        self, request: pb.GetStatusRequest, context: Context
    ) -> pb.GetStatusResponse:
        return describe_cluster(self._queue.jobs, self._membership)

    async def RetireRank(
        self, request: pb.RetireRankRequest, context: Context
    ) -> pb.RetireRankResponse:
        async with refusing(context):
            change = self._membership.reinstate if request.undo else self._membership.retire
            await asyncio.shield(change(request.rank))
        return pb.RetireRankResponse()

    @asynccontextmanager
    async def _receiving(
        self, first: _Upload, frames: AsyncIterator[_Upload]
    ) -> AsyncIterator[ModelRecord]:
        size = _COPIES_OF_AN_UPLOAD * first.packed_model.length
        with self._queue.budget.lending("receiving this model", size):
            yield await _model_in(first, frames)

    async def _submit_training(
        self, request: pb.SubmitJobRequest, prior: ModelRecord | None
    ) -> ServerJob:
        check_nodes(config := submitted_from_proto(request.config), self._membership)
        if prior is not None:
            config = replace(config, forget=config.forget or 0.0)
        check_prior(prior, config)
        asked = details.of_training(request, config, self._membership.is_pool)
        return await self._submit(request, config, details=asked, prior=prior)

    async def _submit(
        self, request: pb.SubmitJobRequest | pb.SubmitScoringRequest, config: JobConfig, **more: Any
    ) -> ServerJob:
        for name, most in _MAX_CHARACTERS.items():
            if len(getattr(request, name)) > most:
                raise InputError(f"a job's {name} has at most {most} characters")
        queue, membership = self._queue, self._membership
        # A client that hangs up must not leave a job that is stored but not queued.
        job = await asyncio.shield(
            queue.submit(config, request.request_id, name=request.name, **more)
        )
        if not (job.place or job.details.data.paths or job.has_begun or membership.missing):
            # The job would warn too, but only a client that stays to watch it.
            shards = covered_by(member.connection for member in membership.members.values())
            warn_of_other_shards(job, queue.last_on_ranks(), shards)
        return job

    async def _with_history(self, job_id: str) -> ServerJob:
        if (job := self._find(job_id)).has_ended:
            with suppress(CocoaError):  # The rest is still worth telling.
                await self._queue.result_of(job)
        return job

    @asynccontextmanager
    async def _best(self, job: ServerJob) -> AsyncIterator[Result]:
        async with self._queue.using_result(job) as best:
            if best is None:
                cause = f": {job.state.error}" if job.state.error else " yet"
                if job.details.kind in (details.EVALUATE, details.PREDICT):
                    cause = f" of its own, being a job to {job.details.kind}"
                raise RefusalError(Code.FAILED_PRECONDITION, f"job {job.id} has no model{cause}")
            yield best

    def _to_cancel(self) -> str:
        try:
            return only_unfinished([job.id for job in self._queue.jobs if not job.has_ended])
        except InputError as error:
            raise RefusalError(Code.FAILED_PRECONDITION, str(error)) from None

    def _find(self, job_id: str) -> ServerJob:
        """A client that lost the answer to its submission knows only the request's id."""
        requested = (job for job in self._queue.jobs if job.record.request_id == job_id)
        if (job := self._queue.find(job_id) or next(requested, None)) is None:
            cause = f"there is no job {job_id[:40]!r}" if job_id else "no job has been submitted"
            raise RefusalError(Code.NOT_FOUND, cause)
        return job


async def _model_in(first: _Upload, frames: AsyncIterator[_Upload]) -> ModelRecord:
    if first.packed_model.type not in (ELEMENT_TYPE_UINT8, 0):
        raise ProtocolError("a packed model must be of bytes")
    reassembler = Reassembler[pb.Model]()
    sent = reassembler.feed(read_message(first.packed_model, pb.Model))
    while sent is None:
        if not (frame := await anext(frames, type(first)())).continuation:
            raise ProtocolError("the model was cut off")
        sent = reassembler.feed(frame.continuation)
    return await asyncio.to_thread(model_from_proto, sent)


def _check_ended(job: ServerJob) -> None:
    if not job.has_ended:
        raise ServerUnavailableError(f"the server is stopping, and will resume job {job.id}")
