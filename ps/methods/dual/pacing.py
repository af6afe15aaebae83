"""Whose turn it is in the asynchronous rounds of `auto`, and how long a turn is.

A *cycle* ends once every node has pushed. A node gains little from more than a few pushes against
the same work of the others, and so then waits for the next cycle. A *far* node is behind a slow
link, and pushes once in a cycle. Its exchange is what takes the time, so it starts only when the
near ones have answered its last push.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Collection
from statistics import median_low

from ... import tuning
from ..core.costs import NodeShape
from ..messages import Description, Push

# Waiting for a busy server or for a core can take this long on any link.
_LEAST_FAR_SECONDS = 0.02
# Less work than this, in non-zeros, does not pay for its exchange.
_MIN_COST = 300_000
# Nobody's speed is known at first.
_FIRST_SHARE = 0.2
# A node is slow if a typical node's sweep takes less than this share of the time of its own.
_SLOW = 0.5


class Turns:
    def __init__(self) -> None:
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


class PushSizer:
    """It lets a slow node push part of a sweep, and so work on a model as fresh as the others'.

    It goes by the time that nodes compute, so a slow link does not make pushes smaller.
    """

    def __init__(self, shards: list[Description]) -> None:
        self._least = [NodeShape.of(shard).steps_costing(_MIN_COST) for shard in shards]
        self._sweep_lengths = [shard.n_samples for shard in shards]
        self._sweep_seconds: dict[int, float] = {}
        self._typical, self._pushes = 0.0, 0

    def note(self, node: int, push: Push, seconds: float) -> None:
        self._sweep_lengths[node] = push.sweep_length
        self._sweep_seconds[node] = seconds * push.sweep_length / max(push.steps, 1)
        self._pushes += 1
        if self._pushes >= len(self._sweep_seconds):
            self._typical, self._pushes = median_low(self._sweep_seconds.values()), 0

    def steps_for(self, node: int) -> int | None:
        """None for a whole sweep."""
        share, length = _FIRST_SHARE, self._sweep_lengths[node]
        if (seconds := self._sweep_seconds.get(node)) is not None:
            share = self._typical / seconds if seconds > self._typical else 1.0
        steps = max(math.ceil(share * length), self._least[node])
        return steps if steps < _SLOW * length else None
