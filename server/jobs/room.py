"""Which jobs have room to run, when not all fit in memory together.

A job finds out that it is *crowded* by trying, and then goes back to the queue. It tries again once
there may be room, or has the largest running job *suspended*. That one must first have worked
several times as long as it will take to come back, so the pool never spends its time on loading.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from ps.base.sizes import size_text
from ps.errors import CrowdedError, InputError

MAX_RUNNING_JOBS = 8
# So changing places takes at most a ninth of the workers' time.
_WORK_FOR_EACH_SECOND_LOST, _LEAST_STAY_SECONDS = 8, 2.0


@dataclass(eq=False)
class Stay:
    """What is known of one job's need for room. Its seconds are those in which it had the turn."""

    served: float = 0.0
    on_workers: int = 0
    on_server: int = 0
    waiting_since: float = math.inf
    crowded_at: int | None = None
    """If it was crowded or suspended: the room's `gains` by then."""
    lacks_memory: bool = False
    """It waits for more workers, and so loses nothing if it is suspended."""
    has_advanced: bool = False
    """It has come further since it last started, and would keep that."""
    loading: float = 0.0
    starting: float = 0.0
    worked: float = 0.0
    _first_step: object = None
    _loaded: float = 0.0

    def begin(self) -> None:
        self.lacks_memory = self.has_advanced = False
        self._first_step, self._loaded, self.starting = None, 0.0, 0.0

    def follow(self, served: float, is_loading: bool, step: object) -> None:
        """`step` changes with each certificate or trial. It is None until the job has one again."""
        seconds, self.served = served - self.served, served
        if self._first_step is not None:
            self.worked += seconds
            self.has_advanced |= step not in (None, self._first_step)
            return
        self._first_step = step
        if is_loading:
            self._loaded += seconds
            self.loading = max(self.loading, self._loaded)
        else:
            self.starting += seconds

    def has_stayed(self, displaced: float = 1.0) -> bool:
        """Long enough to give way to a job that would displace this share of its rows."""
        lost = self.starting + displaced * self.loading
        enough = max(_WORK_FOR_EACH_SECOND_LOST * lost, _LEAST_STAY_SECONDS)
        return self.lacks_memory or (self.has_advanced and self.worked >= enough)


class Room:
    def __init__(self, on_server: float = math.inf) -> None:
        self.on_server, self.on_workers = on_server, 0
        self.running: list[Stay] = []
        self.gains = 0
        """How often a job has ended or a worker has joined."""

    def claim(self, stay: Stay, need: int) -> None:
        """Of the server's memory, in place of the job's last claim."""
        if need > self.on_server:
            have = f"which has {size_text(int(self.on_server))} for jobs"
            raise InputError(f"the job needs {size_text(need)} of the server's memory, {have}")
        stay.on_server = need
        if sum(other.on_server for other in self.running) > self.on_server:
            raise CrowdedError

    def may_try(self, stay: Stay) -> bool:
        if not self.running:
            return True
        if len(self.running) >= MAX_RUNNING_JOBS:
            return False
        return stay.crowded_at is None or (stay.crowded_at < self.gains and self._may_fit(stay))

    def to_suspend_for(self, stay: Stay) -> Stay | None:
        """A running job that is due to give way to this one, which may not try."""
        others: Sequence[Stay] = self.running
        if len(others) < MAX_RUNNING_JOBS or not self._may_fit(stay):
            others = [max(others, key=self._share)]  # Any other might be suspended in vain.
        due = [other for other in others if other.has_stayed(self._displaced(other, stay))]
        return max(due, key=lambda other: other.served, default=None)

    def note_suspension(self, stay: Stay, now: float) -> None:
        """One that has only made way for a smaller job is the first to come back."""
        stay.crowded_at, stay.waiting_since = self.gains, -math.inf
        if stay.has_stayed():
            stay.waiting_since, stay.worked = now, 0.0

    def _may_fit(self, stay: Stay) -> bool:
        stays = [stay, *self.running]
        fits_workers = sum(each.on_workers for each in stays) <= self.on_workers
        return fits_workers and sum(each.on_server for each in stays) <= self.on_server

    def _share(self, stay: Stay) -> float:
        return max(stay.on_workers / max(self.on_workers, 1), stay.on_server / self.on_server)

    def _displaced(self, running: Stay, coming: Stay) -> float:
        return min(coming.on_workers / max(running.on_workers, 1), 1.0)
