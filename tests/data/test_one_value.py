"""A cell has one value, whatever held it."""

import datetime
import json
import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
from support import tables
from support.processes import STORED, cocoa_here
from support.records import record

import ps
from ps.data.summary import combine
from ps.sklearn import Ridge

LABELS = {
    "booleans": [False, True],
    "codes": ["001", "01", "1"],
    "ids": [1800000000000000001, 1800000000000000002],
    "words": ["cat", "dog", "émeu"],
    "numbers": [-1.5, 0.25, 3.0, 7.0],
}
CATEGORIES = ["day", "id", "moment", "month", "price", "rate", "span", "truth", "word"]


def random_table(random, count, labels):
    """The cells, and how each category is spelled."""
    spellings = {
        "day": {datetime.date(2025, 1, 2): "2025-01-02", datetime.date(1999, 12, 31): "1999-12-31"},
        "id": {10**17 + k: str(10**17 + k) for k in (0, 1, 2)},
        "moment": {
            datetime.datetime(2026, 1, 2, 12, 0, 0, 500_000): "2026-01-02 12:00:00.5",
            datetime.datetime(2026, 1, 3): "2026-01-03",
        },
        "month": {datetime.date(2025, k, 1): f"2025-0{k}-01" for k in (1, 2)},
        "price": {1.5: "1.5", 2.0: "2", 0.1: "0.1"},
        "rate": {1e-05: "0.00001", -0.25: "-0.25", 1e10: "10000000000"},
        "span": {datetime.timedelta(days=2): "172800", datetime.timedelta(seconds=1.5): "1.5"},
        "truth": {True: "True", False: "False"},
        "word": {w: w for w in ("Zürich", "a,b", 'say "hi"', "two\nlines", "007", "none", "a\tb")},
        "y": {label: label for label in labels},
    }
    cells, spelled = {}, {}
    for name, values in spellings.items():
        cells[name] = [[*values][at] for at in random.integers(len(values), size=count)]
        spelled[name] = [values[cell] for cell in cells[name]]
    cells["x"] = (random.integers(-(10**4), 10**4, count) / 8).tolist()
    cells["n"] = random.integers(-100, 100, count).tolist()
    cells["wait"] = [
        datetime.timedelta(milliseconds=int(k)) for k in random.integers(10**9, size=count)
    ]
    return cells, pd.DataFrame(spelled)


def stored_at_random(random, cells):
    """As an Arrow table, with any types that hold the same values."""

    def any_of(*kinds):
        return kinds[random.integers(len(kinds))]

    unit = any_of("ms", "us", "ns")
    times = [pa.timestamp(any_of("s", unit)), pa.date32(), pa.date64(), pa.string()]
    text = any_of(pa.string(), pa.large_string())
    table = {
        "day": pa.array(cells["day"]).cast(any_of(*times)),
        "id": pa.array(cells["id"]).cast(
            any_of(pa.int64(), pa.uint64(), pa.decimal128(38, 0), text)
        ),
        "moment": pa.array(cells["moment"]).cast(pa.timestamp(unit)),
        "month": any_of(
            pa.array(cells["month"]).cast(any_of(*times)),
            pa.array(pd.PeriodIndex(cells["month"], freq="M")),
        ),
        "price": any_of(
            pa.array([Decimal(f"{x:.3f}") for x in cells["price"]]),
            pa.array(cells["price"], any_of(pa.float32(), pa.float64())),
        ),
        "rate": pa.array(cells["rate"], any_of(pa.float32(), pa.float64())),
        "span": pa.array(cells["span"]).cast(pa.duration(unit)),
        "truth": pa.array(cells["truth"]).cast(any_of(pa.bool_(), text)),
        "word": any_of(pa.array(cells["word"], text), pa.array(cells["word"]).dictionary_encode()),
        "x": pa.array(cells["x"]).cast(any_of(pa.float32(), pa.float64(), pa.decimal128(12, 3))),
        "n": pa.array(cells["n"]).cast(any_of(pa.int8(), pa.int64(), pa.float32(), text)),
        "wait": pa.array(cells["wait"]).cast(pa.duration(unit)),
        "y": pa.array(cells["y"]),
    }
    return pa.table({name: table[name] for name in random.permutation([*table])})


