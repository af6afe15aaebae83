"""Columns as Spark, pandas and warehouses write them, and the advice about text."""

import json
import shlex

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support import reference
from support.processes import cocoa_here, cocoa_json

import ps

X, Y = reference.make_rows(12, 4)
SPARK = pa.struct(
    {
        "type": pa.int8(),
        "size": pa.int32(),
        "indices": pa.list_(pa.int32()),
        "values": pa.list_(pa.float64()),
    }
)


def sparse(size, indices, values):
    return {"type": 0, "size": size, "indices": list(indices), "values": list(values)}


def as_spark(matrix):
    """Sparse and dense in turn, as VectorAssembler leaves them."""
    return pa.array(
        [
            {"type": 1, "values": row}
            if at % 2
            else sparse(len(row), *row.nonzero(), row[row != 0])
            for at, row in enumerate(matrix)
        ],
        SPARK,
    )


VECTORS = {
    "list": pa.array(X.tolist()),
    "large": pa.array(X.tolist(), pa.large_list(pa.float64())),
    "fixed": pa.array(X.tolist(), pa.list_(pa.float64(), 4)),
    "tensor": pa.FixedShapeTensorArray.from_numpy_ndarray(X),
    "spark": as_spark(X),
}


@pytest.fixture
def saved(tmp_path):
    def save(name="rows.parquet", **columns):
        labels = Y[: len(next(iter(columns.values())))]
        pq.write_table(pa.table({"label": labels} | columns), tmp_path / name, row_group_size=5)
        return tmp_path / name

    return save


@pytest.mark.parametrize("kind", VECTORS)
def test_a_vector_column_makes_a_feature_for_each_position_and_splits(saved, tmp_path, kind):
    path = saved(before=np.arange(12), v=VECTORS[kind], after=-Y)
    data, expected = ps.read_data(path), np.column_stack([np.arange(12), X, -Y])
    assert data.feature_names == ("before", "v[0]", "v[1]", "v[2]", "v[3]", "after")
    assert data.X.toarray() == pytest.approx(expected, rel=1e-13)
    assert data.X.nnz == np.count_nonzero(expected)
    cocoa_here("split", path, "--parts=2", "-o", tmp_path / "parts")
    part = ps.read_data(tmp_path / "parts/part-1.parquet")
    assert part.X.toarray() == pytest.approx(expected[1::2], rel=1e-13)


def test_a_model_reads_vectors_of_any_kind_but_not_of_another_length(saved):
    model = ps.train(saved(v=VECTORS["spark"], w=Y)).model
    later = ps.read_data(saved(w=Y, v=VECTORS["list"]), like=model)
    scores = np.column_stack([X, Y]) @ model.coef + model.intercept
    assert model.decision_function(later) == pytest.approx(scores)
    with pytest.raises(ps.InputError, match="makes 4 numeric features, but the model has 5"):
        ps.read_data(saved(v=X[:, :3].tolist(), w=Y), like=model)


@pytest.mark.slow
def test_wide_sparse_vectors_train_on_workers_beside_a_file_without_rows(saved, tmp_path):
    wide = pa.array([sparse(2**18, np.arange(4) * 80_000, row) for row in X], SPARK)
    saved("part-0.parquet", features=wide[:0])
    saved("part-1.parquet", features=wide)
    best = reference.optimum("logistic", X, Y, 1 / 12)
    for workers in (None, 2):
        result = ps.train(tmp_path, loss="logistic", intercept=False, workers=workers)
        assert result.n_features == len(result.model.feature_names) == 2**18
        assert result.dual * (1 - 1e-9) <= best <= result.primal * (1 + 1e-8) <= best * 1.001


@pytest.mark.parametrize("kind", [pa.list_(pa.float32()), pa.list_(pa.int8())])
def test_a_null_vector_or_entry_is_an_empty_cell(saved, kind):
    path = saved(v=pa.array([None, [1, 2], [3, None]], kind))
    with pytest.raises(ps.InputError, match="row 1, column 'v': the cell is empty"):
        ps.read_data(path)
    assert ps.read_data(path, missing="zero").X.toarray().tolist() == [[0, 0], [1, 2], [3, 0]]
    with pytest.warns(UserWarning, match="left out 2 of 3 rows"):
        assert ps.read_data(path, missing="drop-row").X.toarray().tolist() == [[1, 2]]


