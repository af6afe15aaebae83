"""The damped rule visits some rows more often than others."""

import numpy as np
from scipy import sparse
from sklearn.linear_model import LogisticRegression

import ps


def test_two_long_rows_that_contradict_each_other_do_not_hold_a_run_back(monkeypatch):
    """Both alphas must climb to their bound, and a step moves each by a thousandth of the way."""
    rng = np.random.default_rng(0)
    others = sparse.random_array((2000, 3000), density=0.003, rng=rng)
    X = sparse.block_diag([np.full((2, 1), 45.0), others], format="csr")
    y = np.r_[1, -1, rng.choice([-1, 1], 2000)]
    data, settings = ps.Dataset(X, y), {"nodes": 2, "partition": "contiguous", "threads": 1}
    result = ps.train(data, max_rounds=300, **settings)
    w = result.model.coef
    assert result.converged
    assert "Newton" not in result.method
    objective = (np.maximum(0, 1 - y * (X @ w)).sum() + w @ w / 2) / len(y)
    assert result.dual <= objective <= result.dual * (1 + 1.01e-4)
    monkeypatch.setattr("ps.tuning.RESTLESS_ROWS", ())
    assert not ps.train(data, max_rounds=300, **settings).converged


def test_rows_that_the_model_is_sure_of_sit_out_sweeps_and_the_optimum_is_the_same():
    rng = np.random.default_rng(0)
    X = sparse.random_array((12_000, 2000), density=0.01, rng=rng, format="csr")
    y, weights = np.sign(X @ rng.normal(size=2000) + 0.5), rng.uniform(0.1, 3, 12_000)
    data = ps.Dataset(X, y, sample_weight=weights)
    result = ps.train(data, loss="logistic", C=3, nodes=2, threads=1, tol=1e-6)
    assert result.converged
    assert result.epochs < 0.8 * result.rounds
    peer = LogisticRegression(C=3, fit_intercept=False, tol=1e-10, max_iter=1000)
    w = peer.fit(X, y, weights).coef_[0]
    best = (weights @ np.logaddexp(0, -y * (X @ w)) + w @ w / 6) / len(y)
    assert result.dual <= best <= result.primal * (1 + 1e-9) <= best * (1 + 2e-6)
