"""One node's rows, made ready for a job."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from ..arrays import Floats
from ..data.dataset import Dataset
from ..data.summary import column_shift
from ..messages import Description, Message
from ..problem import Problem
from ..threads import ThreadTeam

# Rounding the rows to float32 moves the optimum by about 1e-8, which a tighter gap would feel.
_MIN_TOL_FOR_FLOAT32 = 1e-6


class Solver(Protocol):
    def handle(self, order: Message) -> Message:
        """Carry out one order and return its report. Blocks; not thread-safe."""


class Shard:
    """The rows are renumbered to the features that they touch, so vectors are only that long."""

    def __init__(self, data: Dataset, problem: Problem, node: int, team: ThreadTeam) -> None:
        self.problem, self.team = problem, team
        self.random = np.random.default_rng([problem.config.seed, node])
        self.rows, columns = data._rows.without_empty_columns(data.n_features)
        self.features = columns + column_shift(data._index_base, problem.data.index_base)
        if problem.config.tol < _MIN_TOL_FOR_FLOAT32 and len(self.rows.residuals):
            exact, none = self.rows.exact_values(), self.rows.residuals[:0]
            self.rows = self.rows._replace(values=exact, residuals=none)
        self.labels: Floats = data._labels
        if problem.classes is not None:
            self.labels = np.where(data._labels == problem.classes[1], 1.0, -1.0)

    @property
    def n_samples(self) -> int:
        return len(self.labels)

    @property
    def n_features(self) -> int:
        return len(self.features)

    def describe(self) -> Description:
        return Description(self.n_samples, len(self.rows.columns), self.features.astype(np.uint32))

    def scores(self, w: Floats) -> Floats:
        return self.rows.times(w, self.team) if w.any() else np.zeros(self.n_samples)

    def share_of_v(self, alpha: Floats) -> Floats:
        """C sum_i alpha_i x_i."""
        return self.rows.weighted_sum(self.problem.cost * alpha, self.n_features, self.team)
