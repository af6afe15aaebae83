"""The flags for connections, their bounds and credentials, and those that both daemons have."""

from __future__ import annotations

import math
from typing import Any

import click

from ..base.limits import MAX_SILENCE_SECONDS, MIN_SILENCE_SECONDS, SILENCE_SECONDS
from ..base.sizes import parse_size
from .options import DEFAULT_ADDRESS, ENV_PREFIX, Decorator, log_flag, together


def flag(name: str, text: str, **how: Any) -> Decorator:
    """A flag that the environment can set, for `cocoa` as for the daemons."""
    variable = f"{ENV_PREFIX}_{name.removeprefix('--').replace('-', '_').upper()}"
    return click.option(name, envvar=variable, help=text, **how)


def path_flag(name: str, text: str) -> Decorator:
    return flag(name, text, metavar="FILE")


def memory_flag(text: str) -> Decorator:
    def parse(_: object, __: object, size: str | None) -> int | None:
        return None if size is None else parse_size(size)

    return flag("--memory", text, metavar="SIZE", callback=parse)


class Seconds(click.types.FloatParamType):
    name = "seconds"

    def __init__(self, low: float, high: float) -> None:
        self._low, self._high = low, high

    @classmethod
    def flag(
        cls, name: str, default: float, text: str, low: float = 0.01, high: float = math.inf
    ) -> Decorator:
        return flag(name, text, type=cls(low, high), default=default, show_default=True)

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> float:
        seconds: float = super().convert(value, param, ctx)
        if not self._low <= seconds <= self._high:
            self.fail(f"{value} is not between {self._low:g} and {self._high:g}", param, ctx)
        return seconds


supervised_flag = click.option("--supervised", is_flag=True, hidden=True)
service_flags = together(
    flag("--state-dir", "Keep checkpoints here, and resume from them.", metavar="DIR"),
    Seconds.flag("--checkpoint-every", 5, "The least time between checkpoints."),
    Seconds.flag(
        "--silence-timeout",
        SILENCE_SECONDS,
        "A peer that answers no ping for this long counts as gone.",
        MIN_SILENCE_SECONDS,
        MAX_SILENCE_SECONDS,
    ),
    flag("--health", "Answer gRPC health checks here, without TLS.", metavar="HOST:PORT"),
    flag(
        "--signal-exit-code",
        "For a scheduler that restarts the daemon: exit with this when a signal stops it.",
        type=click.IntRange(0, 255),
        metavar="N",
    ),
    log_flag,
)
identity_flags = together(
    path_flag("--tls-cert", "This end's certificate chain, as PEM."),
    path_flag("--tls-key", "Its private key."),
)
credential_flags = together(
    path_flag("--token-file", "The token to show.  [or COCOA_TOKEN; on loopback, the user's own]"),
    flag("--tls", "Encrypt, and trust the public authorities.", is_flag=True),
    path_flag("--tls-ca", "Encrypt, and trust this authority."),
    identity_flags,
    flag("--tls-server-name", "The name in the server's certificate, if not HOST.", metavar="NAME"),
    flag("--insecure", "Send a given token beyond loopback without TLS.", is_flag=True),
)
connection_flags = together(
    flag(
        "--server",
        "The server's address.",
        metavar="HOST:PORT",
        default=DEFAULT_ADDRESS,
        show_default=True,
    ),
    credential_flags,
)
