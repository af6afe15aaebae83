"""The signals that stop a command, without costing it the model that it is about to save."""

from __future__ import annotations

import math
import os
import signal
import time
from collections.abc import Callable
from types import FrameType
from typing import TypeVar

from ..base import interrupts
from ..base.platform import HANG_UP

# Time enough to save a model. A signal after that breaks into whatever is stuck.
_DEAF_SECONDS = 5.0

Report = TypeVar("Report")

_deaf_until, _is_stopping, _has_result = -math.inf, False, False


def stop_signals() -> list[signal.Signals]:
    stops = [signal.SIGINT, signal.SIGTERM]
    if HANG_UP is not None and signal.getsignal(HANG_UP) is not signal.SIG_IGN:  # Not under nohup.
        stops.append(HANG_UP)
    return stops


def interrupt_on_stop_signals() -> None:
    interrupts.install(_interrupt, stop_signals())


def unblock_stop_signals() -> None:
    """A daemon's `__main__` has blocked them. One that came meanwhile is raised here."""
    signal.pthread_sigmask(signal.SIG_UNBLOCK, stop_signals())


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
        interrupts.at_end_of_block(let_finish)
        show(progress)

    return on_progress


def _interrupt(number: int, frame: FrameType | None) -> None:
    global _is_stopping
    if number == HANG_UP:
        _detach_from_lost_terminal()
    if time.monotonic() < _deaf_until:
        return
    ignore_stop_signals_briefly()
    if _is_stopping:
        interrupts.break_in()
    _is_stopping = True
    if not _has_result:
        interrupts.interrupt(number, frame)


def _detach_from_lost_terminal() -> None:
    for descriptor in (1, 2):
        try:
            os.write(descriptor, b"")
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)
