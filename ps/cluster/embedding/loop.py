"""The event loop of this process's servers. They share one, since gRPC logs errors with several."""

from __future__ import annotations

import asyncio
import threading
from collections.abc import Callable, Coroutine, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any, TypeVar

from ...base import interrupts
from ...base.platform import fast_event_loop

Outcome = TypeVar("Outcome")


class _Loop:
    def __init__(self) -> None:
        self.users = 0
        self._loop: asyncio.AbstractEventLoop = (fast_event_loop() or asyncio.new_event_loop)()
        self._is_over = asyncio.Event()
        self._ended = interrupts.in_background(self._turn)

    def run(self, work: Coroutine[Any, Any, Outcome]) -> Future[Outcome]:
        return asyncio.run_coroutine_threadsafe(work, self._loop)

    def close(self) -> None:
        self._loop.call_soon_threadsafe(self._is_over.set)
        self._ended.result()

    def _turn(self) -> None:
        with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
            runner.run(self._is_over.wait())


_lock = threading.Lock()
_shared: _Loop | None = None


@contextmanager
def shared_loop() -> Iterator[Callable[[Coroutine[Any, Any, Outcome]], Future[Outcome]]]:
    """Yields what starts a coroutine there. The loop's thread ends with the last such block."""
    global _shared
    with _lock:
        loop = _shared = _shared or _Loop()
        loop.users += 1
    try:
        yield loop.run
    finally:
        with _lock:
            loop.users -= 1
            if not loop.users:
                _shared = None
                loop.close()
