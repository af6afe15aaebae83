"""What a job's settings add to the memory that a worker usually needs for its rows."""

from __future__ import annotations

from typing import NamedTuple

from ..data.summary import DataSummary
from ..objective.algorithms import Algorithm
from ..objective.problem import Problem
from .alphas import keeps_idle_alphas

# A plain job, with the default of five folds, is within what any row is allowed.
_USUAL_VECTORS = Algorithm.copies_of_alpha + 5
# For each entry. Scaling works on several float64 arrays that are as long as all the entries.
_BYTES_TO_SCALE, _BYTES_TO_COPY = 48, 12


class ExtraMemory(NamedTuple):
    row_bytes: int = 0
    entry_bytes: int = 0

    def for_part(self, part: DataSummary) -> int:
        return self.row_bytes * part.n_samples + self.entry_bytes * part.n_nonzeros


def extra_memory(problem: Problem, folds: int) -> ExtraMemory:
    config = problem.config
    is_copied = problem.by_features or problem.has_working_set
    is_copied |= (config.nodes or 0) > problem.data.shards
    return ExtraMemory(
        8 * max(_vectors_of_alphas(problem, folds) - _USUAL_VECTORS, 0),
        _BYTES_TO_SCALE * (config.scale or config.normalize) + _BYTES_TO_COPY * is_copied,
    )


def _vectors_of_alphas(problem: Problem, folds: int) -> int:
    if problem.by_features:
        return 0
    in_a_turn = problem.algorithm.copies_of_alpha * problem.stacked_classes + folds
    return in_a_turn * (problem.turns if keeps_idle_alphas(problem) else 1)
