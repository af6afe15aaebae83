import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.linear_model import ElasticNet
from support import reference
from support.records import record
from support.toy_penalties import Factored

import ps
from ps.base.threads import ThreadTeam
from ps.data.rows.loops import is_well_formed
from ps.engine import presolve
from ps.methods.node.reduced_rows import reduce_rows
from ps.objective.config import JobConfig
from ps.objective.penalties import PENALTIES
from ps.objective.problem import Problem


def wide_rows(dtype=np.float64):
    """Common features, features of one row each, an empty row, and a stored zero."""
    random = np.random.default_rng(0)
    common, y = reference.make_rows(150, 12)
    rare = sp.csr_array((0.3 * random.normal(size=200), (random.integers(1, 140, 200), range(200))))
    rare.resize(150, 230)
    rare.data[0], common[0] = 0.0, 0.0
    X = sp.hstack([rare, sp.csr_array(common)], format="csr")
    return X[:, random.permutation(X.shape[1])].astype(dtype), y


@pytest.fixture(autouse=True)
def any_width(monkeypatch):
    monkeypatch.setattr("ps.methods.node.reduced_rows._MIN_WIDTH", 1)
    monkeypatch.setattr("ps.data.rows.sparse.MIN_ENTRIES_PER_THREAD", 1)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("loss", "rho", "intercept"),
    [
        ("logistic", 0, False),
        ("squared", 0, True),
        ("logistic", 1, True),
        ("smooth-hinge", 0.5, False),
    ],
)
def test_the_smaller_problem_certifies_the_original(loss, rho, intercept, dtype):
    X, y = wide_rows(dtype)
    data, settings = (
        record(ps.Dataset(X, y)),
        {"loss": loss, "l1_ratio": rho, "intercept": intercept},
    )
    problem = Problem(JobConfig(**settings), data.summary())
    assert presolve.Reduction(data, problem, ThreadTeam(2)).data.n_features < 0.6 * X.shape[1]

    result, dense, lam = (
        ps.train(data, threads=2, **settings),
        X.toarray().astype(float),
        1 / len(y),
    )
    best = reference.optimum(loss, dense, y, lam, rho, intercept)
    reference.assert_certified(vars(result), result.model, best, loss, dense, y, lam, rho)
    assert result.n_features == X.shape[1]


def test_a_loss_with_no_bound_on_its_slope_keeps_every_feature():
    X, y = wide_rows()
    data, settings = record(ps.Dataset(X, 100 * y)), {"loss": "squared", "l1_ratio": 0.5}
    problem = Problem(JobConfig(**settings), data.summary())
    assert presolve.Reduction(data, problem, ThreadTeam(1)).data is data
    result = ps.train(data, **settings)
    assert result.converged
    peer = ElasticNet(1 / len(y), fit_intercept=False, tol=1e-12, max_iter=10**6)
    coef = peer.fit(X.toarray(), 100 * y).coef_
    best = reference.primal("squared", X.toarray(), 100 * y, 1 / len(y), coef, 0.5)
    assert result.dual - 1e-9 <= best <= result.primal + 1e-9


def test_a_feature_just_strong_enough_for_a_weight_is_kept():
    X = np.zeros((2, 50))
    X[0, 0], X[1, 1] = 1.001, 5.0
    assert ps.train(ps.Dataset(X, [1, -1]), l1_ratio=1, tol=1e-7).model.coef[0] > 0.99


def test_the_kept_features_keep_their_own_penalties(monkeypatch):
    monkeypatch.setitem(PENALTIES, "factored", Factored)
    X, y = wide_rows()
    data, settings = (
        record(ps.Dataset(X, y)),
        {"loss": "logistic", "penalty": "factored", "l1_ratio": 1},
    )
    problem = Problem(JobConfig(**settings), data.summary())
    assert presolve.Reduction(data, problem, ThreadTeam(1)).data is not data

    result, whole = ps.train(data, **settings), ps.train(data, nodes=1, **settings)
    coef = result.model.coef
    losses = np.logaddexp(0, -y * (X @ coef)).sum()
    assert result.converged
    assert result.primal * len(y) == pytest.approx(losses + Factored(1).value(coef))
    assert max(result.dual, whole.dual) <= min(result.primal, whole.primal) * (1 + 1e-9)


@pytest.mark.parametrize("folds", [False, True])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_reduced_rows_have_the_kept_entries_in_ascending_columns(dtype, folds):
    random = np.random.default_rng(0)
    X = random.normal(size=(40, 300)) * (random.random((40, 300)) < np.linspace(0, 1, 40)[:, None])
    X, fates = sp.csr_array(X.astype(dtype)), random.integers(3, size=300).astype(np.uint8)
    reduced = reduce_rows(record(ps.Dataset(X, np.zeros(40))).rows, fates, folds, ThreadTeam(3))
    assert is_well_formed(reduced.rows, reduced.width)
    assert reduced.kept.tolist() == [*np.flatnonzero(fates == 2), *np.flatnonzero(fates == 1)]
    norms = np.diag(np.linalg.norm(X.toarray()[:, fates == 0].astype(float), axis=1))
    expected = np.hstack([X.toarray()[:, reduced.kept], norms[:, folds & norms.any(axis=0)]])
    np.testing.assert_allclose(reduced.rows.to_scipy(reduced.width).toarray(), expected, 1e-13)
