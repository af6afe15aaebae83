"""Raising `KeyboardInterrupt` only where that is safe.

Python raises it between any two bytecodes of the main thread. Inside gRPC, `threading`,
`concurrent.futures` or `logging` that can leave a lock held, and the process hung. So such code
runs under `held`, where a signal only sets a flag, and whatever may take long runs on another
thread while the main one polls the flag. Off the main thread, nothing here is ever interrupted.
"""

from __future__ import annotations

import math
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from contextlib import contextmanager, nullcontext
from functools import partial
from types import FrameType
from typing import NoReturn, TypeVar

Outcome = TypeVar("Outcome")
Handler = Callable[[int, FrameType | None], object]

_POLL_SECONDS = 0.05

_is_held = _is_installed = False
_handler: Handler = signal.default_int_handler
"""What a signal that is put off would have called."""
_pending: Callable[[], object] | None = None
_was_raised = False
"""A signal was raised where it came, outside a held block. Nothing of ours goes on after that."""
_at_end: Callable[[], None] | None = None


def install(handler: Handler, signals: Iterable[int]) -> None:
    """Give a command its handler, which calls `interrupt`. `held` then stands in for none."""
    global _is_installed
    _is_installed, sys.unraisablehook = True, _keep_lost_interrupt
    for number in signals:
        signal.signal(number, handler)


@contextmanager
def held() -> Iterator[None]:
    """Put off an interrupt until `check`, a wait below, or the end of the outermost such block.

    It stands in for the SIGINT handler meanwhile: Python's, or a program's own, such as PySpark's.
    An iterator must not yield inside it.
    """
    global _at_end
    if not _on_main_thread():
        yield
        return
    with nullcontext() if _is_held else _outermost():
        of_outer_block, _at_end = _at_end, None
        try:
            yield
        finally:
            action, _at_end = _at_end, of_outer_block
            if action is not None:
                action()


def at_end_of_block(action: Callable[[], None]) -> None:
    """Run `action` as the innermost `held` block ends, before any interrupt can follow it."""
    global _at_end
    _at_end = action


@contextmanager
def _outermost() -> Iterator[None]:
    global _handler, _is_held, _pending
    found, is_interrupted = signal.getsignal(signal.SIGINT), False
    try:
        _is_held = True
        if callable(found) and found is not interrupt and not _is_installed:
            _handler = found
            signal.signal(signal.SIGINT, interrupt)
        if _was_raised and sys.exception() is None:  # Some library has swallowed it.
            _pending = break_in
        yield
    except KeyboardInterrupt:
        is_interrupted = True  # A second one would replace it, and it may carry a model.
        raise
    finally:
        try:
            if signal.getsignal(signal.SIGINT) is interrupt:
                signal.signal(signal.SIGINT, found)
        finally:
            due, _pending, _is_held = _pending, None, False
        if due and not is_interrupted:
            due()


def interrupt(number: int, frame: FrameType | None) -> None:
    """A signal handler. While one interrupt is put off, a second breaks into the block."""
    global _pending, _was_raised
    if _is_held and not _pending:
        _pending = partial(_handler, number, frame)
    else:
        _pending, _was_raised = None, _is_installed and not _is_held
        _handler(number, frame)


def dismiss() -> bool:
    """Forget any interrupt that was put off or swallowed. True if there was one."""
    global _pending, _was_raised
    was_due, _pending, _was_raised = bool(_pending or _was_raised), None, False
    return was_due


def check() -> None:
    """A safe point: raises the interrupt that was put off, if any."""
    if _on_main_thread() and (due := _pending):
        dismiss()
        due()


def break_in() -> NoReturn:
    """Raise here and now, in place of any interrupt that was put off."""
    dismiss()
    raise KeyboardInterrupt from None


def in_background(work: Callable[[], Outcome]) -> futures.Future[Outcome]:
    """Start `work` on a thread that does not keep the process alive."""
    done: futures.Future[Outcome] = futures.Future()

    def run() -> None:
        try:
            done.set_result(work())
        except BaseException as error:
            done.set_exception(error)

    with held():
        threading.Thread(target=run, name="cocoa-background", daemon=True).start()
    return done


def wait(work: futures.Future[Outcome], seconds: float = math.inf) -> bool:
    """True if it is done in that time. A safe point throughout."""
    with held():
        while True:
            is_done = bool(futures.wait([work], min(seconds, _POLL_SECONDS)).done)
            check()
            if is_done or (seconds := seconds - _POLL_SECONDS) <= 0:
                return is_done


def result(work: futures.Future[Outcome]) -> Outcome:
    """`work.result()`, and a safe point throughout."""
    if not _on_main_thread():
        return work.result()
    with held():
        wait(work)
        return work.result()


def aside(work: Callable[[], Outcome]) -> Outcome:
    """`work()`, which an interrupt never enters: it runs on, until the caller cancels it."""
    return result(in_background(work)) if _on_main_thread() else work()


def _on_main_thread() -> bool:
    return threading.get_ident() == threading.main_thread().ident


def _keep_lost_interrupt(lost: sys.UnraisableHookArgs) -> None:
    """Python drops an exception that is raised in a finaliser, or in a callback from C."""
    global _pending
    if issubclass(lost.exc_type, KeyboardInterrupt):
        _pending = break_in
    else:
        sys.__unraisablehook__(lost)
