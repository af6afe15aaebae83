"""Every method, penalty and layout, against optima that SciPy finds."""

import functools
import re
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from support import reference
from support.records import record

import ps
from ps.objective.algorithms import ALGORITHMS

LAMBDA = 0.02


@functools.cache
def solved(loss, rho=0, intercept=False):
    X, y = reference.make_rows(60, 6, loss)
    X[:, 0] += 0.3
    X[:, 3] = 0
    y = y if loss in reference.CLASSIFIERS else y + 1
    return X, y, reference.optimum(loss, X, y, LAMBDA, rho, intercept)


def certified(loss, rho=0, intercept=False, tol=1e-5, arrange=ps.Dataset, **flags):
    X, y, best = solved(loss, rho, intercept)
    problem = {"loss": loss, "lambda_": LAMBDA, "l1_ratio": rho, "intercept": intercept}
    result = ps.train(arrange(X, y), tol=tol, **problem, **flags)
    coef = result.model.coef
    reference.assert_certified(
        vars(result), result.model, best, loss, X[:, : len(coef)], y, LAMBDA, rho, tol
    )
    return result


def as_feature_part(X, y):
    return record(ps.Dataset(X, y)).only_features(0, 1)


@pytest.mark.slow
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("rho", [0, 0.5, 1])
@pytest.mark.parametrize("loss", reference.LOSSES)
def test_auto_solves_every_problem_on_every_layout(loss, rho, intercept):
    for arrange in (ps.Dataset, as_feature_part):
        for flags in ({}, {"nodes": 3}, {"nodes": 3, "mode": "async"}):
            certified(loss, rho, intercept, 1e-4, arrange, **flags)


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("loss", ["hinge", "logistic", "squared"])
def test_auto_solves_pure_l1_on_wide_row_shards(loss, intercept):
    X, y, best = solved(loss, 1, intercept)
    wide = np.hstack([X, np.zeros((len(y), 2000))])
    problem = {"loss": loss, "lambda_": LAMBDA, "l1_ratio": 1, "intercept": intercept}
    result = ps.train(ps.Dataset(wide, y), nodes=3, **problem)
    assert result.method == "sync damped CoCoA+ with shrinking"
    reference.assert_certified(vars(result), result.model, best, loss, wide, y, LAMBDA, 1)


@pytest.mark.parametrize("width", [20, 40, 1500])
def test_auto_moves_to_newton_on_unscaled_data_and_says_so(width):
    random = np.random.default_rng(0)
    X = sp.random_array((3000, width), density=10 / width, rng=random).toarray()
    X *= 10 ** random.uniform(0, 4, width)
    y = random.normal(size=3000)
    result = ps.train(ps.Dataset(X, y), loss="squared", nodes=2)
    w = np.linalg.solve(X.T @ X + np.eye(width), X.T @ y)
    best = reference.primal("squared", X, y, 1 / 3000, w)
    reference.assert_certified(vars(result), result.model, best, "squared", X, y, 1 / 3000)
    assert ("dense Hessian" if width < 1500 else "conjugate gradients") in result.method
    assert ("that was slow" in result.method) == (width == 1500)


@pytest.mark.parametrize(
    ("rows", "flags", "first"),
    [
        (800, {}, "Newton's method"),
        (799, {}, "sync damped"),
        (800, {"mode": "async"}, "async damped"),
        (800, {"local_steps": 100}, "sync damped"),
        (800, {"nodes": 1}, "Newton's method"),
        (800, {"nodes": 1, "thread_mode": "atomic"}, "SDCA"),
    ],
)
def test_auto_starts_with_newton_on_tall_data_unless_rounds_are_asked_for(rows, flags, first):
    data = ps.Dataset(*reference.make_rows(rows, 8))
    assert ps.train(data, loss="logistic", **{"nodes": 2} | flags).method.startswith(first)


def test_auto_solves_pure_l1_on_collinear_features_in_few_rounds():
    """The optimum is not unique, and no weight has to be zero."""
    random = np.random.default_rng(0)
    X = np.hstack([np.eye(4)[random.integers(4, size=400)] for _ in range(5)])
    y = np.sign(X @ random.normal(size=20) + random.normal(size=400))
    result = ps.train(ps.Dataset(X, y), loss="squared-hinge", l1_ratio=1, C=10, max_rounds=30)
    best = reference.optimum("squared-hinge", X, y, 1 / 4000, 1)
    reference.assert_certified(vars(result), result.model, best, "squared-hinge", X, y, 1 / 4000, 1)