def write_at_random(random, cells, path):
    kind, table = random.integers(5), stored_at_random(random, cells)
    if kind < 2:
        pq.write_table(table, path, row_group_size=int(random.integers(5, 50)))
    elif kind == 2:  # Arrow would write a duration as its bare count.
        seconds = {name: [x.total_seconds() for x in cells[name]] for name in ("span", "wait")}
        pyarrow.csv.write_csv(pa.table(cells | seconds), path)
    else:
        frame = table.to_pandas().assign(price=cells["price"])
        frame.to_csv(path, index=False, sep=",\t"[kind - 3])


@pytest.mark.usefixtures("tiny_batches")
@pytest.mark.parametrize("seed", range(15))
def test_a_random_table_gives_the_same_rows_from_every_format_and_cut(tmp_path, seed):
    random, count = np.random.default_rng(seed), 60
    cells, spelled = random_table(random, count, [*LABELS.values()][seed % len(LABELS)])
    hashed = sorted(random.choice(CATEGORIES, 4, replace=False).tolist())
    one_hot = [name for name in CATEGORIES if name not in hashed]
    expected = pd.get_dummies(spelled[one_hot], prefix_sep="=").assign(
        x=cells["x"], n=cells["n"], wait=[x.total_seconds() for x in cells["wait"]]
    )
    cuts = [0, *np.sort(random.choice(np.arange(1, count), 5, replace=False)), count]
    for number in range(len(cuts) - 1):
        own = {name: column[cuts[number] : cuts[number + 1]] for name, column in cells.items()}
        write_at_random(random, own, tmp_path / f"part-{number}")
    table = stored_at_random(random, cells)
    in_polars = pl.from_arrow(table.drop_columns("month")).with_columns(
        month=pl.Series(cells["month"])
    )
    frames = [
        table,
        table.to_pandas(),
        in_polars,
        in_polars.lazy(),
        pd.DataFrame(cells, dtype=object),
    ]
    for source in (tmp_path, *frames):
        data = ps.read_data(source, one_hot=one_hot, hash=hashed, hash_bits=8)
        names, X = list(data.feature_names[:-256]), data.X.toarray()
        assert sorted(names) == sorted(expected)
        np.testing.assert_allclose(X[:, :-256], expected[names].to_numpy(float), rtol=1e-13)
        assert (X[:, -256:] == tables.hashed(spelled[hashed], 8).toarray()).all()
        assert list(map(str, data.y.tolist())) == list(map(str, cells["y"]))


@pytest.fixture
def files(tmp_path):
    """Saves each column of labels as a file: a list in Parquet, and words as CSV."""

    def save(*columns):
        for number, labels in enumerate(columns):
            if isinstance(labels, str):
                rows = "".join(f"{at % 2},{y}\n" for at, y in enumerate(labels.split("|")))
                (tmp_path / str(number)).write_text(f"x,y\n{rows}")
            else:
                x = np.arange(len(labels)) % 2
                pq.write_table(pa.table({"x": x, "y": labels}), tmp_path / str(number))
        return [tmp_path / str(number) for number in range(len(columns))]

    return save


@pytest.mark.parametrize(
    ("columns", "classes"),
    [
        (([False, True], "0|1"), [False, True]),
        (([False, True], "no|YES", "f|T", "FALSE|true"), [False, True]),
        (("no|yes", "No|Yes"), ["No", "Yes"]),
        (("no|yes", [0.0, 1.0]), ["no", "yes"]),
        (("false|true",), ["false", "true"]),
        ((["01", "001"],), ["001", "01"]),
        (("01|02134", "01|02134"), ["01", "02134"]),
        (([2**60, 2**60 + 1], f"{2**60}|{2**60 + 1}"), [2**60, 2**60 + 1]),
        ((f"{2**60}|{2**60 + 1}",), [str(2**60), str(2**60 + 1)]),
        ((["NA", "EU"],), ["EU", "NA"]),
    ],
    ids=range(10),
)
def test_two_classes_stay_two_and_are_predicted_as_given(files, tmp_path, columns, classes):
    paths = files(*columns)
    ps.train(paths, intercept=True, C=100).model.save(saved := tmp_path / "model")
    model = ps.load_model(saved)
    assert [(type(c), c) for c in model.classes.tolist()] == [(type(c), c) for c in classes]
    assert len(combine([record(ps.read_data(path)).summary() for path in paths]).classes) == 2
    assert sorted(set(cocoa_here("predict", saved, *paths).split())) == list(map(str, classes))
    assert json.loads(cocoa_here("evaluate", saved, *paths, "--json"))["accuracy"] == 1


