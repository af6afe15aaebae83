"""Visiting a row less often the flatter its loss is, in long runs of the damped rule.

A row that the model is sure of has an alpha that hardly answers to its score. A run waits for
the nodes to agree, and not for those rows, so it takes no more rounds with half of the visits.
"""

from __future__ import annotations

import numpy as np

from .... import tuning
from ....base.arrays import Array, Floats
from ...kernels.derivatives import find_curvatures
from ..shard import Shard


class Turns:
    def __init__(self, shard: Shard) -> None:
        self._shard, self._sweeps = shard, 0
        self._credit: Floats | None = None

    @staticmethod
    def suit(shard: Shard) -> bool:
        """Other losses are flat everywhere or nowhere, or have their flat rows skipped anyway."""
        problem = shard.problem
        is_plain = problem.config.mode == "sync" and not problem.config.local_steps
        is_long = shard.matrix.n_entries > tuning.EXCHANGE_COST  # Else there is little to save.
        has_flat_tails = shard.loss.probabilities is not None
        return is_plain and is_long and has_flat_tails and problem.penalty.has_l2_term

    def among(self, active: Array, alpha: Floats) -> Array:
        """A mask of the rows for the next sweep. Any of at least the mean curvature is in it."""
        shard, self._sweeps = self._shard, self._sweeps + 1
        if self._sweeps <= tuning.SWEEPS_BEFORE_TURNS:
            return active
        find_curvatures(shard.loss, alpha, shard.labels, 0.0, rates := np.empty(len(alpha)))
        if not (total := rates.sum()) > 0:
            return active
        rates *= len(rates) / total
        if len(shard.weights):
            rates *= np.maximum(shard.weights / shard.problem.mean_weight, 1.0)
        if self._credit is None:
            self._credit = shard.random.random(len(alpha))
        self._credit += rates.clip(tuning.LEAST_SHARE_OF_TURNS, 1.0, rates)
        self._credit -= (is_due := self._credit >= 1)
        return np.logical_and(is_due, active, is_due)
