"""`ps.dask` and the estimators, on a real cluster."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn.linear_model
from scipy import sparse
from sklearn.base import clone
from support import reference
from support.dask_cluster import (
    assert_no_fit_is_left,
    da,
    dask,
    dd,
    distributed,
    frame_cut_at,
    local_client,
    spread,
)
from support.processes import free_address, wait_for

import ps
import ps.dask
import ps.sklearn

pytestmark = pytest.mark.slow

X, Y = reference.make_rows(240, 6)
NAMES = list("abcdef")
KINDS = np.array(["low", "middle", "top"])[np.digitize(X @ np.arange(6) + Y, [-1, 1.2])]
FRAME = pd.DataFrame(X, columns=NAMES).assign(y=Y)
WEIGHTS = np.random.default_rng(0).uniform(0.2, 3, 240)
LOGISTIC = {"loss": "logistic", "intercept": True, "tol": 1e-8}

cluster = pytest.fixture(local_client, scope="module", name="cluster")


@pytest.fixture
def client(cluster):
    yield cluster
    assert_no_fit_is_left(cluster)


def assert_optimal(result, rows=X, y=Y):
    problem = "logistic", rows, y, 1 / len(y)
    best = reference.optimum(*problem, intercept=True)
    reference.assert_certified(vars(result), result.model, best, *problem, tol=1e-8)


def never_computed(block):
    raise AssertionError("it was computed")


def bytes_fetched(dask_worker):
    return sum(transfer["total"] for transfer in dask_worker.transfer_incoming_log)


def test_rows_train_where_they_are_and_are_then_let_go(client):
    order, seen = np.argsort(Y), []  # So most partitions have one class.
    distributed.wait(rows := spread(client, X[order], parts=8).persist())
    moved = client.run(bytes_fetched)
    port = int(free_address().split(":")[1])
    how = {"host": "localhost", "port": port, "on_progress": seen.append}
    assert_optimal(result := ps.dask.train(client, rows, Y[order], **how, **LOGISTIC))
    assert [shard.n_samples for shard in result.shards] == [120, 120]
    assert seen[-1].relative_gap < seen[0].relative_gap
    after = client.run(bytes_fetched)
    assert sum(after.values()) - sum(moved.values()) < X.nbytes / 4
    del rows
    wait_for(lambda: not client.cluster.scheduler.tasks, 20)


def as_pydata(block):
    import sparse as pydata

    return pydata.COO.from_numpy(block)


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_matrix, as_pydata])
def test_blocks_of_any_kind_cut_anywhere(client, kind):
    rows = da.from_array(X, chunks=((0, 100, 1, 0, 139), (4, 2))).map_blocks(kind)
    weights, copied = reference.copies(240)
    y, weights = da.from_array(Y[:, None], chunks=70), da.from_array(weights, ((50, 0, 190),))
    result = ps.dask.train(client, rows, y, sample_weight=weights, **LOGISTIC)
    assert_optimal(result, X[copied], Y[copied])
    for method in ("predict", "predict_proba", "decision_function"):
        lazy, expected = ps.dask.predict(result.model, rows, method), getattr(result.model, method)
        assert lazy.shape == expected(X).shape
        np.testing.assert_allclose(lazy.compute(), expected(X), atol=1e-12)


def test_one_partition_of_unknown_length_beside_an_idle_worker(client):
    rows, y = da.from_array(X, chunks=-1), da.from_array(Y, chunks=-1)
    result = ps.dask.train(client, rows[rows[:, 0] >= 0], y[rows[:, 0] >= 0], **LOGISTIC)
    assert_optimal(result, X[X[:, 0] >= 0], Y[X[:, 0] >= 0])
    assert len(result.shards) == 1


def test_a_shuffled_frame_keeps_each_row_with_its_label(client):
    frame = dd.from_pandas(FRAME.assign(key=np.arange(240) % 3), npartitions=6)
    frame = frame.shuffle("key", ignore_index=True)  # Three partitions are then empty.
    assert_optimal(result := ps.dask.train(client, frame[NAMES], frame.y, **LOGISTIC))
    assert result.model.feature_names == tuple(NAMES)


def test_a_frame_gets_an_intercept_and_a_bare_matrix_none(client):
    flags = {"loss": "logistic", "tol": 1e-8}
    assert_optimal(ps.dask.train(client, dd.from_pandas(FRAME, npartitions=2), **flags))
    bare = ps.dask.train(client, da.from_array(X, (120, -1)), da.from_array(Y, 120), **flags)
    assert (bare.has_intercept, bare.model.intercept) == (False, 0)


def test_a_partition_with_its_columns_in_another_order(client):
    parts = [FRAME[:100][NAMES], FRAME[100:][NAMES[::-1]]]
    frame = dd.from_map(
        lambda at: parts[at],
        [0, 1],
        meta=FRAME[:0][NAMES],
        enforce_metadata=False,
    )
    assert_optimal(ps.dask.train(client, frame, Y, **LOGISTIC))


@pytest.mark.parametrize("label_is_apart", [False, True])
def test_a_table_gives_the_model_of_the_same_frame_in_memory(client, label_is_apart):
    table = FRAME[NAMES].assign(kind=KINDS, w=WEIGHTS, id=np.arange(240).astype(str))
    table["city"] = np.array(["Oslo", "Lima", "Pune", "Kyiv"])[np.arange(240) // 60]
    table.loc[::40, "a"] = np.nan
    flags = {"one_hot": ["city"], "drop": "id", "missing": "drop-row", "scale": True}
    flags["bins"] = "c=3"
    flags |= LOGISTIC | {"loss": "softmax", "tol": 1e-11}
    frame, roles = frame_cut_at(table, 0, 50, 120, 200), {"label": "kind", "weight_column": "w"}
    with pytest.warns(UserWarning, match="left out 6 of 240 rows"):
        expected = ps.train(table, **roles, **flags)
    given = frame
    if label_is_apart:
        given, roles = (
            frame.drop(columns=["kind", "w"]),
            {"y": frame.kind, "sample_weight": frame.w},
        )
    with pytest.warns(UserWarning, match="left out 6 of 240 rows"):
        result = ps.dask.train(client, given, **roles, **flags)
    assert result.model.feature_names == expected.model.feature_names
    assert result.primal == pytest.approx(expected.primal, rel=1e-10)
    np.testing.assert_allclose(result.model.coef, expected.model.coef, atol=1e-3)
    whole = frame.dropna()
    predicted = whole.assign(guess=ps.dask.predict(result.model, whole)).compute()
    assert predicted.guess.tolist() == result.model.predict(table.dropna()).tolist()


def with_cell(rows, place, value):
    rows = rows.copy()
    getattr(rows, "loc", rows)[place] = value
    return rows


def test_bad_cells_are_refused_by_partition(client):
    frame, array = frame_cut_at(FRAME, 100), da.from_array(X, chunks=(100, 6))
    nullable = frame_cut_at(with_cell(FRAME.astype({"c": "Float64"}), (103, "c"), None), 100)
    backwards = frame.y.map_partitions(lambda y: y[::-1], meta=frame.y)
    for rows, y, flags, cause in [
        (da.from_array(with_cell(X, (103, 2), np.nan), (100, 6)), Y, {}, r"1: X\[3, 2\] is nan"),
        (array, with_cell(Y, 203, np.nan), {}, r"partition 2: y\[3\] is nan"),
        (nullable[NAMES], Y, {}, "partition 1: row 4, column 'c': the cell is <NA>"),
        (nullable, None, {"label": "y"}, "partition 1: .*row 4, column 'c': the cell is empty"),
        (frame.assign(city="Oslo"), Y, {}, "column 'city' holds .*one_hot"),
        (frame[NAMES], backwards, {}, "X and y have different indexes"),
        (array, np.ones(240), {}, "only one class"),
    ]:
        with pytest.raises(ps.InputError, match=cause):
            ps.dask.train(client, rows, y, **flags)
        assert_no_fit_is_left(client)


def test_bad_arguments_are_refused_before_any_server_starts(client, monkeypatch):
    monkeypatch.setattr("ps.dask._job.EmbeddedServer", None)
    frame, array = frame_cut_at(FRAME, 100), da.from_array(X, chunks=(100, 6))
    narrower = array.map_blocks(lambda block: block[:, : 5 + (len(block) > 50)], dtype=float)
    for arguments, flags, cause in [
        ((client, X, Y), {}, "Dask array or data frame, not ndarray"),
        ((client, frame.y, Y), {}, "two axes"),
        (("localhost", array, Y), {}, "distributed.Client"),
        ((client, array), {}, "needs y"),
        ((client, array, Y[1:]), {}, "X has 240 rows, but y has 239"),
        ((client, array, X), {}, "one column"),
        ((client, array[:0], Y[:0]), {}, "no rows"),
        ((client, narrower, Y), {}, r"partition 2 of X has the shape \(40, 5\)"),
        ((client, array, Y), {"one_hot": "a"}, "one_hot is for a data frame"),
        ((client, frame, Y), {"label": "y"}, "not both"),
        ((client, frame), {"weight_file": "w"}, "weight_file is for files"),
        ((client, array, Y), {"los": "hinge"}, "did you mean 'loss'"),
        ((client, array, Y), {"warm_start": True}, "no warm_start"),
        ((client, array, Y), {"worker_timeout": "soon"}, "worker_timeout must be a number"),
    ]:
        with pytest.raises(ps.InputError, match=cause):
            ps.dask.train(*arguments, **flags)


def test_an_error_in_the_users_own_graph_is_raised_as_it_is(client):
    with pytest.raises(AssertionError, match="it was computed"):
        ps.dask.train(client, da.from_array(X).map_blocks(never_computed, meta=X[:0]), Y)


@pytest.mark.parametrize(
    ("name", "parameters", "y"),
    [
        ("LogisticRegression", {"class_weight": "balanced"}, KINDS),
        ("LogisticRegression", {"class_weight": {True: 3}, "C": 5}, Y > 0),
        ("Ridge", {"alpha": [1.0, 9.0]}, np.column_stack([Y, X[:, 0] + 4])),
        ("Lasso", {"alpha": 0.01}, Y),
        ("PoissonRegressor", {"alpha": 0.1}, Y + 1),
    ],
)
def test_the_estimators_match_scikit_learns(client, name, parameters, y):
    theirs = getattr(sklearn.linear_model, name)(**parameters, tol=1e-12, max_iter=10_000)
    ours = getattr(ps.sklearn, name)(**parameters, tol=1e-12)
    if y.ndim == 1 and name != "Lasso":
        table = FRAME[NAMES].assign(y=y, w=WEIGHTS)
        frame = frame_cut_at(table, 0, 70, 150)
        local, lazy = (table[NAMES], table.y, table.w), (frame[NAMES], frame.y, frame.w)
    else:
        local = X, y, WEIGHTS
        lazy = da.from_array(X, (70, 4)), da.from_array(y, 100), da.from_array(WEIGHTS, 90)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("ps.sklearn._base.train", None)  # Nothing trains in this process.
        ours.fit(*lazy)
    theirs.fit(*local)
    for attribute in ("coef_", "intercept_", "n_features_in_"):
        assert np.shape(getattr(ours, attribute)) == np.shape(getattr(theirs, attribute))
        np.testing.assert_allclose(getattr(ours, attribute), getattr(theirs, attribute), atol=1e-4)
    for attribute in ("classes_", "feature_names_in_"):
        assert repr(getattr(ours, attribute, None)) == repr(getattr(theirs, attribute, None))
    assert ours.score(*lazy) == pytest.approx(theirs.score(*local), abs=1e-4)
    for method in ("predict", "predict_proba", "predict_log_proba", "decision_function"):
        if hasattr(theirs, method):
            found, expected = getattr(ours, method)(lazy[0]), getattr(ours, method)(local[0])
            assert isinstance(found, da.Array)
            assert found.dtype == expected.dtype
            assert found.compute() == pytest.approx(expected)
    assert len(pickle.dumps(ours)) < 2000


def test_one_number_weighs_every_row(client):
    ours = ps.sklearn.Ridge(tol=1e-6).fit(da.from_array(X, (100, 6)), Y, sample_weight=0.1)
    theirs = sklearn.linear_model.Ridge().fit(X, Y, sample_weight=0.1)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-5)


def test_an_estimator_refuses_labels_that_are_no_classes(client):
    for y, cause in [
        (X[:, 0], "Unknown label type"),
        (np.ones(240), "one class"),
        (with_cell(KINDS.astype(object), 130, None), r"partition 1: y\[30\] is None"),
    ]:
        with pytest.raises(ValueError, match=cause):
            ps.sklearn.LinearSVC().fit(da.from_array(X, (100, 6)), y)


def test_predictions_are_lazy_and_keep_the_model_that_they_were_asked_of(client):
    class Own(ps.sklearn.Ridge):
        pass

    ridge, rows = Own().fit(X, Y), da.from_array(X, (100, 6))
    assert ridge.predict(rows.map_blocks(never_computed, meta=X[:0])).shape == (240,)
    with pytest.raises(ValueError, match="5 features"):
        ridge.predict(rows[:, :5])
    before, expected = ridge.predict(rows), ridge.predict(X)
    after = ridge.fit(X, -Y).predict(rows)
    np.testing.assert_allclose(dask.compute(before, after), [expected, -expected], atol=1e-6)


def test_cross_validation_says_that_it_gathers_and_without_a_client_all_do(client, monkeypatch):
    rows = da.from_array(X, (100, 6)).map_blocks(as_pydata)
    with pytest.warns(UserWarning, match="LassoCV works in this process"):
        lasso = ps.sklearn.LassoCV(alphas=3).fit(rows, da.from_array(Y))
    assert lasso.alpha_ == pytest.approx(clone(lasso).fit(X, Y).alpha_)
    search, frame = (
        ps.sklearn.LogisticRegressionCV(Cs=2).fit(FRAME[NAMES], Y),
        frame_cut_at(FRAME, 9),
    )
    with pytest.warns(UserWarning, match="gathers all of X"):
        assert search.score(frame[NAMES], frame.y) == search.score(FRAME[NAMES], Y)
    monkeypatch.setattr("ps.sklearn._dask.current_client", lambda: None)
    with dask.config.set(scheduler="sync"):
        svm = ps.sklearn.LinearSVC(tol=1e-10).fit(rows, da.from_array(Y))
        assert svm.predict(rows).compute().tolist() == clone(svm).fit(X, Y).predict(X).tolist()
