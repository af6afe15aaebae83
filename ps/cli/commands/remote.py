"""The commands that talk to a server: submit, wait, status, cancel, pull and retire."""

from __future__ import annotations

import json
from typing import Any

import click

from ...errors import InputError, NotFoundError, without_secrets
from ...io.storage.files import check_writable
from ..daemon_options import connection_flags
from ..data_options import data_flags
from ..held_out import CommandWithHeldOut, test_flag
from ..on_server import connect, detach_flag, patience_flag, pop_connection, timeout_flag
from ..options import (
    Outputs,
    history_flag,
    job_flags,
    json_flag,
    log_flag,
    model_flag,
    prior_flag,
    together,
)


def _job_id(_: object, __: object, given: str | None) -> str | None:
    """A script's variable that was never set must not stand for someone else's job."""
    if given is not None and not given.strip():
        raise click.BadParameter("it is empty")
    return given


_job_argument = click.argument("job_id", metavar="[JOB]", required=False, callback=_job_id)
_client_flags = together(connection_flags, timeout_flag)


@click.command(cls=CommandWithHeldOut)
@click.argument("data", nargs=-1)
@model_flag
@history_flag
@test_flag
@prior_flag
@json_flag
@detach_flag
@click.option("--name", default="", metavar="TEXT", help="What to call the job in lists.")
@log_flag
@_client_flags
@patience_flag
@data_flags
@job_flags(without=())
def submit(
    data: tuple[str, ...],
    output: str | None,
    history: str | None,
    as_json: bool,
    detach: bool,
    **keywords: Any,
) -> int:
    """Train on a server's workers, and wait for the result.

    DATA is below the --data-root of a pool's workers. Ranked workers have their own, and take none.
    """
    from ..following import run_job

    prior = None if keywords["skip_precision"] else keywords["prior"]
    outputs, how = Outputs(output, history, as_json, prior), pop_connection(keywords, detach)
    assert how is not None
    return run_job(lambda client: client.submit(data, **keywords), how, outputs, detach)


@click.command()
@click.argument("job_id", metavar="JOB", callback=_job_id)
@model_flag
@history_flag
@json_flag
@log_flag
@_client_flags
@patience_flag
def wait(job_id: str, output: str | None, history: str | None, as_json: bool, **how: Any) -> int:
    """Wait for a job, and end as the command that queued it would have.

    Ctrl-C leaves the job running.
    """
    from ..following import await_job

    return await_job(job_id, how, Outputs(output, history, as_json))


@click.command()
@json_flag
@_client_flags
def status(as_json: bool, **flags: Any) -> None:
    """Show a server's workers and jobs."""
    from ..tables import status_tables

    with connect(**flags) as client:
        cluster = client.status()
    click.echo(json.dumps(cluster) if as_json else status_tables(cluster))


@click.command()
@_job_argument
@_client_flags
def cancel(job_id: str | None, **flags: Any) -> None:
    """Stop a job, by default the only unfinished one. It keeps its best model."""
    from ..descriptions import describe_cancelling
    from ..logs import printable

    with connect(**flags) as client:
        job = client.job(job_id or _to_cancel(client.status()["jobs"]))
        before = job.status()
        job.cancel()
        after = job.status()
    click.echo(printable(describe_cancelling(before, after)))


def _to_cancel(jobs: list[dict[str, Any]]) -> str:
    """With none unfinished it names the newest, lest a job that comes meanwhile be taken."""
    from ...cluster.wire.views import only_unfinished
    from ..tables import jobs_table

    unfinished = list(filter(_is_unfinished, jobs))
    try:
        return only_unfinished([job["id"] for job in unfinished]) or _newest(jobs)["id"]
    except InputError:
        if unfinished:
            click.echo(jobs_table(unfinished), err=True)
        raise


def _to_pull(jobs: list[dict[str, Any]]) -> str:
    """Of several jobs that share the workers, the newest may be someone else's."""
    from ..tables import jobs_table

    newest, rivals = _newest(jobs), list(filter(_is_unfinished, jobs[:-1]))
    if rivals and newest["progress"]:
        click.echo(jobs_table([*rivals, newest]), err=True)
        raise InputError("an older job than the newest is unfinished, so name the one to pull")
    return str(newest["id"])


def _is_unfinished(job: dict[str, Any]) -> bool:
    return job["state"] in ("queued", "running")


def _newest(jobs: list[dict[str, Any]]) -> dict[str, Any]:
    if not jobs:
        raise NotFoundError("no job has been submitted")
    return jobs[-1]


@click.command()
@_job_argument
@click.option("-o", "--output", metavar="MODEL", required=True, help="Save the model here.")
@_client_flags
def pull(job_id: str | None, output: str, **flags: Any) -> None:
    """Save a job's best model so far. The default is the newest, if no older one is unfinished."""
    from ..way_back import WayBack

    check_writable(output)
    with WayBack(flags, Outputs(output, None, as_json=False)), connect(**flags) as client:
        job = client.job(job_id or _to_pull(client.status()["jobs"]))
        snapshot = job.snapshot()
    snapshot.model.save(output)
    which = f"version {snapshot.version}, gap {snapshot.progress.relative_gap:.2e}"
    click.echo(f"saved the model of job {job.id} ({which}) to {without_secrets(output)}")


@click.command()
@click.argument("rank", type=int)
@click.option("--undo", is_flag=True, help="Let a worker join with this retired rank again.")
@_client_flags
def retire(rank: int, undo: bool, **flags: Any) -> None:
    """Take a rank's shard out of the data set, and release its worker. Jobs go on without it."""
    with connect(**flags) as client:
        client.retire(rank, undo=undo)
    click.echo(f"rank {rank} may join again" if undo else f"rank {rank} is retired")
