"""The job that the server's own flags describe. The same command again takes it up."""

from __future__ import annotations

import asyncio
from dataclasses import replace

from ps.cli.options import Outputs
from ps.cli.progress import ProgressLog
from ps.cli.summary import summarise
from ps.config import JobConfig
from ps.errors import InputError, ServerError

from .jobs import Job
from .queue import JobQueue

_SUSPENDED = "the server was stopped; the same command resumes the job"


async def take_up(queue: JobQueue, config: JobConfig) -> Job:
    last = next((job for job in reversed(queue.jobs) if job.record.is_own), None)
    if last is None or (last.has_ended and last.record.result is None):
        return await queue.submit(config, is_own=True)
    before, now = last.config.objective_flags(), config.objective_flags()
    changes = [
        f"{flag} was {was}, not {now[flag]}" for flag, was in before.items() if was != now[flag]
    ]
    if last.record.is_delivered:
        job = await queue.submit(config, is_own=True)
        if job.supervisor is not None and not changes:
            job.supervisor.twin = last.record.result
        return job
    if changes and last.record.result is not None:
        checkpoint = f"the checkpoint of job {last.id} in {queue.store.folder}"
        remedy = "give the same flags to resume it, or use another --state-dir"
        raise InputError(f"{checkpoint} is for another objective ({changes[0]}); {remedy}")
    return queue.reopen(last, config)


async def see_through(job: Job, outputs: Outputs) -> int:
    """Log its progress, write its outputs, and return the exit code."""
    log = ProgressLog()
    async for news in job.watch():
        for progress in news:
            log(progress)
    if (result := job.best()) is None:
        raise job.error or ServerError(_SUSPENDED)
    if not job.has_ended:
        result = replace(result, converged=False, status="cancelled", message=_SUSPENDED)
    await asyncio.to_thread(outputs.save, result)  # An upload must not hold up the health probes.
    return summarise(result, outputs)


def mark_delivered(queue: JobQueue, job: Job) -> None:
    job.record = replace(job.record, is_delivered=True)
    queue.store.save_job(job.record)
