"""Long runs of the damped rule at a kink."""

import numpy as np
from scipy import sparse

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
