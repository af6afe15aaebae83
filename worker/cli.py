"""The `cocoa-worker` command."""

from __future__ import annotations

from dataclasses import fields
from typing import Any

import click

from ps.cli.daemon_options import (
    Seconds,
    checkpoint_flags,
    connection_flags,
    silence_flag,
    supervised_flag,
)
from ps.cli.options import ENV_PREFIX, index_base_flag, local_solver_flag, split_by_flag
from ps.cli.running import CONTEXT, STOPPED_SHORT, become_daemon, run
from ps.limits import MAX_THREADS, MAX_WORKERS


@click.command(context_settings={**CONTEXT, "auto_envvar_prefix": ENV_PREFIX})
@click.option(
    "--rank",
    type=click.IntRange(0, MAX_WORKERS - 1),
    metavar="R",
    required=True,
    help="This worker's number, from 0.",
)
@click.option(
    "--data", type=click.Path(), metavar="FILE...", multiple=True, help="Its text or shards."
)
@click.argument("more_data", metavar="", nargs=-1)
@click.option(
    "--split",
    type=click.IntRange(1, MAX_WORKERS),
    metavar="K",
    help="The files hold all K workers' rows: read only this rank's part.",
)
@split_by_flag
@click.option(
    "--threads",
    type=click.IntRange(1, MAX_THREADS),
    metavar="T",
    help="The most threads that a job may use.  [default: all CPUs]",
)
@index_base_flag
@local_solver_flag
@connection_flags
@checkpoint_flags
@Seconds.flag("--server-timeout", 600, "How long to wait for the server to appear or come back.")
@silence_flag
@click.option(
    "--expect-release", is_flag=True, help="Exit 0 only when released, and 3 on a signal."
)
@supervised_flag
@click.version_option(package_name="cocoa-ps")
def worker(more_data: tuple[str, ...], expect_release: bool, supervised: bool, **flags: Any) -> int:
    """Load a shard, join a server, and work on its jobs until it releases the worker.

    Every flag can also be set in the environment: --rank is COCOA_RANK.
    """
    if not flags["data"]:
        raise click.UsageError("Missing option '--data'.")
    if flags["split"] is not None and flags["rank"] >= flags["split"]:
        raise click.UsageError(f"--rank {flags['rank']} has no part in --split {flags['split']}")
    flags["data"] += more_data
    become_daemon(__package__, supervised)

    try:
        from ps.wire.credentials import Credentials

        from .daemon import Settings, work

        settings = Settings(**{field.name: flags.pop(field.name) for field in fields(Settings)})
        work(settings, Credentials.read(**flags))
    except KeyboardInterrupt:
        return STOPPED_SHORT if expect_release else 0
    return 0


def main() -> None:
    run(worker)
