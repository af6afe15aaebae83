"""The marks on a job's curve: what befell the workers, and when by the job's own clock."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping

from ps.engine.supervision.stragglers import WorkerStats

from ..workers.roster import SLOW, Roster
from .job import ServerJob

MAX_MARKS = 40
_LOOK_SECONDS = 0.25
# One late answer is no slowness, and a worker that hovers at the limit is marked only once.
_SLOW_SECONDS, _RECOVERY_SECONDS = 2.0, 30.0


class Marker:
    def __init__(
        self, job: ServerJob, roster: Roster, stats: Callable[[], Mapping[int, WorkerStats]]
    ) -> None:
        self._job, self._roster, self._stats = job, roster, stats
        self._last_event, self._looked_at = roster.last_event, -math.inf
        self._straggling_since: dict[int, float] = {}
        self._slow_at: dict[int, float] = {}
        """Of those that have a mark."""

    def tick(self, now: float) -> None:
        for event in self._roster.events_after(self._last_event):
            self._mark(event.kind, event.rank, event.host)
            self._last_event = event.number
        if now >= self._looked_at + _LOOK_SECONDS:
            self._looked_at = now
            self._look_for_slow(now)

    def _look_for_slow(self, now: float) -> None:
        self._straggling_since = {
            rank: self._straggling_since.get(rank, now)
            for rank, stats in self._stats().items()
            if stats.is_straggler and rank in self._roster.present
        }
        self._slow_at = {r: at for r, at in self._slow_at.items() if now < at + _RECOVERY_SECONDS}
        for rank, since in self._straggling_since.items():
            if now >= since + _SLOW_SECONDS:
                self._roster.note_slow(rank)
                if rank in self._slow_at or self._mark(SLOW, rank, self._roster.present[rank].host):
                    self._slow_at[rank] = now

    def _mark(self, kind: str, rank: int, host: str) -> bool:
        """False if there is no curve to mark: it has not begun, or the fit is over."""
        if self._job.supervisor is None or (progress := self._job.progress()) is None:
            return False
        marks = self._job.details.marks
        marks.add(seconds=progress.seconds, kind=kind, worker=rank, host=host)
        del marks[:-MAX_MARKS]
        return True
