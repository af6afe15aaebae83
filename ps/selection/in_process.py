"""Choosing C on rows in this process."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..data.folds import Fold, count_groups, deal
from ..data.record import DataRecord
from ..data.summary import combine
from ..model import model_record
from ..model.scoring import Tally
from ..objective.config import JobConfig
from ..objective.problem import Problem
from ..result import Result
from ..training import train
from .path import run_here
from .search import CostSearch, Trial
from .span import span_of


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
    """It copies the rows for each fit, so that only one fold's copy is in memory at a time."""

    def __init__(self, data: DataRecord, fold: Fold, metric: str, settings: dict[str, Any]) -> None:
        self._data, self._fold, self._metric, self._settings = data, fold, metric, settings
        self._last: Result | None = None

    async def fit(self, C: float) -> Result:
        rest = self._data.take(np.flatnonzero(~self._fold.is_held_out(self._data)))
        self._last = train(rest, warm_start=self._last, C=C, **self._settings)
        return self._last

    async def score(self, fits: Sequence[Result]) -> list[float | None]:
        held_out, scores = self._data.take(np.flatnonzero(self._fold.is_held_out(self._data))), []
        for fit in fits:
            (tally := Tally(model_record(fit.model))).add(
                held_out, fit.model.decision_function(held_out)
            )
            scores.append(tally.score(self._metric))
        return scores