@pytest.mark.parametrize(
    ("second", "cause"),
    [
        ({"type": 1, "values": [1, 2]}, "it has 2 entries, and the first has 3"),
        (sparse(4, [0], [1]), "it has 4 entries"),
        (sparse(3, [3], [1]), "indices must ascend, from 0 to below 3"),
        (sparse(3, [-1], [1]), "indices must ascend"),
        (sparse(3, [1, 1], [1, 2]), "indices must ascend"),
        (sparse(3, [None], [1]), "indices must ascend"),
        (sparse(3, [0, 1], [1]), "one index for each value"),
        (sparse(None, [0], [1]), "has no size"),
        ({"type": 2, "values": [1, 2, 3]}, "type is not 0 or 1"),
        (sparse(3, [1], [np.inf]), "inf is not a finite number"),
    ],
)
def test_a_bad_vector_is_refused_by_row(saved, second, cause):
    with pytest.raises(ps.InputError, match=f"row 2, column 'v': .*{cause}"):
        ps.read_data(saved(v=pa.array([sparse(3, [2], [1]), second], SPARK)))


@pytest.mark.parametrize(
    ("cells", "options", "cause"),
    [
        ([[1], [1, 2]], {}, "row 2, column 'v': .* has 2 entries, and the first has 1"),
        (pa.array([sparse(2**30, [], [])], SPARK), {}, "the limit is 1,100,000 features"),
        ([[1], [2]], {"one_hot": "v"}, "holds lists, .* for --one-hot; give --hash v"),
        ([[1], [2]], {"label": "v"}, "no column for a label"),
        ([["a"], ["b"]], {}, "holds lists; give --hash v or --drop v$"),
        ([{"a": 1}, {"a": 2}], {"one_hot": "v"}, "holds struct<a: int64>; give --drop v$"),
        ([b"\xff", b"\xfe"], {}, "holds binary that is no text; give --drop v$"),
    ],
)
def test_other_nested_columns_are_refused_and_one_hot_is_never_advised(
    saved, cells, options, cause
):
    with pytest.raises(ps.InputError, match=cause):
        ps.read_data(saved(v=cells), **options)


def test_a_dropped_column_may_hold_anything(saved, tmp_path):
    odd = {
        "bytes": [b"\xff", b""],
        "ragged": [[1], [1, 2]],
        "far": pa.array([2**62] * 2, pa.timestamp("ms")),
    }
    path = saved(x=[1, 2], **odd)
    model = ps.train(path, drop=list(odd)).model
    assert ps.read_data(path, like=model).X.toarray().tolist() == [[1], [2]]
    holds = [c["holds"] for c in json.loads(cocoa_here("inspect", path, "--json"))["columns"]]
    assert holds[2:4] == ["binary that is no text", "vectors that do not fit"]
    cocoa_here("split", path, "--parts=2", "-o", tmp_path / "parts")
    assert ps.read_data(tmp_path / "parts", drop=list(odd)).X.toarray().tolist() == [[1], [2]]


@pytest.fixture
def frame():
    return pd.DataFrame({"id": np.arange(12) ** 2, "site": list("ab") * 6, "x": X[:, 0], "y": Y})


@pytest.mark.parametrize("index", [["id"], ["site", "id"]])
def test_a_named_index_is_no_feature_in_the_file_or_its_parts(frame, tmp_path, index):
    frame[[*index, "x", "y"]].set_index(index).to_parquet(path := tmp_path / "rows.parquet")
    cocoa_here("split", path, "--parts=2", "-o", tmp_path / "parts")
    for source in (path, tmp_path / "parts"):
        with pytest.warns(UserWarning, match=f"the pandas index '{index[0]}'.* is no feature"):
            assert ps.read_data(source).feature_names == ("x",)


def test_a_flag_or_an_older_model_may_use_the_index(frame, tmp_path):
    frame.set_index(["site", "id"]).to_parquet(path := tmp_path / "indexed.parquet")
    data = ps.read_data(path, one_hot="site", weight_column="id")
    assert data.feature_names == ("x", "site=a", "site=b")
    frame.to_parquet(plain := tmp_path / "plain.parquet")
    model = ps.train(plain, drop="site").model
    assert ps.read_data(path, like=model).X.toarray()[:, 0].tolist() == frame.id.tolist()


