"""Lists, --tokens, --ngrams and --cross, beside an encoding in plain Python."""

import csv
import json
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import plain_encoding, reference
from support.plain_encoding import ARGUMENTS, FLAGS, make_rows
from support.processes import cocoa_here
from support.records import record

import ps
from ps.data import keys
from ps.data.steps import Steps
from ps.data.summary import combine
from ps.io.encoding import features, joining
from ps.io.encoding.hashing import hash_keys
from ps.model import model_record

TITLES = st.none() | st.text("abZ9_ ,.-'\"\néÉe\u0301İΣßि漢😀\xa0\u2014", max_size=14)
VALUES = st.none() | st.text("abZ é\u0301漢", max_size=5)
ROWS = st.fixed_dictionaries(
    {
        "title": TITLES,
        "sité": VALUES,
        "hour": st.none() | st.integers(-3, 30),
        "tags": st.none() | st.lists(VALUES, max_size=4),
        "y": st.integers(0, 1),
    }
)
KINDS = {"title": pa.string(), "sité": pa.string(), "hour": pa.int64(), "y": pa.int64()}


def assert_same(found, expected):
    assert found.has_canonical_format
    assert found.shape == expected.shape
    assert (found != expected).nnz == 0


@settings(max_examples=30)
@given(
    rows=st.lists(ROWS, min_size=1, max_size=8),
    ngrams=st.integers(1, 4),
    crosses=st.lists(st.permutations(["title", "sité", "hour", "tags"]), max_size=2),
    arity=st.integers(2, 3),
    bits=st.sampled_from([2, 14]),
)
def test_the_features_are_those_of_a_plain_encoding(
    tmp_path_factory, rows, ngrams, crosses, arity, bits
):
    path = tmp_path_factory.getbasetemp() / "steps"
    crosses = {frozenset(names[:arity]): names[:arity] for names in crosses}.values()
    flags = {"hash": ["sité", "hour", "tags"], "tokens": ["title"], "cross": list(crosses)}
    flags |= {"ngrams": ngrams, "hash_bits": bits}
    table = pa.Table.from_pylist(rows, pa.schema(KINDS | {"tags": pa.list_(pa.string())}))
    pq.write_table(table, path)
    expected = plain_encoding.hashed(rows, **flags)
    for source in (path, pd.DataFrame(rows), pl.from_arrow(table)):
        assert_same((data := ps.read_data(source, missing="zero", **flags)).X, expected)

    for row, line in zip(rows, expected.toarray(), strict=True):
        items = {name: plain_encoding.categories(cell) for name, cell in row.items()}
        items["title"] = keys.words_of(row["title"] or "")
        spelled = [key for term in keys.terms_of(record(data).table) for key in term.keys(items)]
        assert (np.bincount(hash_keys(spelled, bits), minlength=2**bits) == line).all()

    rows = [row | {"tags": (row["tags"] or [None])[0]} for row in rows]
    with path.open("w", encoding="utf-8", newline="") as file:
        (writer := csv.DictWriter(file, rows[0])).writeheader()
        writer.writerows(rows)
    found = ps.read_data(path, missing="zero", encoding="utf-8", quote="double", **flags)
    assert_same(found.X, plain_encoding.hashed(rows, **flags))


def test_every_code_point_is_in_a_word_or_not_as_the_manual_says():
    codes = [*range(0x3000), *range(0xE000, sys.maxunicode + 1, 97)]
    rows = [
        {"title": "".join(map(chr, codes[at : at + 50])), "y": 1} for at in range(0, len(codes), 50)
    ]
    found = ps.read_data(pa.Table.from_pylist(rows), tokens="title")
    assert_same(found.X, plain_encoding.hashed(rows, tokens=["title"]))


def test_rows_of_any_lengths_come_out_sorted():
    lengths = [*range(70), 20_000, 3, *[200] * 100, 0]
    rows = [{"tags": list(range(at, at + n)), "y": 1} for at, n in enumerate(lengths)]
    found = ps.read_data(pa.Table.from_pylist(rows), hash="tags", hash_bits=31).X
    spelled = [plain_encoding.keys(row, hash=["tags"]) for row in rows]
    assert found.indices.tolist() == [b for own in spelled for b in np.unique(hash_keys(own, 31))]


