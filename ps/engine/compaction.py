"""Leaving out the features that no row has, so that a run's vectors follow those in use.

Such a feature's weight is where its penalty is least: at 0, or at a prior's centre. It adds nothing
to P or D.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.threads import ThreadTeam
from ..data.record import DataRecord
from ..data.rows import DenseRows
from ..methods.core.precision import precision_from
from ..methods.node.shard import positions_in_model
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
    def plain_penalty(self) -> Penalty:
        return self.own_penalty


class Compaction:
    """`data` and `problem` are what to train on: the originals, where little would be gained."""

    def __init__(self, original: DataRecord, problem: Problem, team: ThreadTeam) -> None:
        self.data, self.problem, self._whole = original, problem, problem
        self._kept: Array | None = None
        whole, width, prior = problem.data, original.n_features, problem.prior
        if whole.n_features < _MIN_WIDTH or isinstance(original.stored, DenseRows):
            return
        if prior and problem.config.positive and (prior.coef < 0).any():
            return  # A centre that is out of bounds adds to P.
        rows, used = original.rows.without_empty_columns(width, _MAX_USED_SHARE, team)
        if used is None and not (prior and width < whole.n_features):
            return
        kept = np.arange(width) if used is None else used
        self._kept = positions_in_model(kept, original, problem) if prior else kept
        self.problem, base = self._on(self._kept), whole.index_base
        self.data = original.changed(stored=rows, n_features=len(kept), table=None, index_base=base)

    def _on(self, features: Array) -> Problem:
        whole = self._whole
        summary = replace(whole.data, n_features=len(features), table=None)
        prior = whole.prior and whole.prior.part(features)
        return Renumbered(whole.config, summary, whole.plain_penalty.part(features), prior=prior)

    def narrowed(self, model: ModelRecord) -> ModelRecord:
        """Its weights for the features of `data`. It may come from other data."""
        whole, kept = self._whole.data, self._kept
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
        model, whole, places = model_record(result.model), self._whole.data, self._kept
        arrays = model.arrays()
        if (prior := self._whole.prior) is not None:
            is_absent = np.asarray(prior.precision.any(axis=0))
            is_absent[places] = False
            rest = _without_rows(self._on(absent := np.flatnonzero(is_absent)))
            places = np.append(places, absent)
            for name, own in arrays.items():
                arrays[name] = np.hstack([own, rest[name][0] if own.ndim == 1 else rest[name]])
        wide: Any = {
            name: spread(own, places, whole.n_features, float(name == "scale"))
            for name, own in arrays.items()
        }
        model = replace(model, table=whole.table, **wide)
        return replace(result, model=Model(model), n_features=whole.full_width)


def _without_rows(problem: Problem) -> dict[str, Any]:
    """A model's arrays, each with rows, for features that only the problem's prior has."""
    assert problem.prior is not None
    coef = problem.centres
    precision = precision_from(np.zeros(coef.shape), coef == 0, problem)
    return {"coef": coef, "precision": precision, "scale": [problem.prior.scale]}