@pytest.mark.parametrize(
    "text",
    [
        "  1.5   -2   1\n 30.25   4  -1\n  5      6   1\n",
        "1.5 -2 1\r\n30.25 4 -1 \r\n\r\n5 6 1",
        "a       b  y\n1,5    -2  1\n30,25   4 -1\n5,0     6  1\n",
        '"the a"   b\ty\n1.5   -2\t1\n30.25   4\t-1\n5   6\t1\n',
    ],
)
def test_columns_aligned_with_spaces(tmp_path, text):
    (path := tmp_path / "rows.data").write_text(text, newline="")
    data = ps.read_data(path, label=3)
    assert data.X.toarray().tolist() == [[1.5, -2], [30.25, 4], [5, 6]]
    assert data.y.tolist() == [1, -1, 1]


def test_an_aligned_table_with_a_usual_label_needs_no_flag(tmp_path):
    (path := tmp_path / "rows.txt").write_text("a  b  label\n1  2  yes\n3  4  no\n")
    assert ps.read_data(path).X.toarray().tolist() == [[1, 2], [3, 4]]


def test_a_short_aligned_row_is_refused_and_spaces_in_cells_divide_nothing(tmp_path):
    (path := tmp_path / "rows.data").write_text("1 2 1\n\n3 4 1\n5   1\n6 7 0\n")
    with pytest.raises(ps.InputError, match="line 4: 2 cells, where the table has 3"):
        ps.read_data(path, label=3)
    path.write_text("road,x,y\nRoute 66 east,1 000,1\nRoute 9 west,2 000,0\n")
    assert ps.read_data(path, drop="road").X.toarray().tolist() == [[1000], [2000]]


def test_one_error_names_every_column_of_text_with_flags_that_work(tmp_path):
    columns = {"the city": list("abc") * 10, "id": [f"u{n}" for n in range(30)], "x": range(30)}
    table = pd.DataFrame(columns | {"size": ["S", "L"] * 15, "y": [0, 1] * 15})
    table.to_csv(path := tmp_path / "rows.csv", index=False)
    with pytest.raises(ps.InputError, match="3 columns hold text, so give") as refusal:
        ps.read_data(path)
    flags = shlex.split(str(refusal.value).partition("so give ")[2])
    assert flags == ["--one-hot", "the city", "--one-hot", "size", "--drop", "id"]
    assert json.loads(cocoa_here("inspect", path, *flags, "--json"))["n_features"] == 6


def test_a_stray_word_among_numbers_is_named_and_one_hot_is_not_advised(tmp_path):
    (path := tmp_path / "rows.csv").write_text("x,y\n1,1\n1,0\nsee note,1\n1,0\n")
    with pytest.raises(ps.InputError, match="line 4, column 'x': 'see note' is not a") as refusal:
        ps.read_data(path)
    assert "--one-hot" not in str(refusal.value)


@pytest.mark.slow
def test_one_hot_reaches_a_million_values_also_on_workers(tmp_path):
    users = pd.DataFrame({"user": np.arange(10**6), "y": np.arange(10**6) % 2})
    users.to_parquet(path := tmp_path / "rows.parquet")
    ps.train(path, one_hot="user", loss="squared", workers=2).model.save(tmp_path / "model")
    model = ps.load_model(tmp_path / "model")
    users[-2:].to_parquet(path)
    assert model.predict(ps.read_data(path, like=model)) == pytest.approx([0.25, 0.75], abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("workers", [[], ["--workers=2"]])
def test_the_public_awkward_files_reach_their_optima(public_data, monkeypatch, workers):
    monkeypatch.chdir(public_data / "awkward")
    cases = json.loads((public_data / "awkward/cases.json").read_text())
    cases = [case for case in cases if case["kind"] == "reading"]
    assert cases
    for case in cases:
        result = cocoa_json("train", "--no-intercept", *case["train"].split(), *workers)
        assert result["converged"], case
        assert result["dual"] - 1e-8 <= case["optimum"] <= result["primal"] + 1e-8, case
