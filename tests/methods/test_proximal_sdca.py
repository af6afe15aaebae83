"""An L1 term on one node with wide data, against optima from scikit-learn and SciPy."""

from statistics import median

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog
from sklearn.linear_model import ElasticNet, LogisticRegression
from support import reference

import ps

L1_LOGISTIC = {"loss": "logistic", "l1_ratio": 1}


def click_log(rows=8000):
    """Each field's columns add up to 1, which makes coordinate descent crawl."""
    random, sizes = np.random.default_rng(0), np.geomspace(4, 2000, 10).astype(int)
    columns = (sizes ** random.random((rows, 10))).astype(int) - 1 + sizes.cumsum() - sizes
    X = sp.csr_matrix((np.ones(columns.size), columns.ravel(), np.arange(0, columns.size + 1, 10)))
    scores = X @ random.normal(0, 0.6, X.shape[1])
    return X, np.sign(scores - scores.mean() - 2 + random.logistic(size=rows))


def spectra(rows=60, width=1100):
    """Dense, with far more columns than rows, each much like its neighbours."""
    random = np.random.default_rng(1)
    X = random.normal(size=(rows, width))
    X = X + np.roll(X, 1, 1) + np.roll(X, 2, 1)
    return X, X[:, ::200] @ random.normal(size=6) + 3 + random.normal(size=rows)


def check(result, best, loss, X, y, C, rho):
    assert result.method == "proximal SDCA on a working set"
    reference.assert_certified(vars(result), result.model, best, loss, X, y, 1 / C / len(y), rho)


def least_squares_optimum(X, y, C, rho, intercept, weights=None):
    lam = 1 / C / (len(y) if weights is None else weights.sum())
    peer = ElasticNet(lam, l1_ratio=rho, fit_intercept=intercept, tol=1e-11, max_iter=10**6)
    peer.fit(X, y, weights)
    losses = (X @ peer.coef_ + peer.intercept_ - y) ** 2 / 2
    penalty = (1 - rho) / 2 * peer.coef_ @ peer.coef_ + rho * np.abs(peer.coef_).sum()
    return ((losses if weights is None else weights * losses).sum() + penalty / C) / len(y)


def test_a_click_log_takes_few_passes():
    X, y = click_log()
    peer = LogisticRegression(C=0.5, l1_ratio=1, solver="liblinear", fit_intercept=False, tol=1e-7)
    best = reference.primal("logistic", X, y, 2 / len(y), peer.fit(X, y).coef_[0], 1)
    result = ps.train(ps.Dataset(X, y), C=0.5, **L1_LOGISTIC)
    check(result, best, "logistic", X, y, 0.5, 1)
    assert result.epochs <= 25
    assert np.count_nonzero(result.model.coef) <= 1.05 * np.count_nonzero(peer.coef_)


@pytest.mark.parametrize("rho", [0.5, 1])
def test_an_intercept_costs_at_most_a_quarter_more_passes(rho):
    data, settings = ps.Dataset(*click_log()), {"loss": "logistic", "C": 0.5, "l1_ratio": rho}

    def passes(intercept):
        runs = [ps.train(data, intercept=intercept, seed=seed, **settings) for seed in range(3)]
        assert all(run.converged for run in runs)
        return median(run.epochs for run in runs)

    assert passes(True) <= 1.25 * passes(False)


@pytest.mark.parametrize("store", [np.asarray, np.asfortranarray, sp.csr_matrix])
@pytest.mark.parametrize(("rho", "intercept"), [(1, True), (1, False), (0.5, True)])
def test_more_columns_than_rows(store, rho, intercept):
    X, y = spectra()
    X[:, 0] += 50 * intercept  # It is centred.
    data = ps.Dataset(store(X), y)
    result = ps.train(data, loss="squared", C=0.1, l1_ratio=rho, intercept=intercept)
    check(result, least_squares_optimum(X, y, 0.1, rho, intercept), "squared", X, y, 0.1, rho)


def test_a_feature_joins_that_matters_only_beside_another():
    """It is orthogonal to the labels, so nothing pulls on it at the start."""
    X, y = spectra()
    noise = X[:, 1] - X[:, 1] @ y / (y @ y) * y
    X *= 0.01
    X[:, 0], X[:, 1] = y + noise, noise
    result = ps.train(ps.Dataset(X, y), loss="squared", C=1, l1_ratio=1)
    check(result, least_squares_optimum(X, y, 1, 1, False), "squared", X, y, 1, 1)
    assert result.model.coef[1] < -0.9


