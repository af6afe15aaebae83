"""Whose turn it is in the asynchronous rounds of `auto`, when some nodes are behind slow links.

A *cycle* ends once every node has pushed. A node gains little from more than a few pushes against
the same work of the others, and so then waits for the next cycle. A *far* node pushes once in a
cycle. Its exchange is what takes the time, so it starts only when the near ones have answered its
last push.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection
from statistics import median_low

from ... import tuning

# Waiting for a busy server or for a core can take this long on any link.
_LEAST_FAR_SECONDS = 0.02


class Turns:
    def __init__(self) -> None:
        self.cycles = 0
        self._far: set[int] = set()
        self._pushes = Counter[int]()
        self._seconds: dict[int, float] = {}
        self._link_seconds: dict[int, float] = {}

    def note(self, node: int, seconds: float, link_seconds: float) -> None:
        """A push took that long to compute, and that much longer to arrive."""
        self._pushes[node] += 1
        if seconds:  # A worker need not say.
            self._seconds[node], self._link_seconds[node] = seconds, link_seconds

    def end_cycle(self) -> set[int]:
        """Returns the nodes that are far from now on."""
        self.cycles += 1
        self._pushes.clear()
        links = self._link_seconds
        if links:
            quickest = min(self._seconds[node] + links[node] for node in links)
            turn = max(quickest, median_low(self._seconds.values()))
            limit = max(tuning.FAR_LINK * turn, _LEAST_FAR_SECONDS)
            self._far = {node for node in links if links[node] > limit}
        return self._far

    def starters(self, idle: list[int], busy: Collection[int]) -> list[int]:
        """Those of the idle nodes that should start now. Some do, if none is busy."""
        near = [k for k in idle if k not in self._far and self._pushes[k] < tuning.PUSHES_PER_CYCLE]
        if near or not self._far.issuperset(busy):
            return near
        far = [node for node in idle if node in self._far and not self._pushes[node]]
        return far if far or busy else idle
