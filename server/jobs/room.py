"""Which jobs have room to run, when not all fit in memory together.

A job finds out that it is *crowded* by trying, and then goes back to the queue. It tries again once
there may be room, or has the largest running job *suspended*. That one must first have worked
several times as long as it will take to come back, so the pool never spends its time on loading.
And stays grow, because a method forgets what it has learnt, such as curvature, at each suspension.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from ps.errors import CrowdedError, InputError

MAX_RUNNING_JOBS = 8
# So changing places takes at most a ninth of the workers' time.
_WORK_FOR_EACH_SECOND_LOST, _LEAST_STAY_SECONDS = 8, 2.0
_GROWTH_OF_STAYS = 2


@dataclass(eq=False)
class Stay:
    """What is known of one job's need for room. Its seconds are those in which it had the turn."""

    served: float = 0.0
    on_workers: int = 0
    on_server: int = 0
    kept: int = 0
    """Of the server's memory, for the model that it has even while it waits."""
    waiting_since: float = math.inf
    crowded_at: int | None = None
    """If it was crowded or suspended: the room's `gains` by then."""
    lacks_memory: bool = False
    """It waits for more workers, and so loses nothing if it is suspended."""
    too_little: int = 0
    """The memory that the workers had when it was last suspended."""
    has_advanced: bool = False
    """It has come further since it last started, and would keep that."""
    loading: float = 0.0
    starting: float = 0.0
    worked: float = 0.0
    _first_step: object = None
    _loaded: float = 0.0

    @property
    def growth(self) -> int:
        """What the server needs more when the job runs."""
        return max(self.on_server - self.kept, 0)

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

    def has_outstayed(self, coming: Stay) -> bool:
        """Neither waits more than a few times as long as it has had the workers itself."""
        earlier = min(self.served - self.worked, coming.served)
        return self.lacks_memory or self.worked >= _GROWTH_OF_STAYS * earlier


class ServerBudget(Protocol):
    """See `budget`."""

    for_jobs: float

    @property
    def is_lending(self) -> bool: ...
    def for_running(self) -> float: ...
    def drop_spare_results(self) -> None: ...
    def refusal(self, what: str, need: int, own: int, remedy: str) -> InputError: ...


class Room:
    def __init__(self, budget: ServerBudget) -> None:
        self._budget, self.on_server, self.on_workers = budget, budget.for_running(), 0
        self.running: list[Stay] = []
        self.gains = 0
        """How often a job has ended, a worker has joined, or the server has got memory back."""

    def claim(self, stay: Stay, need: int, remedy: str) -> None:
        """Of the server's memory, in place of the job's last claim.

        One that lacks the room of waiting jobs' models first lets those jobs try.
        """
        is_last_try = stay.on_server >= need and self.running == [stay]
        stay.on_server = need
        if need > self._budget.for_jobs or (
            is_last_try and not (self.could_hold(stay, need) or self._budget.is_lending)
        ):
            raise self._budget.refusal("the job", need, stay.kept, remedy)
        self.follow_budget()
        if sum(other.growth for other in self.running) > self.on_server:
            raise CrowdedError
        self._budget.drop_spare_results()

    def could_hold(self, stay: Stay, need: int) -> bool:
        """If no other job ran."""
        return need - stay.kept <= self._budget.for_running()

    def follow_budget(self) -> None:
        before, self.on_server = self.on_server, self._budget.for_running()
        self.gains += self.on_server > before

    def next_alone(self, stays: Sequence[Stay]) -> Stay | None:
        """For an empty room: the first that may fit or, if none will, one that is to be refused."""
        fitting = next((stay for stay in stays if stay.growth <= self.on_server), None)
        return fitting or (stays[0] if stays and not self._budget.is_lending else None)

    def may_try(self, stay: Stay) -> bool:
        """Beside the jobs that are running."""
        if len(self.running) >= MAX_RUNNING_JOBS:
            return False
        return stay.crowded_at is None or (stay.crowded_at < self.gains and self._may_fit(stay))

    def to_suspend_for(self, stay: Stay) -> Stay | None:
        """A running job that is due to give way to this one, which may not try."""
        others: Sequence[Stay] = self.running
        if stay.growth > self.on_server or self.is_too_small_for(stay):
            return None
        if len(others) < MAX_RUNNING_JOBS or not self._may_fit(stay):
            others = [max(others, key=self._share)]  # Any other might be suspended in vain.
        elif any(o.served < _LEAST_STAY_SECONDS and not o.lacks_memory for o in others):
            return None  # A new job may well end first.
        due = [other for other in others if other.has_stayed(self._displaced(other, stay))]
        longest = max(due, key=lambda other: other.served, default=None)
        return longest if longest and longest.has_outstayed(stay) else None

    def is_too_small_for(self, stay: Stay) -> bool:
        """As it has found before, with the workers to itself."""
        return stay.lacks_memory and self.on_workers <= stay.too_little

    def note_suspension(self, stay: Stay, now: float) -> None:
        """One that has only made way for a smaller job is the first to come back."""
        stay.crowded_at, stay.too_little = self.gains, self.on_workers
        stay.waiting_since = -math.inf
        if stay.has_stayed():
            stay.waiting_since, stay.worked = now, 0.0

    def _may_fit(self, stay: Stay) -> bool:
        stays = [stay, *self.running]
        fits_workers = sum(each.on_workers for each in stays) <= self.on_workers
        return fits_workers and sum(each.growth for each in stays) <= self.on_server

    def _share(self, stay: Stay) -> float:
        return max(stay.on_workers / max(self.on_workers, 1), stay.growth / max(self.on_server, 1))

    def _displaced(self, running: Stay, coming: Stay) -> float:
        return min(coming.on_workers / max(running.on_workers, 1), 1.0)
