"""The `cocoa-server` command."""

from __future__ import annotations

from dataclasses import fields
from typing import Any

import click

from ps.base import interrupts
from ps.base.limits import MAX_WORKERS
from ps.base.platform import fast_event_loop, suit_allocator_to_messages
from ps.cli.daemon_options import (
    Seconds,
    identity_flags,
    memory_flag,
    path_flag,
    service_flags,
    supervised_flag,
)
from ps.cli.options import DEFAULT_ADDRESS, ENV_PREFIX, Outputs, history_flag, job_flags, model_flag
from ps.cli.running import CONTEXT, FAILED, as_daemon, run
from ps.engine.supervision.lost_workers import Timeouts
from ps.objective.config import RULES, JobConfig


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
    help="Jobs run once ranks 0 to K-1 have joined or, in a pool, any K workers (1 by default).",
)
@click.option(
    "--fixed-workers/--no-fixed-workers",
    default=None,
    help="Refuse a new rank of K or more, or let it add to the data set.  [default: refuse]",
)
@click.option("--pool", is_flag=True, help="Jobs name their data, and workers have no ranks.")
@Seconds.flag(
    "--move-after", Timeouts.grace, "How long a pool keeps a lost worker's parts for it.", low=0
)
@model_flag
@history_flag
@click.option("--exit-when-done", is_flag=True, help="Run one job, release the workers and exit.")
@click.option("--json", is_flag=True, help="Print the job's result as one JSON object.")
@click.option("--http", metavar="HOST:PORT", help="Serve a live page and Prometheus metrics here.")
@memory_flag("All that the server may take, as in 4GB.  [default: the container's limit]")
@service_flags
@Seconds.flag(
    "--worker-timeout", Timeouts.worker, "How long a job waits for a rank to join or come back."
)
@Seconds.flag("--order-timeout", Timeouts.order, "How long a connected worker may take to answer.")
@click.option("--allow-identical-shards", is_flag=True, help="Let two ranks hold equal data.")
@identity_flags
@path_flag("--tls-client-ca", "Admit only certificates that this authority has signed.")
@path_flag("--token-file", "Tokens with every right.  [or COCOA_TOKEN; default: the user's own]")
@path_flag("--worker-token-file", "Tokens that may work.  [or COCOA_WORKER_TOKEN]")
@path_flag("--submit-token-file", "Tokens that may submit and read.  [or COCOA_SUBMIT_TOKEN]")
@path_flag("--read-token-file", "Tokens that may read.  [or COCOA_READ_TOKEN]")
@click.option(
    "--insecure",
    is_flag=True,
    help="Need no token unless one is given, and listen beyond loopback without TLS.",
)
@supervised_flag
@job_flags(from_environment=True)
@click.version_option(package_name="cocoa-ps")
def server(output: str | None, history: str | None, json: bool, **flags: Any) -> int:
    """Hold the shared vector, and run jobs on the workers' data.

    Given job flags, -o, --json or --exit-when-done, the server queues that job itself.
    Every flag can also be set in the environment: --max-rounds is COCOA_MAX_ROUNDS.
    """
    job = {name: flags.pop(name) for name in RULES if name in flags}
    config = JobConfig.from_keywords(job)
    del job["threads"]  # COCOA_THREADS may be there for the workers.
    is_given = any(value is not None for value in (output, history, *job.values()))
    own = config if is_given or json or flags["exit_when_done"] else None
    flags["workers"] = _checked_workers(flags, has_own_job=own is not None)
    if (on_signal := flags["signal_exit_code"]) is None:
        on_signal = FAILED if own else 0
    with as_daemon(__package__, flags["supervised"], on_signal):
        return _serve(own, Outputs(output, history, json), flags)


def _serve(own: JobConfig | None, outputs: Outputs, flags: dict[str, Any]) -> int:
    outputs.check()
    suit_allocator_to_messages()  # Before gRPC starts its threads.
    with interrupts.held():  # An extension module may turn an interrupt into an ImportError.
        import asyncio

        from .access import Access
        from .daemon import Daemon
        from .settings import ServerSettings

    settings = ServerSettings(
        **{field.name: flags.pop(field.name) for field in fields(ServerSettings)}
    )
    daemon = Daemon(settings, Access.read(**flags))
    announce = click.echo if settings.supervised else lambda _: None
    with interrupts.held(), asyncio.Runner(loop_factory=fast_event_loop()) as runner:
        return runner.run(daemon.serve(own, outputs, announce))


def _checked_workers(flags: dict[str, Any], has_own_job: bool) -> int:
    if not flags["pool"] and flags["workers"] is None:
        raise click.UsageError("Missing option '--workers', or else '--pool'.")
    if flags["pool"] and flags["fixed_workers"]:
        raise click.UsageError("--fixed-workers is for ranked workers, and a pool has none")
    if flags["pool"] and has_own_job:
        remedy = "leave out the job flags and outputs, and use `cocoa submit DATA`"
        raise click.UsageError(f"a pool has no data for a job of its own; {remedy}")
    return int(flags["workers"] or 1)


def main() -> None:
    run(server)
