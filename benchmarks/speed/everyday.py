"""The estimators with their defaults, beside the fastest peer at the same accuracy."""

import os
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import geometric_mean, median
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import log_softmax, xlogy
from sklearn import linear_model, svm
from sklearn.datasets import load_svmlight_file

import ps.sklearn

from .figures import Figure, Inputs, seconds_of
from .race import ERROR, loosest_tolerance

# A peer whose one fit takes this many times the best peer's is out.
_PATIENCE, _REPEATS = 2.0, 5
# Idle BLAS and OpenMP threads spin for a while, which would be charged to the next contender.
_REST_SECONDS = 0.2
_SMOOTH_SOLVERS = ("newton-cholesky", "lbfgs", "newton-cg")

Make = Callable[..., Any]


class Fit(NamedTuple):
    ours: Any
    objective: Callable[[Any, Any, Any], float] | None
    """Of the scores, the labels and the weights. None for a search: its peers keep `tol`."""
    peers: dict[str, Make]
    """Each takes `tol`, if there is an objective."""


def everyday(inputs: Inputs) -> Iterator[Figure]:
    warnings.simplefilter("ignore")
    ratios = []
    for name, fit_for, data in cases(inputs):
        X, y = data()
        yield (figure := _compare(name, fit_for(X, y), X, y))
        ratios.append(figure.value)
    yield Figure("fastest peer / ps.sklearn, geometric mean", geometric_mean(ratios), at_least=1.5)
    yield Figure("fastest peer / ps.sklearn, median", median(ratios), at_least=1.5)


def cases(inputs: Inputs) -> list[tuple[str, Callable[[Any, Any], Fit], Callable[[], Any]]]:
    listed = [
        ("logistic, dense 300,000 x 40", _logistic, partial(gaussians, 300_000, 40)),
        ("logistic, dense 40,000 x 384", _logistic, partial(gaussians, 40_000, 384)),
        ("ridge, dense 300,000 x 40", _ridge, partial(gaussians, 300_000, 40, targets=1)),
        ("ridge, 5,000 x 200, 30 targets", _ridge, partial(gaussians, 5000, 200, targets=30)),
        ("squared hinge, dense 100,000 x 100", _svm, partial(gaussians, 100_000, 100)),
        ("lasso, an eighth of glosses", partial(_lasso, 0.05), partial(_eighth, inputs)),
        ("logistic, dense 50,000 x 22, rare class", _logistic, partial(_rare_class, 50_000, 22)),
        ("Poisson, dense 100,000 x 30", _poisson, partial(_counts, 100_000, 30)),
        ("softmax, dense 20,000 x 50, 10 classes", _softmax, partial(_classes, 20_000, 50, 10)),
        ("LogisticRegressionCV, 5,000 x 30", _logistic_search, partial(gaussians, 5000, 30)),
        ("LassoCV, 5,000 x 100", partial(_sparse_search, "LassoCV"), partial(_sums, 5000, 100)),
        (
            "ElasticNetCV, 10,000 x 20",
            partial(_sparse_search, "ElasticNetCV"),
            partial(_sums, 10_000, 20),
        ),
        ("RidgeCV, 20,000 x 50", _ridge_search, partial(_sums, 20_000, 50)),
    ]
    if folder := os.environ.get("COCOA_TEST_DATA"):
        listed += [
            ("logistic, a9a", _logistic, partial(_file, Path(folder, "a9a"), False)),
            ("logistic, heart_scale", _logistic, partial(_file, Path(folder, "heart_scale"), True)),
            (
                "lasso, cpusmall",
                partial(_lasso, None),
                partial(_file, Path(folder, "cpusmall"), True),
            ),
        ]
    return listed


def gaussians(rows: int, width: int, targets: int = 0) -> tuple[Any, Any]:
    """Neighbouring columns have a correlation of 0.7. Without `targets`, labels are -1 and 1."""
    random, places = np.random.default_rng(0), np.arange(width)
    mixing = np.linalg.cholesky(0.7 ** np.abs(places - places[:, None]))
    X = random.normal(size=(rows, width)) @ mixing.T
    scores = X @ random.normal(size=(width, max(targets, 1))) * 3 / width**0.5 + 0.5
    y = (scores + random.logistic(size=scores.shape)).squeeze()
    return X, y if targets else np.sign(y)


def _sums(rows: int, width: int) -> tuple[Any, Any]:
    return gaussians(rows, width, targets=1)


def _rare_class(rows: int, width: int) -> tuple[Any, Any]:
    X, scores = _sums(rows, width)
    return X, np.where(scores > np.quantile(scores, 0.98), 1.0, -1.0)


def _counts(rows: int, width: int) -> tuple[Any, Any]:
    X, scores = _sums(rows, width)
    return X, np.random.default_rng(1).poisson(np.exp(scores / scores.std())).astype(float)


def _classes(rows: int, width: int, count: int) -> tuple[Any, Any]:
    X, scores = gaussians(rows, width, targets=count)
    return X, scores.argmax(axis=1)


def _eighth(inputs: Inputs) -> tuple[Any, Any]:
    X, y = inputs.matrix("glosses")
    return X[::8], y[::8]


def _file(path: Path, is_dense: bool) -> tuple[Any, Any]:
    X, y = load_svmlight_file(path)
    X.indices, X.indptr = X.indices.astype("int32"), X.indptr.astype("int32")
    return X.toarray() if is_dense else X, y


