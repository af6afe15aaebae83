"""Ridge regression, with alpha chosen by leaving one row out, or by folds."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.metrics import check_scoring

from ..base.arrays import Array, Floats
from ..errors import InputError
from ..selection.leave_one_out import leave_one_out
from ..selection.moments import Centred
from ._base import Fit, LabelledRows, costs_of, grid, one_of, score_with
from ._cross_validated import CrossValidated
from ._regressors import Ridge, _Regressor


class RidgeCV(MultiOutputMixin, CrossValidated, _Regressor):  # type: ignore[misc]
    """As `sklearn.linear_model.RidgeCV`."""

    max_iter, random_state, tol = None, None, 1e-8

    def __init__(
        self,
        alphas: Any = (0.1, 1.0, 10.0),
        *,
        fit_intercept: bool = True,
        scoring: Any = None,
        cv: Any = None,
        gcv_mode: str | None = None,
        store_cv_results: bool = False,
        alpha_per_target: bool = False,
        n_jobs: int | None = None,
    ) -> None:
        self._keep(locals())

    def _fit(self, X: Any, y: Array, weights: Floats | None) -> Fit:
        one_of("gcv_mode", self.gcv_mode, [None, "auto", "svd", "eigen"])
        search = self._by_single_rows if self.cv is None else self._by_folds
        alphas = grid("alphas", self.alphas, no_penalty=None if self.cv is None else 0)
        scores = search(X, y := y.astype(np.float64), weights, alphas)
        if np.isnan(scores).all(axis=0).any():
            raise InputError("no alpha has a score; use larger folds, or another scoring")
        self.alpha_, self.best_score_ = alphas[np.nanargmax(scores, 0)], np.nanmax(scores, 0)
        rows = LabelledRows(X, y.reshape(len(y), -1), weights)
        return self._least_squares(rows, {}, costs_of(self.alpha_))

    def _by_single_rows(self, X: Any, y: Floats, weights: Floats | None, alphas: Floats) -> Floats:
        """A score for each alpha or, with `alpha_per_target`, for each alpha and target."""
        kept: Any = slice(None) if weights is None or weights.all() else weights > 0
        targets, own = y.reshape(len(y), -1)[kept], None if weights is None else weights[kept]
        if len(targets) < 2:
            raise InputError("leaving one row out needs more than 1 sample")
        rows = Centred(X if len(targets) == len(y) else X[kept], targets, own, self.fit_intercept)
        errors = leave_one_out(rows, alphas, self.fit_intercept)
        is_apart = self.alpha_per_target and targets.shape[1] > 1
        if self.scoring is None:
            results = rows.weights[:, None, None] * errors**2
            scores = -results.sum(axis=0).T / len(y)
            scores = scores if is_apart else scores.mean(axis=1)
        else:
            results, scorer = targets[:, :, None] - errors, check_scoring(self, self.scoring)
            parts: Any = range(y.shape[1]) if is_apart else [slice(None) if y.ndim == 2 else 0]
            table = [
                [score_with(scorer, _Echo(), guess[:, k], targets[:, k], own) for k in parts]
                for guess in np.moveaxis(results, 2, 0)
            ]
            scores = np.array(table) if is_apart else np.ravel(table)
        if self.store_cv_results:
            blank = 0.0 if self.scoring is None else np.nan
            self.cv_results_ = np.full((*y.shape, len(alphas)), blank, X.dtype)
            self.cv_results_[kept] = results if y.ndim == 2 else results[:, 0]
        return np.asarray(scores)

    def _by_folds(self, X: Any, y: Floats, weights: Floats | None, alphas: Floats) -> Floats:
        for name in ("store_cv_results", "alpha_per_target"):
            if getattr(self, name):
                raise InputError(f"{name}=True needs cv=None")
        scorer = check_scoring(model := Ridge(), self.scoring)

        def scores_of(held_out: LabelledRows, fits: Sequence[Fit]) -> list[float]:
            found = []
            for coef, intercept, *_ in fits:
                model.coef_, model.intercept_ = coef[0] if len(coef) == 1 else coef, intercept
                found.append(score_with(scorer, model, *held_out))
            return found

        test = LabelledRows(X, y, weights)
        rows, path = test._replace(y=y.reshape(len(y), -1)), (dict[str, Any](), costs_of(alphas))
        scores = self._scores_by_fold(rows, test, [path], self._gram_fitter, scores_of)
        return np.asarray(scores.mean(axis=0)[0])


class _Echo(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """Lets a scorer judge predictions that are already made."""

    def predict(self, X: Floats) -> Floats:
        return X
