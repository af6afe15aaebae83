"""The flags that several commands share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields
from functools import partial
from typing import TYPE_CHECKING, Any

import click

from ..errors import CocoaError, InputError
from ..io.storage.files import check_writable, place_of
from ..io.storage.input_file import InputFile
from ..io.storage.uploads import keep, spare_file
from ..objective.config import RULES, JobConfig, flag_of
from .logs import HANDLER
from .signals import ignore_stop_signals_briefly

if TYPE_CHECKING:
    from ..result import Result

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]

DEFAULT_ADDRESS = "127.0.0.1:7070"
ENV_PREFIX = "COCOA"


@dataclass(frozen=True)
class Outputs:
    """Where -o, --history and --json send a result."""

    model: str | None
    history: str | None
    as_json: bool
    prior: str | None = None
    """The file of --prior, if only a model that can be the next prior may replace it."""

    def check(self, inputs: Sequence[str | InputFile] = ()) -> None:
        paths = [path for path in (self.model, self.history) if path is not None]
        if len(set(map(place_of, paths))) < len(paths):
            raise InputError(f"-o and --history both name {self.model}")
        for path in paths:
            check_writable(path, inputs)

    def save(self, result: Result) -> None:
        """What cannot be written is kept elsewhere, and the error says where."""
        from .history import write_history

        ignore_stop_signals_briefly()
        save_history, failures = partial(write_history, result.history), []
        for path, write in (self.model, result.model.save), (self.history, save_history):
            try:
                if path is not None and path == self.model and self._would_end_updates(result):
                    write(str(spare := spare_file(path)))
                    cause = f"the new model has no precisions ({result.message})"
                    raise CocoaError(f"{self.prior} stays as it was, since {cause}; {keep(spare)}")
                if path is not None:
                    _write_or_keep(write, path)
            except CocoaError as error:
                failures.append(error)
        if failures:
            raise type(failures[0])("; ".join(map(str, failures)))

    def _would_end_updates(self, result: Result) -> bool:
        from ..model import model_record

        is_replaced = self.prior and self.model and place_of(self.prior) == place_of(self.model)
        return bool(is_replaced) and model_record(result.model).precision is None


def _write_or_keep(write: Callable[[str], None], path: str) -> None:
    """An upload keeps a copy by itself. A disk may have filled up, or gone, during the run."""
    try:
        write(path)
    except OSError as error:
        cause = f"{path}: {error.strerror or error}"
        with suppress(OSError):
            spare = spare_file(path)
            try:
                write(str(spare))
            except OSError:
                spare.unlink()
                raise
            cause += f"; {keep(spare)}"
        raise CocoaError(cause) from None


def together(*flags: Decorator) -> Decorator:
    def add_flags(command: Callable[..., Any]) -> Callable[..., Any]:
        for add_flag in reversed(flags):
            command = add_flag(command)
        return command

    return add_flags


def job_flags(
    from_environment: bool = False, without: Sequence[str] = ("warm_start", "forget")
) -> Decorator:
    """One flag for each field of `JobConfig`. A flag that is not given arrives as None."""

    def add_flags(command: Callable[..., Any]) -> Callable[..., Any]:
        for setting in reversed(fields(JobConfig)):
            if (name := setting.name) in without or not (rule := RULES.get(name)):
                continue
            flag = flag_of(name) + f"/--no-{name}" * (name == "intercept")
            text = rule.help + (f" One of {', '.join(rule.choices)}." if rule.choices else "")
            is_plain = setting.default is None or rule.kind is bool
            command = click.option(
                flag,
                name,
                type=rule.kind,
                is_flag=rule.kind is bool or None,
                default=None,
                metavar={str: "NAME" if rule.choices else "TEXT", int: "N", float: "X"}.get(
                    rule.kind
                ),
                envvar=f"{ENV_PREFIX}_{name.rstrip('_').upper()}" if from_environment else None,
                help=text if is_plain else f"{text}  [default: {setting.default}]",
            )(command)
        return command

    return add_flags


model_flag = click.option("-o", "--output", metavar="MODEL", help="Save the model here.")
prior_flag = click.option(
    "--prior",
    metavar="MODEL",
    help="Update this model, which becomes the penalty.",
)
json_flag = click.option(
    "--json", "as_json", is_flag=True, help="Print one JSON object on standard output."
)
split_by_flag = click.option(
    "--by",
    type=click.Choice(["rows", "features"]),
    default="rows",
    show_default=True,
    help="What is divided. primal-cocoa needs features.",
)
local_solver_flag = click.option(
    "--local-solver",
    metavar="FILE.py:NAME",
    help="Your own function in place of SDCA, for cocoa+ and cocoa. MODULE:NAME works too.",
)
log_flag = click.option(
    "--log-format",
    type=click.Choice(["text", "json"]),
    default="text",
    envvar=f"{ENV_PREFIX}_LOG_FORMAT",
    is_eager=True,
    expose_value=False,
    callback=lambda _, __, chosen: setattr(HANDLER, "as_json", chosen == "json"),
    help="With json, each line of the log is one object.",
)
history_flag = click.option("--history", metavar="FILE", help="Save each certificate here, as CSV.")
