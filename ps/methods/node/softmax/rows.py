"""A shard's rows as the softmax loss needs them. Matrices have a column for each class."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ....base.arrays import Floats, weighted
from ....data.rows import many_columns
from ..shard import Shard

Outcome = TypeVar("Outcome")
_MIN_SCORES_PER_THREAD = 50_000


class ClassRows:
    def __init__(self, shard: Shard) -> None:
        self.shard, self.count = shard, shard.problem.stacked_classes
        self.labels = shard.targets.classes()
        self.weights = weighted(np.ones(shard.n_samples), shard.weights)
        self.costs = shard.cost * self.weights
        """C s_i."""

    def scores(self, w: Floats) -> Floats:
        """Of stacked weights."""
        w = np.require(w, np.float64, ["C", "W"]).reshape(-1, self.count)
        return many_columns.times(self.shard.matrix, w, self.shard.team)

    def weighted_sum(self, factors: Floats, squared: bool = False) -> Floats:
        """sum_i x_ij factors[i, k], stacked."""
        shard = self.shard
        return many_columns.weighted_sum(shard.matrix, factors, squared, shard.team).ravel()

    def in_spans(self, work: Callable[[slice], Outcome]) -> list[Outcome]:
        """For ranges of rows, one on each thread."""
        team = self.shard.team
        return team.map(work, team.spans(len(self.labels), _MIN_SCORES_PER_THREAD // self.count))
