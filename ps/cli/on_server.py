"""A command's connection to a server, and the flags for it."""

from __future__ import annotations

from collections.abc import Iterator, MutableMapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click

from ..base import interrupts
from .daemon_options import Seconds, credential_flags
from .options import together

if TYPE_CHECKING:
    from ..cluster.client.blocking import InternalClient

_CONNECTION = (
    *("server", "timeout", "server_timeout", "token_file", "insecure"),
    *("tls", "tls_ca", "tls_cert", "tls_key", "tls_server_name"),
)

timeout_flag = Seconds.flag("--timeout", 10, "How long to wait for the server's answer.")
patience_flag = Seconds.flag(
    "--server-timeout", 60, "How long to wait for a lost server to come back."
)
detach_flag = click.option(
    "--detach", is_flag=True, help="Print the job's id and return at once; see `cocoa wait`."
)
optional_server_flags = together(
    # Never from COCOA_SERVER, or the same paths would mean other files in another shell.
    click.option(
        "--server",
        metavar="HOST:PORT",
        help="Do it on this server's workers. DATA is then below their --data-root.",
    ),
    detach_flag,
    credential_flags,
    timeout_flag,
    patience_flag,
)


def pop_connection(flags: MutableMapping[str, Any], detach: bool) -> dict[str, Any] | None:
    """The keywords for `connect`, or None without --server."""
    how = {name: flags.pop(name) for name in _CONNECTION}
    if how["server"] is None and detach:
        raise click.UsageError("--detach needs --server, since only a server's job can go on alone")
    return None if how["server"] is None else how


def require_data(data: tuple[str, ...]) -> None:
    if not data:
        raise click.UsageError("Missing argument 'DATA...'.")


@contextmanager
def connect(server: str, **how: Any) -> Iterator[InternalClient]:
    from ..cluster.client.blocking import InternalClient

    with interrupts.held(), InternalClient(server, **how) as client:
        yield client
