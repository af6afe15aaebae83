"""The signals that stop a command, without costing it the model that it is about to save."""

from __future__ import annotations

import math
import os
import signal
import sys
import time
from collections.abc import Callable
from typing import TypeVar

from ..base import interrupts
from ..base.platform import HANG_UP

# Time enough to save a model. A signal after that breaks into whatever is stuck.
_DEAF_SECONDS = 5.0

Report = TypeVar("Report")

_deaf_until, _is_stopping, _has_result = -math.inf, False, False
_was_raised = False
"""A signal was raised where it came, outside a held block. Nothing of ours catches that."""


def stop_signals() -> list[signal.Signals]:
    stops = [signal.SIGINT, signal.SIGTERM]
    if HANG_UP is not None and signal.getsignal(HANG_UP) is not signal.SIG_IGN:  # Not under nohup.
        stops.append(HANG_UP)
    return stops


def interrupt_on_stop_signals() -> None:
    for number in stop_signals():
        signal.signal(number, _interrupt)
    sys.unraisablehook = _keep_lost_interrupt


def ignore_stop_signals_briefly() -> None:
    global _deaf_until
    _deaf_until = time.monotonic() + _DEAF_SECONDS


def let_finish() -> None:
    """Training is over: a first signal has nothing left to stop, and could lose the model."""
    global _has_result
    _has_result = True
    ignore_stop_signals_briefly()
    interrupts.dismiss()


def finishing_after_training(show: Callable[[Report], None]) -> Callable[[Report], None]:
    """An `on_progress` that has `let_finish` called at the very moment when training ends.

    Progress comes from inside the held block that turns a signal into `Interrupted`. What follows
    that block, such as stopping the workers, takes time, and a signal there would carry no model.
    """

    def on_progress(progress: Report) -> None:
        global _was_raised
        if _was_raised:  # Yet training runs, so some library has swallowed it.
            _was_raised = False
            interrupts.postpone()
        interrupts.at_end_of_block(let_finish)
        show(progress)

    return on_progress


def _interrupt(number: int, _: object) -> None:
    global _is_stopping, _was_raised
    if number == HANG_UP:
        _detach_from_lost_terminal()
    if time.monotonic() < _deaf_until:
        return
    ignore_stop_signals_briefly()
    if _is_stopping:
        interrupts.break_in()
    _is_stopping = True
    if not _has_result:
        _was_raised = not interrupts.is_held()
        interrupts.interrupt()


def _keep_lost_interrupt(lost: sys.UnraisableHookArgs) -> None:
    """Python drops an exception that is raised in a finaliser, or in a callback from C."""
    if issubclass(lost.exc_type, KeyboardInterrupt):
        interrupts.postpone()
    else:
        sys.__unraisablehook__(lost)


def _detach_from_lost_terminal() -> None:
    for descriptor in (1, 2):
        try:
            os.write(descriptor, b"")
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)
