"""Columns and labels that are huge, or far from 0, still end in a true certificate."""

import json
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import minimize
from support import reference
from support.processes import cocoa_json

import ps
from ps.io.matrices import from_arrays
from ps.methods.node.solvers.sdca import Sdca

ROWS = 400
RANDOM = np.random.default_rng(3)
PLAIN, U = RANDOM.normal(size=(ROWS, 3)), RANDOM.random((ROWS, 2))
WORDS = sp.random_array((ROWS, 1100), density=0.01, rng=RANDOM).tocsr().sign()
A, B = np.round(9e4 * U).T
# Each is exact in 48 bits, as the product stores it.
NANOSECONDS = np.round(1.7e18 / 2**14 + 1e10 * U[:, 0]) * 2**14
TABLES = {
    "nanoseconds and ids": np.c_[PLAIN, NANOSECONDS, np.round(2**40 * U[:, 1]) * 2**23],
    "cubic": np.c_[A, B, A * A, A * B, A**3 // 8 * 8, A * B * B // 8 * 8],
    "a year beside words": sp.hstack([WORDS, np.round(1990 + 30 * U[:, :1])]).tocsr(),
    "nanoseconds beside words": sp.hstack([WORDS, NANOSECONDS[:, None]]).tocsr(),
    "a rare price beside words": sp.hstack([WORDS, np.round(1e5 * U[:, :1]) * (U[:, 1:] < 0.3)]),
}
SCORES = 3 * U[:, 0] - 1.5 + PLAIN[:, 0] + RANDOM.logistic(size=ROWS)


def labels_for(loss):
    return np.sign(SCORES) if loss in reference.CLASSIFIERS else SCORES


def optimum(loss, X, y, rho):
    """With C = 1 and an intercept, by L-BFGS-B on standardised columns and w = p - q."""
    X = X.toarray() if sp.issparse(X) else X
    X = X - X.mean(axis=0)
    sizes = np.maximum(X.std(axis=0), 1.0)
    X, width = X / sizes, X.shape[1]

    def value_and_gradient(point):
        w = point[:width] - point[width:-1]
        z, real = X @ w + point[-1], w / sizes
        slopes = reference.slopes(loss, z, y)
        smooth, l1 = X.T @ slopes + (1 - rho) * real / sizes, np.tile(rho / sizes, 2)
        value = reference.LOSSES[loss](z, y).sum() + (1 - rho) / 2 * real @ real + l1 @ point[:-1]
        return value, np.r_[np.r_[smooth, -smooth] + l1, slopes.sum()]

    bounds, options = [(0, None)] * 2 * width + [(None, None)], {"ftol": 1e-15, "gtol": 1e-9}
    start = np.zeros(2 * width + 1)
    return minimize(value_and_gradient, start, jac=True, bounds=bounds, options=options).fun / ROWS


def assert_proved(result, loss, X, y, best, rho=0.0):
    assert result.converged, result.message
    assert result.dual <= best * (1 + 1e-9)
    assert best * (1 - 1e-7) <= result.primal
    model = result.model
    own = reference.primal(loss, X, y, 1 / ROWS, model.coef, rho, model.intercept)
    assert own == pytest.approx(result.primal, rel=1e-7)


@pytest.mark.parametrize("name", TABLES)
@pytest.mark.parametrize(("loss", "rho"), [("logistic", 1), ("logistic", 0), ("squared", 0.5)])
def test_it_converges_with_default_flags_on_one_node_and_on_two(name, loss, rho):
    X, y = TABLES[name], labels_for(loss)
    best = optimum(loss, X, y, rho)
    for nodes in (1, 2):
        data = from_arrays(X, y, is_borrowed=nodes != 2)  # Sparse, or dense.
        result = ps.train(data, loss=loss, l1_ratio=rho, intercept=True, nodes=nodes)
        assert_proved(result, loss, X, y, best, rho)


@pytest.mark.parametrize("loss", ["absolute", "squared", "huber", "quantile"])
def test_a_far_target_has_the_optimum_of_a_near_one(loss):
    near = np.round(SCORES * 1024) / 1024
    best = ps.train(ps.Dataset(PLAIN, near), loss=loss, intercept=True, tol=1e-8)
    far = ps.train(ps.Dataset(PLAIN, near + 1.7e9), loss=loss, intercept=True)
    assert far.converged
    rounding = 1e-14 * best.primal
    assert far.dual - rounding <= best.primal
    assert best.dual - rounding <= far.primal
    assert far.model.intercept - 1.7e9 == pytest.approx(best.model.intercept, abs=0.05)


def test_the_bound_holds_against_exact_arithmetic():
    X, y = TABLES["cubic"], np.round(SCORES * 64)
    rows = np.array([[*map(Fraction, row), Fraction(1)] for row in X])
    labels = np.array(list(map(Fraction, y)))
    system = np.c_[rows.T @ rows + np.diag([1] * X.shape[1] + [0]), rows.T @ labels]
    for k in range(len(system)):
        pivot = system[k] / system[k, k]
        system = system - np.outer(system[:, k], pivot)
        system[k] = pivot
    w = system[:, -1]
    best = float((((rows @ w - labels) ** 2).sum() + w[:-1] @ w[:-1]) / 2 / ROWS)
    result = ps.train(ps.Dataset(X, y), loss="squared", intercept=True, tol=1e-9)
    assert result.converged
    assert result.dual <= best * (1 + 1e-13)
    assert best * (1 - 1e-13) <= result.primal


@pytest.mark.parametrize("flags", [{}, {"l1_ratio": 1, "loss": "squared"}, {"nodes": 3}])
@pytest.mark.parametrize("name", ["nanoseconds and ids", "a year beside words"])
def test_a_warm_start_is_carried_to_the_centred_data_and_back(name, flags):
    flags = {"loss": "logistic", "intercept": True} | flags
    data = ps.Dataset(TABLES[name], labels_for(flags["loss"]))
    first = ps.train(data, **flags)
    again = ps.train(data, warm_start=first, max_rounds=1, **flags)
    assert again.history[0].primal == pytest.approx(first.primal, rel=1e-3)


def test_a_model_that_float64_cannot_hold_is_not_called_converged():
    X = np.c_[2.0**53 + 2 * np.round(U[:, :1])]
    data = from_arrays(X, 5 * np.round(U[:, 0]) + PLAIN[:, 0], is_borrowed=True)
    result = ps.train(data, loss="squared", intercept=True)
    assert not result.converged
    assert (
        result.primal
        > np.mean((X @ result.model.coef + result.model.intercept - data.labels) ** 2) / 4
    )


def test_a_node_that_lacks_a_far_column_is_centred_too():
    X = sp.csr_array(np.c_[PLAIN, np.where(np.arange(ROWS) < 4, 0, 5000 + U[:, 0]), U[:, 1]])
    y = labels_for("hinge")
    flags = {"loss": "hinge", "intercept": True}
    result = ps.train(ps.Dataset(X, y), nodes=100, partition="contiguous", **flags)
    assert_proved(result, "hinge", X, y, ps.train(ps.Dataset(X, y), tol=1e-9, **flags).primal)


@pytest.mark.parametrize("loss", ["squared", "absolute", "huber", "poisson"])
@pytest.mark.parametrize("target", [0.1, 3.0, 1.7e9])
def test_a_constant_target_is_an_exact_fit(loss, target):
    result = ps.train(ps.Dataset(PLAIN, np.full(ROWS, target)), loss=loss, intercept=True)
    assert result.converged
    assert result.relative_gap <= 1e-4
    assert result.model.predict(PLAIN) == pytest.approx(target, rel=1e-6)


@pytest.mark.parametrize("loss", ["epsilon-insensitive", "squared-epsilon-insensitive"])
def test_targets_that_all_fit_within_epsilon_are_an_exact_fit(loss):
    y = PLAIN @ [3, -1, 0.5] + 1000
    result = ps.train(ps.Dataset(PLAIN, y), loss=loss, intercept=True, lambda_=0, max_seconds=60)
    assert result.converged
    assert np.abs(result.model.predict(PLAIN) - y).max() <= 0.1 + 1e-8


@pytest.mark.parametrize("loss", ["squared", "quantile"])
@pytest.mark.parametrize("weight", [0.0, 1e-40])
def test_a_huge_label_that_weighs_nothing_does_not_make_a_fit_look_exact(loss, weight):
    y, weights = np.r_[1e15, SCORES[1:]], np.r_[weight, np.ones(ROWS - 1)]
    result = ps.train(ps.Dataset(PLAIN, y, weights), loss=loss)
    without = ps.train(ps.Dataset(PLAIN[1:], y[1:]), loss=loss)
    assert result.primal * ROWS == pytest.approx(without.primal * (ROWS - 1), rel=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("more", [[], ["--workers=2"]])
def test_the_public_cases_that_are_hard_to_prove(public_data, more):
    folder = public_data / "awkward"
    cases = [
        it for it in json.loads((folder / "cases.json").read_text()) if it["kind"] == "proving"
    ]
    assert cases
    for case in cases:
        summary = cocoa_json("train", "--no-intercept", *case["train"].split(), *more, cwd=folder)
        slack = 1e-7 * case["optimum"]  # It is given to eight digits.
        assert summary["dual"] - slack <= case["optimum"] <= summary["primal"] + slack, case


def test_sweeps_over_the_few_rows_that_shrinking_leaves_count_as_work(monkeypatch):
    sweeps, visit = [], Sdca._visit
    monkeypatch.setattr(Sdca, "_visit", lambda own, rows: (sweeps.append(rows), visit(own, rows)))
    X, y = PLAIN[:200, :2] * [10, 1] + [2000, 0], SCORES[:200]
    result = ps.train(ps.Dataset(X, y), loss="absolute", intercept=True, l1_ratio=0.5)
    assert result.converged
    assert min(map(len, sweeps)) < 50
    assert len(sweeps) <= result.epochs
