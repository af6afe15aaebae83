"""Choosing C on rows in this process."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..data.folds import Fold, count_groups, deal
from ..data.record import DataRecord
from ..data.summary import combine
from ..engine.in_process import LocalTrainer
from ..model import model_record
from ..model.scoring import Tally
from ..objective.config import JobConfig
from ..objective.problem import Problem
from ..result import Result
from ..training import train
from .path import run_here
from .search import CostSearch, Trial
from .span import span_of

# Of all folds, about 400 MB. A row's or a feature's share of the vectors counts as a few entries.
_MAX_KEPT_ENTRIES, _ENTRIES_PER_VECTOR = 2**25, 8


class CrossValidation(CostSearch):
    def __init__(
        self, data: DataRecord, folds: int, metric: str | None, settings: dict[str, Any]
    ) -> None:
        problem = Problem(JobConfig.from_keywords(settings), combine([data.summary()]))
        super().__init__(problem, folds, metric)
        config, classes, self._data = problem.config, problem.classes, data
        # Whatever all the rows have settled holds for each fold.
        self._settings: dict[str, Any] = dict(
            settings, loss=config.loss, intercept=config.intercept
        )
        counts = [(0, count_groups(data, classes))]
        self.folds = deal(counts, folds, config.seed, classes, warnings.warn)

    def run(self, costs: Sequence[float], on_trial: Callable[[Trial], None]) -> None:
        """Without `costs`, the path runs from an empty model until the score stops rising."""
        fitters = [_Fitter(self._data, fold, self.metric, self._settings) for fold in self.folds]
        span = None if costs else span_of(self._data, self.problem)
        run_here(self.try_costs(fitters, costs, span, on_trial))

    def refit(self) -> Result:
        return train(self._data, C=self.best.C, **self._settings)


class _Fitter:
    """Its copy of the rows serves each C, unless all folds' copies would take too much memory."""

    def __init__(self, data: DataRecord, fold: Fold, metric: str, settings: dict[str, Any]) -> None:
        self._data, self._fold, self._metric, self._settings = data, fold, metric, settings
        self._last: Result | None = None
        self._trainer: LocalTrainer | None = None

    async def fit(self, C: float) -> Result:
        data, trainer = self._data, self._trainer
        if trainer is None:
            trainer = LocalTrainer(
                data.take(np.flatnonzero(~self._fold.is_held_out(data))), self._last
            )
        size = data.stored.n_entries + _ENTRIES_PER_VECTOR * (data.n_samples + data.n_features)
        self._trainer = trainer if self._fold.count * size <= _MAX_KEPT_ENTRIES else None
        self._last = trainer.train(self._settings | {"C": C})
        return self._last

    async def score(self, fits: Sequence[Result]) -> list[float | None]:
        held_out, scores = self._data.take(np.flatnonzero(self._fold.is_held_out(self._data))), []
        for fit in fits:
            (tally := Tally(model_record(fit.model))).add(
                held_out, fit.model.decision_function(held_out)
            )
            scores.append(tally.score(self._metric))
        return scores