def test_codes_are_apart_across_files_and_numbers_to_a_regression(files):
    paths = files("01|02", [1, 2])
    assert ps.read_data(paths).y.tolist() == ["01", "02", "1", "2"]
    assert combine([record(ps.read_data(p)).summary() for p in paths]).classes == (
        "01",
        "02",
        "1",
        "2",
    )
    model = ps.train(paths, loss="squared", lambda_=0, intercept=True).model
    assert (model.intercept, *model.coef) == pytest.approx([1, 1])
    many = files("01|02", list(range(2000)))
    assert ps.read_data(many).y.tolist() == [1, 2, *range(2000)]
    assert not combine([record(ps.read_data(path)).summary() for path in many]).label_names


@pytest.mark.parametrize("labels", [[False, True], [2**60, 2**60 + 1]])
def test_a_data_set_gives_back_booleans_and_long_ids(labels):
    model = ps.train(ps.Dataset(np.eye(2), np.array(labels))).model
    assert model.predict(np.eye(2)).dtype == np.array(labels).dtype
    assert model.predict(np.eye(2)).tolist() == labels


@pytest.mark.parametrize("other", ["New york", "NewYork", "New  York"])
def test_other_labels_that_differ_only_in_case_or_spaces_are_refused(files, other):
    paths = files("New York|Oslo", f"{other}|Oslo")
    shards = [record(ps.read_data(path)).summary() for path in paths]
    for unite in (lambda: ps.read_data(paths), lambda: combine(shards)):
        with pytest.raises(ps.InputError, match="differ only in case") as refusal:
            unite()
        assert all(repr(label) in str(refusal.value) for label in ("New York", other))


def test_na_is_a_value_where_there_are_nulls_and_a_flag_lists_the_words_for_text(tmp_path):
    frame = pd.DataFrame({"c": ["NA", "null", "EU", None], "x": [1, -99, 3, 4], "y": [0, 1, 0, 1]})
    flags = {"one_hot": "c", "missing": "zero"}
    frame.to_parquet(tmp_path / "parts", partition_cols=["c"])
    frame.to_csv(text := tmp_path / "rows.csv", index=False)
    for source in (frame, tmp_path / "parts"):
        assert ps.read_data(source, **flags).feature_names == ("x", "c=EU", "c=NA", "c=null")
    assert ps.read_data(text, **flags).feature_names == ("x", "c=EU")
    model = ps.train(text, na_values="null,-99", **flags).model
    assert model.feature_names == ("x", "c=EU", "c=NA")
    assert ps.read_data(text, like=model).X.toarray()[:2].tolist() == [[1, 0, 1], [0, 0, 0]]
    cocoa_here("split", text, "--parts=1", "-o", tmp_path / "split")
    assert ps.read_data(tmp_path / "split", **flags).feature_names == ("x", "c=EU")
    frame.dropna().to_parquet(tmp_path / "by label", partition_cols=["c"])
    assert sorted(ps.read_data(tmp_path / "by label", label="c").y) == ["EU", "NA", "null"]


def test_intervals_are_categories(tmp_path):
    frame = pd.DataFrame({"c": pd.cut([1, 15, 99], [0, 10, 20]), "y": [0, 1, 1]})
    frame.to_csv(tmp_path / "text", index=False)
    frame.astype({"c": "interval[float64]"}).to_parquet(tmp_path / "typed")
    for source, names in [
        (frame, ("c=(0, 10]", "c=(10, 20]")),
        (tmp_path / "text", ("c=(0, 10]", "c=(10, 20]")),
        (tmp_path / "typed", ("c=(0.0, 10.0]", "c=(10.0, 20.0]")),
    ]:
        data = ps.read_data(source, one_hot="c", missing="zero")
        assert (data.feature_names, data.X.toarray().tolist()) == (names, [[1, 0], [0, 1], [0, 0]])


