"""The `cocoa-worker` command."""

from __future__ import annotations

from dataclasses import fields
from typing import Any

import click

from ps.base import interrupts
from ps.base.limits import MAX_THREADS, MAX_WORKERS
from ps.cli.daemon_options import (
    Seconds,
    connection_flags,
    memory_flag,
    service_flags,
    supervised_flag,
)
from ps.cli.data_options import data_flags
from ps.cli.options import ENV_PREFIX, local_solver_flag, split_by_flag
from ps.cli.running import CONTEXT, as_daemon, run
from ps.io.options import FLAGS, ReadOptions


class _Source(click.types.StringParamType):
    def split_envvar_value(self, rv: str) -> list[str]:
        """At colons, as in PATH; but URLs hold colons, so those are separated by spaces."""
        return rv.split() if "://" in rv else rv.split(":")


@click.command(context_settings={**CONTEXT, "auto_envvar_prefix": ENV_PREFIX})
@click.option(
    "--rank",
    type=click.IntRange(0, MAX_WORKERS - 1),
    metavar="R",
    help="This worker's number, from 0. A worker of a pool has none.",
)
@click.option("--data-root", metavar="DIR_OR_URL", help="Jobs may read the files below this.")
@click.option("--output-root", metavar="DIR_OR_URL", help="Jobs may write predictions below this.")
@memory_flag("The most that rows and jobs may take, as in 4GB.  [default: most of the memory]")
@click.option(
    "--data",
    type=_Source(),
    metavar="FILE...",
    multiple=True,
    help="Its files, folders, patterns or URLs. {rank} stands for its rank.",
)
@click.option("--data-list", hidden=True)  # From `cocoa train --workers`, in place of --data.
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
@click.option(
    "--allow-new-data",
    is_flag=True,
    help="Start without the checkpoint if it is from an unfinished job on other data.",
)
@data_flags
@local_solver_flag
@connection_flags
@service_flags
@Seconds.flag("--server-timeout", 600, "How long to wait for the server to appear or come back.")
@supervised_flag
@click.version_option(package_name="cocoa-ps")
def worker(more_data: tuple[str, ...], **flags: Any) -> int:
    """Join a server, and work on its jobs until it releases the worker.

    With --rank and --data it brings a shard of its own. With --data-root alone it joins a pool.

    Every flag can also be set in the environment: --rank is COCOA_RANK.
    """
    _check_kind(flags, more_data)
    sources = (*flags["data"], *more_data)
    flags["data"] = tuple(source.replace("{rank}", str(flags["rank"])) for source in sources)
    with as_daemon(__package__, flags["supervised"], flags["signal_exit_code"] or 0):
        with interrupts.held():  # An extension module may turn an interrupt into an ImportError.
            from ps.cluster.wire.credentials import Credentials

            from .daemon import WorkerSettings, work

        settings = WorkerSettings(
            **{field.name: flags.pop(field.name) for field in fields(WorkerSettings)}
        )
        work(settings, ReadOptions.pop_from(flags), Credentials.read(**flags))
    return 0


def _check_kind(flags: dict[str, Any], more_data: tuple[str, ...]) -> None:
    if flags["output_root"] is not None and flags["data_root"] is None:
        raise click.UsageError("--output-root needs --data-root")
    if flags["rank"] is not None:
        if not (flags["data"] or flags["data_list"]):
            raise click.UsageError("Missing option '--data'.")
        if flags["split"] is not None and flags["rank"] >= flags["split"]:
            raise click.UsageError(
                f"--rank {flags['rank']} has no part in --split {flags['split']}"
            )
    elif flags["data_root"] is None or flags["data"] or more_data:
        raise click.UsageError(
            "Missing option '--rank'. For a pool, give --data-root and no --data."
        )
    elif given := [name for name in ("split", *FLAGS) if flags[name] not in (None, ())]:
        flag = "--" + given[0].replace("_", "-")
        raise click.UsageError(f"{flag} is for a worker with --rank; a pool's jobs name their data")
    elif flags["by"] != "rows":
        raise click.UsageError("a pool divides only rows; --by features needs --rank")


def main() -> None:
    run(worker)
