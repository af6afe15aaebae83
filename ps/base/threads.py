"""How many threads to use, and a team of them for kernels that release the GIL."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from typing import TypeVar

from . import interrupts
from .container import cpu_quota
from .platform import allowed_cpus

Part = TypeVar("Part")
Outcome = TypeVar("Outcome")


def available_cpus() -> int:
    """The CPUs that this process may use: its affinity, capped by its container's quota."""
    return math.ceil(min(allowed_cpus(), cpu_quota()))


def run_ahead(tasks: Iterable[Callable[[], Outcome]], threads: int) -> Iterator[Outcome]:
    """Their outcomes in order. Only a few more than `threads` are in memory at a time."""
    waiting: deque[Future[Outcome]] = deque()
    pool = ThreadPoolExecutor(threads, thread_name_prefix="cocoa-read")
    try:
        for task in tasks:
            with interrupts.held():
                waiting.append(pool.submit(task))
            if len(waiting) > threads + 2:
                yield interrupts.result(waiting.popleft())
        while waiting:
            yield interrupts.result(waiting.popleft())
    finally:
        with interrupts.held():
            pool.shutdown(wait=False, cancel_futures=True)  # A task may still be compiling.


class ThreadTeam:
    """The calling thread plus `size - 1` helpers, which start when first needed."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._closed = False
        self._helpers = ThreadPoolExecutor(max(1, size - 1), thread_name_prefix="cocoa")

    def map(self, work: Callable[[Part], Outcome], parts: Sequence[Part]) -> list[Outcome]:
        """Run `work` on all parts at once. Blocks, and returns the outcomes in order."""
        if self._closed:
            raise CancelledError
        if len(parts) == 1:
            return [work(parts[0])]
        with interrupts.held():
            others = [self._helpers.submit(work, part) for part in parts[1:]]
        return [work(parts[0]), *map(interrupts.result, others)]

    def spans(self, count: int, least: int) -> list[slice]:
        """Equal parts of range(count), one for each thread that would get at least `least`."""
        parts = max(1, min(self.size, count // least))
        return [slice(count * k // parts, count * (k + 1) // parts) for k in range(parts)]

    def close(self) -> None:
        """Thread-safe. Work in progress on another thread is cancelled at its next `map`."""
        self._closed = True
        self._helpers.shutdown(wait=False)


class Backlog:
    """Work that runs in turn behind the caller's back, if the team has a thread to spare."""

    def __init__(self, team: ThreadTeam) -> None:
        self._thread = ThreadPoolExecutor(1, "cocoa-backlog") if team.size > 1 else None
        self._pending: list[Future[None]] = []

    def add(self, work: Callable[[], None], is_long: bool) -> None:
        """Short work is not worth a hand-over, unless it would overtake earlier work."""
        if self._thread and (is_long or self._pending):
            self._pending.append(self._thread.submit(work))
        else:
            work()

    def finish(self) -> None:
        """Blocks."""
        while self._pending:
            self._pending.pop().result()
