"""What the estimators share: checking input, training, and scoring rows."""

from __future__ import annotations

import math
import numbers
import warnings
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial, wraps
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from joblib import effective_n_jobs
from scipy import sparse
from sklearn.base import BaseEstimator, MultiOutputMixin, is_regressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import assert_all_finite, check_array, check_random_state, check_X_y
from sklearn.utils.extmath import safe_sparse_dot
from sklearn.utils.validation import _check_sample_weight, check_is_fitted, validate_data

from .. import migrations
from ..base.arrays import Array, Floats
from ..base.limits import MAX_VALUE
from ..base.threads import available_cpus
from ..data.matrices import rows_from_matrix, unmasked, weights_from_array
from ..data.record import DataRecord
from ..errors import InputError
from ..io.matrices import from_arrays
from ..result import Progress, Result
from ..training import train
from ._cells import in_memory, in_order, in_seconds

if TYPE_CHECKING:
    from ._dask import OnCluster

# A smaller relative gap is rounding.
MIN_GAP = 1e-13
_ROUNDS_PER_ITERATION = 100


class Fit(NamedTuple):
    """A model with a row for each target or class, but only one for two classes."""

    coef: Floats
    intercept: Floats
    rounds: Any
    gap: Any
    """These two are a classifier's numbers, or a regressor's arrays by target."""


class LabelledRows(NamedTuple):
    """Rows that have been checked."""

    X: Any
    y: Array
    weights: Floats | None

    @property
    def total_weight(self) -> float:
        return float(len(self.y) if self.weights is None else self.weights.sum())

    def take(self, rows: Array) -> LabelledRows:
        weights = None if self.weights is None else self.weights[rows]
        return LabelledRows(self.X[rows], self.y[rows], weights)


Trainer = Callable[[dict[str, Any]], Result]
"""It takes the settings of an objective."""


