"""How quickly each worker answers, for showing who holds a job up, and for relieving it."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from statistics import median

_MEMORY = 0.9
_STRAGGLER_RATIO, _STRAGGLER_SECONDS = 2.0, 0.05
# A worker is slow if it straggles in each of this many spells in a row, by at least this much.
_SPELLS, _SPELL_SECONDS, _LEAST_ANSWERS, _SLOW_SECONDS = 2, 2.5, 3, 0.002


@dataclass
class Latency:
    nodes: int
    heard_at: float
    pushes: int = 0
    mean_seconds: float = 0.0

    def note(self, sent_at: float, now: float, is_push: bool) -> None:
        self.mean_seconds += (1 - _MEMORY) * (now - sent_at - self.mean_seconds)
        self.heard_at, self.pushes = now, self.pushes + is_push


@dataclass(frozen=True)
class WorkerStats:
    """The fields of the same names in the protocol's `Worker`."""

    pushes: int = 0
    lag: int = 0
    answer_seconds: float = 0.0
    is_straggler: bool = False


def worker_stats(
    latencies: Mapping[int, Latency], waits: Mapping[int, float]
) -> dict[int, WorkerStats]:
    """By rank. `waits` holds the age of each one's oldest open order."""
    seconds = {
        rank: max(latency.mean_seconds, waits.get(rank, 0.0)) for rank, latency in latencies.items()
    }
    lead = max((latency.pushes // latency.nodes for latency in latencies.values()), default=0)
    # Only the slower half can straggle, and for each of those the others' median is about this.
    usual = median(sorted(seconds.values())[:-1] or [math.inf])
    limit = max(_STRAGGLER_RATIO * usual, usual + _STRAGGLER_SECONDS)
    return {
        rank: WorkerStats(
            latency.pushes,
            lead - latency.pushes // latency.nodes,
            seconds[rank],
            seconds[rank] > limit,
        )
        for rank, latency in latencies.items()
    }


@dataclass
class Effort:
    seconds: float = 0.0
    work: float = 0.0
    answers: int = 0

    def add(self, seconds: float, work: float, answers: int = 1) -> None:
        self.seconds += seconds
        self.work += work
        self.answers += answers


class SpeedWatch:
    """Finds the workers that stay slow, under one placement of parts."""

    def __init__(self) -> None:
        self._efforts, self._spells = defaultdict[int, Effort](Effort), dict[int, int]()
        self._since = math.inf

    def slow_workers(
        self, efforts: Mapping[int, Effort], loads: Mapping[int, int], now: float
    ) -> dict[int, float]:
        """Each with its speed, as a share of the others'. `loads` holds every worker's bytes."""
        for worker, effort in efforts.items():
            self._efforts[worker].add(effort.seconds, effort.work, effort.answers)
        self._since = min(self._since, now)
        spell = {worker: self._efforts[worker] for worker in loads}
        is_enough = all(
            e.answers >= _LEAST_ANSWERS and e.work and e.seconds for e in spell.values()
        )
        if len(loads) < 2 or not is_enough or now < self._since + _SPELL_SECONDS:
            return {}
        self._efforts, self._since = defaultdict(Effort), now
        paces = {worker: effort.seconds / effort.work for worker, effort in spell.items()}
        usual = median(sorted(paces.values())[:-1])
        limit = max(_STRAGGLER_RATIO * usual, usual + _SLOW_SECONDS)
        self._spells = {w: self._spells.get(w, 0) + 1 for w in paces if paces[w] > limit}
        rates = {worker: max(loads[worker], 1) / pace for worker, pace in paces.items()}
        usual_rate = median(rate for worker, rate in rates.items() if worker not in self._spells)
        return {w: rates[w] / usual_rate for w, count in self._spells.items() if count >= _SPELLS}