def _logistic(X: Any, y: Any) -> Fit:
    from glum import GeneralizedLinearRegressor

    class Glum(GeneralizedLinearRegressor):
        def fit(self, X: Any, y: Any) -> Any:
            return super().fit(X, y > 0)

    solver = partial(linear_model.LogisticRegression, max_iter=10_000)
    peers = {name: partial(solver, solver=name) for name in _SMOOTH_SOLVERS}
    peers["glum"] = lambda tol: Glum(family="binomial", alpha=1 / len(y), gradient_tol=tol)
    peers["liblinear"] = partial(solver, solver="liblinear")
    return Fit(
        ps.sklearn.LogisticRegression(n_jobs=-1),
        lambda z, y, w: np.logaddexp(0, -y * z).sum() + (w**2).sum() / 2,
        peers,
    )


def _softmax(X: Any, y: Any) -> Fit:
    solver = partial(linear_model.LogisticRegression, max_iter=10_000)
    return Fit(
        ps.sklearn.LogisticRegression(n_jobs=-1),
        lambda z, y, w: (w**2).sum() / 2 - log_softmax(z, axis=1)[np.arange(len(y)), y].sum(),
        {name: partial(solver, solver=name) for name in _SMOOTH_SOLVERS},
    )


def _poisson(X: Any, y: Any) -> Fit:
    from glum import GeneralizedLinearRegressor

    solver = partial(linear_model.PoissonRegressor, max_iter=10_000)
    peers = {name: partial(solver, solver=name) for name in ("newton-cholesky", "lbfgs")}
    peers["glum"] = lambda tol: GeneralizedLinearRegressor(
        family="poisson", alpha=1.0, gradient_tol=tol
    )
    return Fit(
        ps.sklearn.PoissonRegressor(n_jobs=-1),
        lambda z, y, w: (np.exp(z) - y * z + xlogy(y, y) - y).mean() + (w**2).sum() / 2,
        peers,
    )


def _svm(X: Any, y: Any) -> Fit:
    return Fit(
        ps.sklearn.LinearSVC(n_jobs=-1),
        lambda z, y, w: (np.maximum(1 - y * z, 0) ** 2).sum() + (w**2).sum() / 2,
        {"LinearSVC": partial(svm.LinearSVC, dual=False)},
    )


def _ridge(X: Any, y: Any) -> Fit:
    solvers = ("cholesky", "lsqr", "sparse_cg")
    return Fit(
        ps.sklearn.Ridge(n_jobs=-1),
        lambda z, y, w: ((y - z) ** 2).sum() + (w**2).sum(),
        {f"Ridge {name}": partial(linear_model.Ridge, solver=name) for name in solvers},
    )


def _lasso(share: float | None, X: Any, y: Any) -> Fit:
    """At the default alpha, or at this share of the one that empties the model."""
    import celer

    alpha = share * np.abs(X.T @ (y - y.mean())).max() / len(y) if share else 1.0
    plain = partial(linear_model.Lasso, alpha, max_iter=100_000)
    peers = {"Lasso": plain, "celer": partial(celer.Lasso, alpha)}
    if not sparse.issparse(X):
        peers["Lasso on the Gram matrix"] = partial(plain, precompute=True)
    return Fit(
        ps.sklearn.Lasso(alpha, n_jobs=-1),
        lambda z, y, w: ((y - z) ** 2).mean() / 2 + alpha * np.abs(w).sum(),
        peers,
    )


def _logistic_search(X: Any, y: Any) -> Fit:
    peers = {
        name: partial(linear_model.LogisticRegressionCV, solver=name) for name in _SMOOTH_SOLVERS
    }
    return Fit(ps.sklearn.LogisticRegressionCV(n_jobs=-1), None, peers)


def _sparse_search(name: str, X: Any, y: Any) -> Fit:
    """celer's searches do not run beside this scikit-learn."""
    theirs = getattr(linear_model, name)
    peers = {name: theirs, f"{name} on all cores": partial(theirs, n_jobs=-1)}
    return Fit(getattr(ps.sklearn, name)(n_jobs=-1), None, peers)


def _ridge_search(X: Any, y: Any) -> Fit:
    return Fit(ps.sklearn.RidgeCV(n_jobs=-1), None, {"RidgeCV": linear_model.RidgeCV})


def _compare(name: str, fit: Fit, X: Any, y: Any) -> Figure:
    def value(model: Any) -> float:
        scores = X @ np.squeeze(model.coef_).T + model.intercept_
        return fit.objective(scores, y, model.coef_) if fit.objective else 0.0

    enough, times = value(fit.ours.fit(X, y)) * (1 + ERROR), {}

    def passes(model: Any) -> bool | None:
        seconds = seconds_of(partial(model.fit, X, y))
        is_slow = seconds > 0.1 + _PATIENCE * min(times.values(), default=np.inf)
        return None if is_slow else value(model) <= enough

    def loosest(make: Make) -> Any:
        if fit.objective is None:
            make().fit(X[:500], y[:500])
            return passes(make()) and make()
        make(tol=1.0).fit(X[:500], y[:500])
        return (tol := loosest_tolerance(lambda tol: passes(make(tol=tol)), 1.0)) and make(tol=tol)

    for peer, make in fit.peers.items():
        if model := loosest(make):
            times[peer] = _best_seconds(model, X, y)
    ours, best = _best_seconds(fit.ours, X, y), min(times, key=times.get)
    details = {"cocoa-ps": ours, best: times[best], "all": times}
    return Figure(name, times[best] / ours, at_least=0.8, details=details)


def _best_seconds(model: Any, X: Any, y: Any) -> float:
    time.sleep(_REST_SECONDS)
    return min(seconds_of(partial(model.fit, X, y)) for _ in range(_REPEATS))
