"""Following a server's job to its end, alike for the command that queued it and `cocoa wait`."""

from __future__ import annotations

import json
import logging
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import click

from ..cluster.client.blocking import Client, Job
from ..cluster.launcher.local_cluster import follow
from ..errors import InputError, Interrupted, ServerError
from ..result import Progress, Result
from .descriptions import Plain, trains
from .on_server import connect
from .options import Outputs
from .progress import progress_display
from .reports import report_job
from .signals import finishing_after_training
from .way_back import WayBack

_log = logging.getLogger(__name__)


def run_job(
    submit: Callable[[Client], Job], how: dict[str, Any], outputs: Outputs, detach: bool
) -> int:
    """Returns the exit code. Ctrl-C cancels the job, whose best model is then the result."""
    if detach and (flag := _saving_flag(outputs)):
        raise click.UsageError(f"--detach saves nothing; give {flag} to `cocoa wait JOB` instead")
    outputs.check()
    with WayBack(how, outputs) as way_back, connect(**how) as client:
        job = submit(client)
        if detach:
            click.echo(json.dumps({"job": job.id}) if outputs.as_json else job.id)
            return 0
        wait = _status(job)["waiting_for"]
        _log.info("submitted job %s%s", job.id, wait and f", which waits for {wait}")
        result = _see_through(job, way_back, cancels=True)
    return report_job(_status(job), result, outputs)


def await_job(job_id: str, how: dict[str, Any], outputs: Outputs) -> int:
    """The same for a job that is there. Ctrl-C leaves it running, for it may be someone else's."""
    outputs.check()
    with WayBack(how, outputs) as way_back, connect(**how) as client:
        _log.info("waiting for job %s at %s", job_id, how["server"])
        status = _status(job := client.awaited_job(job_id))
        if not trains(status) and (flag := _saving_flag(outputs)):
            raise InputError(f"job {job.id} is to {status['kind']}, so {flag} has nothing to save")
        job._peeks = outputs.model is None  # noqa: SLF001
        result = _see_through(job, way_back, cancels=False)
    return report_job(_status(job), result, outputs)


def _saving_flag(outputs: Outputs) -> str:
    return "-o" if outputs.model is not None else "--history" * (outputs.history is not None)


def _status(job: Job) -> Plain:
    return job._last_status()  # noqa: SLF001


def _see_through(job: Job, way_back: WayBack, cancels: bool) -> Result | None:
    job._on_note = lambda note: _log.info("%s", note)  # noqa: SLF001
    try:
        if trains(_status(job)):
            return _trained(job, cancels)
        _wait_for_scoring(job, cancels)
        return None
    except KeyboardInterrupt:
        if (state := _status(job)["state"]) in ("failed", "cancelled"):
            raise
        fate = "may go on, as the server did not confirm its end" if cancels else "goes on"
        fate = "has ended and is kept" if state == "finished" else fate
        way_back.leave(f"interrupted; job {job.id} {fate}", job.id)


def _trained(job: Job, cancels: bool) -> Result:
    warnings.filterwarnings("ignore", "the test data were not scored")  # It is an error here.
    joined_at = (_status(job)["progress"] or {}).get("seconds", 0.0)
    try:
        with progress_display("waiting for the job to train") as show:

            def show_news(progress: Progress) -> None:
                if progress.seconds >= joined_at:  # A watch begins with the whole history.
                    show(progress)

            return follow(job, finishing_after_training(show_news), cancels)
    except Interrupted as interrupted:
        result: Result = interrupted.result
        return result


def _wait_for_scoring(job: Job, cancels: bool) -> None:
    try:
        job.wait()
    except KeyboardInterrupt:
        if cancels:
            with suppress(ServerError):
                job.cancel()
        raise
