"""Each trainer's ways of solving a problem with no intercept.

A variant prepares the trainer's own matrix type, outside the clock, and returns a function from
the trainer's tolerance to its weights.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

import ps
from ps.base.threads import available_cpus

from .figures import FIT_ALONE

Fit = Callable[[float], np.ndarray]
PRODUCT = "cocoa-ps"
PROBLEMS: dict[str, dict[str, Any]] = {
    "hinge": {"loss": "hinge"},
    "logistic": {"loss": "logistic"},
    "L1 logistic": {"loss": "logistic", "l1_ratio": 1},
}
LIBLINEAR_SOLVERS = {"hinge": (3,), "logistic": (7, 0), "L1 logistic": (6,)}
_MANY, _FEW = 100_000, 1000


@dataclass(frozen=True)
class Variant:
    trainer: str
    name: str
    loosest: float
    prepare: Callable[[Any, np.ndarray, float], Fit]
    """Of X, y and C."""


def objective(problem: str, X: Any, y: np.ndarray, w: np.ndarray, C: float = 1.0) -> float:
    """The one judge of every model: R(w) + C sum loss."""
    margins = y * (X @ w)
    losses = np.maximum(0, 1 - margins) if problem == "hinge" else np.logaddexp(0, -margins)
    penalty = np.abs(w).sum() if "L1" in problem else np.square(w).sum() / 2
    return float(C * losses.sum() + penalty)


def variants(problem: str) -> list[Variant]:
    """The product first, and then the likeliest peer and variant, which cut the others short."""
    threads, is_l1 = sorted({1, available_cpus()}, reverse=True), "L1" in problem
    found = [Variant(PRODUCT, "default", 0.8, partial(_product, PROBLEMS[problem]))]
    for solver in LIBLINEAR_SOLVERS[problem]:
        for count in [1] if solver == 7 else threads:
            flags = f"-s {solver}" + f" -m {count}" * (count > 1)
            loosest = 12.8 if solver in (3, 7) else 0.1
            found.append(Variant("liblinear-multicore", flags, loosest, partial(_liblinear, flags)))
    for dual in [True] if problem == "hinge" else [False] if is_l1 else [True, False]:
        for count in threads:
            name, prepare = f"dual={dual}, n_jobs={count}", partial(_snapml, problem, dual, count)
            found.append(Variant("snapml", name, 0.8, prepare))
    if problem == "logistic":
        found.sort(key=lambda variant: variant.trainer not in (PRODUCT, "snapml"))
    for solver in ["liblinear"] + ["lbfgs", "newton-cg"] * (problem == "logistic"):
        loosest = 1e-3 if solver != "liblinear" else 0.1 if is_l1 else 12.8
        found.append(Variant("scikit-learn", solver, loosest, partial(_sklearn, problem, solver)))
    return found + [Variant("skglm", "ProxNewton", 1e-3, _skglm)] * is_l1


def _product(settings: dict[str, Any], X: Any, y: np.ndarray, C: float) -> Fit:
    data = ps.Dataset(X, y)
    ps.train(data, C=C, tol=0.1, **settings, **FIT_ALONE)
    return lambda tol: ps.train(data, C=C, tol=tol, **settings, **FIT_ALONE).model.coef


def _liblinear(flags: str, X: Any, y: np.ndarray, C: float) -> Fit:
    from liblinear import liblinearutil

    problem = liblinearutil.problem(y, X)

    def fit(tol: float) -> np.ndarray:
        model = liblinearutil.train(problem, f"-q -c {C} {flags} -e {tol}")
        return model.get_labels()[0] * np.ctypeslib.as_array(model.w, (X.shape[1],))

    return fit


def _snapml(problem: str, dual: bool, threads: int, X: Any, y: np.ndarray, C: float) -> Fit:
    import snapml

    make = partial(snapml.LogisticRegression, dual=dual, penalty="l1" if "L1" in problem else "l2")
    make = snapml.SupportVectorMachine if problem == "hinge" else make
    make = partial(make, regularizer=1 / C)
    X, y = (X if dual else X.tocsc()).astype(np.float32), y.astype(np.float32)
    return lambda tol: np.ravel(make(tol=tol, max_iter=_MANY, n_jobs=threads).fit(X, y).coef_)


def _sklearn(problem: str, solver: str, X: Any, y: np.ndarray, C: float) -> Fit:
    from sklearn.linear_model import LogisticRegression
    from sklearn.svm import LinearSVC

    is_l1 = "L1" in problem
    dual = solver == "liblinear" and not is_l1
    make = partial(LogisticRegression, solver=solver, l1_ratio=float(is_l1), dual=dual)
    make = partial(LinearSVC, loss="hinge") if problem == "hinge" else make
    make = partial(make, C=C, max_iter=_MANY, fit_intercept=False)
    return lambda tol: make(tol=tol).fit(X, y).coef_.ravel()


def _skglm(X: Any, y: np.ndarray, C: float) -> Fit:
    from skglm import SparseLogisticRegression

    X = X.tocsc()
    make = partial(SparseLogisticRegression, 1 / (C * len(y)), max_iter=1000, fit_intercept=False)
    make(max_iter=1, tol=1e-9).fit(X[:, :_FEW], y)
    return lambda tol: make(tol=tol).fit(X, y).coef_.ravel()