@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        (['"$1,000.50"', "-$2", "$ 3", "4"], [1000.5, -2, 3, 4]),
        (["12 €", '"1.000,5 €"'], [12, 1000.5]),
        (["0.5%", "7 %", "-100%"], [0.005, 0.07, -1]),
    ],
)
def test_prices_and_percentages_are_numbers(tmp_path, cells, numbers):
    (path := tmp_path / "rows").write_text("x,y\n" + "".join(f"{cell},1\n" for cell in cells))
    assert ps.read_data(path).X.toarray()[:, 0] == pytest.approx(numbers, rel=1e-13)


@pytest.mark.usefixtures("tiny_batches")
def test_mixed_currencies_are_refused_in_a_file_across_files_and_against_a_model(tmp_path):
    dollars, euros = "$1,1\n$2,0\n" * 200, "3 €,1\n4 €,0\n"
    for name, rows in {"dollars": dollars, "euros": euros, "both": dollars + euros}.items():
        (tmp_path / name).write_text(f"x,y\n{rows}")
    paths = [tmp_path / "dollars", tmp_path / "euros"]
    for read in (
        lambda: ps.read_data(tmp_path / "both"),
        lambda: ps.read_data(paths),
        lambda: combine([record(ps.read_data(path)).summary() for path in paths]),
        lambda: ps.read_data(paths[1], like=ps.train(paths[0]).model),
    ):
        with pytest.raises(ps.InputError, match=r"'x'.* mixes (\$ and €|€ and \$)"):
            read()


FRAMES = {"pandas": lambda frame: frame, "polars": pl.from_pandas, "arrow": pa.table}
TIMED = pd.DataFrame({"a": [1.0, 0, 1, 2], "t": pd.to_timedelta([1, 2, 3, 5], "s")})


@pytest.mark.parametrize("kind", FRAMES)
def test_a_frame_as_a_matrix_has_seconds_and_is_matched_by_name(kind):
    make, y = FRAMES[kind], np.array([3.0, 2, 5, 9])
    later = make(TIMED.assign(t=TIMED.t.dt.as_unit("ns"))[["t", "a"]])
    model = ps.train(ps.Dataset(make(TIMED), y), loss="squared", lambda_=0).model
    estimator = Ridge(alpha=1e-9).fit(make(TIMED), y)
    for fitted, coef in ((model, model.coef), (estimator, estimator.coef_)):
        assert coef == pytest.approx([2, 1])
        assert fitted.predict(later) == pytest.approx(y)


@pytest.mark.parametrize("kind", [*FRAMES, "numpy"])
@pytest.mark.parametrize("unit", ["m8[s]", "M8[s]"])
def test_a_missing_time_is_never_a_number(kind, unit):
    times = np.array([1, "NaT", 3], unit)
    X = times[:, None] if kind == "numpy" else FRAMES[kind](pd.DataFrame({"t": times, "a": 1.0}))
    for fit in (ps.Dataset, Ridge().fit):
        with pytest.raises(ValueError, match=r"(?i)nan|numbers"):
            fit(X, [1.0, 2, 3])


def test_a_missing_date_is_an_empty_cell(tmp_path):
    days = np.array(["2025-01-02", "NaT"], "M8[D]")
    np.savez(path := tmp_path / "rows.npz", c=days, y=[0, 1])
    for source in (path, pd.DataFrame({"c": days, "y": [0, 1]})):
        with pytest.raises(ps.InputError, match="row 2, column 'c': the cell is empty"):
            ps.read_data(source, one_hot="c")
        assert ps.read_data(source, one_hot="c", missing="zero").feature_names == ("c=2025-01-02",)


def test_a_masked_entry_is_never_the_number_underneath():
    given = [np.eye(3), np.arange(3.0), np.ones(3)]
    model, estimator = ps.train(ps.Dataset(*given), loss="squared").model, Ridge().fit(*given)
    for at in range(3):
        masked = [np.ma.masked_equal(a, 1) if k == at else a for k, a in enumerate(given)]
        for use in (ps.Dataset, Ridge().fit):
            with pytest.raises(ps.InputError, match="is masked"):
                use(*masked)
    for fitted in (model, estimator):
        assert fitted.predict(np.ma.array(given[0])) == pytest.approx(fitted.predict(given[0]))
        with pytest.raises(ps.InputError, match=r"X\[0, 0\] is masked"):
            fitted.predict(np.ma.masked_equal(given[0], 1))


