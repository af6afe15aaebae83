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
from ..methods.core.precision import precision_from
from ..methods.core.run import with_precision
from ..methods.node.curvatures import curvatures
from ..methods.node.reduced_rows import fates_by_count, may_gain, reduce_rows, strengths
from ..methods.node.targets import Targets
from ..model import Model, ModelRecord, model_record
from ..objective.problem import Problem
from ..result import Result
from .compaction import Renumbered

_MAX_KEPT_SHARE = 0.5
_FEW_ROWS, _MAX_ROWS_PER_FEATURE = 25_000, 0.25


class Reduction:
    """`data` and `problem` are what to train on: the originals, where nothing would be gained."""

    def __init__(self, original: DataRecord, problem: Problem, team: ThreadTeam) -> None:
        self.data = self._original = original
        self.problem = self._whole = problem
        self._folds = problem.penalty.is_ridge
        if not _may_gain(original, problem):
            return
        rows, width = original.rows, original.n_features
        if self._folds:
            fates = fates_by_count(rows, width, team)
        else:
            factor = problem.strength_factor(Targets(original, problem).weights)
            fates = strengths(rows, width, factor, team) > 1
        is_worthwhile = 0 < np.count_nonzero(fates) <= _MAX_KEPT_SHARE * width
        if is_worthwhile and (reduced := reduce_rows(rows, fates, self._folds, team)):
            self._kept, self._folded = reduced.kept, reduced.folded
            self._norms, self._rest = reduced.norms, reduced.rest
            self.data = original.changed(stored=reduced.rows, n_features=reduced.width, table=None)
            penalty = problem.penalty if self._folds else problem.penalty.part(self._kept)
            config = replace(problem.config, skip_precision=True)  # `restore` has the true rows.
            self.problem = Renumbered(config, combine([self.data.summary()]), penalty)

    def restore(self, result: Result, team: ThreadTeam | None = None) -> Result:
        """The result of training on `data`, for the original features. A `team` adds precisions."""
        if self.data is self._original:
            return result
        coef = result.model.coef
        if coef.ndim == 1:
            coef = self._restore_weights(coef)
        else:
            coef = np.apply_along_axis(self._restore_weights, -1, coef)
        model = replace(model_record(result.model), coef=coef, table=self._original.table)
        if team is not None and self._whole.keeps_precision:
            model = with_precision(model, self._precision_of(model, team), self._whole)
        return replace(result, model=Model(model), n_features=self._original.full_width)

    def _precision_of(self, model: ModelRecord, team: ThreadTeam) -> Floats | None:
        problem, rows, coef = self._whole, self._original.rows, np.atleast_2d(model.coef)
        targets, intercepts = Targets(self._original, problem), np.atleast_1d(model.intercept)
        sums = np.empty(coef.shape)
        for first in range(problem.turns):
            own = range(first, first + problem.stacked_classes)
            scores = np.array([rows.times(coef[k].copy(), team) + intercepts[k] for k in own])
            found = curvatures(problem.loss, scores, targets.labels(first), targets.weights)
            for k, weights in zip(own, found, strict=True):
                sums[k] = rows.weighted_squares(weights, coef.shape[1], team)
        return precision_from(sums, coef == 0, problem)

    def _restore_weights(self, coef: Floats) -> Floats:
        width = self._original.n_features
        if self._folds:
            factors = np.zeros(len(self._norms))
            factors[self._folded] = coef[len(self._kept) :]
            np.divide(factors, self._norms, factors, where=self._norms > 0)
            # Not the run's team, which after an interrupt may still be busy.
            w = self._rest.weighted_sum(factors, width, ThreadTeam(1))
        else:
            w = np.zeros(width)
        w[self._kept] = coef[: len(self._kept)]
        return w


def _may_gain(data: DataRecord, problem: Problem) -> bool:
    config = problem.config
    if not may_gain(data.stored, data.n_features):
        return False
    if config.method != "auto" or config.nodes or problem.data.feature_parts:
        return False
    if config.scale or config.normalize or config.warm_start:
        return False
    if problem.penalty.is_ridge:  # Each folded row keeps a feature.
        return data.n_samples <= max(_FEW_ROWS, _MAX_ROWS_PER_FEATURE * data.n_features)
    return problem.has_weak_features
