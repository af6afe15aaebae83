"""Rows of ones store no values, and a count is its column several times over."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from support import reference
from support.records import record

import ps
from ps.base.threads import ThreadTeam
from ps.data.growing import GrowingRows
from ps.data.renumbering import Renumbering
from ps.data.rows import Matrix, SparseRows, many_columns
from ps.io.dataset import dataset_of
from ps.io.formats.shard_file import save_shard
from ps.methods.kernels import softmax
from ps.methods.node import centring
from ps.methods.node.reduced_rows import reduce_rows
from ps.objective.algorithms import ALGORITHMS

TEAM = ThreadTeam(1)


def counts(rows=300, width=24):
    """Its rows have from none to all of the columns, and a few have one up to five times."""
    random = np.random.default_rng(0)
    X = (random.random((rows, width)) < random.random((rows, 1)) ** 2).astype(float)
    X *= np.where(random.random(X.shape) < 0.04, random.integers(2, 6, X.shape), 1)
    X[10:13] = 0.0
    X[10:13, 5] = 1.0, 3.0, 1.0  # A run of one column goes on from row to row.
    return X


def with_values(X):
    csr = sp.csr_array(X)
    return SparseRows.from_csr(csr.indptr, csr.indices, csr.data, X.shape[1])


def grown(*batches):
    growing = GrowingRows()
    for batch in batches:
        growing.append(with_values(batch))
    return growing.finish(Renumbering.shifting(0, batches[0].shape[1]))


def assert_holds(rows, X):
    found, expected = rows.to_scipy(X.shape[1]), sp.csr_array(X)
    for name in ("indptr", "indices", "data"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-13)


def test_a_few_counts_bring_no_values_back():
    rows = grown(*np.array_split(X := counts(), 3))
    assert (len(rows.values), len(rows.columns)) == (0, X.sum())
    assert_holds(rows, X)
    assert not len(with_values(X != 0).values)


@pytest.mark.parametrize("value", [0.5, 2.5, -1.0, 1 + 2.0**-30, 1000.0, 1e30])
def test_the_values_come_back_with_the_first_that_is_no_small_count(value, monkeypatch):
    monkeypatch.setattr("ps.data.rows.sparse._ENTRIES_AT_ONCE", 7)
    X = np.r_[counts(), np.ones((2, 24))]
    X[200, 3] = value
    rows = grown(X[:100], X[100:200], X[200:300], X[300:])
    assert len(rows.values) == len(rows.columns) == np.count_nonzero(X)
    assert_holds(rows, X)


@pytest.mark.parametrize("form", ["ones", "zeros before counts"])
def test_the_products_and_copies_are_numpys(form):
    random, rows = np.random.default_rng(1), grown(X := counts())
    if form != "ones":
        rows = rows.with_values(rows.exact_values())
    matrix, whole = Matrix(rows.read_only(), 25, 4.0), np.c_[X, np.full(len(X), 4.0)]
    w, weights = random.random(25), random.random(len(X))
    gram, each = whole.T * weights @ whole, np.c_[weights, 1 - weights]
    (block,) = many_columns.dense_columns(matrix, np.arange(25), slice(0, len(X)), len(X))
    for found, expected in [
        (matrix.times(w, TEAM), whole @ w),
        (matrix.weighted_sum(weights, TEAM), weights @ whole),
        (matrix.weighted_squares(weights, TEAM), gram.diagonal()),
        (matrix.stored.weighted_gram(weights, 24, TEAM), np.tril(gram)[:24, :24]),
        (matrix.block(np.arange(len(X)), weights, np.empty(whole.size)).T, whole.T * weights),
        (matrix.entry_counts(), np.count_nonzero(whole, axis=0)),
        (matrix.stored.squared_norms(w, TEAM), X**2 @ w[:24]),
        (matrix.stored.squared_norms(w[:0], TEAM), (X**2).sum(axis=1)),
        (many_columns.times(matrix, np.c_[w, -w], TEAM), whole @ np.c_[w, -w]),
        (many_columns.weighted_sum(matrix, each, True, TEAM), whole.T**2 @ each),
        (block, whole.T),
    ]:
        np.testing.assert_allclose(found, expected, rtol=1e-12)
    assert_holds(matrix.as_sparse(), whole)
    assert_holds(rows.take(np.arange(9, 99, 2)), X[9:99:2])
    assert_holds(rows.every_column(1, 2), X * (np.arange(24) % 2))
    assert_holds(matrix.stored.transposed(24, TEAM), X.T)
    shift = np.isin(np.arange(24), [0, 5, 23]) / 4
    assert_holds(matrix.stored.shifted(np.flatnonzero(shift), shift[shift > 0]), X - shift)


@pytest.mark.parametrize("folds", [False, True])
def test_presolve_keeps_the_counts_or_folds_them(folds):
    X, is_kept = counts(width=150), np.arange(150) % 3 > 0
    reduced = reduce_rows(grown(X).read_only(), is_kept, folds, TEAM)
    norms = np.linalg.norm(X[:, ~is_kept], axis=1) * folds
    assert_holds(reduced.rows, np.c_[X[:, is_kept], np.diag(norms)[:, norms > 0]])
    assert reduced.rows.has_only_ones != folds


@pytest.fixture
def twins(tmp_path):
    """The same rows as ones from text, and with values from a binary shard."""
    X = counts()
    y = np.where(X @ np.sin(np.arange(24)) + np.cos(np.arange(len(X))) > 0, 1.0, -1.0)
    reference.write_libsvm(tmp_path / "text", X, y)
    ones = record(ps.read_data(tmp_path / "text"))
    save_shard(ones, tmp_path / "shard")
    return X, y, ones, record(ps.read_data(tmp_path / "shard"))


def test_they_are_described_and_stored_as_rows_with_values_are(twins, monkeypatch):
    monkeypatch.setattr("ps.data.rows.sparse._ENTRIES_AT_ONCE", 7)
    X, _, ones, mapped = twins
    assert ones.rows.has_only_ones
    assert_holds(mapped.rows, X)
    plain = ones.changed(stored=with_values(X))
    assert ones.summary() == plain.summary()
    assert ones.fingerprint() == plain.fingerprint() == mapped.fingerprint()
    assert (pickle.loads(pickle.dumps(dataset_of(ones))).X.toarray() == X).all()


@pytest.mark.parametrize(
    "settings",
    [
        *({"algorithm": name} for name in ALGORITHMS),
        *({"algorithm": "fsvrg", name: True} for name in ("intercept", "scale", "normalize")),
        {"l1_ratio": 1, "intercept": True},
        {"penalty_factor": "3=0"},
    ],
    ids=str,
)
def test_each_method_takes_the_steps_that_it_takes_with_values(twins, settings):
    _, _, ones, mapped = twins
    found, expected = (
        ps.train(dataset_of(data), loss="logistic", nodes=2, max_rounds=3, threads=1, **settings)
        for data in (ones, mapped)
    )
    np.testing.assert_allclose(found.model.coef, expected.model.coef, rtol=1e-6, atol=1e-9)
    assert (found.primal, found.dual) == pytest.approx((expected.primal, expected.dual))


@pytest.mark.parametrize("mode", ["lock", "atomic", "replica"])
def test_threads_reach_the_optimum_with_no_stored_norms(twins, without_newton, monkeypatch, mode):
    monkeypatch.setattr("ps.methods.node.solvers.sdca._MIN_SPARED_ENTRIES", 0)
    X, y, ones, _ = twins
    result = ps.train(dataset_of(ones), loss="logistic", lambda_=0.05, threads=2, thread_mode=mode)
    best = reference.optimum("logistic", X, y, 0.05)
    reference.assert_certified(vars(result), result.model, best, "logistic", X, y, 0.05)


def test_a_common_category_brings_no_values_back_to_many_ones(without_newton, monkeypatch):
    X = counts()
    X[np.arange(len(X)) % 10 > 0, 7] = 1.0
    y = np.where(X @ np.sin(np.arange(24)) + np.cos(np.arange(len(X))) > 0, 1.0, -1.0)
    data = record(ps.Dataset(X, y)).changed(stored=grown(X))
    assert not centring.is_centred(data.rows)
    monkeypatch.setattr(centring, "_MIN_ONES_TO_LEAVE", 1000)
    monkeypatch.delattr(SparseRows, "shifted")
    assert centring.is_centred(data.rows)
    result = ps.train(dataset_of(data), loss="logistic", lambda_=0.05, intercept=True)
    best = reference.optimum("logistic", X, y, 0.05, intercept=True)
    reference.assert_certified(vars(result), result.model, best, "logistic", X, y, 0.05)


def test_softmaxs_hessian_of_a_few_weights_is_the_one_with_values(without_newton, monkeypatch):
    X, seen, product = counts(width=150), set(), softmax.add_chosen_product
    valued = record(ps.Dataset(sp.csr_array(X), (X[:, :9] @ np.cos(np.arange(9))).round() % 3))
    monkeypatch.setattr("ps.methods.node.softmax.hessian._MAX_LISTED_SHARE", 1.0)
    monkeypatch.setattr(
        softmax,
        "add_chosen_product",
        lambda rows, *rest: seen.add(rows.has_only_ones) or product(rows, *rest),
    )
    found, expected = (
        ps.train(dataset_of(data), loss="softmax", l1_ratio=1, max_rounds=3, threads=1)
        for data in (valued.changed(stored=grown(X)), valued)
    )
    assert seen == {True, False}
    np.testing.assert_allclose(found.model.coef, expected.model.coef, rtol=1e-6, atol=1e-9)