class LinearEstimator(BaseEstimator):  # type: ignore[misc]
    """`tol` is the relative duality gap to reach, and `dual_gap_` the one that was reached."""

    fit_intercept: bool
    max_iter: int | None
    n_jobs: int | None
    random_state: Any
    tol: float
    warm_start: bool
    workers: int | None
    _counts_seconds = True
    """If not, it takes a time in the unit that stores it, until it is fitted again."""
    _cross_validates = False
    """If so it reads X before `_dataset` has checked it."""
    _usual_max_iter = math.inf
    """scikit-learn's default, where one of its iterations does the work of many rounds.

    That number, or more, asks for convergence. Any less is a wish to stop early.
    """

    def __getstate__(self) -> dict[str, Any]:
        return migrations.stamped(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(migrations.pickled_estimator(state))

    def sparsify(self) -> Self:
        """Hold `coef_` as a sparse matrix, which is smaller if most weights are 0."""
        check_is_fitted(self)
        if not sparse.issparse(self.coef_):
            self._dense_shape = self.coef_.shape
            self.coef_: Any = sparse.csr_matrix(np.atleast_2d(self.coef_))
        return self

    def densify(self) -> Self:
        """Hold `coef_` as an array again."""
        check_is_fitted(self)
        if not isinstance(self.coef_, np.ndarray):
            self.coef_ = self.coef_.toarray().reshape(self._shape_of_coef())
        return self

    def _shape_of_coef(self) -> tuple[int, ...]:
        """A sparse matrix has two axes, even for a single target."""
        own = self.coef_.shape
        return tuple(getattr(self, "_dense_shape", own) if sparse.issparse(self.coef_) else own)

    def _keep(self, parameters: dict[str, Any]) -> None:
        """Store a constructor's arguments as they are, which is what `clone` needs."""
        for name in parameters.keys() - {"self"}:
            setattr(self, name, parameters[name])

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _on_cluster(self, X: Any, y: Any, weights: Any) -> OnCluster | None:
        """If X is Dask's, and there is a cluster to fit it on."""
        if not is_dask(X) or self._cross_validates:
            return None
        from ._dask import OnCluster

        self._counts_seconds = True
        return OnCluster.of(self, X, y, weights, isinstance(self, MultiOutputMixin))

    def _labels_and_predictions(self, X: Any, y: Any, weights: Any) -> list[Any]:
        """And the weights, as scikit-learn's metrics take them."""
        if not is_dask(X):
            is_quantity = self._counts_seconds and is_regressor(self)
            y = in_seconds(y, "y") if is_quantity else unmasked(y, "y")
            return [y, self.predict(X), unmasked(weights, "sample_weight")]
        from ._dask import labels_and_predictions

        return labels_and_predictions(self, X, y, weights)

    def _in_memory(self, X: Any, y: Any, weights: Any) -> list[Any]:
        if not is_dask(X):
            return [in_memory(X), y, weights]
        from ._dask import current_client, gathered

        if current_client():
            cause = f"{type(self).__name__} works in this process, so it gathers all of X here"
            warnings.warn(cause, stacklevel=3)
        return gathered(X, y, weights)

    def _checked(
        self, X: Any, y: Any, weights: Any, **how: Any
    ) -> tuple[Any, Array, Floats | None]:
        X, y, weights = self._in_memory(X, y, weights)
        how |= {"dtype": [np.float64, np.float32], "ensure_all_finite": False}
        if _are_plain(X, y):  # scikit-learn would take longer to pass them than a short fit takes.
            if hasattr(self, "feature_names_in_"):
                del self.feature_names_in_
            self.n_features_in_ = X.shape[1]
        else:
            y = in_seconds(y, "y") if how.get("y_numeric") else unmasked(y, "y")
            if (numbers := in_seconds(X, "X")) is X:
                X, y = validate_data(self, X, y, accept_sparse="csr", **how)
            else:
                validate_data(self, X, y, skip_check_array=True)
                X, y = check_X_y(numbers, y, **how)
        self._counts_seconds = True
        if unmasked(weights, "sample_weight") is not None:
            weights = _check_sample_weight(weights, X, dtype=np.float64, ensure_non_negative=True)
            weights = weights_from_array(weights, len(weights), "sample_weight")
        entries = X if isinstance(X, np.ndarray) else X.data
        if self._cross_validates and not is_within_limit(entries):
            assert_all_finite(X, estimator_name=type(self).__name__, input_name="X")
            rows_from_matrix(X)  # It names the entry.
        return X, y, weights

    def _dataset(self, X: Any, y: Array, weights: Floats | None) -> DataRecord:
        """It checks that X is finite, in less time than scikit-learn would take."""
        try:
            return from_arrays(X, y, weights, is_borrowed=True)
        except InputError:
            assert_all_finite(X, estimator_name=type(self).__name__, input_name="X")
            raise

    def _train(
        self, data: DataRecord | OnCluster, objective: dict[str, Any], output: int = 0
    ) -> Result:
        """`output` tells the fits of a regression with several targets apart."""
        earlier = getattr(self, "_earlier", {}) if self.warm_start and not self.workers else {}
        settings, report = self._settings(objective), self._reporter()
        if isinstance(data, DataRecord):
            settings |= {"threads": self._threads(), "workers": self.workers}
            result = train(data, warm_start=earlier.get(output), on_progress=report, **settings)
        else:  # A count of this machine's CPUs would mean nothing on the workers.
            threads = self.n_jobs if (self.n_jobs or 0) > 0 else None
            result = data.train(threads=threads, on_progress=report, **settings)
        self._warn_if_short(result)
        if self.warm_start:
            self._earlier: dict[int, Result] = earlier | {output: replace(result, history=())}
        return result

    def _path_trainer(self, data: DataRecord) -> Trainer:
        """For objectives that differ only in their strength. Each fit starts from the last."""
        run = self._path_runner(data)

        def train_next(objective: dict[str, Any]) -> Result:
            self._warn_if_short(result := run(objective))
            return result

        return train_next

    def _path_runner(self, data: DataRecord) -> Trainer:
        """The same, without warnings."""
        from ..engine.in_process import LocalTrainer

        trainer, shared = LocalTrainer(data), self._settings({"threads": self._threads()})
        report = self._reporter() or (lambda _: None)
        return lambda objective: trainer.train(shared | objective, report)

    def _settings(self, objective: dict[str, Any]) -> dict[str, Any]:
        self._check_limits()
        if (seed := self.random_state) is not None:
            seed = int(check_random_state(seed).randint(2**31 - 1))
        limits = {"tol": max(self._gap(), MIN_GAP), "max_rounds": self._max_rounds()}
        own = {"intercept": self.fit_intercept, "seed": seed, "skip_precision": True}
        return own | limits | objective

    def _reporter(self) -> Callable[[Progress], None] | None:
        return _print_progress if getattr(self, "verbose", 0) else None

    def _warn_if_short(self, result: Result) -> None:
        gap = max(self._gap(), MIN_GAP)
        if not result.converged:
            remedy = "raise max_iter" if result.dual else "the model is unproved; raise max_iter"
            cause = remedy if result.status == "max-rounds" else result.message
            short = f"{type(self).__name__} stopped at a duality gap of {result.relative_gap:.1e}"
            warnings.warn(f"{short}, above {gap:g}: {cause}", ConvergenceWarning, stacklevel=5)

    def _check_limits(self) -> None:
        if not (isinstance(self.tol, numbers.Real) and self.tol >= 0):
            raise InputError(f"tol must be a number of at least 0, not {self.tol!r}")
        if self.max_iter is not None and not (
            isinstance(self.max_iter, numbers.Integral) and self.max_iter > 0
        ):
            raise InputError(f"max_iter must be a whole number above 0, not {self.max_iter!r}")

    def _threads(self) -> int:
        return available_cpus() if self.n_jobs == -1 else int(effective_n_jobs(self.n_jobs))

    def _max_rounds(self) -> int | None:
        if self.max_iter is None or self.max_iter < self._usual_max_iter:
            return self.max_iter
        return min(int(self.max_iter) * _ROUNDS_PER_ITERATION, 2**53)

    def _gap(self) -> float:
        return self.tol

    def _scores(self, X: Any) -> Floats:
        check_is_fitted(self)
        X = in_order(in_memory(X), getattr(self, "feature_names_in_", ()))
        if (numbers := in_seconds(X, "X")) is not X:
            validate_data(self, X, reset=False, skip_check_array=True)
            numbers = check_array(numbers)
        if numbers is X or not self._counts_seconds:
            numbers = validate_data(self, X, accept_sparse=["csr", "csc", "coo"], reset=False)
        products = safe_sparse_dot(numbers, self.coef_.T, dense_output=True)
        return np.asarray(products.reshape(-1, *self._shape_of_coef()[:-1]) + self.intercept_)


def is_dask(X: Any) -> bool:
    return type(X).__module__.partition(".")[0] == "dask"


def lazy_on_dask(method: Callable[[Any, Any], Array]) -> Callable[[Any, Any], Any]:
    """Given a Dask collection, the method returns a Dask array of its result for each partition."""

    @wraps(method)
    def either(self: Any, X: Any) -> Any:
        if not is_dask(X):
            return method(self, X)
        from ._dask import predicted_lazily

        return predicted_lazily(self, partial(either, self), X)

    return either


def _are_plain(X: Any, y: Any) -> bool:
    """Arrays of numbers in the usual shapes, with a usable y."""
    if not (type(X) is type(y) is np.ndarray and X.ndim == 2 and y.shape == X.shape[:1]):
        return False
    are_numbers = X.dtype in (np.float64, np.float32) and y.dtype.kind in "biuf"
    return bool(are_numbers and X.size and np.isfinite(y).all())


def is_within_limit(entries: Array) -> bool:
    """Not if one is NaN."""
    return bool(entries.min(initial=0) >= -MAX_VALUE and entries.max(initial=0) <= MAX_VALUE)


def _print_progress(progress: Progress) -> None:
    # The label here is only a code for one of `classes_`.
    turn = f"class {progress.class_number} of {progress.class_count}  " * bool(progress.class_count)
    print(f"{turn}round {progress.round}  gap {progress.relative_gap:.2e}")


def rounds_of(result: Result) -> int:
    """As `max_iter` counts them: for the class that took the most."""
    return max([1, *(part.rounds for part in result.per_class or [result])])


def one_of(name: str, value: Any, allowed: Collection[Any]) -> None:
    if not any(value is choice or value == choice for choice in allowed):
        raise InputError(f"{name} must be {' or '.join(map(repr, allowed))} here, not {value!r}")


def positive(name: str, value: Any) -> float:
    if not (isinstance(value, numbers.Real) and 0 < float(value) < math.inf):
        raise InputError(f"{name} must be a finite number above 0, not {value!r}")
    return float(value)


def strength(C: Any) -> dict[str, Any]:
    """The settings for a C, which is infinite for no penalty."""
    if not (isinstance(C, numbers.Real) and float(C) > 0):
        raise InputError(f"C must be a number above 0, not {C!r}")
    return {"lambda_": 0.0} if math.isinf(C) else {"C": float(C)}


def strength_of_alpha(alpha: Any, total_weight: float = 1.0) -> dict[str, Any]:
    """For an alpha beside the losses' sum divided by `total_weight`."""
    if not (isinstance(alpha, numbers.Real) and 0 <= float(alpha) < math.inf):
        raise InputError(f"alpha must be a finite number of at least 0, not {alpha!r}")
    return strength(float(costs_of(np.float64(alpha), total_weight)))


def costs_of(alphas: Any, total_weight: float = 1.0) -> Floats:
    with np.errstate(divide="ignore"):
        return np.asarray(1 / np.abs(alphas * total_weight))  # -0 is 0.


def grid(name: str, values: Any, no_penalty: float | None) -> Floats:
    """Strengths to choose from. `no_penalty` is the value that means none, if that is allowed."""
    if np.ndim(values) > 1 or not np.size(values):
        raise InputError(f"{name} must be a list of numbers, not {values!r}")
    listed = np.ravel(values).tolist()
    checked = [v if v == no_penalty is not None else positive(f"each of {name}", v) for v in listed]
    return np.array(checked, np.float64)


def shares(name: str, values: Any) -> Floats:
    listed = np.ravel(values).tolist()
    if not (listed and all(isinstance(v, numbers.Real) and 0 <= float(v) <= 1 for v in listed)):
        raise InputError(f"{name} must be one or more numbers from 0 to 1, not {values!r}")
    return np.array(listed, np.float64)


def score_with(scorer: Any, model: Any, X: Any, y: Any, weights: Any) -> float:
    """A scorer of the user's own need not take weights, unless there are some."""
    return float(scorer(model, X, y, **{} if weights is None else {"sample_weight": weights}))
