"""The commands that talk to a server: submit, status, cancel, pull and retire."""

from __future__ import annotations

import json
import warnings
from typing import Any

import click

from ...errors import InputError, error_for, without_secrets
from ...io.storage.files import check_writable
from ..daemon_options import connection_flags
from ..data_options import data_flags
from ..on_server import connect, patience_flag, pop_connection, timeout_flag, trained
from ..options import Outputs, history_flag, job_flags, json_flag, log_flag, model_flag, together

_job_argument = click.argument("job_id", metavar="[JOB]", required=False)
_client_flags = together(connection_flags, timeout_flag)


@click.command()
@click.argument("data", nargs=-1)
@model_flag
@history_flag
@click.option("--test", metavar="DATA", help="Report how well the model predicts these rows.")
@json_flag
@click.option("--detach", is_flag=True, help="Print the job's id and return at once.")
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
    from ..summary import summarise

    if detach and (output or history):
        raise click.UsageError("--detach saves nothing; fetch the model with `cocoa pull`")
    outputs, how = Outputs(output, history, as_json), pop_connection(keywords)
    outputs.check()
    assert how is not None
    with connect(**how) as client:
        job = client.submit(data, **keywords)
        if detach:
            click.echo(json.dumps({"job": job.id}) if as_json else job.id)
            return 0
        warnings.filterwarnings("ignore", "the test data were not scored")  # It is an error here.
        result = trained(job)
        ended = job.status() if keywords["test"] else {}
    outputs.save(result)
    scores = {f"test_{name}": value for name, value in (result.test or {}).items()}
    code = summarise(
        result,
        outputs,
        scores,
        is_pooled=bool(data),
        trains_on_test=bool(ended.get("trains_on_test")),
    )
    if ended.get("test_error"):  # The run itself is sound, and its model is saved.
        raise error_for(ended["reason"], ended["test_error"])
    return code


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
    from ...cluster.wire.views import only_unfinished
    from ..tables import jobs_table

    unfinished = [job for job in jobs if job["state"] in ("queued", "running")]
    try:
        return only_unfinished([job["id"] for job in unfinished])
    except InputError:
        click.echo(jobs_table(unfinished), err=True)
        raise


@click.command()
@_job_argument
@click.option("-o", "--output", metavar="MODEL", required=True, help="Save the model here.")
@_client_flags
def pull(job_id: str | None, output: str, **flags: Any) -> None:
    """Save a job's best model so far; by default the newest job's."""
    check_writable(output)
    with connect(**flags) as client:
        job = client.job(job_id)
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