def test_weighted_rows_and_columns_of_any_scale():
    X, y = spectra()
    X, weights = X * np.geomspace(1e-3, 30, X.shape[1]), np.arange(len(y)) % 3 * 1.0
    result = ps.train(ps.Dataset(X, y, weights), loss="squared", C=0.01, l1_ratio=1, intercept=True)
    assert result.converged
    assert result.dual <= least_squares_optimum(X, y, 0.01, 1, True, weights) <= result.primal


@pytest.mark.parametrize("intercept", [False, True])
def test_a_penalty_that_leaves_no_weight(intercept):
    X, y = spectra()
    result = ps.train(ps.Dataset(X, y), loss="squared", C=1e-6, l1_ratio=1, intercept=intercept)
    check(result, ((y - intercept * y.mean()) ** 2).mean() / 2, "squared", X, y, 1e-6, 1)
    assert not result.model.coef.any()


def test_hinge_reaches_the_optimum_of_its_linear_programme():
    X, y = click_log(600)
    margins, (n, d) = sp.diags(y) @ X, X.shape
    limits = sp.hstack([-margins, margins, -sp.eye(n)])
    best = linprog(np.r_[np.full(2 * d, 1 / 0.7), np.ones(n)], limits, -np.ones(n)).fun / n
    result = ps.train(ps.Dataset(X, y), loss="hinge", C=0.7, l1_ratio=1)
    check(result, best, "hinge", X, y, 0.7, 1)
    assert result.rounds <= 30


def test_hinge_with_little_l2_takes_few_passes():
    result = ps.train(ps.Dataset(*click_log()), loss="hinge", l1_ratio=0.9)
    assert result.converged
    assert result.epochs <= 100


@pytest.mark.parametrize("loss", ["squared-hinge", "huber", "poisson"])
def test_losses_whose_curvature_differs_from_row_to_row(loss):
    """Without their empty columns the rows are narrow, and so get another method."""
    X, y = click_log(250)
    labels = {"squared-hinge": y, "huber": 5 * y + np.cos(range(250)), "poisson": 26 + 25 * y}[loss]
    settings = {"loss": loss, "C": 3, "l1_ratio": 1, "intercept": True}
    result = ps.train(ps.Dataset(X, labels), **settings)
    narrow = ps.train(ps.Dataset(X[:, X.getnnz(0) > 0], labels), **settings)
    assert result.converged
    assert narrow.converged
    assert result.method != narrow.method
    assert max(result.dual, narrow.dual) <= min(result.primal, narrow.primal)
    assert result.epochs <= 1000


@pytest.mark.slow
def test_a_lone_worker_takes_the_same_steps_as_one_process():
    data, settings = ps.Dataset(*click_log(2000)), {"intercept": True, "threads": 1, **L1_LOGISTIC}
    remote, local = ps.train(data, workers=1, **settings), ps.train(data, nodes=1, **settings)
    assert remote.converged
    assert remote.bytes_sent > 0
    assert remote.method == "proximal SDCA on a working set"
    np.testing.assert_array_equal(remote.model.coef, local.model.coef)


@pytest.mark.parametrize("start", [lambda it: it, lambda it: it.model], ids=["result", "model"])
def test_a_warm_start_saves_passes(start):
    data = ps.Dataset(*click_log())
    cold = ps.train(data, C=0.5, **L1_LOGISTIC)
    warm = ps.train(data, C=0.51, warm_start=start(cold), **L1_LOGISTIC)
    assert warm.converged
    assert warm.epochs < cold.epochs


@pytest.mark.parametrize("store", [np.asarray, sp.csr_matrix])
@pytest.mark.parametrize("flag", ["scale", "normalize"])
def test_an_intercept_beside_rows_that_the_job_scales(store, flag):
    X, y = spectra()
    divisors = np.abs(X).max(axis=0) if flag == "scale" else np.linalg.norm(X, axis=1)[:, None]
    settings = {"loss": "squared", "l1_ratio": 1, "C": 2, "intercept": True, flag: True}
    result = ps.train(ps.Dataset(store(X), y), **settings)
    best = least_squares_optimum(X / divisors, y, 2, 1, True)
    assert result.converged
    assert result.dual <= best * (1 + 1e-9) <= result.primal * (1 + 2e-9)


@pytest.mark.parametrize("loss", ["logistic", "squared"])
@pytest.mark.parametrize("flags", [{"tol": 1e-11}, {"threads": 2, "thread_mode": "wild"}], ids=str)
def test_a_tight_tolerance_and_unprotected_threads(loss, flags):
    data, settings = ps.Dataset(*click_log(2000)), {"loss": loss, "l1_ratio": 1, "C": 0.5}
    result, usual = ps.train(data, **settings, **flags), ps.train(data, **settings)
    assert result.converged
    assert usual.dual <= result.primal <= usual.primal * (1 + 1e-4)
