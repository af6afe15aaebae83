"""Data that use few features of a great width train as the same data with small indices do."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from support import reference
from support.records import changed, record
from support.toy_penalties import TOYS

import ps
from ps.base.threads import ThreadTeam
from ps.engine import compaction
from ps.methods.node.shard import NodeContext, RowShard
from ps.objective.algorithms import ALGORITHMS
from ps.objective.config import JobConfig
from ps.objective.losses import LOSSES
from ps.objective.penalties import PENALTIES
from ps.objective.problem import Problem

WIDTH = 300_001
PLACES = np.array([1, 63, 64, 70, 4_099, 65_535, 65_536, 200_002, WIDTH - 1])
X, Y = reference.make_rows(120, len(PLACES))
THREE_CLASSES = X[:, :3].argmax(axis=1)


def spread(rows=X, places=PLACES, width=WIDTH):
    rows = sp.csr_array(rows)
    return sp.csr_array((rows.data, places[rows.indices], rows.indptr), (rows.shape[0], width))


def assert_same(wide, narrow, width=WIDTH):
    coef = np.zeros((*narrow.model.coef.shape[:-1], width))
    coef[..., PLACES] = narrow.model.coef
    assert coef.any()
    np.testing.assert_array_equal(wide.model.coef, coef, strict=True)
    np.testing.assert_array_equal(wide.model.intercept, narrow.model.intercept)
    assert (wide.primal, wide.dual, wide.rounds) == (narrow.primal, narrow.dual, narrow.rounds)
    assert (wide.method, wide.n_features) == (narrow.method, width)


def train_both(y=Y, earlier=(None, None), **settings):
    return [
        ps.train(ps.Dataset(rows, y), warm_start=start, threads=1, **settings)
        for rows, start in zip((spread(), sp.csr_array(X)), earlier, strict=True)
    ]


@pytest.mark.parametrize(
    "settings",
    [
        *({"loss": loss, "y": Y if LOSSES[loss].classifies else Y + 2} for loss in LOSSES),
        *({"algorithm": name, "nodes": 2, "max_rounds": 5} for name in ALGORITHMS),
        {"l1_ratio": 1, "intercept": True},
        {"l1_ratio": 0.5, "nodes": 3, "intercept": True},
        {"normalize": True, "intercept": True},
        {"y": THREE_CLASSES, "intercept": True},
    ],
    ids=lambda settings: str({name: x for name, x in settings.items() if name != "y"}),
)
def test_the_iterates_are_those_of_small_indices(settings):
    assert_same(*train_both(**{"loss": "logistic", **settings}))


def test_a_feature_that_training_never_met_has_a_scale_of_one(tmp_path):
    wide, narrow = train_both(scale=True, normalize=True)
    assert_same(wide, narrow)
    wide.model.save(tmp_path / "model")
    model, scale = ps.load_model(tmp_path / "model"), np.ones(WIDTH)
    scale[PLACES] = abs(X).max(axis=0)
    np.testing.assert_allclose(model.scale, scale, rtol=1e-12)
    np.testing.assert_allclose(model.decision_function(spread()), narrow.model.decision_function(X))


@pytest.mark.parametrize("y", [Y, THREE_CLASSES], ids=["two", "three"])
@pytest.mark.parametrize("algorithm", ["cocoa+", "primal-cocoa", "gd"])
def test_a_warm_start_goes_on_alike(algorithm, y):
    settings = {"loss": "logistic", "algorithm": algorithm, "intercept": True, "max_rounds": 2}
    first = train_both(y, **settings)
    second = train_both(y, first, **settings)
    assert_same(*second)
    assert second[0].primal < first[0].primal


def test_a_warm_start_may_be_narrower_and_count_from_another_index(tmp_path):
    def write(name, rows):
        lines = (
            " ".join([f"{y:g}", *(f"{j}:{x}" for j, x in zip(row.indices, row.data, strict=True))])
            for y, row in zip(Y, sp.csr_matrix(rows), strict=True)
        )
        (tmp_path / name).write_text("\n".join(lines))
        return tmp_path / name

    settings = {"loss": "logistic", "algorithm": "gd", "max_rounds": 1}
    one_based = ps.train(write("one", spread(X[:, :-1])), **settings).model
    zero_based = write("zero", spread(np.c_[X[:, 0], X], np.r_[0, PLACES]))
    result = ps.train(zero_based, warm_start=one_based, **settings)
    assert (one_based.index_base, result.model.index_base) == (1, 0)
    start = reference.primal("logistic", X[:, :-1], Y, 1 / len(Y), one_based.coef[PLACES[:-1] - 1])
    assert result.history[0].primal == pytest.approx(start, rel=1e-9)


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)], ids=["same", "reversed"])
def test_a_table_keeps_its_names_and_a_warm_start_goes_by_them(monkeypatch, order):
    monkeypatch.setattr(compaction, "_MIN_WIDTH", 1)
    frame = pd.DataFrame(spread(X, 3 * np.arange(9), 40).toarray()).add_prefix("x")
    settings = {"loss": "logistic", "algorithm": "gd", "max_rounds": 2}
    first = ps.train(ps.Dataset(frame, Y), **settings)
    second = ps.train(ps.Dataset(frame.iloc[:, order], Y), warm_start=first.model, **settings)
    assert second.model.feature_names == tuple(frame.columns[order])
    assert second.history[0].primal == pytest.approx(first.primal, rel=1e-9)


@pytest.mark.parametrize("nodes", [None, 3])
@pytest.mark.parametrize("rho", [0, 0.5, 1])
def test_a_penalty_for_each_feature_goes_by_the_original_numbers(monkeypatch, rho, nodes):
    settings = {"loss": "logistic", "penalty": "factored", "l1_ratio": rho, "nodes": nodes}
    monkeypatch.setitem(PENALTIES, "factored", TOYS["factored"])
    result = ps.train(ps.Dataset(spread(), Y), **settings)
    coef = result.model.coef
    losses = np.logaddexp(0, -Y * (spread() @ coef)).sum()
    assert result.converged
    assert result.primal * len(Y) == pytest.approx(losses + TOYS["factored"](rho).value(coef))

    monkeypatch.setattr(compaction, "_MIN_WIDTH", WIDTH + 1)
    monkeypatch.setattr("ps.methods.node.reduced_rows._MIN_WIDTH", WIDTH + 1)
    whole = ps.train(ps.Dataset(spread(), Y), tol=1e-3, **settings)
    assert max(result.dual, whole.dual) <= min(result.primal, whole.primal) * (1 + 1e-9)


def test_presolve_follows_on_the_features_that_are_left(monkeypatch):
    monkeypatch.setattr("ps.methods.node.reduced_rows._MIN_WIDTH", 1)
    rows = np.c_[X, np.eye(len(Y)), -np.eye(len(Y))]
    places = 1000 * np.arange(rows.shape[1])
    result = ps.train(ps.Dataset(spread(rows, places), Y), loss="logistic")
    model, lam = changed(result.model, coef=result.model.coef[places]), 1 / len(Y)
    best = reference.optimum("logistic", rows, Y, lam)
    reference.assert_certified(vars(result), model, best, "logistic", rows, Y, lam)


def test_an_interrupted_run_has_every_feature():
    def interrupt(_):
        raise KeyboardInterrupt

    with pytest.raises(ps.Interrupted) as caught:
        ps.train(ps.Dataset(spread(), Y), on_progress=interrupt)
    result = caught.value.result
    assert result.model.coef.shape == (result.n_features,) == (WIDTH,)
    objective = reference.primal("hinge", X, Y, 1 / len(Y), result.model.coef[PLACES])
    assert result.primal == pytest.approx(objective)


@pytest.mark.parametrize("settings", [{}, {"l1_ratio": 1}, {"scale": True, "nodes": 2}], ids=str)
def test_rows_with_no_entries_leave_only_the_intercept(settings):
    data = ps.Dataset(sp.csr_array((4, WIDTH)), [1.0, 2.0, 3.0, 6.0])
    model = ps.train(data, loss="squared", intercept=True, tol=1e-9, **settings).model
    np.testing.assert_array_equal(model.coef, np.zeros(WIDTH), strict=True)
    assert model.intercept == pytest.approx(3, rel=1e-4)


def test_the_largest_index():
    places, width = np.r_[PLACES[:-1], 99_999_999], 100_000_000
    wide = ps.train(ps.Dataset(spread(X, places, width), Y), threads=1)
    narrow = ps.train(ps.Dataset(X, Y), threads=1)
    np.testing.assert_array_equal(wide.model.coef[places], narrow.model.coef)
    assert np.count_nonzero(wide.model.coef) == len(places)


@pytest.mark.parametrize("width", [1, 63, 64, 65, 1000, 2**16, 2**16 + 1, WIDTH])
def test_columns_are_renumbered_in_order(width):
    random = np.random.default_rng(width)
    matrix = sp.csr_array(random.random((3, width)) < 0.3, dtype=float)
    used, numbers = np.unique(matrix.indices, return_inverse=True)
    rows, kept = record(ps.Dataset(matrix, [0, 1, 0])).rows.without_empty_columns(width)
    np.testing.assert_array_equal(rows.columns, numbers)
    np.testing.assert_array_equal(np.arange(width) if kept is None else kept, used)


@pytest.mark.parametrize("only_dual_rounds", [False, True])
@pytest.mark.parametrize(
    "settings", [{}, {"intercept": True, "scale": True}, {"l1_ratio": 1}], ids=str
)
def test_a_large_lone_node_trains_with_a_few_empty_features(
    request, monkeypatch, settings, only_dual_rounds
):
    if only_dual_rounds:
        request.getfixturevalue("without_newton")
    monkeypatch.setattr("ps.methods.node.shard._MIN_ENTRIES_TO_SPARE_COPY", 1)
    rows = np.insert(X, [0, 4, len(PLACES)], 0.0, axis=1)
    data = ps.Dataset(rows, Y)
    context = NodeContext(Problem(JobConfig(), record(data).summary()), ThreadTeam(1))
    assert np.shares_memory(
        RowShard(context, 0, record(data)).rows.columns, record(data).rows.columns
    )

    results = [ps.train(d, loss="logistic", tol=1e-9, **settings) for d in (data, ps.Dataset(X, Y))]
    assert all(result.converged for result in results)
    expected = np.insert(results[1].model.coef, [0, 4, len(PLACES)], 0.0)
    np.testing.assert_allclose(results[0].model.coef, expected, rtol=1e-3)
