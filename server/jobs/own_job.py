"""The job that the server's own flags describe. The same command again takes it up."""

from __future__ import annotations

import asyncio
import logging
from contextlib import suppress
from dataclasses import replace

from ps.cli.options import Outputs
from ps.cli.progress import ProgressLog
from ps.cli.summary import summarise
from ps.errors import InputError, LimitError, ServerError
from ps.objective.config import JobConfig

from .job import ServerJob
from .queue import JobQueue

_log = logging.getLogger(__name__)
_SUSPENDED = "the server was stopped; the same command resumes the job"


async def take_up(queue: JobQueue, config: JobConfig, is_service: bool) -> ServerJob | None:
    """None if a server that stays up has already dealt with this very job."""
    own = [job for job in reversed(queue.jobs) if job.record.is_own]
    if own and not own[0].has_ended:
        return _resumed(queue, own[0], config)
    if own and (result := await queue.result_of(last := own[0])):
        is_settled = last.record.is_delivered or result.status == "cancelled"
        if is_service and is_settled and config == last.config:
            _log.info("these job flags were job %s, which has ended", last.id)
            return None
        if not is_settled and result.status != "diverged":
            return _resumed(queue, last, config)
    job = await queue.submit(config, is_own=True)
    twins = [other for other in own if other.record.is_delivered and other.config == config]
    if twins:
        job.twin = await queue.result_of(twins[0])
    return job


def _resumed(queue: JobQueue, job: ServerJob, config: JobConfig) -> ServerJob:
    if config.intercept is None:  # Whatever the default was when it began.
        config = replace(config, intercept=job.config.intercept)
    before, now = job.config.objective_flags(), config.objective_flags()
    for flag in before if job.state.result else ():
        if before[flag] != now[flag]:
            checkpoint = f"the checkpoint of job {job.id} in {queue.store.folder}"
            change = f"{flag} was {before[flag]}, not {now[flag]}"
            remedy = "give the same flags to resume it, or use another --state-dir"
            raise InputError(f"{checkpoint} is for another objective ({change}); {remedy}")
    return queue.reopen(job, config)


async def see_through(
    queue: JobQueue, job: ServerJob, outputs: Outputs, saves_unfinished: bool
) -> int:
    """Log its progress, write its outputs, and return the exit code."""
    log = ProgressLog()
    async for news in job.watch():
        for progress in news:
            log(progress)
    if (result := await queue.result_of(job)) is None or not (job.has_ended or saves_unfinished):
        raise job.state.exception or ServerError(_SUSPENDED)
    if not job.has_ended:
        result = replace(result, converged=False, status="cancelled", message=_SUSPENDED)
    await asyncio.to_thread(outputs.save, result)  # An upload must not hold up the health probes.
    if job.has_ended and outputs.model is not None:
        queue.note_fetched(job)
    return summarise(replace(result, warnings=tuple(job.warnings)), outputs)


async def mark_delivered(queue: JobQueue, job: ServerJob) -> None:
    """If clients' jobs leave no room for its model, a restart only writes the outputs again."""
    with suppress(LimitError):
        await queue.result_of(job)
        job.record = replace(job.record, is_delivered=True)
        queue.store.save_job(job.snapshot())
