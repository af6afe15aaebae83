"""The inner loops and the order of rows, against SciPy."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from support.records import record

import ps
from ps.base.threads import ThreadTeam
from ps.methods.node.solvers.sdca import _shuffled


@given(
    lengths=st.lists(st.integers(0, 19), min_size=1, max_size=8),
    width=st.sampled_from([19, 65_536, 70_000]),
    dtype=st.sampled_from([np.float32, np.float64]),
)
def test_products_match_scipy_for_every_row_length(lengths, width, dtype):
    random = np.random.default_rng(lengths)
    # The last columns are those that a signed 16-bit index would get wrong.
    columns = [np.sort(width - 1 - random.choice(19, length, False)) for length in lengths]
    values = random.normal(size=sum(lengths)).astype(dtype)
    X = sp.csr_array(
        (values, np.concatenate(columns), np.cumsum([0, *lengths])), (len(lengths), width)
    )
    rows, team = record(ps.Dataset(X, np.zeros(len(lengths)))).rows, ThreadTeam(1)
    w, weights = random.normal(size=width), random.normal(size=len(lengths))
    np.testing.assert_allclose(rows.times(w, team), X @ w, 0, 1e-12)
    np.testing.assert_allclose(rows.weighted_sum(weights, width, team), X.T @ weights, 0, 1e-12)


@pytest.mark.parametrize("count", [0, 5, 4099, 10_000])
def test_a_sweep_in_runs_meets_each_row_once(count):
    rows = 3 * np.arange(count)
    order = _shuffled(rows.copy(), 8, np.random.default_rng(1))
    assert np.array_equal(np.sort(order), rows)
    if count > 4000:
        assert np.mean(np.diff(order) == 3) == pytest.approx(7 / 8, abs=0.01)
