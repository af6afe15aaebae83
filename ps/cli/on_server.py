"""Running a command's work as a job on a server, and following it to its end."""

from __future__ import annotations

import logging
from collections.abc import Iterator, MutableMapping
from contextlib import contextmanager, suppress
from typing import Any

import click

import ps

from ..base import interrupts
from ..errors import ServerError
from .daemon_options import Seconds, credential_flags
from .options import together
from .signals import finishing_after_training

_log = logging.getLogger(__name__)
_CONNECTION = (
    *("server", "timeout", "server_timeout", "token_file", "insecure"),
    *("tls", "tls_ca", "tls_cert", "tls_key", "tls_server_name"),
)

timeout_flag = Seconds.flag("--timeout", 10, "How long to wait for the server's answer.")
patience_flag = Seconds.flag(
    "--server-timeout", 60, "How long to wait for a lost server to come back."
)
optional_server_flags = together(
    # Never from COCOA_SERVER, or the same paths would mean other files in another shell.
    click.option(
        "--server",
        metavar="HOST:PORT",
        help="Do it on this server's workers. DATA is then below their --data-root.",
    ),
    credential_flags,
    timeout_flag,
    patience_flag,
)


def pop_connection(flags: MutableMapping[str, Any]) -> dict[str, Any] | None:
    """The keywords for `connect`, or None without --server."""
    how = {name: flags.pop(name) for name in _CONNECTION}
    return None if how["server"] is None else how


def require_data(data: tuple[str, ...]) -> None:
    if not data:
        raise click.UsageError("Missing argument 'DATA...'.")


@contextmanager
def connect(server: str, **how: Any) -> Iterator[ps.Client]:
    with interrupts.held(), ps.Client(server, **how) as client:
        yield client


def trained(job: ps.Job) -> ps.Result:
    """Ctrl-C cancels the job, whose best model is then the result."""
    from ..cluster.launcher.local_cluster import follow
    from .progress import progress_display

    _announce(job)
    try:
        with progress_display("waiting for the job to train") as show:
            return follow(job, finishing_after_training(show))
    except ps.Interrupted as interrupted:
        result: ps.Result = interrupted.result
        return result


def scored(job: ps.Job) -> dict[str, Any]:
    """The ended job's status. Ctrl-C cancels it."""
    _announce(job)
    try:
        return job.wait()
    except KeyboardInterrupt:
        with suppress(ServerError):
            job.cancel()
        raise


def _announce(job: ps.Job) -> None:
    job._on_note = lambda note: _log.info("%s", note)  # noqa: SLF001
    wait = job.status()["waiting_for"]
    _log.info("submitted job %s%s", job.id, wait and f", which waits for {wait}")
