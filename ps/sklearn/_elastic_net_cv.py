"""The lasso and the elastic net, with alpha chosen by cross-validation."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..base.arrays import Array, Floats
from ..errors import InputError
from ..selection.moments import Centred
from ._base import Fit, LabelledRows, costs_of, grid, positive, shares
from ._cross_validated import CrossValidated
from ._regressors import _Regressor

# scikit-learn's alpha for a target that no feature explains.
_LEAST_ALPHA = 1e-15


class _SparseRegressorCV(CrossValidated, _Regressor):
    def _fit(self, X: Any, y: Array, weights: Floats | None) -> Fit:
        y, ratios = y.astype(np.float64), shares("l1_ratio", self.l1_ratio)
        rows, test = LabelledRows(X, y[:, None], weights), LabelledRows(X, y, weights)
        grids = self._grids(Centred(*rows, self.fit_intercept), ratios)
        paths = list(zip(map(self._form, ratios), costs_of(grids), strict=True))
        by_fold = self._scores_by_fold(rows, test, paths, self._fitter_of, _squared_errors)
        errors = np.moveaxis(by_fold, 0, -1)
        best = np.unravel_index(errors.mean(axis=2).argmin(), grids.shape)
        self.alpha_, self.l1_ratio_ = float(grids[best]), float(ratios[best[0]])
        is_shared = len(ratios) == 1 or not isinstance(self.alphas, numbers.Integral)
        self.alphas_, self.mse_path_ = grids[0] if is_shared else grids, errors.squeeze()
        cost = costs_of(self.alpha_, rows.total_weight)
        return self._least_squares(rows, self._form(self.l1_ratio_), cost)

    @contextmanager
    def _fitter_of(
        self, rows: LabelledRows, form: dict[str, Any]
    ) -> Iterator[Callable[[float], Fit]]:
        """It takes 1/alpha, which weighs the mean of the losses, where C weighs their sum."""
        total = rows.total_weight
        with self._gram_fitter(rows, form) as fit_at:
            yield lambda cost: fit_at(cost / total)

    def _form(self, ratio: float) -> dict[str, Any]:
        return {"l1_ratio": ratio, "positive": self.positive}

    def _grids(self, rows: Centred, ratios: Floats) -> Floats:
        """Descending alphas for each ratio, by default from where the first weight enters."""
        if not isinstance(self.alphas, numbers.Integral):
            return np.tile(np.sort(grid("alphas", self.alphas, 0))[::-1], (len(ratios), 1))
        if not ratios.all():
            raise InputError("no alpha empties a model with l1_ratio=0, so give a list of alphas")
        count = int(positive("alphas", self.alphas))
        pull = rows.pull(rows.y) / rows.total
        if (largest := (pull if self.positive else np.abs(pull)).max()) <= 0:
            return np.full((len(ratios), count), _LEAST_ALPHA)
        return np.outer(largest / ratios, np.geomspace(1, positive("eps", self.eps), count))


def _squared_errors(held_out: LabelledRows, fits: Sequence[Fit]) -> Floats:
    misses = held_out.X @ np.vstack([fit.coef for fit in fits]).T
    misses += np.concatenate([fit.intercept for fit in fits])
    misses -= held_out.y[:, None]
    counts = np.ones(len(misses)) if held_out.weights is None else held_out.weights
    return np.asarray(counts @ np.square(misses, misses) / counts.sum())


class ElasticNetCV(_SparseRegressorCV):
    """As `sklearn.linear_model.ElasticNetCV`."""

    def __init__(
        self,
        *,
        l1_ratio: Any = 0.5,
        eps: float = 1e-3,
        alphas: Any = 100,
        fit_intercept: bool = True,
        precompute: Any = "auto",
        max_iter: int = 1000,
        tol: float = 1e-4,
        cv: Any = None,
        copy_X: bool = True,
        verbose: int = 0,
        n_jobs: int | None = None,
        positive: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
    ) -> None:
        self._keep(locals())


class LassoCV(_SparseRegressorCV):
    """As `sklearn.linear_model.LassoCV`."""

    l1_ratio = 1.0

    def __init__(
        self,
        *,
        eps: float = 1e-3,
        alphas: Any = 100,
        fit_intercept: bool = True,
        precompute: Any = "auto",
        max_iter: int = 1000,
        tol: float = 1e-4,
        copy_X: bool = True,
        cv: Any = None,
        verbose: int = False,
        n_jobs: int | None = None,
        positive: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
    ) -> None:
        self._keep(locals())
