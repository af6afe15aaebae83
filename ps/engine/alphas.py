"""A process's alphas, kept from one attempt or job for the next."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..base.arrays import Floats
from ..objective.problem import Problem

if TYPE_CHECKING:
    from ..data.record import DataRecord

# The alphas of classes whose turn is over serve only a warm start, so they may cost this many.
_MAX_IDLE_ALPHAS = 2**25


@dataclass(frozen=True, eq=False)
class Alphas:
    """All that a worker must remember. Any feasible value is a valid state of the job."""

    job_id: str
    meaning: str
    """The loss, the classes and the layout: what the values are dual to."""
    cost: float
    values: dict[int, Floats]
    """By target: 0, or the place of a class that is set against the rest."""

    @classmethod
    def of(cls, job_id: str, problem: Problem, values: dict[int, Floats]) -> Alphas:
        return cls(job_id, _meaning(problem), problem.cost, values)

    def start_for(self, problem: Problem, count: int) -> dict[int, Floats]:
        """Those that suit the problem, and are that many."""
        if self.meaning != _meaning(problem):
            return {}
        # On rows w is C times a sum of alphas, so this keeps w when C grows.
        factor = 1.0 if problem.by_features else min(1.0, self.cost / problem.cost)
        scaled = {target: factor * alpha for target, alpha in self.values.items()}
        return {
            target: alpha
            for target, alpha in scaled.items()
            if len(alpha) == count and np.isfinite(alpha).all() and alpha.any()
        }


def count_alphas(problem: Problem, data: DataRecord) -> int:
    """One for each row or, on features, for each weight and the intercept."""
    return data.n_features + 1 if problem.by_features else data.n_samples


def keeps_idle_alphas(problem: Problem) -> bool:
    size = problem.width if problem.by_features else problem.data.n_samples
    return problem.targets * size <= _MAX_IDLE_ALPHAS * problem.data.shards


def _meaning(problem: Problem) -> str:
    layout = "features" if problem.by_features else "rows"
    return f"{problem.config.loss} {problem.classes} on {layout}"