@pytest.mark.parametrize(
    "kind",
    [
        pa.large_list(pa.large_string()),
        pa.list_(pa.string(), 2),
        pa.list_view(pa.int8()),
        pa.list_(pa.float32()),
        pa.list_(pa.dictionary(pa.int8(), pa.string())),
        object,
    ],
    ids=str,
)
def test_a_list_has_the_same_items_however_it_is_stored(kind):
    lists = [[9, 9], [7, 7], None, [None, 12], [3, 4]]
    if kind is object:
        frame = pd.DataFrame({"tags": [(7, "7"), None, "12", {3, 4}], "y": 1})
    else:
        spell = str if "string" in str(kind) else int
        cells = pa.array([own and [it and spell(it) for it in own] for own in lists], kind)
        frame = pa.table({"tags": cells, "y": [1] * 5}).slice(1)
    data = ps.read_data(frame, hash="tags", missing="zero")
    assert_same(data.X, plain_encoding.hashed([{"tags": own} for own in lists[1:]], hash=["tags"]))
    assert record(data).table.lists == ("tags",)


def test_only_a_null_list_or_a_crossed_value_is_an_empty_cell(tmp_path):
    table = pa.table({"t": [None, ""], "tags": [[], [None]], "c": ["a", None], "y": [0, 1]})
    assert ps.read_data(table, tokens="t", hash="tags", drop="c").X.nnz == 0
    with pytest.raises(ps.InputError, match="row 2, column 'c': the cell is empty"):
        ps.read_data(table, tokens="t", hash="tags", cross="c:t")
    with pytest.raises(ps.InputError, match="row 2, column 'tags': the cell is empty"):
        ps.read_data(pa.table({"tags": [["a"], None], "y": [0, 1]}), hash="tags")
    (path := tmp_path / "rows").write_text("t,y\nNA,0\n null ,1\nNA now,1\n")
    assert np.diff(ps.read_data(path, tokens="t").X.indptr).tolist() == [0, 0, 2]


def test_a_cross_takes_categories_and_bins_and_names_with_any_signs():
    frame = pd.DataFrame({"a": ["p", "q"], "b": [7.0, 8.0], "a:b": "r", "c=2,d": [1, None], "y": 1})
    flags = {"one_hot": "a", "bins": {"c=2,d": 2}, "hash_bits": 9}
    crosses = [("b", "a"), ("a:b", "c=2,d")]
    for cross in (crosses, ['"a":B,a:b:c=2,d'], [*crosses, "2:1"]):
        data = ps.read_data(frame, cross=cross, **flags)
        named = data.X[:, :-512].toarray()
        names = np.array(data.feature_names[:-512])
        bins = [names[line > 0][1].removeprefix("c=2,d=") for line in named]
        rows = frame.astype({"b": int}).assign(**{"c=2,d": bins}).to_dict("records")
        assert (named.sum(), bins[1]) == (4, "empty")
        assert_same(data.X[:, -512:], plain_encoding.hashed(rows, 9, cross=crosses))


