"""The regressors. Each gives the C that makes its objective a multiple of scikit-learn's."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.metrics import r2_score

from .. import tuning
from ..base.arrays import Array, Floats
from ..base.blas import blas_threads
from ..data.matrices import labels_from_array
from ..errors import InputError
from ..objective.config import JobConfig
from ..result import Result
from ..selection.least_squares import MAX_STEPS, LeastSquares
from ..selection.moments import Centred
from ._base import (
    MIN_GAP,
    Fit,
    LabelledRows,
    LinearEstimator,
    Trainer,
    is_within_limit,
    lazy_on_dask,
    one_of,
    positive,
    rounds_of,
    strength,
    strength_of_alpha,
)

if TYPE_CHECKING:
    from ._dask import OnCluster

_MAX_BLUR = 1e-4
# The Gram matrix of so few features costs little, even if there are fewer rows.
_MAX_SHORT_ENTRIES, _FEW_FEATURES = 2**20, 128


class _Regressor(RegressorMixin, LinearEstimator):  # type: ignore[misc]
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        if rows := self._on_cluster(X, y, sample_weight):
            return self._adopt(self._fit_on_cluster(rows), np.float64, rows.targets is not None)
        takes_many = isinstance(self, MultiOutputMixin)
        X, y, weights = self._checked(X, y, sample_weight, y_numeric=True, multi_output=takes_many)
        if sparse.issparse(y):
            raise InputError("y must be a dense array, not a sparse one")
        if weights is not None and not weights.any():
            raise InputError("every sample weight is zero")
        return self._adopt(self._fit(X, y, weights), _precision_for(X, y), y.ndim == 2)

    def _adopt(self, fit: Fit, precision: DTypeLike, y_has_columns: bool) -> Self:
        fit = Fit(fit.coef.astype(precision), fit.intercept.astype(precision), *fit[2:])
        if len(fit.coef) == 1:
            fit = Fit(fit.coef[0], fit.intercept[0], int(fit.rounds[0]), float(fit.gap[0]))
        self.coef_, self.intercept_, self.n_iter_, self.dual_gap_ = fit
        if y_has_columns or isinstance(self, LinearSVR):
            self.intercept_ = np.atleast_1d(self.intercept_)
        return self

    @lazy_on_dask
    def predict(self, X: Any) -> Floats:
        return self._scores(X)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R^2."""
        y, predicted, weights = self._labels_and_predictions(X, y, sample_weight)
        return float(r2_score(y, predicted, sample_weight=weights))

    def _fit_on_cluster(self, rows: OnCluster) -> Fit:
        if not (total := rows.total_weight()):
            raise InputError("every sample weight is zero")
        count = rows.targets or 1
        objectives = [self._objective(k, count, total) for k in range(count)]
        return _fit_of([self._train(rows.for_target(k), objectives[k], k) for k in range(count)])

    def _fit(self, X: Any, y: Array, weights: Floats | None) -> Fit:
        targets, total = y.reshape(len(y), -1).T, LabelledRows(X, y, weights).total_weight
        objectives = [self._objective(k, len(targets), total) for k in range(len(targets))]
        if objectives[0]["loss"] == "squared" and self._suits_gram_matrix(X, targets):
            form = {key: objectives[0].get(key) for key in ("l1_ratio", "positive")}
            costs = np.array([objective.get("C", np.inf) for objective in objectives])
            rows = LabelledRows(X, targets.T.astype(np.float64, copy=False), weights)
            return self._least_squares(rows, form, costs)
        data = self._dataset(X, targets[0], weights)
        results = [
            self._train(
                data.changed(labels=labels_from_array(target, len(y))[0]) if output else data,
                objectives[output],
                output,
            )
            for output, target in enumerate(targets)
        ]
        return _fit_of(results)

    def _suits_gram_matrix(self, X: Any, targets: Array) -> bool:
        """The usual methods count rounds for a small `max_iter`, and name a number out of range."""
        self._check_limits()
        if self.workers or self.warm_start or (self.max_iter or MAX_STEPS) < MAX_STEPS:
            return False
        count, width = X.shape
        if width > min(tuning.MAX_DENSE_HESSIAN_WIDTH, max(count, _FEW_FEATURES)):
            return False
        if count * width > _MAX_SHORT_ENTRIES:
            return len(targets) > 1 and is_within_limit(targets)
        entries = X if isinstance(X, np.ndarray) else X.data
        return is_within_limit(entries) and is_within_limit(targets)

    def _least_squares(self, rows: LabelledRows, form: dict[str, Any], costs: Floats) -> Fit:
        with self._gram_fitter(rows, form, is_final=True) as fit_at:
            return fit_at(costs)

    @contextmanager
    def _gram_fitter(
        self, rows: LabelledRows, form: dict[str, Any], is_final: bool = False
    ) -> Iterator[Callable[[Floats | float], Fit]]:
        """Of the squared loss. It takes one C, or one for each column of y.

        `form` holds the penalty's settings.
        """
        self._check_limits()
        (X, y, weights), tol = rows, max(self._gap(), MIN_GAP)
        penalty, trainers = JobConfig.from_keywords(form).make_penalty(), dict[int, Trainer]()
        dataset = cache(lambda: self._dataset(X, y[:, 0], weights))

        def fit_at(C: Floats | float) -> Fit:
            costs = np.full(y.shape[1], C)
            rounds, gaps = solver.solve(costs, tol, without=trainers)
            coef, intercept = solver.coef.copy(), solver.intercept
            # The usual methods take over where a model has too many weights, or the steps stall.
            for k in [k for k, gap in enumerate(gaps.tolist()) if not gap <= tol]:
                if k not in trainers:
                    labels = labels_from_array(y[:, k], len(y))[0]
                    trainers[k] = self._path_trainer(dataset().changed(labels=labels))
                limit.close()  # They have threads of their own.
                result = trainers[k](form | {"loss": "squared"} | strength(costs[k]))
                limit.enter_context(blas_threads(self._threads()))
                coef[k], intercept[k] = result.model.coef, result.model.intercept
                rounds[k], gaps[k] = rounds_of(result), result.relative_gap
            return Fit(coef, intercept, rounds, gaps)

        with ExitStack() as limit:
            limit.enter_context(blas_threads(self._threads()))
            centred = Centred(X, y, weights, self.fit_intercept)
            if not np.isfinite(centred.x_mean).all():
                dataset()  # It names the fault.
            solver = LeastSquares(centred, penalty, is_final)
            yield fit_at


