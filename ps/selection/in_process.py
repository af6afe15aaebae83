"""Choosing C on rows in this process."""

from __future__ import annotations

import warnings
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..data.folds import Fold, count_groups, deal
from ..data.record import DataRecord
from ..data.summary import combine
from ..engine.in_process import LocalTrainer
from ..model import model_record
from ..model.blank import blank_model
from ..model.scoring import tally_of
from ..objective.config import JobConfig
from ..objective.problem import Problem
from ..result import Result
from ..training import train
from .path import Fitter, run_here
from .search import CostSearch, Trial
from .span import span_of

# Of all folds, about 400 MB. A row's or a feature's share of the vectors counts as a few entries.
_MAX_KEPT_ENTRIES, _ENTRIES_PER_VECTOR = 2**25, 8


class _Search(CostSearch):
    def __init__(
        self, data: DataRecord, folds: int, metric: str | None, settings: dict[str, Any]
    ) -> None:
        problem = Problem(JobConfig.from_keywords(settings), combine([data.summary()]))
        super().__init__(problem, folds, metric)
        # Whatever all the rows have settled holds for each fold.
        settled: dict[str, Any] = {
            "loss": problem.config.loss,
            "intercept": problem.config.intercept,
        }
        self._data, self._settings = data, settings | settled

    @abstractmethod
    def _fitters(self) -> Sequence[Fitter[Result]]: ...

    def run(self, costs: Sequence[float], on_trial: Callable[[Trial], None]) -> None:
        """Without `costs`, the path runs from an empty model until the score stops rising."""
        span = None if costs else span_of(self._data, self.problem)
        run_here(self.try_costs(self._fitters(), costs, span, on_trial))

    def refit(self) -> Result:
        return train(self._data, C=self.best.C, **self._settings)


class CrossValidation(_Search):
    def __init__(
        self, data: DataRecord, folds: int, metric: str | None, settings: dict[str, Any]
    ) -> None:
        super().__init__(data, folds, metric, settings)
        seed, classes = self.problem.config.seed, self.problem.classes
        counts = [(0, count_groups(data, classes))]
        self.folds = deal(counts, folds, seed, classes, warnings.warn, self.group_column)

    def _fitters(self) -> list[_Fitter]:
        return [_Fitter(self._data, fold, self.metric, self._settings) for fold in self.folds]


class Validation(_Search):
    """Each C is trained on all the rows, and scored on others."""

    def __init__(
        self,
        data: DataRecord,
        held_out: DataRecord,
        source: str,
        metric: str | None,
        settings: dict[str, Any],
    ) -> None:
        super().__init__(data, 1, metric, settings)
        tally = tally_of(blank_model(self.problem), held_out)
        tally.check_labels(source)
        self.check_validation(tally.score(self.metric), source)
        self._held_out = held_out

    def _fitters(self) -> list[_Validator]:
        return [_Validator(LocalTrainer(self._data), self._held_out, self.metric, self._settings)]


@dataclass(frozen=True)
class _Validator:
    trainer: LocalTrainer
    held_out: DataRecord
    metric: str
    settings: dict[str, Any]

    async def fit(self, C: float) -> Result:
        return self.trainer.train(self.settings | {"C": C})

    async def score(self, fits: Sequence[Result]) -> list[float | None]:
        with warnings.catch_warnings(action="ignore"):  # The blank model gave the same.
            return _scores(fits, self.held_out, self.metric)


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
        held_out = self._data.take(np.flatnonzero(self._fold.is_held_out(self._data)))
        return _scores(fits, held_out, self._metric)


def _scores(fits: Sequence[Result], held_out: DataRecord, metric: str) -> list[float | None]:
    return [tally_of(model_record(fit.model), held_out).score(metric) for fit in fits]
