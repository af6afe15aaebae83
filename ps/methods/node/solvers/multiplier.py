"""How a lone node moves the centre of the intercept's penalty: see `dual.by_rows`."""

from __future__ import annotations

import math

import numpy as np

from .... import tuning
from ....base.arrays import Array, Floats, dot
from ..shard import Shard

# To a row's q. It matters only if there are few rows.
_MAX_ADDED_CURVATURE = 1 / 8


class Multiplier:
    """The method of multipliers, with a weak penalty and several steps in each pass."""

    def __init__(self, shard: Shard, sigma: float) -> None:
        self._shard, self._sigma, self._moved = shard, sigma, 0.0
        problem = shard.problem
        stiffness = sigma * shard.matrix.constant**2 * problem.mean_weight / problem.lambda_
        ample = tuning.AMPLE_INTERCEPT_STIFFNESS
        least = min(ample, _MAX_ADDED_CURVATURE * shard.n_samples)
        self.ease = max(tuning.INTERCEPT_EASE, least / stiffness)
        """How far a row moves the intercept's weight, against any other feature's."""
        share = min(self.ease * stiffness / ample, 1.0)
        self._steps_per_pass = max(share * tuning.MULTIPLIER_STEPS_PER_PASS, 1.0)

    def imbalance(self, alpha: Floats) -> float:
        """The intercept's entry of v, which is 0 at the optimum."""
        shard = self._shard
        total = dot(alpha, shard.weights) if len(shard.weights) else float(alpha.sum())
        return shard.cost * shard.matrix.constant * total

    def pieces_of(self, rows: Array) -> list[Array]:
        """A step goes before each."""
        count = self._steps_per_pass * len(rows) / self._shard.n_samples
        return np.array_split(rows, min(math.ceil(count), len(rows)))

    def step(self, alpha: Floats, u: Floats) -> None:
        move = self._sigma * self.ease * self.imbalance(alpha)
        u[-1] += move
        self._moved += move

    def take_moves(self) -> float:
        """Their sum, since the last call."""
        moved, self._moved = self._moved, 0.0
        return moved
