"""Leaving a job behind on a server, with the command that waits for it."""

from __future__ import annotations

import logging
import shutil
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn, Self

import click
from click.core import ParameterSource

from ..base.platform import command_line
from ..errors import ServerUnavailableError, without_secrets
from ..io.storage.urls import is_url
from .logs import HANDLER
from .options import Outputs
from .running import FAILED

_log = logging.getLogger(__name__)
_FILES = ("token_file", "tls_ca", "tls_cert", "tls_key")


@dataclass(frozen=True)
class WayBack:
    """As a context manager, it leaves the job of a server that is lost within the block."""

    how: dict[str, Any]
    outputs: Outputs

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if isinstance(error, ServerUnavailableError) and error.job_id:
            self.leave(f"{error}; {error.fate}", error.job_id)

    def leave(self, why: str, job_id: str) -> NoReturn:
        """The command works from any folder, and holds no secret."""
        words, aside = [_program(), "wait", job_id, *self._connection_flags()], ""
        for flag, path, stand_in in (
            ("-o", self.outputs.model, f"{job_id}.model"),
            ("--history", self.outputs.history, f"{job_id}.csv"),
        ):
            if path is not None and without_secrets(path) != path:
                path, aside = stand_in, ", with a file in place of a URL that holds a secret"
            words += [] if path is None else [flag, path if is_url(path) else _absolute(path)]
        words += ["--json"] * self.outputs.as_json + ["--log-format", "json"] * HANDLER.as_json
        _log.error("error: %s. This command waits for it%s:", why, aside)
        _log.error("%s", command_line(words))
        raise click.exceptions.Exit(FAILED)

    def _connection_flags(self) -> list[str]:
        """Also those from the environment, which another shell may lack."""
        context, words = click.get_current_context(), []
        for name, value in self.how.items():
            is_default = context.get_parameter_source(name) is ParameterSource.DEFAULT
            if name == "server" or (value and not is_default):
                words.append(f"--{name.replace('_', '-')}")
                words += (
                    [] if value is True else [_absolute(value) if name in _FILES else str(value)]
                )
        return words


def _absolute(path: str) -> str:
    return str(Path(path).absolute())


def _program() -> str:
    """By its path, if its name alone would not run it."""
    own, found = Path(sys.argv[0]), shutil.which("cocoa")
    is_found = found is not None and Path(found).resolve() == own.resolve()
    return "cocoa" if is_found or own.name != "cocoa" else _absolute(sys.argv[0])
