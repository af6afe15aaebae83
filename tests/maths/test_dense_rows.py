"""Dense arrays are used where they lie, and an intercept's column is never stored."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.linear_model import LogisticRegression
from support import reference

import ps
import ps.sklearn
from ps.base.threads import ThreadTeam
from ps.data.rows import DenseRows, Matrix, SparseRows
from ps.io.matrices import from_arrays
from ps.methods.kernels.sampling import thinned

LAYOUTS = [(np.float64, "C"), (np.float64, "F"), (np.float32, "C"), (np.float32, "F")]


def sparse_rows(X):
    csr = sp.csr_array(X)
    return SparseRows.from_csr(csr.indptr, csr.indices, csr.data, X.shape[1])


@pytest.mark.parametrize("layout", [*LAYOUTS, 0.9, 0.05])
@pytest.mark.parametrize("constant", [0.0, 4.0])
def test_the_products_are_numpys(layout, constant):
    random, team = np.random.default_rng(0), ThreadTeam(2)
    X = random.normal(size=(33_000, 29))
    if isinstance(layout, float):
        rows = sparse_rows(X := X * (random.random(X.shape) < layout))
    else:
        rows = DenseRows.of(X := X.astype(layout[0], order=layout[1]))
    shift = np.zeros(29)
    shift[[0, 7, 28]] = 3.3, -1e3, 0.1
    matrix = Matrix(
        rows.shifted(np.flatnonzero(shift), shift[shift != 0]), 29 + bool(constant), constant
    )
    whole = np.c_[X - shift, np.full((len(X), int(bool(constant))), constant)]
    w, weights = random.normal(size=matrix.width), random.normal(size=len(X)).clip(min=0)
    gram = whole.T * weights @ whole
    close = {"rtol": 1e-9, "atol": 1e-9}
    np.testing.assert_allclose(matrix.times(w, team), whole @ w, **close)
    np.testing.assert_allclose(matrix.weighted_sum(weights, team), weights @ whole, **close)
    np.testing.assert_allclose(np.tril(matrix.weighted_gram(weights, team)), np.tril(gram), **close)
    np.testing.assert_allclose(matrix.weighted_squares(weights, team), gram.diagonal(), **close)
    np.testing.assert_allclose(matrix.as_sparse().to_scipy(matrix.width).toarray(), whole, **close)


@pytest.mark.parametrize(("dtype", "order"), LAYOUTS[1:3])
@pytest.mark.parametrize(
    "flags",
    [
        {},
        {"nodes": 3},
        *({"threads": 2, "thread_mode": it} for it in ("lock", "atomic", "replica")),
    ],
)
def test_sweeps_on_dense_rows_reach_the_optimum(without_newton, dtype, order, flags):
    X, y = reference.make_rows(200, 7, density=1.0)
    X = (X + np.eye(7)[2] * (order == "F")).astype(dtype, order=order)
    result = ps.train(
        from_arrays(X, y, is_borrowed=True), loss="smooth-hinge", intercept=True, **flags
    )
    X = X.astype(np.float64)
    best = reference.optimum("smooth-hinge", X, y, 1 / 200, intercept=True)
    reference.assert_certified(vars(result), result.model, best, "smooth-hinge", X, y, 1 / 200)


@pytest.mark.parametrize(("dtype", "order"), LAYOUTS)
def test_an_estimator_neither_copies_nor_changes_its_array(dtype, order):
    random = np.random.default_rng(0)
    X = (random.normal(size=(20_000, 100)) + 50).astype(dtype, order=order)
    y, before, model = (
        X[:, 0] + random.logistic(size=len(X)) > 50,
        X.copy(),
        ps.sklearn.LogisticRegression(),
    )
    model.fit(X, y)  # Compiling takes memory too.
    tracemalloc.start()
    try:
        model.fit(X, y)
        assert tracemalloc.get_traced_memory()[1] < X.nbytes / 2
    finally:
        tracemalloc.stop()
    assert (before == X).all()
    assert X.flags.writeable


def test_a_dataset_keeps_its_own_copy():
    data = ps.Dataset(X := np.ones((400, 400)), np.arange(400) % 2)
    X[:] = 5
    assert (data.X.toarray() == 1).all()


@pytest.mark.parametrize("rho", [0, 1])
def test_the_squared_loss_on_tall_data_takes_a_round_on_any_number_of_nodes(rho):
    X, y = reference.make_rows(3000, 12, "squared")
    X = 30 * X.cumsum(axis=1)
    result = ps.train(ps.Dataset(X, y), loss="squared", l1_ratio=rho, intercept=True, nodes=3)
    assert result.converged
    assert result.rounds <= 2


@pytest.mark.parametrize("name", ["Ridge", "Lasso"])
def test_several_targets_at_once_are_each_targets_own_fit(name):
    from sklearn import linear_model

    random = np.random.default_rng(0)
    X, weights = random.normal(size=(300, 9)) + 4, random.random(300)
    Y = X @ random.normal(size=(9, 4)) + random.normal(size=(300, 4))
    alpha = [1, 10, 1, 300] if name == "Ridge" else 0.1
    ours = getattr(ps.sklearn, name)(alpha).fit(X, Y, weights)
    peer = getattr(linear_model, name)(np.array(alpha)[()], tol=1e-12).fit(X, Y, weights)
    np.testing.assert_allclose(ours.predict(X), peer.predict(X), atol=1e-6)
    assert (ours.dual_gap_ <= 1e-8).all()
    X[5, 2] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        ours.fit(X, Y)


def test_a_sampled_hessian_that_misses_a_rare_column_still_leads_to_the_optimum():
    random = np.random.default_rng(0)
    X = np.c_[random.normal(size=(30_000, 60)), 50 * np.eye(30_000, 3)]
    y = np.sign(X[:, :5].sum(axis=1) + random.logistic(size=len(X)))
    result = ps.train(ps.Dataset(X, y), loss="logistic", tol=1e-9)
    w = result.model.coef
    assert result.converged
    assert result.rounds < 40
    assert np.abs(X.T @ reference.slopes("logistic", X @ w, y) + w).max() < 1e-2


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("loss", ["logistic", "softmax"])
def test_sampled_hessians_lead_to_the_optimum_with_a_rare_class_and_a_rare_feature(loss, order):
    random = np.random.default_rng(0)
    X, weights = random.normal(size=(20_003, 8)), random.integers(3, size=20_003)
    X[:, 0] = 100.0 * (random.random(len(X)) < 5e-4)
    y = np.digitize(X[:, 1:].sum(axis=1) + random.logistic(size=len(X)), [6, 7.5])
    y = y if loss == "softmax" else y > 0
    data = ps.Dataset(np.asarray(X, order=order), y, weights)
    result = ps.train(data, loss=loss, intercept=True, tol=1e-10, threads=2)
    peer = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(X, y, weights)
    assert result.converged
    np.testing.assert_allclose(result.model.predict_proba(X), peer.predict_proba(X), atol=1e-4)


def test_a_thinned_sample_keeps_heavy_rows_and_the_weights_on_average():
    weights = np.r_[np.full(990, 0.01), np.full(10, 5.0)]
    samples = np.array([thinned(weights, 10, chance) for chance in np.arange(500) / 500])
    assert (samples[:, -10:] == 5).all()
    assert np.count_nonzero(samples, axis=1).max() <= len(weights) / 10
    np.testing.assert_allclose(samples.mean(axis=0), weights, rtol=0.15)
