"""A raw row as a dict, against the same row in a frame and in a file."""

import csv
import datetime as dt
import pickle
import re
import subprocess
import sys
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from decimal import Decimal
from pathlib import Path
from uuid import UUID

import numpy as np
import onnxruntime
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from support.raw_rows import STEPS, onnx_inputs, random_model, raw_rows
from support.records import changed, record

import ps

pytestmark = pytest.mark.filterwarnings("ignore:ignored .* feature")
ROWS = raw_rows(60)
TABLE = pa.Table.from_pylist(ROWS)
NOON = dt.datetime(2026, 1, 2, 12, 0, 0, 500_000)
EMPTY = [None, float("nan"), np.float32("nan"), "", "  ", pd.NA, pd.NaT, np.datetime64("NaT", "s")]
CATEGORIES = {
    "7": [7, 7.0, "7.0", " 7\u2003", np.int64(7), np.uint8(7), np.float32(7), Decimal("7.00")],
    "0.1": [0.1, np.float64(0.1), np.float32(0.1), Decimal("0.10"), "1e-01"],
    "True": [True, np.True_, "TRUE"],
    "é": ["e\u0301", np.str_("é"), "é".encode()],
    "NA": ["NA"],
    "90": [dt.timedelta(seconds=90), np.timedelta64(90, "s"), pd.Timedelta("90s")],
    "2026-01-01": [dt.date(2026, 1, 1), dt.datetime(2026, 1, 1), np.datetime64("2026-01-01")],
    "2026-02-01": [pd.Period("2026-02"), "2026-02"],
    "2026-01-02 12:00:00.5": [NOON, pd.Timestamp(NOON), NOON.isoformat()],
    "2026-01-02 12:00:00.5Z": [NOON.replace(tzinfo=dt.UTC)],
    "1152921504606846977": [2**60 + 1],
    "1180591620717411303424": [2**70],
    "(0, 1]": [pd.Interval(0, 1)],
    str(UUID(int=5)): [UUID(int=5)],
}
NUMBERS = {
    1000.0: [1000, "1000", " 1e3 ", "$1,000.00", "1 000", np.int16(1000), Decimal(1000)],
    1.25: ["1.250", np.float32(1.25), "125%", dt.timedelta(seconds=1.25)],
    1.0: [True, "true", np.True_],
    0.0: [*EMPTY, "NA", "?"],
}


@pytest.fixture(scope="module")
def model():
    return random_model(TABLE, **STEPS)


def close(found, expected):
    assert found.shape == expected.shape
    assert_allclose(found, expected, rtol=1e-11, atol=1e-12)


