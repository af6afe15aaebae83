"""The `cocoa-server` command."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

from ps.cli.options import (
    DEFAULT_ADDRESS,
    ENV_PREFIX,
    Outputs,
    history_flag,
    job_flags,
    model_flag,
    supervised_flag,
)
from ps.cli.running import CONTEXT, become_daemon, report_failure, run
from ps.config import JobConfig
from ps.errors import CocoaError
from ps.limits import MAX_WORKERS

if TYPE_CHECKING:
    from .jobs import Job


@click.command(context_settings={**CONTEXT, "auto_envvar_prefix": ENV_PREFIX})
@click.option(
    "--listen",
    metavar="HOST:PORT",
    default=DEFAULT_ADDRESS,
    show_default=True,
    help="Where to listen. Port 0 picks a free one.",
)
@click.option(
    "--workers",
    type=click.IntRange(1, MAX_WORKERS),
    metavar="K",
    required=True,
    help="Jobs run once ranks 0 to K-1 have joined.",
)
@model_flag
@history_flag
@click.option("--exit-when-done", is_flag=True, help="Run one job, release the workers and exit.")
@click.option("--json", is_flag=True, help="Print the job's result as one JSON object.")
@supervised_flag
@job_flags(from_environment=True)
@click.version_option(package_name="cocoa-ps")
def server(
    listen: str,
    workers: int,
    output: str | None,
    history: str | None,
    exit_when_done: bool,
    json: bool,
    supervised: bool,
    **settings: Any,
) -> int:
    """Hold the shared vector, and run jobs on the workers' data.

    Given job flags, -o, --json or --exit-when-done, the server queues that job itself.
    Every flag can also be set in the environment: --max-rounds is COCOA_MAX_ROUNDS.
    """
    config = JobConfig.from_keywords(settings)
    del settings["threads"]  # COCOA_THREADS may be there for the workers.
    given = (output, history, *settings.values())
    has_job = exit_when_done or json or any(value is not None for value in given)
    outputs = Outputs(output, history, json)
    outputs.check()
    become_daemon(__package__, supervised)

    import uvloop

    from .daemon import Daemon

    async def serve() -> int:
        daemon, code = Daemon(workers), 0
        job = daemon.queue.submit(config) if has_job else None
        async with daemon.listening(listen) as address:
            if supervised:
                click.echo(address)
            try:
                if job is not None:
                    code = await _see_through(job, outputs)
            except (CocoaError, OSError) as error:
                if exit_when_done:
                    raise
                code = report_failure(error)
            finally:
                # After a signal the workers stay, for the server that will take this one's place.
                if exit_when_done and not daemon.stopping.is_set():
                    await daemon.release_workers()
            if not exit_when_done:
                await daemon.stopping.wait()
        return code

    return uvloop.run(serve())


async def _see_through(job: Job, outputs: Outputs) -> int:
    from ps.cli.progress import ProgressLog
    from ps.cli.summary import summarise

    log = ProgressLog()
    async for news in job.watch():
        for progress in news:
            log(progress)
    if job.result is None:
        assert job.error is not None
        raise job.error
    outputs.save(job.result)
    return summarise(job.result, outputs)


def main() -> None:
    run(server)