def test_the_model_and_binary_shards_remember_the_steps(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pq.write_table(pa.Table.from_pylist(rows := make_rows(60)), "rows")
    cocoa_here("split", "rows", *ARGUMENTS, "--hash-bits=8", "--parts=2", "--binary", "-o", "parts")
    cocoa_here("train", "parts", "--loss=squared", "-o", "model")
    facts = json.loads(cocoa_here("inspect", "model", "--json"))
    assert [facts[name] for name in ("tokens", "ngrams", "cross")] == [["title"], 2, ["site:title"]]
    model = ps.load_model("model")
    expected = plain_encoding.hashed(rows, 8, **FLAGS) @ model.coef + model.intercept
    printed = list(map(float, cocoa_here("predict", "model", "rows").split()))
    assert printed == pytest.approx(expected, abs=1e-5)
    assert model.predict(pd.DataFrame(rows)) == pytest.approx(expected)

    cocoa_here("train", "rows", "--from=model", "-o", "again")
    tables = [model_record(ps.load_model(name)).table for name in ("model", "again")]
    assert tables[0].steps() == tables[1].steps()


@pytest.mark.slow
def test_two_workers_pose_the_problem_of_the_plain_encoding(tmp_path):
    pq.write_table(pa.Table.from_pylist(rows := make_rows(200)), path := tmp_path / "rows")
    result = ps.train(path, loss="logistic", workers=2, hash_bits=6, **FLAGS)
    X, y = plain_encoding.hashed(rows, 6, **FLAGS), np.array([2 * row["y"] - 1 for row in rows])
    best = reference.optimum("logistic", X.toarray(), y, 1 / len(y), intercept=True)
    assert result.dual * (1 - 1e-9) <= best <= result.primal * (1 + 1e-8) <= best * 1.001


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"ngrams": 1}, "--ngrams 2, and others with 1"),
        ({"cross": "site:tags"}, "only some of the tables are read with --cross site:tags"),
    ],
)
def test_data_with_other_steps_are_refused(change, cause):
    frame = pd.DataFrame(make_rows(20))
    data, other = (ps.read_data(frame, hash_bits=4, **flags) for flags in (FLAGS, FLAGS | change))
    with pytest.raises(ps.InputError, match=cause):
        combine([record(data).summary(), record(other).summary()])
    with pytest.raises(ps.InputError, match="--tokens title --cross site:title --ngrams 2"):
        ps.train(data).model.predict(other)


@pytest.mark.filterwarnings("ignore:left out 6 of 30 rows")
def test_a_batch_with_many_keys_goes_in_pieces(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lines = [
        f"{n},a b c {n},{'s' * (n % 5 > 0)},{n % 2}\n" + ",,,\n" * (n % 7 == 0) for n in range(30)
    ]
    (tmp_path / "rows").write_text("id,title,site,y\n,,,\n" + "".join(lines))
    flags = ["--drop=id", "--tokens=title", "--cross=title:site", "--missing=drop-row"]
    cocoa_here("train", "rows", *flags, "--loss=squared", "--hash-bits=6", "-o", "model")
    whole = cocoa_here("predict", "model", "rows", "--id-column=id")
    sizes, build = [], features.sparse_rows
    monkeypatch.setattr(features, "_PIECE_KEYS", 16)
    monkeypatch.setattr(features, "sparse_rows", lambda *a: sizes.append(len(a[0])) or build(*a))
    assert cocoa_here("predict", "model", "rows", "--id-column=id") == whole
    assert (max(sizes), sum(sizes)) == (2, 24)
    printed = [float(line.split(",")[1]) for line in whole.split()[1:] if line[-1].isdigit()]
    found = ps.load_model("model").predict(pd.read_csv("rows").dropna())
    assert found == pytest.approx(printed, abs=1e-5)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ({"ngrams": 400}, "--tokens a --ngrams 400 would make 320,200 hashed values of this row, "),
        ({"cross": "a:b"}, "--cross a:b would make 1,000,000 .* 1,007,000; the limit is 100,000"),
        ({"cross": "a:b:c:d:e:f:g"}, f"would make {10**21:,} hashed"),
    ],
)
def test_a_row_that_would_expand_past_the_limit_is_refused(tmp_path, flags, cause):
    long = ",".join(["w " * 1000] * 7)
    (path := tmp_path / "rows").write_text(f"a,b,c,d,e,f,g,y\n{'w,' * 7}0\n{long},1\n")
    with pytest.raises(ps.InputError, match=f"rows, line 3: .*{cause}"):
        ps.read_data(path, tokens="a,b,c,d,e,f,g", **flags)


def test_the_limit_is_on_what_is_made():
    words = "w " * 20_000
    frame = pd.DataFrame({"a": words, "b": words, "c": words, "d": [""], "y": 1})
    assert ps.read_data(frame, tokens="a,b,c,d", cross="a:b:c:d").X.sum() == 60_000
    terms = keys.terms_of(Steps(hashed=("a",), hash_bits=1))
    assert [bool(keys.excess_of(terms, {"a": n}, {})) for n in (100_000, 100_001)] == [False, True]