def _fit_of(results: list[Result]) -> Fit:
    return Fit(
        np.array([result.model.coef for result in results]),
        np.array([result.model.intercept for result in results]),
        np.array([rounds_of(result) for result in results]),
        np.array([result.relative_gap for result in results]),
    )


def _precision_for(X: Any, y: Array) -> DTypeLike:
    """X's, unless float32 would blur the targets, as it does dates."""
    if X.dtype != np.float32 or y.dtype == np.float32:
        return np.float32 if X.dtype == np.float32 else np.float64
    y = y.astype(np.float64)
    with np.errstate(over="ignore"):
        is_blurred = np.abs(y.astype(np.float32) - y).max(axis=0) > _MAX_BLUR * y.std(axis=0)
    return np.float64 if is_blurred.any() else np.float32


class LinearSVR(_Regressor):
    """As `sklearn.svm.LinearSVR`, but its intercept is not penalised."""

    def __init__(
        self,
        *,
        epsilon: float = 0.0,
        tol: float = 1e-4,
        C: float = 1.0,
        loss: str = "epsilon_insensitive",
        fit_intercept: bool = True,
        intercept_scaling: float = 1.0,
        dual: Any = "auto",
        verbose: int = 0,
        random_state: Any = None,
        max_iter: int = 1000,
        warm_start: bool = False,
        n_jobs: int | None = None,
        workers: int | None = None,
    ) -> None:
        self._keep(locals())

    def _objective(self, output: int, outputs: int, total_weight: float) -> dict[str, Any]:
        one_of("loss", self.loss, ["epsilon_insensitive", "squared_epsilon_insensitive"])
        loss = self.loss.replace("_", "-")
        return {"loss": loss, "epsilon": self.epsilon, "C": positive("C", self.C)}


class Ridge(MultiOutputMixin, _Regressor):  # type: ignore[misc]
    """As `sklearn.linear_model.Ridge`: |y - Xw|^2 + alpha |w|^2."""

    def __init__(
        self,
        alpha: Any = 1.0,
        *,
        fit_intercept: bool = True,
        copy_X: bool = True,
        max_iter: int | None = None,
        tol: float = 1e-4,
        solver: str = "auto",
        positive: bool = False,
        random_state: Any = None,
        warm_start: bool = False,
        n_jobs: int | None = None,
        workers: int | None = None,
    ) -> None:
        self._keep(locals())

    def _objective(self, output: int, outputs: int, total_weight: float) -> dict[str, Any]:
        if len(alphas := np.ravel(self.alpha).tolist()) not in (1, outputs):
            raise InputError(f"there are {len(alphas)} alphas for {outputs} targets")
        form = {"loss": "squared", "positive": self.positive}
        return form | strength_of_alpha(alphas[output % len(alphas)])

    def _gap(self) -> float:
        return self.tol**2  # There, `tol` bounds a residual, which the gap squares.


class _SparseRegressor(MultiOutputMixin, _Regressor):  # type: ignore[misc]
    @property
    def sparse_coef_(self) -> Any:
        return sparse.csr_matrix(self.coef_)

    def _objective(self, output: int, outputs: int, total_weight: float) -> dict[str, Any]:
        form = {"loss": "squared", "l1_ratio": self.l1_ratio, "positive": self.positive}
        return form | strength_of_alpha(self.alpha, total_weight)


class ElasticNet(_SparseRegressor):
    """As `sklearn.linear_model.ElasticNet`: |y - Xw|^2/(2n), plus alpha times the penalty."""

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        l1_ratio: float = 0.5,
        fit_intercept: bool = True,
        precompute: Any = False,
        max_iter: int = 1000,
        copy_X: bool = True,
        tol: float = 1e-4,
        warm_start: bool = False,
        positive: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
        n_jobs: int | None = None,
        workers: int | None = None,
    ) -> None:
        self._keep(locals())


class Lasso(_SparseRegressor):
    """As `sklearn.linear_model.Lasso`: |y - Xw|^2/(2n) + alpha |w|_1."""

    l1_ratio = 1.0

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        fit_intercept: bool = True,
        precompute: Any = False,
        copy_X: bool = True,
        max_iter: int = 1000,
        tol: float = 1e-4,
        warm_start: bool = False,
        positive: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
        n_jobs: int | None = None,
        workers: int | None = None,
    ) -> None:
        self._keep(locals())
