"""Data frames with raw columns, to train on and to predict from."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from support import tables

import ps

TABLE = tables.make_table(200)
KINDS = {
    "pandas": lambda table: table,
    "pandas objects": lambda table: table.astype(object),
    "pandas categories": lambda table: table.astype({"city": "category", "ad": "category"}),
    "pandas nullable": lambda table: table.convert_dtypes(),
    "polars": pl.from_pandas,
    "polars categories": lambda table: pl.from_pandas(table).cast({"city": pl.Categorical}),
    "arrow": pa.Table.from_pandas,
    "arrow in pieces": lambda t: pa.concat_tables([(a := pa.table(t))[:7], a[7:]]),
    "arrow stream": lambda table: pa.Table.from_pandas(table).to_reader(30),
}


@pytest.fixture(scope="module")
def model():
    return ps.train(TABLE, loss="logistic", intercept=True, **tables.FLAGS).model


@pytest.mark.usefixtures("tiny_batches")
@pytest.mark.parametrize("kind", KINDS)
def test_a_frame_reads_as_its_file_would_and_predicts_by_name(model, kind):
    tables.assert_holds(ps.read_data(KINDS[kind](TABLE), **tables.FLAGS), TABLE)
    raw = TABLE.iloc[::-1, ::-1].drop(columns=["label", "note"]).assign(other="x")
    expected = tables.features(TABLE)[::-1] @ model.coef + model.intercept
    assert model.decision_function(KINDS[kind](raw)) == pytest.approx(expected)
    assert model.predict(KINDS[kind](raw[:0])).shape == (0,)


@pytest.mark.slow
def test_workers_train_on_a_frame_and_the_server_predicts_from_one(model, processes, tmp_path):
    flags = {"loss": "logistic", "intercept": True}
    on_workers = ps.train(pl.from_pandas(TABLE), workers=2, **flags, **tables.FLAGS).model
    assert on_workers.predict_proba(TABLE) == pytest.approx(model.predict_proba(TABLE), abs=0.02)
    TABLE.to_parquet(path := tmp_path / "rows.parquet")
    server = processes.server(1)
    processes.worker(server.address, 0, path, *tables.ARGUMENTS)
    with ps.Client(server.address) as client:
        job = client.submit(**flags)
        expected = job.result().model.classes[(job.model().decision_function(TABLE) > 0) * 1]
        for kind in ("pandas", "polars", "arrow stream"):
            assert job.predict(KINDS[kind](TABLE)).tolist() == expected.tolist()


def test_every_row_gets_a_prediction_or_the_call_is_refused():
    gaps = pd.DataFrame({"x": [1.0, None, -2.0], "y": [1.0, 5.0, -2.0]})
    filling = ps.train(gaps, loss="squared", missing="zero").model
    assert filling.predict(gaps) == pytest.approx(
        np.array([1, 0, -2]) * filling.coef + filling.intercept
    )
    with pytest.warns(UserWarning, match="left out 1 of 3"):
        dropping = ps.train(gaps, loss="squared", missing="drop-row").model
    with pytest.raises(ps.InputError, match=r"row 2, column 'x': .* fill it, or leave its row out"):
        dropping.predict(gaps)
    assert len(dropping.predict(gaps.dropna().assign(y=[{}, "unknown"]))) == 2


def test_a_new_category_counts_for_nothing_and_encoded_columns_still_do():
    frame = pd.DataFrame({"c": list("abab"), "x": [1, 2, 3, 4], "y": [1.0, 2, 3, 5]})
    model = ps.train(frame, loss="squared", one_hot="c").model
    with pytest.warns(UserWarning, match="ignored 1 feature"):
        assert model.predict(frame[:1].assign(c="new")) == pytest.approx(
            model.coef[:1] + model.intercept
        )
    encoded = pd.get_dummies(frame, prefix_sep="=")
    assert model.predict(encoded) == pytest.approx(model.predict(frame))
    with pytest.raises(ps.InputError, match="the data frame has no column 'c'"):
        model.predict(frame[["x"]])


def test_what_only_pandas_can_hold():
    odd = {"junk": [{}, 1j], "mixed": [1, "a"], "few": pd.arrays.SparseArray([0, 2.5])}
    frame = pd.DataFrame(odd | {7: [3, 4], "y": [0, 1]}, pd.Index([10, 20], name="id"))
    with pytest.warns(UserWarning, match="the pandas index 'id' is no feature"):
        data = ps.read_data(frame, drop="junk", one_hot="mixed")
    assert data.feature_names == ("few", "7", "mixed=1", "mixed=a")
    assert data.X.toarray().tolist() == [[0, 3, 1, 0], [2.5, 4, 0, 1]]
    assert ps.read_data(frame, drop="junk,mixed,y", label="id").y.tolist() == [10, 20]


def test_columns_that_are_numbered_go_by_those_numbers():
    frame = pd.DataFrame([[1.0, 2, 1], [3, 5, 0]])
    model = ps.train(frame, label=2, loss="squared", intercept=False).model
    for columns in ([0, 1], [1, 0], [2, 1, 0]):
        assert model.predict(frame[columns]) == pytest.approx(frame[[0, 1]].to_numpy() @ model.coef)


@pytest.mark.parametrize(
    ("frame", "flags", "cause"),
    [
        (TABLE, {}, "^the data frame, .*row 1, column 'note': .* --one-hot city"),
        (TABLE[:0], tables.FLAGS, "the data frame: there are no rows"),
        (TABLE, {"header": True}, "header is for files"),
        (TABLE[["x", "x", "label"]], {}, "two columns are called 'x'"),
        (TABLE.x, {}, "a data frame or file names, not Series"),
    ],
    ids=range(5),
)
def test_a_bad_frame_is_refused(frame, flags, cause):
    with pytest.raises(ps.InputError, match=cause):
        ps.train(frame, **flags)


def test_one_column_may_have_an_empty_chunk():
    table = pa.table({"x": pa.chunked_array([[1.0, 2.0], [], [3.0]]), "y": [4, 5, 6]})
    data = ps.read_data(table)
    assert (data.X.data.tolist(), data.y.tolist()) == ([1, 2, 3], [4, 5, 6])
