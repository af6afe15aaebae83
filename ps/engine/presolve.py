"""Replacing a wide problem by one on far fewer features, with the same P and D.

Under pure L2, the features that occur in only one row are a rotation away from a single feature
with their norm. With an L1 term and a loss whose slope is at most m, a feature with
C m max(s) sum_i |x_ij| <= rho has |v_j| <= rho at every feasible alpha, so its weight is 0.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..base.arrays import Floats
from ..base.threads import ThreadTeam
from ..data.record import DataRecord
from ..data.summary import combine
from ..methods.kernels import presolve
from ..methods.node.reduced_rows import is_repeated, may_gain, reduce_rows, strengths
from ..methods.node.targets import Targets
from ..model import Model, model_record
from ..objective.problem import Problem
from ..result import Result
from .compaction import Renumbered

_MAX_KEPT_SHARE = 0.5


class Reduction:
    """`data` and `problem` are what to train on: the originals, where nothing would be gained."""

    def __init__(self, original: DataRecord, problem: Problem, team: ThreadTeam) -> None:
        self.data = self._original = original
        self.problem = problem
        self._team, self._folds = team, problem.penalty.is_ridge
        if not _may_gain(original, problem):
            return
        rows, width = original.rows, original.n_features
        if self._folds:
            self._is_kept = is_repeated(rows, width, team)
        else:
            factor = problem.strength_factor(Targets(original, problem).weights)
            self._is_kept = strengths(rows, width, factor, team) > 1
        self._kept = np.flatnonzero(self._is_kept)
        is_worthwhile = 0 < len(self._kept) <= _MAX_KEPT_SHARE * width
        if is_worthwhile and (reduced := reduce_rows(rows, self._is_kept, self._folds, team)):
            self._folded, self._norms = reduced.folded, reduced.norms
            self.data = original.changed(stored=reduced.rows, n_features=reduced.width, table=None)
            penalty = problem.penalty if self._folds else problem.penalty.part(self._kept)
            self.problem = Renumbered(problem.config, combine([self.data.summary()]), penalty)

    def restore(self, result: Result) -> Result:
        """The result of training on `data`, for the original features."""
        if self.data is self._original:
            return result
        coef = np.apply_along_axis(self._restore_weights, -1, result.model.coef)
        model = replace(model_record(result.model), coef=coef, table=self._original.table)
        return replace(result, model=Model(model), n_features=coef.shape[-1])

    def _restore_weights(self, coef: Floats) -> Floats:
        w = np.zeros(self._original.n_features)
        w[self._kept] = coef[: len(self._kept)]
        if self._folds:
            factors = np.zeros(len(self._norms))
            factors[self._folded] = coef[len(self._kept) :]
            np.divide(factors, self._norms, factors, where=self._norms > 0)
            # Its own team, because an interrupted run's may still be busy.
            rows, team = self._original.rows, ThreadTeam(self._team.size)
            team.map(
                lambda block: presolve.spread_weights(rows, self._is_kept, factors, w, *block),
                rows.blocks(team),
            )
        return w


def _may_gain(data: DataRecord, problem: Problem) -> bool:
    config = problem.config
    if not may_gain(data.stored, data.n_features):
        return False
    if config.method != "auto" or config.nodes or problem.data.feature_parts:
        return False
    if config.scale or config.normalize or config.warm_start:
        return False
    return problem.penalty.is_ridge or problem.has_weak_features
