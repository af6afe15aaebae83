"""Replacing a wide problem by one on far fewer features, with the same P and D.

Under pure L2, the features that occur in only one row are a rotation away from a single feature
with their norm. With an L1 term and a loss whose slope is at most 1, a feature with
C max(s) sum_i |x_ij| <= rho has |v_j| <= rho at every feasible alpha, so its weight is 0.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..arrays import Array, Floats, index_type
from ..data.dataset import Dataset
from ..data.rows import SparseRows
from ..kernels import presolve
from ..limits import MAX_VALUE
from ..problem import Problem
from ..result import Result
from ..solvers.targets import Targets
from ..threads import ThreadTeam

# A narrower vector stays in the cache, and data with more entries have few rare features.
_MIN_WIDTH, _MAX_ENTRIES_PER_FEATURE, _MAX_KEPT_SHARE = 100_000, 50, 0.5


class Reduction:
    """`data` is what to train on. It is the original, where nothing would be gained."""

    def __init__(self, original: Dataset, problem: Problem, team: ThreadTeam) -> None:
        self.data = self._original = original
        self._team, self._folds = team, not problem.penalty.l1
        if not _may_gain(original, problem):
            return
        self._rows, self._blocks = original._rows, original._rows.blocks(team)
        self._is_kept = self._tally(problem) > (1 if self._folds else presolve.FULL - 2)
        self._kept = np.flatnonzero(self._is_kept)
        if 0 < len(self._kept) <= _MAX_KEPT_SHARE * original.n_features:
            self._reduce()

    def restore(self, result: Result) -> Result:
        """The result of training on `data`, for the original features."""
        if self.data is self._original:
            return result
        coef = np.apply_along_axis(self._restore_weights, -1, result.model.coef)
        return replace(result, model=replace(result.model, coef=coef), n_features=coef.shape[-1])

    def _restore_weights(self, coef: Floats) -> Floats:
        w = np.zeros(self._original.n_features)
        w[self._kept] = coef[: len(self._kept)]
        if self._folds:
            factors = np.zeros(len(self._norms))
            factors[self._folded] = coef[len(self._kept) :]
            np.divide(factors, self._norms, factors, where=self._norms > 0)
            # Its own team, because an interrupted run's may still be busy.
            ThreadTeam(self._team.size).map(
                lambda block: presolve.spread_weights(
                    self._rows, self._is_kept, factors, w, *block
                ),
                self._blocks,
            )
        return w

    def _tally(self, problem: Problem) -> Array:
        # A tally is an upper bound, and one unit short of full leaves room for rounding.
        cost = problem.cost * float(Targets(self._original, problem).weights.max(initial=1.0))
        unit = 0.0 if self._folds else (presolve.FULL - 1) * cost / problem.penalty.l1

        def tally(block: tuple[int, int]) -> Array:
            counted = np.zeros(self._original.n_features, np.uint8)
            presolve.tally_columns(self._rows, unit, counted, *block)
            return counted

        return np.asarray(np.sum(self._team.map(tally, self._blocks), axis=0, dtype=np.uint32))

    def _reduce(self) -> None:
        rows, original, kept = self._rows, self._original, len(self._kept)
        lengths = np.empty(rows.n_rows, np.int64)
        self._team.map(
            lambda block: presolve.count_kept(rows, self._is_kept, lengths, *block), self._blocks
        )
        self._folded = np.flatnonzero(self._folds & (lengths < np.diff(rows.offsets)))
        lengths[self._folded] += 1
        offsets, width = np.concatenate([[0], np.cumsum(lengths)]), kept + len(self._folded)
        entries = offsets[-1]
        fewer = SparseRows(
            offsets,
            np.empty(entries, index_type(width)),
            np.empty(entries, np.float32),
            np.empty(entries if self._folds or len(rows.residuals) else 0, np.float32),
        )
        places = np.full(original.n_features, -1, np.int32)
        places[self._kept] = np.arange(kept)
        self._norms: Floats = np.empty(rows.n_rows)
        self._team.map(
            lambda block: presolve.copy_kept(rows, places, fewer, self._norms, *block), self._blocks
        )
        if self._folds:
            last, norms = offsets[1:][self._folded] - 1, self._norms[self._folded]
            if norms.max(initial=0.0) > MAX_VALUE:
                return
            fewer.columns[last], fewer.values[last] = np.arange(kept, width), norms
            fewer.residuals[last] = norms - fewer.values[last]
        self.data = original._with(rows=fewer, width=width)


def _may_gain(data: Dataset, problem: Problem) -> bool:
    summary = problem.data
    is_wide = summary.n_features >= max(_MIN_WIDTH, summary.n_nonzeros / _MAX_ENTRIES_PER_FEATURE)
    # Mapped rows may not fit in memory, and the copy would have to.
    if not is_wide or data._rows.is_mapped:
        return False
    if problem.config.method != "auto" or problem.config.nodes or summary.feature_parts:
        return False
    if problem.config.scale or problem.config.normalize or problem.config.warm_start:
        return False
    beyond = 1 + 1e-9
    return not problem.penalty.l1 or all(
        problem.loss.conjugate(alpha, y) == math.inf for alpha in (-beyond, beyond) for y in (-1, 1)
    )
