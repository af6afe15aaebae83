"""k-fold cross-validation along a path of C, on which each fit starts from the one before."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..data.dataset import Dataset
from ..data.folds import KEPT, deal_whole
from ..data.summary import combine
from ..engine.cost_path import CostPath, Trial
from ..model.scoring import Tally
from ..objective.config import JobConfig
from ..objective.problem import Problem
from ..result import Result
from ..training import train
from .span import span_of


class CrossValidation(CostPath):
    def __init__(
        self, data: Dataset, folds: int, metric: str | None, settings: dict[str, Any]
    ) -> None:
        problem = Problem(JobConfig.from_keywords(settings), combine([data._summary()]))
        super().__init__(problem, folds, metric)
        config, self._data, self._earlier = problem.config, data, dict[int, Result]()
        # Whatever all the rows have settled holds for each fold.
        self._settings: dict[str, Any] = dict(
            settings, loss=config.loss, intercept=config.intercept
        )
        self._fold_of_row = deal_whole(data, folds, config.seed, problem.classes, warnings.warn)

    def run(self, costs: Sequence[float], on_trial: Callable[[Trial], None]) -> None:
        """Without `costs`, the path runs from an empty model until the score stops rising."""
        for C in self.costs(costs, None if costs else span_of(self._data, self._problem)):
            self.add(trial := self._try(C))
            on_trial(trial)

    def refit(self) -> Result:
        return train(self._data, C=self.best.C, **self._settings)

    def _try(self, C: float) -> Trial:
        scores = []
        for fold in np.unique(self._fold_of_row[self._fold_of_row != KEPT]).tolist():
            is_held_out = self._fold_of_row == fold
            rest, held_out = (
                self._data._take(np.flatnonzero(m)) for m in (~is_held_out, is_held_out)
            )
            result = train(rest, warm_start=self._earlier.get(fold), C=C, **self._settings)
            self._earlier[fold] = result
            (tally := Tally(result.model)).add(held_out, result.model.decision_function(held_out))
            scores.append(tally.score(self.metric))
        return self.trial_of(C, scores, list(self._earlier.values()))