OLD = STORED / "cells-0"


@pytest.mark.filterwarnings("ignore:ignored")
@pytest.mark.parametrize("name", ["one-hot", "hashed"])
def test_a_model_from_before_these_rules_predicts_as_it_did(tmp_path, name):
    then = json.loads((OLD / "predictions.json").read_text())[name]
    ps.load_model(OLD / f"{name}.model").save(again := tmp_path / "model")
    for rows, expected in then.items():
        printed = cocoa_here("predict", again, OLD / rows).split()
        assert list(map(float, printed)) == pytest.approx(expected, rel=1e-12)
    frame = pd.read_parquet(OLD / "rows.parquet")
    assert ps.load_model(again).predict(frame) == pytest.approx(then["rows.parquet"], rel=1e-12)


def test_so_does_an_estimator():
    frame = pd.read_parquet(OLD / "rows.parquet")[["wait", "small"]].astype({"small": float})
    found = pickle.loads((OLD / "ridge.pickle").read_bytes()).predict(pl.from_pandas(frame))
    assert found == pytest.approx(json.loads((OLD / "predictions.json").read_text())["ridge"])


def test_a_label_with_a_unit_is_one_class_however_the_rows_are_cut(tmp_path):
    (tmp_path / "a").write_text("x,y\n1,$5\n2,$10\n")
    (tmp_path / "b").write_text("x,y\n1,free\n2,$5\n")
    model = ps.train(tmp_path).model
    assert len(model.classes) == 3
    (tmp_path / "b").write_text("x,y\n2,$5\n")
    model.save(path := tmp_path / "model")
    assert "accuracy" in cocoa_here("evaluate", path, tmp_path / "b")


def test_whole_days_as_labels_are_seconds_in_csv_too(tmp_path):
    table = pd.DataFrame({"x": [1.0, 2, 4], "y": pd.to_timedelta([1, 2, 4], "D")})
    table.to_csv(path := tmp_path / "rows.csv", index=False)
    for data in (table, path):
        model = ps.train(data, loss="squared", lambda_=0).model
        assert model.coef == pytest.approx([86400])


def test_a_large_float32_category_has_its_shortest_spelling(tmp_path):
    table = pd.DataFrame({"c": np.float32([3e10, 2**24 - 1, 123456789]), "y": [0, 1, 0]})
    table.to_csv(path := tmp_path / "rows.csv", index=False)
    for data in (table, path):
        names = ps.read_data(data, one_hot="c").feature_names
        assert names == ("c=123456790", "c=16777215", "c=30000000000")


def test_an_estimator_scores_in_seconds_whatever_holds_the_durations():
    spans = pd.to_timedelta([1, 2, 4, 7], "s").as_unit("ns")
    for X in (pd.DataFrame({"t": spans}), pd.DataFrame({"t": pd.Categorical(spans)})):
        fitted = Ridge(alpha=1e-9).fit(X, spans.to_numpy())
        assert (fitted.coef_[0], fitted.score(X, spans.to_numpy())) == pytest.approx((1, 1))
    times = pd.DataFrame({"t": pd.Timestamp(0, tz="UTC").tz_convert("Asia/Tokyo") + spans})
    assert fitted.predict(times) == pytest.approx([1, 2, 4, 7], abs=1e-4)
    with pytest.raises(ps.InputError, match="masked"):
        fitted.score(X, np.ma.masked_equal([1.0, 2, 4, 7], 2))
    with pytest.raises(ps.InputError, match="masked"):
        ps.Dataset(list(np.ma.masked_equal([[1.0, 2], [3, 4]], 4)), [0, 1])


@pytest.mark.parametrize("kind", [pa.record_batch, pl.LazyFrame])
def test_an_estimator_matches_any_frames_columns_by_name(kind):
    columns = {"a": [1.0, 2, 3, 5], "b": [4.0, 1, 0, 2]}
    fitted = Ridge(alpha=1e-9).fit(kind(columns), columns["a"])
    assert fitted.predict(kind(dict(reversed(columns.items())))) == pytest.approx(
        columns["a"], 1e-3
    )