def test_a_cross_may_not_repeat_a_long_value_without_end():
    rows = [{"a": "x y", "s": "k", "y": 0}, {"a": "z", "s": "l", "y": 1}]
    model = ps.train(pd.DataFrame(rows), tokens="a", cross="a:s", hash_bits=4).model
    row = {"a": "w " * 20_000, "s": "é" * 5000}
    for form in (row, pd.DataFrame([row])):
        with pytest.raises(ps.InputError, match=r"a:s would make 200\.0 MB .* is 100\.0 MB"):
            model.predict(form)
    row["s"] = "k"
    assert model.predict(row) == model.predict(pd.DataFrame([row]))


def test_long_text_that_parquet_stores_once_is_read_a_few_rows_at_a_time(tmp_path, monkeypatch):
    titles = pa.DictionaryArray.from_arrays([0] * 1100, ["w" * 2**15])
    table = pa.table({"title": titles, "y": [1] * 1100})
    pq.write_table(table, path := tmp_path / "rows", store_schema=False)
    sizes, build = [], features.sparse_rows
    monkeypatch.setattr(features, "sparse_rows", lambda *a: sizes.append(len(a[0])) or build(*a))
    assert ps.read_data(path, tokens="title").n_samples == 1100
    assert max(sizes) * 2**15 <= 2**24


def test_crosses_stop_before_they_fill_the_memory(monkeypatch):
    words = " ".join(map(str, range(30)))
    frame = pd.DataFrame({"a": words, "b": words, "y": [1] * 100})
    monkeypatch.setattr(features, "_PIECE_KEYS", 2000)
    monkeypatch.setattr(joining, "_BYTES_BETWEEN_CHECKS", 1)
    monkeypatch.setattr(joining, "free_memory", lambda: 10_000)
    with pytest.raises(ps.InputError, match=r"--cross, the first 4 rows take .* only 10\.0 kB"):
        ps.read_data(frame, tokens="a,b", cross="a:b")
    assert ps.read_data(frame, tokens="a,b").n_samples == 100


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ({"tokens": "nope"}, "no column 'nope' for --tokens"),
        ({"cross": "site:nope"}, "no column 'nope' for --cross"),
        ({"cross": "site:"}, "no column '' for --cross"),
        ({"cross": "site"}, "two or more different columns"),
        ({"cross": [()]}, "no column '' for --cross"),
        ({"cross": "site:SITE"}, "two or more different columns"),
        ({"cross": "site:y", "label": "y"}, "'y' is given two roles"),
        ({"cross": "site:y"}, "--cross names 'y', which so cannot be the label"),
        ({"tokens": "title", "hash": "title"}, "two roles"),
        ({"tokens": "title", "ngrams": 0}, "--ngrams must be from 1"),
        ({"hash": "title", "ngrams": 2}, "--ngrams needs --tokens"),
        ({"bins": "site=1"}, "--bins needs a count from 2"),
        ({"tokens": "tags"}, "holds lists, .* no column for --tokens; give --hash tags"),
    ],
)
def test_bad_flags_are_refused(flags, cause):
    with pytest.raises(ps.InputError, match=cause):
        ps.read_data(pd.DataFrame(make_rows(9)), **flags)


def test_the_advice_names_the_flags_for_sentences_and_lists(tmp_path):
    titles = [f"the {n} best red shoes" for n in range(30)]
    table = pa.table({"title": titles, "tags": [["a"]] * 30, "y": [1] * 30})
    pq.write_table(table, path := tmp_path / "rows")
    facts = json.loads(cocoa_here("inspect", path, "--json"))
    assert [column["holds"] for column in facts["columns"]] == ["sentences", "lists", "numbers"]
    for advice in ("give --hash tags", "give --tokens title", "--ngrams 2"):
        assert advice in facts["not_ready"]
    with pytest.raises(ps.InputError, match=r"lists of ids, give --hash tags.*--tokens title"):
        ps.read_data(table.set_column(1, "tags", [[[1], [2, 3]] * 15]))
    with pytest.warns(UserWarning, match="--tokens title"):
        ps.read_data(path, hash="title,tags")
    with pytest.warns(UserWarning, match="--tokens tags"):
        ps.read_data(pa.table({"tags": ["['a', 'b']", "[]"], "y": [0, 1]}), hash="tags")
