"""Bounds, factors and no penalty, each one class that no solver knows, against SciPy's optima."""

import functools

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import minimize
from support import reference
from support.records import record
from support.toy_penalties import HIGH, LOW, TOYS, factors_of

import ps
from ps.objective.penalties import PENALTIES

LAMBDA = 0.004
CASES = [("box", 0), ("boxed-ridge", 0), ("factored", 0), ("factored", 0.5), ("factored", 1)]


@pytest.fixture(autouse=True)
def toys(monkeypatch):
    for name, kind in TOYS.items():
        monkeypatch.setitem(PENALTIES, name, kind)


def optimum(name, rho, X, y, intercept, lam=LAMBDA):
    """Of the logistic loss, over w's positive and negative parts and b."""
    used = np.flatnonzero(abs(X).sum(axis=0))
    X, d = X[:, used], len(used)
    factors = {"factored": factors_of(used), "boxed-ridge": np.ones(d)}.get(name, np.zeros(d))
    sizes = (HIGH, -LOW) if "box" in name else (None, None)

    def objective(x):
        w = x[:d] - x[d:-1]
        z = X @ w + intercept * x[-1]
        slopes = -y / (1 + np.exp(y * z)) / len(y)
        penalty = factors @ ((1 - rho) / 2 * w**2 + rho * (x[:d] + x[d:-1]))
        smooth, l1 = X.T @ slopes + lam * (1 - rho) * factors * w, lam * rho * factors
        gradient = np.r_[l1 + smooth, l1 - smooth, intercept * slopes.sum()]
        return np.logaddexp(0, -y * z).mean() + lam * penalty, gradient

    bounds = [(0, sizes[0])] * d + [(0, sizes[1])] * d + [(None, None)]
    options = {"ftol": 1e-16, "gtol": 1e-11, "maxiter": 10_000}
    return minimize(objective, np.zeros(2 * d + 1), jac=True, bounds=bounds, options=options).fun


def assert_solved(name, rho, X, y, intercept=False, lambda_=LAMBDA, **flags):
    settings = {"penalty": name, "l1_ratio": rho, "intercept": intercept, "lambda_": lambda_}
    result = ps.train(ps.Dataset(X, y), loss="logistic", **settings, **flags)
    best, model = optimum(name, rho, X, y, intercept, lambda_), result.model
    penalty = TOYS[name](rho) if rho else TOYS[name]()
    losses = np.logaddexp(0, -y * (X @ model.coef + model.intercept)).mean()
    assert result.converged, result.message
    assert result.primal == pytest.approx(losses + lambda_ * penalty.value(model.coef), rel=1e-9)
    assert result.dual * (1 - 1e-9) <= best <= result.primal * (1 + 1e-7)
    return result


@functools.cache
def rows():
    X, y = reference.make_rows(150, 9, "logistic")
    return reference.with_private_features(X, np.array_split(np.arange(150), 3)), y


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize(
    "flags",
    [{}, {"nodes": 3, "partition": "contiguous"}, {"nodes": 3, "mode": "async"}],
    ids=str,
)
@pytest.mark.parametrize(("name", "rho"), CASES)
def test_dual_rounds_solve_it(without_newton, name, rho, flags, intercept):
    assert "Newton" not in assert_solved(name, rho, *rows(), intercept, **flags).method


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize(("name", "rho"), [*CASES, ("none", 0)])
def test_newtons_method_solves_it_on_badly_scaled_data(name, rho, intercept):
    X, y = reference.make_rows(900, 6, "logistic")
    result = assert_solved(name, rho, X * np.logspace(-1, 1.5, 6), y, intercept, nodes=2)
    assert result.method.startswith("Newton")
    assert result.rounds <= 20


@pytest.mark.parametrize("algorithm", ["cocoa+", "cocoa", "minibatch-sdca"])
@pytest.mark.parametrize(("name", "rho"), [("boxed-ridge", 0), ("factored", 0.5)])
def test_the_dual_papers_methods_solve_it_if_it_is_strongly_convex(name, rho, algorithm):
    assert_solved(name, rho, *rows(), algorithm=algorithm, nodes=3)


@pytest.mark.parametrize("nodes", [None, 2])
@pytest.mark.parametrize(("name", "rho"), [("boxed-ridge", 0), ("factored", 0.5)])
def test_presolve_and_float32_exchanges_leave_it_unchanged(name, rho, nodes, monkeypatch):
    monkeypatch.setattr("ps.engine.compaction._MIN_WIDTH", 10**9)  # Keeps the empty features.
    random = np.random.default_rng(0)
    X = sp.random_array((600, 6000), density=0.01, rng=random)
    X = sp.hstack([X, sp.csr_array((600, 100_000))]).tocsr()
    y = np.sign(X @ random.normal(size=X.shape[1]) + 1e-9)
    result = assert_solved(name, rho, X, y, lambda_=2e-3, nodes=nodes)
    assert result.model.coef.any()


def test_a_warm_start_from_outside_the_bounds_is_dropped():
    X, y = rows()
    free = ps.train(ps.Dataset(X, y), loss="logistic", lambda_=LAMBDA).model
    assert free.coef.min() < LOW
    assert_solved("box", 0, X, y, warm_start=free)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ({"algorithm": "owlqn"}, "owlqn cannot run with --penalty box; use --algorithm auto$"),
        ({"algorithm": "cocoa+"}, "cocoa. cannot run with --penalty box"),
        ({"algorithm": "primal-cocoa"}, "cannot run with --penalty box"),
        ({"l1_ratio": 0.5}, "--penalty box takes no --l1-ratio"),
    ],
)
def test_what_cannot_take_it_says_so(flags, cause):
    with pytest.raises(ps.InputError, match=cause):
        ps.train(ps.Dataset(*rows()), loss="logistic", penalty="box", **flags)


def test_feature_parts_refuse_a_penalty_with_no_scalar_form():
    with pytest.raises(ps.InputError, match="--penalty box needs whole rows"):
        ps.train(record(ps.Dataset(*rows())).only_features(0, 1), loss="logistic", penalty="box")
