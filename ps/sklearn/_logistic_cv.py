"""Logistic regression, with C and the L1 ratio chosen by cross-validation."""

from __future__ import annotations

import inspect
import numbers
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.metrics import get_scorer, make_scorer

from .. import tuning
from ..base.arrays import Array, Floats
from ..errors import InputError
from ..result import Result
from ._base import (
    MIN_GAP,
    Fit,
    LabelledRows,
    Trainer,
    costs_of,
    grid,
    one_of,
    positive,
    score_with,
    shares,
    strength,
)
from ._classifiers import LogisticRegression, _Logistic
from ._cross_validated import CrossValidated, Fitting

_MAX_QUICK_ROUNDS = 20


class LogisticRegressionCV(CrossValidated, _Logistic):
    """As `sklearn.linear_model.LogisticRegressionCV`: multinomial, unless multi_class="ovr".

    "warn" is scikit-learn's mark for a default that it means to change. Here it keeps the meaning
    that it has in version 1.9.
    """

    def __init__(
        self,
        *,
        Cs: Any = 10,
        alphas: Any = None,
        l1_ratios: Any = "warn",
        fit_intercept: bool = True,
        cv: Any = None,
        dual: bool = False,
        penalty: str = "deprecated",
        scoring: Any = "warn",
        solver: str = "lbfgs",
        tol: float = 1e-4,
        max_iter: int = 100,
        class_weight: Any = None,
        n_jobs: int | None = None,
        verbose: int = 0,
        refit: bool = True,
        intercept_scaling: float = 1.0,
        multi_class: str = "auto",
        random_state: Any = None,
        use_legacy_attributes: Any = "warn",
    ) -> None:
        self._keep(locals())

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        one_of("use_legacy_attributes", self.use_legacy_attributes, ["warn", True, False])
        ratios, costs = self._ratios(), self._costs()
        X, y, given = self._checked(X, y, sample_weight)
        rows, fits = LabelledRows(X, *self._encoded(y, given)), list[Fit]()
        scorer, model = self._fold_scorer(), LogisticRegression()
        model.classes_, model._is_multinomial = self.classes_, self._is_multinomial  # noqa: SLF001

        def scores_of(held_out: LabelledRows, path: Sequence[Fit]) -> list[float]:
            fits.extend(path)
            found = []
            for fit in path:
                model._adopt(fit, np.float64)  # noqa: SLF001
                found.append(score_with(scorer, model, *held_out))
            return found

        forms = [({"l1_ratio": ratio}, costs) for ratio in ratios]
        scores = self._scores_by_fold(
            rows, LabelledRows(X, y, given), forms, self._fitter_of, scores_of
        )
        if np.isnan(scores).any():
            raise InputError("a fold has no score; use larger folds, or another scoring")
        # The axes are the fold, the ratio and C; and then the class and the feature.
        rounds = np.array([fit.rounds for fit in fits], np.intp).reshape(scores.shape)
        gaps = np.reshape([fit.gap for fit in fits], scores.shape)
        paths = np.empty((*scores.shape, len(fits[0].coef), X.shape[1] + 1))
        for at in reversed(list(np.ndindex(scores.shape))):  # Each fit is freed once it is copied.
            paths[at] = np.column_stack(fits.pop()[:2])

        # Of equal scores the first C wins, and then the first ratio.
        votes = scores.sum(axis=0, keepdims=True) if self.refit else scores
        winners = votes.swapaxes(1, 2).reshape(len(votes), -1).argmax(axis=1)
        steps, places = np.divmod(winners, len(ratios))
        C, ratio = float(costs[steps].mean()), float(ratios[places].mean())
        if self.refit:
            fit = self._fitter(rows)({"l1_ratio": ratio} | strength(C))
        else:
            mean = paths[best := (np.arange(len(scores)), places, steps)].mean(axis=0)
            fit = Fit(mean[:, :-1], mean[:, -1], 0, float(gaps[best].max()))
        self._adopt(fit, X.dtype)
        self.Cs_, self.l1_ratios_ = costs, ratios
        self.alphas_, self.alpha_ = 1 / costs, 1 / C
        self._report(C, ratio, scores, paths if self.fit_intercept else paths[..., :-1], rounds)
        return self

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """By `scoring`."""
        X, y, sample_weight = self._in_memory(X, y, sample_weight)
        return score_with(self._scorer(), self, X, y, sample_weight)

    def _fitter_of(self, rows: LabelledRows, form: dict[str, Any]) -> Fitting:
        fit_to = self._fitter(rows, is_on_path=True)
        return nullcontext(lambda C: fit_to(form | strength(C)))

    def _path_runner(self, data: Any) -> Trainer:
        """With two more digits while those are quick, so no row at the boundary tips the choice."""
        self._check_limits()
        rounds = min(self._max_rounds() or _MAX_QUICK_ROUNDS, _MAX_QUICK_ROUNDS)
        quick = {"tol": max(self.tol / 100, MIN_GAP), "max_rounds": rounds}
        is_tall = data.n_features <= min(tuning.MAX_DENSE_HESSIAN_WIDTH, data.n_samples)
        is_quick = is_tall and not self._is_multinomial
        run = super()._path_runner(data)

        def run_next(objective: dict[str, Any]) -> Result:
            nonlocal is_quick
            if is_quick and "C" in objective and not objective["l1_ratio"]:
                result = run(objective | quick)
                if is_quick := result.relative_gap <= max(self.tol, MIN_GAP):
                    return replace(result, converged=True)
            return run(objective)

        return run_next

    def _costs(self) -> Floats:
        if self.alphas is not None:
            if not (isinstance(self.Cs, numbers.Integral) and self.Cs == 10):
                raise InputError("give Cs or alphas, which are 1/C, but not both")
            if isinstance(self.alphas, numbers.Integral):
                return np.logspace(-4, 4, int(positive("alphas", self.alphas)))
            return costs_of(grid("alphas", self.alphas, no_penalty=0))
        if isinstance(self.Cs, numbers.Integral):
            return np.logspace(-4, 4, int(positive("Cs", self.Cs)))
        return grid("Cs", self.Cs, no_penalty=np.inf)

    def _ratios(self) -> Floats:
        one_of("penalty", self.penalty, ["deprecated", "l1", "l2", "elasticnet"])
        has_default = self.penalty != "elasticnet" and _is_unset(self.l1_ratios)
        if has_default or self.penalty in ("l1", "l2"):
            return np.array([float(self.penalty == "l1")])
        return shares("l1_ratios", self.l1_ratios)

    def _scorer(self) -> Any:
        return get_scorer("accuracy" if _is_unset(self.scoring) else self.scoring)

    def _fold_scorer(self) -> Any:
        """A fold may lack a class, so a measure that can be told the classes is told them."""
        if _is_unset(self.scoring):
            return _accuracy
        measure = getattr(scorer := self._scorer(), "_score_func", None)
        if measure is None or "labels" not in (takes := inspect.signature(measure).parameters):
            return scorer
        told = {"labels": self.classes_}
        if "pos_label" in takes and len(self.classes_) == 2:
            told["pos_label"] = self.classes_[1]
        how = {"greater_is_better": scorer._sign > 0, "response_method": scorer._response_method}  # noqa: SLF001
        return make_scorer(measure, **how, **told | scorer._kwargs)  # noqa: SLF001

    def _report(self, C: float, ratio: float, scores: Floats, paths: Floats, rounds: Array) -> None:
        found: tuple[Any, ...] = C, ratio, scores, paths, rounds
        if self.use_legacy_attributes:
            # By class, with C before the ratio, whose axis is there only if ratios were given.
            scores, paths, rounds = (
                a[:, 0] if _is_unset(self.l1_ratios) else a.swapaxes(1, 2)
                for a in (scores, paths, rounds)
            )
            classes = self.classes_[-len(self.coef_) :]
            found = (
                np.full(len(classes), C),
                np.full(len(classes), ratio),
                dict.fromkeys(classes, scores),
                dict(zip(classes, np.moveaxis(paths, -2, 0), strict=True)),
                rounds[None],
            )
        self.C_, self.l1_ratio_, self.scores_, self.coefs_paths_, self.n_iter_ = found


def _accuracy(model: LogisticRegression, X: Any, y: Array, sample_weight: Any = None) -> float:
    """On rows that are already checked. Checking them for each C would outlast a small fit."""
    scores = X @ model.coef_.T + model.intercept_
    places = (scores[:, 0] > 0).astype(np.intp) if scores.shape[1] == 1 else scores.argmax(axis=1)
    return float(np.average(model.classes_[places] == y, weights=sample_weight))


def _is_unset(value: Any) -> bool:
    return value is None or (isinstance(value, str) and value == "warn")
