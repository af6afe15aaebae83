"""The search of `cocoa cv`: every fold tries each C, and their scores choose the next."""

from __future__ import annotations

from bisect import insort
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..objective.measures import LOWER_IS_BETTER, measure_names
from ..objective.problem import Problem
from ..result import Result
from .path import Fitter, walk

DEFAULT_FOLDS = 5
# Inside the limits of `Problem`.
LEAST_COST, GREATEST_COST = 1e-48, 1e48
# Features enter an L1 model one by one, so its score turns more sharply.
_STEP, _STEP_IF_SPARSE = 4.0, 2.0
# The default path ends once C has grown by this factor without taking this share off the error.
_PATIENCE, _GAIN = 64.0, 1e-3
# If the score keeps rising, as for labels without noise, it ends this far past `Span.weak`.
_FURTHEST = 4096.0


@dataclass(frozen=True)
class Span:
    empty: float
    """Up to this C the penalised weights are 0 or, under an L2 term, negligible."""
    free: float
    """From here the penalty holds no column back merely because its units are small."""
    weak: float
    """From here a single row can move a weight."""

    @classmethod
    def around(cls, spans: Sequence[Span]) -> Span:
        free, weak = max(span.free for span in spans), max(span.weak for span in spans)
        return cls(min(span.empty for span in spans), free, weak)


@dataclass(frozen=True)
class Trial:
    C: float
    mean: float
    std: float
    """Over the folds. Validation rows count as one fold."""
    converged: bool
    """In every fold."""
    rounds: int


def checked_metric(loss: str, metric: str | None) -> str:
    able = measure_names(loss)
    if (metric := (metric or able[0]).replace("-", "_")) not in able:
        names = " or ".join(name.replace("_", "-") for name in able)
        raise InputError(f"--metric must be {names} for --loss {loss}")
    return metric


def checked_folds(folds: int | None, validates: bool, group_column: str | None) -> int:
    """How many fits each C takes."""
    if not validates:
        return folds or DEFAULT_FOLDS
    if folds or group_column:
        flag = "--folds" if folds else "--group-column"
        raise InputError(f"--validate takes the place of folds, so it cannot go with {flag}")
    return 1


def overlap_refusal(name: str) -> InputError:
    return InputError(f"{name} is among the data to train on, so it cannot be in --validate too")


def best_trial(trials: Sequence[Trial], metric: str) -> Trial:
    """Of equals, the one with the strongest penalty."""
    sign = -1 if metric in LOWER_IS_BETTER else 1
    return max(trials, key=lambda trial: (sign * trial.mean, -trial.C))


class CostSearch:
    """A subclass has the rows, in this process or on workers, and gives a fitter for each fold."""

    def __init__(self, problem: Problem, folds: int, metric: str | None) -> None:
        self.problem, self.metric = problem, checked_metric(problem.config.loss, metric)
        if folds > problem.data.n_samples:
            raise InputError(f"--folds {folds} is more than the {problem.data.n_samples} rows")
        self.trials: list[Trial] = []
        """By ascending C."""
        self._has_levelled = False

    @property
    def group_column(self) -> str:
        return table.group if (table := self.problem.data.table) else ""

    @property
    def best(self) -> Trial:
        return best_trial(self.trials, self.metric)

    @property
    def may_miss_best(self) -> bool:
        """The best value is at an end of the path, and the score had not settled there."""
        is_at_end = self.best in (self.trials[0], self.trials[-1])
        return is_at_end and len(self.trials) > 1 and not self._has_levelled

    def check_validation(self, score: float | None, source: str) -> None:
        """From any model's score, since the labels alone decide whether there is one."""
        if score is None:
            cause = "its labels are all alike, or one is no class of the training rows"
            raise InputError(f"{self.metric} is undefined on {source}: {cause}; see --metric")

    async def try_costs(
        self,
        fitters: Sequence[Fitter[Result]],
        given: Sequence[float],
        span: Span | None,
        on_trial: Callable[[Trial], None],
        tried: Iterable[Trial] = (),
    ) -> None:
        """The span matters if no values are given. Those that were `tried` are not repeated."""
        known = {trial.C: trial for trial in tried}
        for C in sorted(set(given)) or self._default_path(span):
            if (trial := known.get(C)) is None:
                on_trial(trial := await self._try(fitters, C))
            insort(self.trials, trial, key=lambda trial: trial.C)

    async def _try(self, fitters: Sequence[Fitter[Result]], C: float) -> Trial:
        """A fold's labels decide whether it has a score, so the same ones count at every C."""
        scores, converged, rounds = [], True, 0
        for fitter in fitters:
            (fit,), (score,) = await walk(fitter, [C])
            converged, rounds = converged and fit.converged, rounds + fit.rounds
            scores += [] if score is None else [score]
        if not scores:
            cause = "no fold has rows with different labels; try another --metric, or fewer --folds"
            raise InputError(f"{self.metric} is undefined: {cause}")
        return Trial(C, float(np.mean(scores)), float(np.std(scores)), converged, rounds)

    def _default_path(self, span: Span | None) -> Iterator[float]:
        """From an empty model, until the score stops rising."""
        if span is None:
            yield 1.0
            return
        is_sparse = self.problem.penalty.dead_zone or self.problem.config.l1_ratio
        step = _STEP_IF_SPARSE if is_sparse else _STEP
        C = span.empty
        while not self._has_levelled and min(_FURTHEST * span.weak, GREATEST_COST) >= C:
            yield C
            self._has_levelled = self._is_level(span)
            C *= step
        # A fold's model may not be empty where that of all the rows is.
        while self.best is self.trials[0] and self._gains(self.trials[0], self.trials[1]):
            if (C := self.trials[0].C / step) < max(span.empty / _FURTHEST, LEAST_COST):
                return
            yield C

    def _is_level(self, span: Span) -> bool:
        first, last = self.trials[0], self.trials[-1]
        # Accuracy, for one, stays as it is until the weights outgrow the intercept.
        has_moved = any(abs(trial.mean - first.mean) > first.std for trial in self.trials)
        earlier = [trial for trial in self.trials if trial.C * _PATIENCE <= last.C]
        if not earlier or (_STEP * span.free if has_moved else span.weak) > last.C:
            return False
        return not self._gains(self.best, max(earlier, key=self._merit))

    def _gains(self, trial: Trial, other: Trial) -> bool:
        error = other.mean if self.metric in LOWER_IS_BETTER else 1 - other.mean
        return self._merit(trial) - self._merit(other) > _GAIN * error

    def _merit(self, trial: Trial) -> float:
        return -trial.mean if self.metric in LOWER_IS_BETTER else trial.mean