MOST_L1 = dict.fromkeys(["cocoa+", "cocoa", "minibatch-sdca"], 0.5)
MOST_L1 |= dict.fromkeys(["fsvrg", "naive-fsvrg", "dane", "minibatch-sgd"], 0)
NO_KINKS = {"primal-cocoa", "fsvrg", "naive-fsvrg", "dane", "owlqn", "gd"}


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_each_method_solves_what_it_covers_and_refuses_the_rest(algorithm, intercept):
    covered, tol = 0, 1e-2 if algorithm == "minibatch-sgd" else 1e-5
    for loss in ("hinge", "logistic", "squared"):
        for rho in (0, 0.5, 1):
            if rho > MOST_L1.get(algorithm, 1) or (algorithm in NO_KINKS and loss == "hinge"):
                with pytest.raises(ps.InputError, match="use --algorithm auto"):
                    certified(loss, rho, intercept, algorithm=algorithm)
                continue
            damping = {"mu": 0.05} if algorithm == "dane" else {}
            certified(loss, rho, intercept, tol, algorithm=algorithm, nodes=3, **damping)
            covered += 1
    assert covered >= 2


@pytest.mark.parametrize("loss", reference.SMOOTH)
@pytest.mark.parametrize("rho", [0.5, 1])
def test_primal_cocoa_leaves_exact_zeros(loss, rho):
    X, y = reference.make_rows(60, 40, loss)
    settings = {"loss": loss, "lambda_": LAMBDA / 2, "l1_ratio": rho, "tol": 1e-9}
    w = ps.train(ps.Dataset(X, y), algorithm="primal-cocoa", nodes=3, **settings).model.coef
    pull = np.abs(X.T @ reference.slopes(loss, X @ w, y)) / len(y) / (LAMBDA / 2 * rho)
    assert 0 < np.count_nonzero(w) < 40
    np.testing.assert_array_equal(w == 0, pull < 1 - 1e-5)


@pytest.mark.parametrize("mode", ["sync", "async"])
@pytest.mark.parametrize("thread_mode", ["lock", "atomic", "wild"])
@pytest.mark.parametrize(("algorithm", "rho"), [("cocoa+", 0.5), ("primal-cocoa", 1)])
def test_the_l1_methods_work_with_every_thread_mode(algorithm, rho, thread_mode, mode):
    flags = {"algorithm": algorithm, "nodes": 2, "mode": mode}
    certified("logistic", rho, threads=2, thread_mode=thread_mode, **flags)


def test_the_intercept_is_not_penalised():
    X, y = reference.make_rows(100, 5, "squared")
    near, far = (
        ps.train(ps.Dataset(X, y + shift), loss="squared", intercept=True, tol=1e-10).model
        for shift in (0, 1e4)
    )
    np.testing.assert_allclose(far.coef, near.coef, atol=1e-4)
    np.testing.assert_allclose(far.predict(X), near.predict(X) + 1e4, atol=1e-4)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_more_nodes_than_rows_or_features(algorithm):
    flags = {"loss": "logistic", "lambda_": 1.0, "tol": 1e-3, "algorithm": algorithm}
    assert ps.train(ps.Dataset(*reference.make_rows(8, 4)), nodes=12, **flags).converged


@pytest.mark.parametrize(
    ("flags", "remedy"),
    [
        ({"algorithm": "gd", "step_size": 1e4}, "lower --step-size"),
        ({"algorithm": "fsvrg", "step_size": 1e5}, "lower --step-size"),
        ({"algorithm": "dane", "eta": 100}, "raise --mu"),
    ],
)
def test_too_long_a_step_is_reported_as_divergence(flags, remedy):
    X, y, _ = solved("squared")
    result = ps.train(ps.Dataset(X, y), loss="squared", nodes=3, **flags)
    assert result.status == "diverged"
    assert remedy in result.message
    objective = reference.primal("squared", X, y, 1 / 60, result.model.coef)
    assert result.primal == pytest.approx(objective)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ({"algorithm": "cocoa+", "l1_ratio": 1, "loss": "logistic"}, "auto or primal-cocoa or"),
        ({"algorithm": "owlqn"}, "--loss hinge, which is not smooth"),
        ({"algorithm": "gd", "loss": "logistic", "mode": "async"}, "cannot run with --mode async"),
        ({"eta": 2, "loss": "logistic"}, "use --algorithm dane"),
        ({"l1_ratio": 1.5}, "--l1-ratio must be at most 1"),
    ],
)
def test_a_combination_that_cannot_work_is_refused_before_the_data_are_read(flags, cause):
    with pytest.raises(ps.InputError, match=re.escape(cause)):
        ps.train("no such file", **flags)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["auto", "cocoa+", "fsvrg"])
