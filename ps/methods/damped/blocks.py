"""The damped rule's arithmetic on whole vectors, in blocks that stay in the cache.

Threads share out the blocks, and sums go block by block, so no result depends on the threads.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import chain
from typing import TypeVar

import numpy as np

from ...base.arrays import Floats, dot
from ...base.threads import ThreadTeam
from ...objective.regulariser import Regulariser

Outcome = TypeVar("Outcome")

_LENGTH, _MIN_BLOCKS_PER_THREAD = 2**14, 16


class Blocks:
    def __init__(self, regulariser: Regulariser, width: int, team: ThreadTeam) -> None:
        self._whole, self._team = regulariser, team
        spans = [slice(first, min(first + _LENGTH, width)) for first in range(0, width, _LENGTH)]
        self._blocks = [(at, regulariser.part(np.arange(at.start, at.stop))) for at in spans]

    def step(
        self, share: float, rho: float, total: Floats, t: Floats, pull: Floats, v: Floats, z: Floats
    ) -> None:
        """Take in a round's `total`, which becomes 0, after sweeps over that share of the rows.

        `rho` is the over-relaxation, which must be 1 unless the share is.
        """

        def move(at: slice, regulariser: Regulariser) -> None:
            own, change, damping = pull[at], total[at], t[at] if rho == 1 else t[at] * rho**-2
            v[at] += change
            if share == 1:
                np.multiply(damping, z[at], own)
            else:
                own += share * (damping * z[at] - own)
            own += change if rho == 1 else np.multiply(change, 2 / rho - 1, change)
            z[at] = regulariser.prox(np.add(own, v[at], change), damping)
            change[:] = 0.0

        self._map(move)

    def mismatch(self, z: Floats, v: Floats) -> float:
        """As the regulariser's. If g is not strongly convex, that is no sum over the features."""
        if not self._whole.penalty.strong_convexity:
            return self._whole.mismatch(z, v)
        return sum(self._map(lambda at, regulariser: regulariser.mismatch(z[at], v[at])))

    def squared_move(self, earlier: Floats, z: Floats, t: Floats) -> float:
        """sum_j (t_j - 1) (z_j - earlier_j)^2. `earlier` becomes z."""

        def measure(at: slice, _: Regulariser) -> float:
            move = z[at] - earlier[at]
            earlier[at] = z[at]
            return dot(move * t[at], move) - dot(move, move)

        return sum(self._map(measure))

    def _map(self, work: Callable[[slice, Regulariser], Outcome]) -> list[Outcome]:
        def some(span: slice) -> list[Outcome]:
            with np.errstate(over="ignore", invalid="ignore"):  # Each thread has its own setting.
                return [work(*block) for block in self._blocks[span]]

        spans = self._team.spans(len(self._blocks), _MIN_BLOCKS_PER_THREAD)
        return list(chain.from_iterable(self._team.map(some, spans)))
