"""The `cocoa-worker` command."""

from __future__ import annotations

import logging
from contextlib import suppress

import click

from ps.cli.options import (
    ENV_PREFIX,
    index_base_flag,
    local_solver_flag,
    server_flag,
    split_by_flag,
    supervised_flag,
)
from ps.cli.running import CONTEXT, become_daemon, run
from ps.limits import MAX_THREADS, MAX_WORKERS

_log = logging.getLogger(__name__)


@click.command(context_settings={**CONTEXT, "auto_envvar_prefix": ENV_PREFIX})
@server_flag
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
@supervised_flag
@click.version_option(package_name="cocoa-ps")
def worker(
    server: str,
    rank: int,
    data: tuple[str, ...],
    more_data: tuple[str, ...],
    split: int | None,
    by: str,
    threads: int | None,
    zero_based: bool | None,
    local_solver: str | None,
    supervised: bool,
) -> None:
    """Load a shard, join a server, and work on its jobs until it releases the worker.

    Every flag can also be set in the environment: --rank is COCOA_RANK.
    """
    if not data:
        raise click.UsageError("Missing option '--data'.")
    if split is not None and rank >= split:
        raise click.UsageError(f"--rank {rank} has no part in --split {split}")
    become_daemon(__package__, supervised)

    with suppress(KeyboardInterrupt):
        from ps.data.chunks import Share
        from ps.data.reading import read_feature_share, read_share
        from ps.data.sources import find_files
        from ps.solvers.custom import load_local_solver
        from ps.threads import available_cpus
        from ps.wire.channels import parse_address

        from .assignment import Resident
        from .connection import serve

        parse_address(server)  # A mistyped address should not wait for the data.
        solver = load_local_solver(local_solver) if local_solver else None
        share = Share() if split is None else Share(rank, split)
        read = read_feature_share if by == "features" else read_share
        shard = read(find_files(data + more_data), share, zero_based, threads or available_cpus())
        _log.info("loaded %s rows", f"{shard.n_samples:,}")
        serve(server, rank, split, Resident(shard, threads, solver))


def main() -> None:
    run(worker)
