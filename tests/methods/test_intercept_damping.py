"""The damped rule's intercept, beside many small columns."""

import numpy as np
import pytest
import scipy.sparse as sp

import ps
from ps import tuning

pytestmark = pytest.mark.slow


def sorted_by_class(size):
    rng = np.random.default_rng(0)
    X = sp.random_array((1500, 20_000), density=0.003, rng=rng, format="csr")
    X.data[:] = size
    scores = X @ rng.normal(size=20_000) / size + rng.normal(size=1500)
    order = scores.argsort()
    return ps.Dataset(X[order], scores[order] > 3)


@pytest.mark.parametrize(("size", "most_rounds"), [(10, 0.9), (1e-6, 1)])
def test_more_damping_saves_rounds_and_spares_tiny_features(
    size, most_rounds, monkeypatch, without_newton
):
    data, where = sorted_by_class(size), {"nodes": 2, "partition": "contiguous", "threads": 1}
    settings = {"loss": "logistic", "lambda_": 0.01, "intercept": True, "tol": 1e-6, **where}
    damped = ps.train(data, **settings)
    monkeypatch.setattr("ps.tuning.MAX_INTERCEPT_SQUARES", 1e300)
    plain = ps.train(data, **settings)
    assert damped.converged
    assert damped.primal == pytest.approx(plain.primal, rel=1e-6)
    assert damped.rounds <= most_rounds * plain.rounds


def text_like(rows=3000, width=6000):
    """Rows of unit length, whose words are as common as one over their rank."""
    rng = np.random.default_rng(0)
    columns = (width * (10 / width) ** rng.random(20 * rows)).astype(int)
    X = sp.csr_array((np.ones(20 * rows), (np.arange(20 * rows) // 20, columns)), (rows, width))
    X = X / np.sqrt(X.power(2).sum(axis=1))[:, None]
    scores = X @ (12 * rng.normal(size=width) * (rng.random(width) < 0.1))
    return ps.Dataset(sp.csr_array(X), scores + 1.5 + rng.logistic(size=rows) > 0)


def test_under_pure_l1_still_more_damping_saves_rounds(monkeypatch):
    data, settings = text_like(), {"loss": "logistic", "l1_ratio": 1, "intercept": True, "nodes": 8}

    def rounds():
        runs = [ps.train(data, seed=seed, **settings) for seed in range(3)]
        assert all(run.converged for run in runs)
        return np.median([run.rounds for run in runs])

    damped = rounds()
    monkeypatch.setattr(tuning, "MAX_INTERCEPT_SQUARES_WITHOUT_L2", tuning.MAX_INTERCEPT_SQUARES)
    assert damped <= 0.85 * rounds()