def test_no_node_holds_a_vector_as_long_as_the_model(algorithm, monkeypatch):
    monkeypatch.setattr("ps.engine.compaction._MIN_WIDTH", 10**9)  # Keeps the empty features.
    nodes, width = 300, 200_000
    X = sp.random_array((2 * nodes, width), density=5 / width, rng=np.random.default_rng(0))
    data = ps.Dataset(X, np.arange(2 * nodes) % 2)
    flags = {"algorithm": algorithm, "loss": "logistic", "nodes": nodes, "max_rounds": 2}
    ps.train(data, **flags)  # Compiling allocates too.
    tracemalloc.start()
    try:
        assert ps.train(data, **flags).primal < np.log(2)
        assert tracemalloc.get_traced_memory()[1] < nodes * width  # Under a byte for each pair.
    finally:
        tracemalloc.stop()


def test_an_intercept_moves_under_a_penalty_that_holds_every_weight_at_zero():
    X = sp.random(300, 2000, 0.01, random_state=0, format="csr")
    y = np.random.default_rng(0).normal(size=300) + 5
    settings = {"loss": "squared", "intercept": True, "l1_ratio": 0.5, "lambda_": 1000}
    result = ps.train(ps.Dataset(X, y), nodes=3, max_rounds=200, **settings)
    assert result.converged
    assert result.primal == pytest.approx(y.var() / 2, rel=1e-4)


@pytest.mark.parametrize(
    ("algorithm", "loss"), [("auto", "squared"), ("auto", "absolute"), ("owlqn", "squared")]
)
def test_an_exact_fit_ends_promptly(algorithm, loss):
    data = ps.Dataset(reference.make_rows(100, 6)[0], np.full(100, 5.0))
    result = ps.train(data, algorithm=algorithm, loss=loss, intercept=True, max_rounds=2000)
    assert result.converged or "the fit is exact" in result.message
    assert result.model.intercept == pytest.approx(5)


def test_the_noise_of_sgd_is_not_taken_for_divergence():
    data = ps.Dataset(*reference.make_rows(30, 6))
    result = ps.train(data, algorithm="minibatch-sgd", check_every=1, max_rounds=2000)
    assert result.status == "max-rounds"


@pytest.mark.parametrize(
    "flags", [{"nodes": 1}, {"nodes": 2}, {"nodes": 2, "local_steps": 250}], ids=str
)
def test_a_large_offset_in_the_labels_is_not_taken_for_an_exact_fit(flags):
    random = np.random.default_rng(0)
    X = random.normal(size=(500, 5))
    y = X @ np.arange(5.0) * 10 + random.normal(size=500) + 1.7e9
    assert ps.train(ps.Dataset(X, y), loss="squared", intercept=True, **flags).converged


@pytest.mark.parametrize("flags", [{}, {"intercept": True}, {"intercept": True, "nodes": 2}])
def test_a_projected_dual_point_is_a_true_bound_and_a_better_one(flags, monkeypatch):
    X, y = reference.make_rows(300, 30, "logistic")
    X = X + np.roll(X, 1, axis=1) + np.roll(X, 2, axis=1)
    weights = np.arange(300) % 3
    copies = np.repeat(np.arange(300), weights)
    best = reference.optimum("logistic", X[copies], y[copies], 1 / 300, 1, "intercept" in flags)
    data = record(ps.Dataset(X, y, weights)).only_features(0, 1)
    result = ps.train(data, loss="logistic", l1_ratio=1, **flags)
    assert result.converged
    assert result.dual <= best * (1 + 1e-9)
    monkeypatch.setattr("ps.tuning.PROJECTION_GAIN", 0)
    plain = ps.train(data, loss="logistic", l1_ratio=1, **flags).history
    assert any(own.dual > other.dual for own, other in zip(result.history, plain, strict=False))
