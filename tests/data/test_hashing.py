"""--hash, beside scikit-learn's FeatureHasher."""

import datetime
import json

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import reference, tables
from support.processes import STORED, cocoa_here
from support.records import record

import ps
from ps.data.spelling import usual_category
from ps.data.summary import combine

TABLE = tables.make_table(200)
NOON = datetime.datetime(2026, 1, 2, 12)


def features_of(source, **flags):
    return ps.read_data(source, hash="c", label="y", missing="zero", **flags).X


def expected_for(cells, bits=20):
    X = tables.hashed(pd.DataFrame({"c": cells}), bits)
    return X.multiply(np.array([[cell != ""] for cell in cells]))


@pytest.mark.parametrize(
    ("spelled", "written", "typed"),
    [
        (["7", "", "-12"], ["7.0", "NA", " -12"], [pa.array([7, None, -12]), [7.0, np.nan, -12.0]]),
        ([str(2**63 + 1), "007"], [str(2**63 + 1), "007"], []),
        (["0.1", "3"], ["0.1", "3.0"], [[0.1, 3], np.array([0.1, 3], np.float32)]),
        (["True", "False"], ["TRUE", "false"], [[True, False]]),
        (
            ["café", "no"],
            ["cafe\u0301", "no\xa0"],
            [["cafe\u0301 ", "no"], pa.array(["café", "no"]).dictionary_encode()],
        ),
        (["2026-01-02"], ["2026-01-02"], [[NOON.date()]]),
        (
            ["2026-01-02 12:00:00"],
            ["2026-01-02 12:00:00"],
            [pa.array([NOON], pa.timestamp(unit)) for unit in ("ms", "ns")],
        ),
    ],
    ids=range(7),
)
def test_a_value_has_one_feature_however_it_is_stored(tmp_path, spelled, written, typed):
    expected, path = expected_for(spelled), tmp_path / "rows"
    path.write_text("c,y\n" + "".join(f"{cell},1\n" for cell in written), encoding="utf-8")
    assert (features_of(path) != expected).nnz == 0
    for cells in typed:
        pq.write_table(table := pa.table({"c": cells, "y": [1] * len(spelled)}), path)
        for source in (path, table, table.to_pandas(), pl.from_arrow(table)):
            assert (features_of(source) != expected).nnz == 0


def test_a_time_has_one_feature_whoever_wrote_it(tmp_path):
    day, later = NOON.replace(hour=0), NOON.replace(microsecond=500_000)
    for cells, spelled in [
        ([day], "2026-01-02"),
        ([later], "2026-01-02 12:00:00.5"),
        ([later.time()], "12:00:00.5"),
        ([day.replace(tzinfo=datetime.UTC)], "2026-01-02 00:00:00Z"),
        (pd.DatetimeIndex([NOON], tz="Europe/Oslo"), "2026-01-02 12:00:00+0100"),
    ]:
        frame = pd.DataFrame({"c": cells, "y": 1})
        frame.to_csv(tmp_path / "pandas", index=False)
        pl.from_pandas(frame).write_csv(tmp_path / "polars")
        pyarrow.csv.write_csv(pa.table(frame), tmp_path / "arrow")
        for source in (frame, pl.from_pandas(frame), *tmp_path.iterdir()):
            assert (features_of(source) != expected_for([spelled])).nnz == 0, source


@given(
    st.lists(st.text("nNaAtrueFls012.-+:dy/#\\ \té\u0301", max_size=6), min_size=1),
    st.integers(1, 20),
)
def test_the_compiled_loop_leaves_no_cell_unspelled(cells, bits):
    cells = [*cells, "NA", "N/A", "#N/A", "NaN", "nan", "NULL", "null", "\\N", "-1.0", "fALSE"]
    found = features_of(pa.table({"c": cells, "y": [1] * len(cells)}), hash_bits=bits)
    assert (found != expected_for(list(map(usual_category, map(str.strip, cells))), bits)).nnz == 0


def test_values_that_meet_in_a_feature_add_up():
    data = ps.read_data(TABLE, drop="note,row,x", hash="city,user,ad", hash_bits=1)
    assert (tables.hashed(TABLE[["city", "user", "ad"]], 1) != data.X).nnz == 0
    assert data.feature_names == ("hash[0]", "hash[1]")


@pytest.mark.parametrize("workers", [None, pytest.param(2, marks=pytest.mark.slow)])
def test_it_reaches_the_optimum_and_the_model_records_the_hash(tmp_path, workers):
    TABLE.to_csv(path := tmp_path / "rows.csv", index=False)
    X, y = tables.features(TABLE), np.where(TABLE.label == "yes", 1, -1)
    result = ps.train(path, loss="logistic", workers=workers, **tables.FLAGS)
    best = reference.optimum("logistic", X, y, 1 / len(y), intercept=True)
    assert result.dual * (1 - 1e-9) <= best <= result.primal * (1 + 1e-8) <= best * 1.001
    result.model.save(model := tmp_path / "model")
    expected = np.where(X @ result.model.coef > -result.model.intercept, "yes", "no").tolist()
    assert cocoa_here("predict", model, path).split() == expected
    facts = json.loads(cocoa_here("inspect", model, "--json"))
    assert (facts["hash"], facts["hash_bits"]) == (["user", "ad"], 6)


def test_a_stored_format_3_model_hashes_as_it_did():
    model = ps.load_model(STORED / "format-3.model")
    rows = pd.DataFrame({"x": [2.0], "city": ["Oslo"], "user": ["ann"]})
    hashed = tables.hashed(rows[["user"]], 3).toarray()[0]
    assert model.coef.tolist() == list(range(1, 12))
    assert model.predict(rows) == pytest.approx([2 * 1 + 3 + hashed @ np.arange(4, 12)])


def test_data_that_were_hashed_otherwise_are_refused():
    data = ps.read_data(TABLE, **tables.FLAGS)
    other = ps.read_data(TABLE, **tables.FLAGS | {"hash_bits": 7})
    with pytest.raises(ps.InputError, match="must be read with --hash ad,user --hash-bits 6"):
        ps.train(data).model.predict(other)
    no_city = ps.read_data(TABLE, **tables.FLAGS | {"one_hot": (), "drop": "note,city"})
    with pytest.raises(ps.InputError, match="must be read with --one-hot city"):
        ps.train(data).model.predict(no_city)
    with pytest.raises(ps.InputError, match="--hash-bits 6, and others with 7"):
        combine([record(data).summary(), record(other).summary()])


@pytest.mark.parametrize(
    ("cells", "flags", "cause"),
    [
        (["a"], {"hash": "c", "hash_bits": 32}, "from 1 to 31, not 32"),
        (["a"], {"hash": "c", "hash_bits": 2.5}, "from 1 to 31, not 2.5"),
        (["a"], {"hash_bits": 4}, "--hash-bits needs --hash"),
        (["a"], {"hash": "c", "one_hot": "c"}, "two roles"),
        ([" "], {"hash": "c"}, "row 1, column 'c': the cell is empty"),
        ([[[1.0]]], {"hash": "c"}, "holds list<.*; give --drop c"),
        ([b"\xff"], {"hash": "c"}, "binary that is no text; give --drop c"),
    ],
)
def test_what_cannot_be_hashed_is_refused(cells, flags, cause):
    with pytest.raises(ps.InputError, match=cause):
        ps.read_data(pa.table({"c": cells, "y": [1]}), **flags)
