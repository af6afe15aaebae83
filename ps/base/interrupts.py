"""Raising `KeyboardInterrupt` only where that is safe.

Python raises it between any two bytecodes of the main thread. Inside gRPC, `threading`,
`concurrent.futures` or `logging` that can leave a lock held, and the process hung. So such code
runs under `held`, where a signal only sets a flag, and whatever may take long runs on another
thread while the main one polls the flag. Off the main thread, nothing here is ever interrupted.
"""

from __future__ import annotations

import math
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent import futures
from contextlib import contextmanager, nullcontext
from types import FrameType
from typing import NoReturn, TypeVar

Outcome = TypeVar("Outcome")

_POLL_SECONDS = 0.05

_is_held = _is_pending = False
_at_end: Callable[[], None] | None = None


@contextmanager
def held() -> Iterator[None]:
    """Put off an interrupt until `check`, a wait below, or the end of the outermost such block.

    It stands in for Python's own SIGINT handler meanwhile, and leaves a program's handler alone.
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


@contextmanager
def held_from_any_handler() -> Iterator[None]:
    """As `held`, for a short block. It also puts off a program's own handler, such as PySpark's."""
    own = signal.getsignal(signal.SIGINT)
    with held():
        if not (_on_main_thread() and callable(own)) or own in (
            signal.default_int_handler,
            interrupt,
        ):
            yield
            return
        frames: list[FrameType | None] = []
        signal.signal(signal.SIGINT, lambda _, frame: frames.append(frame))
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, own)
            if frames:
                own(signal.SIGINT, frames[0])


def at_end_of_block(action: Callable[[], None]) -> None:
    """Run `action` as the innermost `held` block ends, before any interrupt can follow it."""
    global _at_end
    _at_end = action


@contextmanager
def _outermost() -> Iterator[None]:
    global _is_held, _is_pending
    is_interrupted = False
    try:
        _is_held = True
        _swap_handler(signal.default_int_handler, interrupt)
        yield
    except KeyboardInterrupt:
        is_interrupted = True  # A second one would replace it, and it may carry a model.
        raise
    finally:
        try:
            _swap_handler(interrupt, signal.default_int_handler)
        finally:
            is_due, _is_pending, _is_held = _is_pending, False, False
        if is_due and not is_interrupted:
            raise KeyboardInterrupt from None


def interrupt(*_: object) -> None:
    """A signal handler. While one interrupt is put off, a second breaks into the block."""
    if _is_pending or not _is_held:
        break_in()
    postpone()


def is_held() -> bool:
    return _is_held


def postpone() -> None:
    """Interrupt the main thread at its next safe point."""
    global _is_pending
    _is_pending = True


def dismiss() -> None:
    """Forget any interrupt that was put off."""
    global _is_pending
    _is_pending = False


def check() -> None:
    """A safe point: raises the interrupt that was put off, if any."""
    if _is_pending and _on_main_thread():
        break_in()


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


def _swap_handler(old: Callable[..., None], new: Callable[..., None]) -> None:
    if signal.getsignal(signal.SIGINT) is old:
        signal.signal(signal.SIGINT, new)
