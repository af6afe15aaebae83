"""Which workers were lost, were slow or came back, for people to see. No job depends on it."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

JOINED, LOST, RETURNED, SLOW = "joined", "lost", "returned", "slow"
MAX_LOST, _MAX_EVENTS = 100, 100
# Long enough that the night's troubles are still there in the morning.
REMEMBERED_SECONDS = 86_400.0


@dataclass
class Attendance:
    """One worker as its users see it, which may have been several processes."""

    rank: int
    host: str
    address: str
    returns: int = 0
    returned_at: float | None = None
    slow_at: float | None = None
    lost_at: float | None = None


class Event(NamedTuple):
    number: int
    kind: str
    rank: int
    host: str


class Roster:
    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self.present: dict[int, Attendance] = {}
        self.last_event = 0
        self._lost: dict[int, Attendance] = {}
        """In the order in which they were lost."""
        self._events, self._clock = deque[Event](maxlen=_MAX_EVENTS), clock

    @property
    def lost(self) -> list[Attendance]:
        """The latest first."""
        return [old for old in reversed(self._lost.values()) if self.age(old.lost_at) is not None]

    def age(self, moment: float | None) -> float | None:
        """In seconds. None if it never happened, or is forgotten."""
        if moment is None or (age := self._clock() - moment) > REMEMBERED_SECONDS:
            return None
        return age

    def events_after(self, number: int) -> list[Event]:
        return [event for event in self._events if event.number > number]

    def note_join(self, rank: int, host: str, address: str, is_pool: bool) -> None:
        """A restarted worker of a pool has a new number, so only its host tells that it is back."""
        earlier = self._lost.get(rank)
        if earlier is None and is_pool and host:
            earlier = next((old for old in self.lost if old.host == host), None)
        worker = Attendance(rank, host, address)
        if earlier is not None:
            del self._lost[earlier.rank]
            returns, now = earlier.returns + 1, self._clock()
            worker = replace(worker, returns=returns, returned_at=now, slow_at=earlier.slow_at)
        self.present[rank] = worker
        self._note(RETURNED if earlier else JOINED, worker)

    def note_loss(self, rank: int) -> None:
        worker = self._lost[rank] = self.present.pop(rank)
        worker.lost_at = self._clock()
        if len(self._lost) > MAX_LOST:
            del self._lost[next(iter(self._lost))]
        self._note(LOST, worker)

    def note_slow(self, rank: int) -> None:
        self.present[rank].slow_at = self._clock()

    def _note(self, kind: str, worker: Attendance) -> None:
        self.last_event += 1
        self._events.append(Event(self.last_event, kind, worker.rank, worker.host))