@pytest.mark.parametrize("seed", range(12))
def test_dicts_score_as_a_frame_and_a_file_do(seed, tmp_path):
    random = np.random.default_rng(seed)
    flags = STEPS | {"hash_bits": [3, 12, 31][seed % 3], "ngrams": int(random.integers(1, 4))}
    flags |= {"scale": seed % 4 > 1, "normalize": seed % 2 > 0, "missing": "zero"}
    classes = [2, 3, 0][seed // 4]
    flags |= {} if classes else {"offset_column": "size"}
    old, new = raw_rows(30, seed), raw_rows(40, seed + 100)
    for row in old + new:
        row["vector"] = [random.normal(), *([0.5, 0.0], [2, None])[random.integers(2)]]
        for name in row.keys() - {"label", flags.get("offset_column")}:
            row[name] = None if random.random() < 0.1 else row[name]
    new[0] |= {"title": "E\u0301TE\u0301 new", "city": "Lima", "site": "Sa\u0303o Paulo"}
    model = random_model(pa.Table.from_pylist(old), classes, **flags)

    pq.write_table(table := pa.Table.from_pylist(new), tmp_path / "new.parquet")
    scores = model.decision_function(new)
    close(scores, model.decision_function(table))
    close(scores, model.decision_function(ps.read_data(tmp_path / "new.parquet", like=model)))
    close(model.decision_function(table.to_pandas().to_dict("records")), scores)
    for call in (model.predict, model.predict_proba if classes else model.decision_function):
        close(np.concatenate([call(row) for row in new]), call(table))
        assert call([]).shape == call(table)[:0].shape


@pytest.mark.parametrize("step", ["one_hot", "hash"])
def test_a_category_has_one_value_whatever_holds_it(step):
    table = pa.table({"x": [*CATEGORIES, None], "label": [0, 1] * 7 + [0]})
    model = random_model(table, missing="zero", **{step: ["x"]})
    scores = model.decision_function(table)
    assert len(set(scores)) == len(scores)
    for score, cells in zip(scores, [*CATEGORIES.values(), EMPTY], strict=True):
        rows = [{"x": cell} for cell in cells]
        close(model.decision_function(rows), np.full(len(cells), score))


def test_a_lists_items_may_be_of_any_kinds(model):
    expected = model.decision_function(ROWS[0] | {"tags": ["7", "a"]})
    for tags in ((7.0, None, "a"), {"a", np.int8(7)}, np.array(["7", "a"]), [Decimal(7), "a", ""]):
        close(model.decision_function(ROWS[0] | {"tags": tags}), expected)


def test_a_number_has_one_value_whatever_holds_it():
    model = random_model(pa.table({"x": [1.0, 2], "label": [0, 1]}), missing="zero")
    for number, cells in NUMBERS.items():
        expected = model.decision_function(np.full((len(cells), 1), number))
        close(model.decision_function([{"x": cell} for cell in cells]), expected)
    with pytest.raises(ps.InputError, match="the comma in '1,250' may be decimal or not"):
        model.predict({"x": "1,250"})


@pytest.mark.parametrize("cells", [("$1,000", "$2.5", "1.250"), ("1.000 €", "2,5 €", "1,250")])
def test_text_is_read_as_the_models_file_was(tmp_path, cells):
    lines = [f'"{cell}",{site},{at % 2}' for at, cell in enumerate(cells) for site in ("a", "NA")]
    (path := tmp_path / "rows.csv").write_text("\n".join(["x,site,label", *lines]))
    model = random_model(path, hash=["site"], missing="zero")
    rows = [{"x": cell, "site": site} for cell in cells for site in ("a", "NA")]
    close(model.decision_function(rows), model.decision_function(ps.read_data(path, like=model)))
    with pytest.raises(ps.InputError, match=r"the column mixes . and £"):
        model.predict({"x": "£3", "site": "a"})


@pytest.mark.parametrize("na_values", [None, "-1,n.a"])
@pytest.mark.parametrize("hashes", [False, True])
def test_what_was_empty_in_the_models_csv_is_empty_in_a_dict_and_in_onnx(
    tmp_path, na_values, hashes
):
    words, numbers = ["N/A", "NA", "-1", "-1.0", "n.a", "n b", "x"], ["-1", "2", "-1.0", "3"]
    lines = [f"{at % 2},{w},{w}, {w} ,{x},{x}" for at, w in enumerate(words) for x in numbers]
    (path := tmp_path / "region=NA/rows.csv").parent.mkdir()
    path.write_text("\n".join(["label,city,site,title,size,price", *lines]))
    flags = {"hash": "site,region", "tokens": "title"} if hashes else {"drop": "site,title,region"}
    flags |= {"one_hot": "city", "bins": "price=2", "missing": "zero", "na_values": na_values}
    random_model(tmp_path, normalize=True, **flags).save(tmp_path / ".model")
    model = ps.load_model(tmp_path / ".model")
    expected = model.predict_proba(ps.read_data(tmp_path, like=model))
    with path.open() as file:
        rows = [row | {"region": "NA"} for row in csv.DictReader(file)]
    close(model.predict_proba(rows), expected)
    rows = [row | {"size": float(row["size"]), "price": int(float(row["price"]))} for row in rows]
    close(model.predict_proba(rows), expected)
    model.to_onnx(tmp_path / "model.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    close(session.run(None, onnx_inputs(session, rows))[1], expected)
    with pytest.raises(ps.InputError, match="the cell is empty"):
        changed(model, table=replace(record(model).table, missing="")).predict(
            rows[1] | {"city": -1 if na_values else "NA"}
        )


@pytest.mark.parametrize(
    "cell",
    [
        {"size": None},
        {"size": "big"},
        {"size": np.inf},
        {"size": 1e39},
        {"size": dt.date(2026, 1, 1)},
        {"price": "cheap"},
        {"price": -np.inf},
        {"city": ""},
        {"city": ["a"]},
        {"site": None},
        {"site": {"a": 1}},
        {"site": b"\xff"},
        {"tags": None},
        {"tags": [["a"]]},
        {"hour": np.nan},
        {"title": ["a"]},
        {"title": "a " * 30_000},
    ],
    ids=lambda cell: str(cell)[:30],
)
def test_a_bad_cell_is_refused_as_in_a_frame(model, cell):
    with pytest.raises(ps.InputError) as expected:
        model.predict(pa.Table.from_pylist([ROWS[0] | cell]))
    cause = str(expected.value).removeprefix("the data frame")
    for X, whole in [
        (ROWS[0] | cell, f"the dict{cause}"),
        ([ROWS[1], ROWS[0] | cell], f"the list{cause}".replace("row 1", "row 2")),
    ]:
        with pytest.raises(ps.InputError, match=f"^{re.escape(whole)}$"):
            model.predict(X)


def test_keys_match_as_columns_do(model):
    row = {f" {name.upper()}": cell for name, cell in reversed(ROWS[0].items())}
    row |= {" LABEL": "anything", "other": object(), "": None, 3: 4}
    close(model.decision_function(row), model.decision_function(TABLE[:1]))
    lacking = defaultdict(int, {name: cell for name, cell in ROWS[0].items() if name != "hour"})
    with pytest.raises(
        ps.InputError, match="the dict has no column 'hour'; its 7 columns are size"
    ):
        model.predict(lacking)


def test_columns_that_files_lacked_or_did_not_name(tmp_path):
    (tmp_path / "a.csv").write_text("x,z,label\n1,2,0\n")
    (tmp_path / "b.csv").write_text("x,label\n3,1\n")
    model = random_model(tmp_path, missing="zero")
    close(model.decision_function({"x": 3}), model.decision_function(np.array([[3.0, 0]])))
    (tmp_path / "a.csv").write_text("1,2,0\n3,4,1\n")
    model = random_model(tmp_path / "a.csv", label="3")
    for row in ({"2": 5, "1": 3}, {2: 5, 1: 3}):
        close(model.decision_function(row), model.decision_function(np.array([[3.0, 5]])))


def test_what_is_no_row_is_refused(model):
    hashed = random_model(TABLE.select(["site", "hour", "label"]), hash=["site", "hour"])
    vectors = random_model(pa.table({"v": [[1.0, 2], [3, 4]], "label": [0, 1]}))
    for own, X, cause in [
        (hashed, {"site": ["a", "b"], "hour": [1, 2]}, "give a dict for each row"),
        (model, [ROWS[0], 7], "but row 2 is not"),
        (model, [ROWS[0], {"size": 1}], "^row 2 has no column 'city'"),
        (model, {}, "has no columns"),
        (vectors, {"v": [1.0]}, "as long as those in training"),
        (vectors, {"v": None}, "the cell is empty"),
        (changed(vectors, table=None), {"v": 1}, "trained on no table"),
    ]:
        with pytest.raises(ps.InputError, match=cause):
            own.predict(X)
    assert vectors.predict(scipy.sparse.dok_array(np.eye(2))).shape == (2,)


@pytest.mark.parametrize("path", sorted(Path(__file__).parents[1].glob("stored/cells-0/*.model")))
def test_a_released_model_reads_cells_as_it_did(path):
    model = ps.load_model(path)
    assert record(model).table.cell_version == 0
    frame = pd.read_parquet(path.with_name("rows.parquet"))
    rows = [{name: frame[name].iloc[at] for name in frame} for at in range(len(frame))]
    close(model.decision_function(rows), model.decision_function(frame))


def test_threads_share_a_model_and_it_can_still_be_pickled(model):
    model, expected = changed(model), model.predict_proba(TABLE)
    with ThreadPoolExecutor(4) as threads:
        close(np.concatenate([*threads.map(model.predict_proba, ROWS)]), expected)
    close(pickle.loads(pickle.dumps(model)).predict_proba(ROWS), expected)


@pytest.mark.slow
def test_serving_needs_neither_pandas_nor_pyarrow(model, tmp_path):
    model.save(tmp_path / "model")
    script = f"""import sys
sys.modules["pandas"] = sys.modules["pyarrow"] = None
import ps
from math import nan
print(ps.load_model("model").decision_function({ROWS[1]!r})[0])"""
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path)
    assert float(printed) == pytest.approx(model.decision_function(TABLE)[1])


@pytest.mark.slow
def test_one_process_two_workers_dicts_and_onnxruntime_agree(tmp_path):
    pq.write_table(pa.Table.from_pylist(raw_rows(300)), path := tmp_path / "train.parquet")
    table = pa.Table.from_pylist(rows := raw_rows(50, seed=2))
    flags = STEPS | {"loss": "logistic", "tol": 1e-11, "scale": True, "normalize": True}
    here, there = (ps.train(path, workers=count, **flags) for count in (None, 2))
    assert here.converged
    assert there.converged
    expected = here.model.predict_proba(table)[:, 1]
    assert np.ptp(expected) > 0.1
    assert_allclose(there.model.predict_proba(table)[:, 1], expected, atol=1e-4)
    for model in (here.model, there.model):
        model.to_onnx(tmp_path / "model.onnx")
        session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
        close(session.run(None, onnx_inputs(session, rows))[1], model.predict_proba(table))
        close(model.predict_proba(rows), model.predict_proba(table))
