"""The commands that talk to a server: submit, status, cancel and pull."""

from __future__ import annotations

import json
import logging
from typing import Any

import click

import ps

from ..files import check_writable
from .options import Outputs, history_flag, job_flags, json_flag, model_flag, server_flag

_log = logging.getLogger(__name__)
_job_argument = click.argument("job_id", metavar="[JOB]", required=False)


@click.command()
@server_flag
@model_flag
@history_flag
@json_flag
@click.option("--detach", is_flag=True, help="Print the job's id and return at once.")
@job_flags()
def submit(
    server: str,
    output: str | None,
    history: str | None,
    as_json: bool,
    detach: bool,
    **settings: Any,
) -> int:
    """Train on the data that a server's workers hold, and wait for the result."""
    from ..local_cluster import follow
    from .progress import progress_display
    from .summary import summarise

    if detach and (output or history):
        raise click.UsageError("--detach saves nothing; fetch the model with `cocoa pull`")
    outputs = Outputs(output, history, as_json)
    outputs.check()
    with ps.Client(server) as client:
        job = client.submit(**settings)
        if detach:
            click.echo(json.dumps({"job": job.id}) if as_json else job.id)
            return 0
        _log.info("submitted job %s", job.id)
        try:
            with progress_display("waiting for workers and earlier jobs") as show:
                result = follow(job, show)
        except ps.Interrupted as interrupted:
            result = interrupted.result
    outputs.save(result)
    return summarise(result, outputs)


@click.command()
@server_flag
@json_flag
def status(server: str, as_json: bool) -> None:
    """Show a server's workers and jobs."""
    from ..result import Progress
    from .progress import describe

    with ps.Client(server) as client:
        cluster = client.status()
    if as_json:
        click.echo(json.dumps(cluster))
        return
    click.echo(f"{len(cluster['workers'])} of {cluster['expected_workers']} workers")
    for worker in cluster["workers"]:
        click.echo(f"  rank {worker['rank']}  {worker['n_samples']:,} rows  {worker['address']}")
    click.echo(f"{len(cluster['jobs'])} job(s)")
    for job in cluster["jobs"]:
        state = job["outcome"]["status"] if job["outcome"] else job["state"]
        detail = job["error"] or (job["progress"] and describe(Progress(**job["progress"]))) or ""
        click.echo(f"  {job['id']}  {job['config']['loss']}  {state}  {detail}".rstrip())


@click.command()
@_job_argument
@server_flag
def cancel(job_id: str | None, server: str) -> None:
    """Stop a job, by default the newest. It keeps its best model."""
    with ps.Client(server) as client:
        job = client.job(job_id)
        job.cancel()
    click.echo(f"job {job.id} has ended")


@click.command()
@_job_argument
@server_flag
@click.option("-o", "--output", metavar="MODEL", required=True, help="Save the model here.")
def pull(job_id: str | None, server: str, output: str) -> None:
    """Save a job's best model so far; by default the newest job's."""
    check_writable(output)
    with ps.Client(server) as client:
        job = client.job(job_id)
        job.model().save(output)
    click.echo(f"saved the model of job {job.id} to {output}")
