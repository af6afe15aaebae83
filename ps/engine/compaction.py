"""Leaving out the features that no row has, so that a run's vectors follow those in use.

Without a prior, the penalty is least at 0. So such a feature's weight is 0, and it adds nothing to
P or D.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..base.arrays import Array
from ..base.threads import ThreadTeam
from ..data.record import DataRecord
from ..data.rows import DenseRows
from ..model import Model, ModelRecord, model_record
from ..model.spreading import spread
from ..objective.penalties import Penalty
from ..objective.problem import Problem
from ..result import Result

# Otherwise the run's vectors are short anyway, or would not even halve.
_MIN_WIDTH, _MAX_USED_SHARE = 100_000, 0.5


@dataclass(frozen=True)
class Renumbered(Problem):
    """A problem on other features than those that its settings refer to."""

    own_penalty: Penalty

    def __post_init__(self) -> None:
        """The problem that it stands for has been checked."""

    @cached_property
    def penalty(self) -> Penalty:
        return self.own_penalty


class Compaction:
    """`data` and `problem` are what to train on: the originals, where little would be gained."""

    def __init__(self, original: DataRecord, problem: Problem, team: ThreadTeam) -> None:
        self.data, self.problem, self._whole = original, problem, problem.data
        self._kept: Array | None = None
        if original.n_features < _MIN_WIDTH or isinstance(original.stored, DenseRows):
            return
        if problem.prior is not None:
            return
        rows, kept = original.rows.without_empty_columns(original.n_features, _MAX_USED_SHARE, team)
        if kept is None:
            return
        self._kept, self.data = (
            kept,
            original.changed(stored=rows, n_features=len(kept), table=None),
        )
        summary = replace(problem.data, n_features=len(kept), table=None)
        self.problem = Renumbered(problem.config, summary, problem.penalty.part(kept))

    def narrowed(self, model: ModelRecord) -> ModelRecord:
        """Its weights for the features of `data`. It may come from other data."""
        whole, kept = self._whole, self._kept
        if kept is None:
            return model
        places = model.renumbering(whole.index_base, whole.table).of(kept)
        coef = np.zeros((*model.coef.shape[:-1], len(kept)))
        coef[..., places >= 0] = model.coef[..., places[places >= 0]]
        return replace(model, coef=coef, scale=None, index_base=whole.index_base, table=None)

    def restore(self, result: Result) -> Result:
        """The result of training on `data`, for the original features."""
        if self._kept is None:
            return result
        model, width = model_record(result.model), self._whole.n_features
        scale = None if model.scale is None else spread(model.scale, self._kept, width, 1.0)
        coef = spread(model.coef, self._kept, width)
        precision = None if model.precision is None else spread(model.precision, self._kept, width)
        model = replace(model, coef=coef, scale=scale, precision=precision, table=self._whole.table)
        return replace(result, model=Model(model), n_features=self._whole.full_width)
