"""SDCA on one node: what an intercept and the certificates cost."""

from dataclasses import replace
from statistics import median

import numpy as np
import pytest
import scipy.sparse as sp

import ps
from ps.methods.node.solvers.dual import DualSolver

pytestmark = pytest.mark.usefixtures("without_newton")


def click_log(rows=6000, sizes=(10, 30, 100, 300, 1000, 3000, 10_000, 30_000)):
    """One id from each field, so that the features can stand in for the intercept."""
    random = np.random.default_rng(0)
    ids = (np.array(sizes) ** random.random((rows, len(sizes)))).astype(int)
    columns = (ids + np.cumsum([0, *sizes[:-1]])).ravel()
    X = sp.csr_array((np.ones(len(columns)), columns, np.arange(0, len(columns) + 1, len(sizes))))
    scores = X @ random.normal(0, 0.5, X.shape[1])
    return X, np.where(scores - scores.mean() - 2 + random.logistic(size=rows) > 0, 1.0, -1.0)


X, Y = click_log()


@pytest.mark.parametrize("sizes", [(10, 30, 100, 300, 1000, 3000, 10_000), (3, 3, 4, 4, 5, 9000)])
@pytest.mark.parametrize("loss", ["logistic", "hinge"])
@pytest.mark.parametrize("scale", [False, True])
def test_an_intercept_costs_at_most_a_quarter_more_passes(loss, sizes, scale):
    data = ps.Dataset(*click_log(sizes=sizes))

    def passes(intercept):
        flags = {"loss": loss, "C": 0.3, "intercept": intercept, "threads": 1, "scale": scale}
        results = [ps.train(data, seed=seed, **flags) for seed in range(3)]
        assert all(result.converged and "SDCA" in result.method for result in results)
        return median(result.epochs for result in results)

    assert passes(True) <= 1.25 * passes(False)


@pytest.mark.parametrize("moves_centre", [True, False])
@pytest.mark.parametrize("flags", [{"threads": 1}, {"threads": 2, "thread_mode": "wild"}], ids=str)
def test_the_intercept_is_optimal_even_if_the_node_leaves_its_centre_alone(
    monkeypatch, flags, moves_centre
):
    if not moves_centre:
        configure = DualSolver._configure
        monkeypatch.setattr(
            DualSolver,
            "_configure",
            lambda self, order: configure(self, replace(order, moves_centre=False)),
        )
    weights = np.random.default_rng(1).uniform(0.2, 2, len(Y))
    data = ps.Dataset(X, Y, sample_weight=weights)
    result = ps.train(data, loss="logistic", C=0.3, intercept=True, tol=1e-10, **flags)
    model = result.model
    pulls = 0.3 * weights * Y / (1 + np.exp(Y * (X @ model.coef + model.intercept)))
    assert result.converged
    assert abs(pulls.sum()) < 1e-2
    np.testing.assert_allclose(model.coef, X.T @ pulls, atol=1e-2)


@pytest.mark.parametrize("C", [1e-7, 1e-4])
def test_the_intercept_moves_on_while_every_row_is_skipped(C):
    """With almost no weights, the best intercept puts the larger class on its margin."""
    y = np.where(np.arange(len(Y)) % 100 < 49, 1.0, -1.0)
    result = ps.train(ps.Dataset(X, y), loss="hinge", C=C, intercept=True, threads=1)
    assert result.converged
    assert result.primal == pytest.approx(2 * 0.49, rel=2e-3)
    assert len(result.history) <= 10


def test_an_easy_run_needs_only_the_first_certificate_and_the_last():
    result = ps.train(ps.Dataset(X, Y), loss="logistic", C=0.3, tol=1e-5, threads=1)
    assert result.converged
    assert result.epochs > 4
    assert len(result.history) == 2


@pytest.mark.parametrize("count", [2, 3])
def test_fewer_rows_than_steps_of_the_intercept(count):
    rows = np.zeros((count, 60_000))
    rows[0], rows[1:, :5] = np.random.default_rng(0).normal(size=60_000), 1.0
    data = ps.Dataset(sp.csr_array(rows), [1, -1, 1][:count])
    assert ps.train(data, intercept=True, threads=2).converged
