"""Running a command: its log, its signals, its errors and its exit code."""

from __future__ import annotations

import io
import logging
import os
import shutil
import sys
import threading
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NoReturn

import click

from ..base.platform import check_daemons_can_run
from ..errors import CocoaError, InputError, without_secrets
from ..io.arrow_memory import claim_process
from ..io.storage.files import SCRATCH_VARIABLE
from .logs import HANDLER
from .signals import ignore_stop_signals_briefly, interrupt_on_stop_signals, unblock_stop_signals

CONVERGED, FAILED, BAD_INPUT, STOPPED_SHORT = 0, 1, 2, 3
CONTEXT = {"help_option_names": ["-h", "--help"], "max_content_width": 100}
_FOR_LIBLINEAR_FLAGS = {
    "-s": "--loss",
    "-c": "-C",
    "-p": "--epsilon",
    "-e": "--tol",
    "-B": "--intercept",
    "-w": "--class-weight",
    "-v": "`cocoa cv`",
    "-b": "--probability",
}


def run(command: click.Command) -> NoReturn:
    """Exit with the command's return value, or with one line that names what went wrong."""
    # gRPC's own log repeats, less clearly, what the errors here say.
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    claim_process()
    logging.root.addHandler(HANDLER)
    logging.getLogger("ps").setLevel(logging.INFO)
    logging.getLogger("paramiko").setLevel(logging.CRITICAL)  # It logs what it also raises.
    warnings.showwarning = lambda message, *_: logging.warning("warning: %s", message)
    for step in ("parse_args", "invoke"):
        setattr(command, step, _eof_as_failure()(getattr(command, step)))
    try:
        interrupt_on_stop_signals()
        try:
            code = command.main(standalone_mode=False) or 0
        finally:
            ignore_stop_signals_briefly()  # Only the exit is left.
    except click.ClickException as error:
        code = _report_misuse(error)
    except (click.Abort, KeyboardInterrupt):
        code = _fail("interrupted", FAILED)
    except (CocoaError, OSError) as error:
        code = report_failure(error)
    except MemoryError:
        code = _fail("out of memory", FAILED)
    with suppress(OSError):
        sys.stdout.flush()
    # A normal exit would wait for any kernel or compilation that an interrupt left running.
    os._exit(code)


@contextmanager
def _eof_as_failure() -> Iterator[None]:
    """Click takes an `EOFError` for Ctrl-D at a prompt, and aborts. No command here prompts."""
    try:
        yield
    except EOFError as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        cause = f"{error!r} at {place.filename}, line {place.lineno}"
        raise CocoaError(f"a file or a stream ended early: {cause}") from error


def report_failure(error: CocoaError | OSError) -> int:
    """Log the cause, and return its exit code."""
    if isinstance(error, OSError) and error.filename:
        return _fail(f"{error.filename}: {error.strerror}", FAILED)
    return _fail(error, BAD_INPUT if isinstance(error, InputError) else FAILED)


def _report_misuse(error: click.ClickException) -> int:
    if isinstance(error, click.NoSuchOption) and error.option_name in _FOR_LIBLINEAR_FLAGS:
        ours = _FOR_LIBLINEAR_FLAGS[error.option_name]
        return _fail(f"in place of LIBLINEAR's {error.option_name}, use {ours}", error.exit_code)
    if HANDLER.as_json:
        return _fail(error.format_message(), error.exit_code)
    error.show(usage := io.StringIO())
    click.echo(without_secrets(usage.getvalue()), err=True, nl=False)
    return error.exit_code


def _fail(cause: object, code: int) -> int:
    logging.error("error: %s", cause)
    return code


@contextmanager
def as_daemon(package: str, supervised: bool, code_on_signal: int) -> Iterator[None]:
    """Log with times or, under `cocoa train --workers`, stay quiet and end with the parent.

    A signal ends the block with that exit code, also if it came while the daemon was imported.
    """
    check_daemons_can_run()
    if supervised:
        threading.Thread(target=_exit_with_parent, daemon=True).start()
    HANDLER.with_times = not supervised
    for name in (package, "ps.cluster.serving"):
        logging.getLogger(name).setLevel(logging.ERROR if supervised else logging.INFO)
    try:
        unblock_stop_signals()
        yield
    except KeyboardInterrupt:
        logging.getLogger(package).info("stopped by a signal")
        raise click.exceptions.Exit(code_on_signal) from None


def _exit_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    if scratch := os.environ.get(SCRATCH_VARIABLE):  # A parent that was killed has left it behind.
        shutil.rmtree(scratch, ignore_errors=True)
    os._exit(FAILED)
