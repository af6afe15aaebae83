"""Where a table is cut into batches, or into the workers' shares, changes nothing."""

import gzip
import io
import json
from itertools import pairwise

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import tables
from support.processes import cocoa_here

import ps
from ps.io.dataset import dataset_of
from ps.io.formats.csv.scanner import divide_cells
from ps.io.formats.reader import Share
from ps.io.options import ReadOptions
from ps.io.reading import read_share
from ps.io.storage.finding import find_files
from ps.io.storage.ranges import RangedFile

pytestmark = pytest.mark.usefixtures("tiny_batches")
TABLE = tables.make_table(400)
CSV = TABLE.to_csv(index=False)


def parquet(table, rows_per_group):
    table.to_parquet(file := io.BytesIO(), row_group_size=rows_per_group, index=False)
    return file.getvalue()


FORMS = {
    "csv": CSV.encode(),
    "a title, a BOM and CRLF": b"\xef\xbb\xbfSales\r\n"
    + TABLE.to_csv(index=False, lineterminator="\r\n").encode(),
    "CR": TABLE.to_csv(index=False, lineterminator="\r", quoting=1).encode(),
    "decimal commas": TABLE.to_csv(index=False, sep=";", decimal=",").encode("cp1252"),
    "no quotes or last break": TABLE.assign(note="n").to_csv(index=False).rstrip().encode(),
    "mixed line ends": TABLE.assign(note=["n"] * 399 + [","])
    .to_csv(index=False)
    .replace("no\n", "no\r")
    .encode(),
    "empty rows": CSV.replace("yes\n", "yes\n,,,,,,\n\n").encode(),
    "UTF-16": CSV.encode("utf-16"),
    "gzip": gzip.compress(CSV.encode()),
    "one row group": parquet(TABLE, 400),
    "three row groups": parquet(TABLE, 150),
    "many row groups": parquet(TABLE, 9),
}


@pytest.fixture
def saved(tmp_path):
    def save(content, name="data"):
        (path := tmp_path / name).write_bytes(
            content if type(content) is bytes else content.encode()
        )
        return path

    return save


def shares_of(path, count, **flags):
    options, files = ReadOptions.pop_from(flags), find_files(path)
    return [dataset_of(read_share(files, Share(rank, count), options, 2)) for rank in range(count)]


def rows_in(share):
    return (share.X.toarray()[:, 0] * 4096).round().astype(int)


@pytest.mark.parametrize("form", FORMS)
def test_batches_join_into_the_whole_table(saved, form):
    tables.assert_holds(ps.read_data(saved(FORMS[form]), **tables.FLAGS), TABLE)


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, 7])
@pytest.mark.parametrize("form", FORMS)
def test_the_shares_hold_every_row_once(saved, monkeypatch, form, count):
    monkeypatch.delattr("ps.io.reading._every")  # Reading the whole table would need it.
    shares = shares_of(saved(FORMS[form]), count, **tables.FLAGS)
    assert sorted(np.concatenate(list(map(rows_in, shares)))) == list(range(400))
    for share in shares:
        assert 0 < share.n_samples <= 2 * 400 / count
        tables.assert_holds(share, TABLE.iloc[rows_in(share)])


def test_files_that_do_not_divide_evenly_and_differ_in_order(saved, tmp_path):
    for part in range(5):
        rows = TABLE[80 * part : 80 * part + 80]
        saved(parquet(rows, 30) if part % 2 else rows.to_csv(index=False), f"part-{part}")
    shares = shares_of(tmp_path, 2, **tables.FLAGS)
    assert sorted(np.concatenate(list(map(rows_in, shares)))) == list(range(400))
    saved(TABLE[80:160].iloc[:, ::-1].to_csv(index=False), "part-1")
    tables.assert_holds(ps.read_data(tmp_path, **tables.FLAGS), TABLE)


@given(st.lists(st.text('a ,"\n\r', max_size=150), min_size=1, max_size=30), st.integers(2, 9))
@pytest.mark.slow
def test_no_quoting_makes_a_share_wrong(saved, monkeypatch, notes, count):
    """Cells may be longer than the look back, and then a refusal is right too."""
    monkeypatch.setattr("ps.io.formats.csv.cutting.LOOK_BACK_BYTES", 100)
    table = TABLE[: len(notes)].assign(note=notes)
    path = saved("sep=,\n" + table.to_csv(index=False, quoting=2))
    tables.assert_holds(ps.read_data(path, header=True, quote="double", **tables.FLAGS), table)
    try:
        shares = shares_of(path, count, header=True, quote="double", **tables.FLAGS)
    except ps.InputError:
        assert max(len(note) + note.count('"') for note in notes) > 20
    else:
        assert sorted(np.concatenate(list(map(rows_in, shares)))) == list(range(len(notes)))


def test_a_long_cell_that_looks_like_rows_is_never_read_as_rows(saved):
    path = saved("x,note,y\n" + "1,a,1\n" * 30 + '2,"' + "9,b,0\n" * 400 + '",0\n')
    with pytest.raises(ps.InputError, match=r"line 32: a quoted cell holds whole rows.*--quote"):
        ps.read_data(path, drop="note")
    assert ps.read_data(path, drop="note", quote="double").n_samples == 31
    with pytest.raises(ps.InputError, match=r"line [0-9]+: a quoted cell .* `cocoa split`"):
        shares_of(path, 2, drop="note", quote="double")


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize(
    ("late", "cause"),
    [
        ("oops,1", "line 902, column 'x': 'oops' is not a number, unlike most"),
        (",1", "line 902, column 'x': the cell is empty"),
        ("1e99,1", "line 902, column 'x': 1e.99 is not a finite"),
        ("1,1,1", "line 902: 3 cells"),
        ('1,"1', "line 902: a quot"),
        ('"2,5",1', "line 902, column 'x': '2,5' is no number with a decimal point"),
    ],
)
def test_a_late_fault_is_named_by_its_line(saved, late, cause, count):
    path = saved("x,y\r\n" + "0.5,1\r\n\r\n1,0\r\n" * 300 + late)
    with pytest.raises(ps.InputError, match=cause):
        shares_of(path, count)


@pytest.mark.parametrize("count", [1, 2, 5])
def test_a_late_fault_in_parquet_is_named_by_its_row(saved, count):
    table = pd.DataFrame({"v": [[1, 2]] * 250 + [[3]] + [[1, 2]] * 49, "y": 1})
    with pytest.raises(
        ps.InputError, match=r"row 251, column 'v': .* 1 entries, and the first has 2"
    ):
        shares_of(saved(parquet(table, 100)), count)


@pytest.mark.parametrize(("last", "first"), [("2,5", 1250), ("0.25", 1.25)])
def test_the_last_row_may_settle_the_decimal_mark_for_every_worker(saved, last, first):
    path = saved("x;y\n" + "3;0\n" * 300 + "1.250;1\n" * 300 + f"{last};0\n")
    for share in (*shares_of(path, 1), *shares_of(path, 3)):
        assert set(share.X.toarray()[share.y == 1, 0]) == {first}


def test_labels_are_names_if_any_batch_has_a_word(saved):
    labels = ["None"] * 400 + ["3"] * 400 + ["Mild"]
    path = saved("x,y\n" + "".join(f"1,{label}\n" for label in labels))
    assert ps.read_data(path, missing="drop-row").y.tolist() == labels
    assert sum(share.n_samples for share in shares_of(path, 3, missing="drop-row")) == 801
    path = saved("x,y\n" + "".join(f"1,{n / 7}\n" for n in range(1500)) + "1,oops\n")
    with pytest.raises(ps.InputError, match="'oops' is not a number, and there are over 1,000"):
        ps.read_data(path)


@pytest.mark.parametrize("codes", [["01", "1"], ["250.0", "250.00"], ["7", "7.0"], ["007", "8"]])
def test_labels_that_look_like_numbers_keep_their_spelling_beside_a_late_word(saved, codes):
    text = "x,y\n" + "".join(f"1,{label}\n" for label in codes * 300)
    alone = codes if codes[0].startswith("0") else list(map(float, codes))
    assert ps.read_data(saved(text)).y.tolist() == alone * 300
    path, labels = saved(text + "1,V45\n"), [*codes * 300, "V45"]
    assert ps.read_data(path).y.tolist() == labels
    assert sorted(np.concatenate([share.y for share in shares_of(path, 3)])) == sorted(labels)


def test_cells_that_all_end_in_a_line_break_can_be_shared(saved):
    table = TABLE.assign(note="some text\nand more\n")
    shares = shares_of(saved(table.to_csv(index=False)), 3, **tables.FLAGS)
    assert sorted(np.concatenate(list(map(rows_in, shares)))) == list(range(400))


@pytest.mark.parametrize("role", ["hash", "one_hot"])
def test_a_repeated_header_is_no_class(saved, role):
    text = "user,y\n" + "ann,y\nuser,n\n" * 200
    assert ps.read_data(saved(text), header=True, **{role: "user"}).n_samples == 400
    with pytest.raises(ps.InputError, match=r"line 402, .* repeats the header"):
        ps.read_data(saved(text * 2), header=True, **{role: "user"})


def test_a_point_that_may_group_digits_is_refused(saved, tmp_path):
    path = saved("x;y\n1.250;0\n2,5;1\n")
    cocoa_here("split", path, "--parts=2", "-o", tmp_path / "parts")
    for source in (tmp_path / "parts", saved("x;y\n1.250;0\n")):
        with pytest.raises(ps.InputError, match=r"point in '1.250' may be .* --decimal comma"):
            ps.read_data(source)
        assert ps.read_data(source, decimal="comma").X[0, 0] == 1250
    assert ps.read_data(source, decimal="point").X[0, 0] == 1.25


@pytest.mark.parametrize(
    ("header", "empty"), [("a,b", ","), ("a,b", '"", '), ("a", ""), ("a", '""')]
)
def test_a_row_of_empty_cells_keeps_its_place_unless_it_trails(saved, tmp_path, header, empty):
    one, two = ("1", "2") if header == "a" else ("1,0", "2,0")
    model = ps.train(saved(f"{header},y\n{one},1\n{two},2\n"), loss="squared", lambda_=0).model
    model.save(tmp_path / "model")
    rows = [empty, *[one] * 300, empty, empty, two, *[empty] * 900]
    lines = cocoa_here("predict", tmp_path / "model", saved("\n".join([header, *rows]))).split("\n")
    assert [line and round(float(line)) for line in lines] == ["", *[1] * 300, "", "", 2, ""]


@pytest.mark.parametrize("header", ["a,b,y,,\n", ""])
def test_split_leaves_out_trailing_delimiters(saved, tmp_path, header):
    end = ",," if header else ","
    cocoa_here(
        "split", saved(f"{header}1,2,0{end}\n3,4,1{end}\n"), "--parts=1", "-o", tmp_path / "p"
    )
    assert ps.read_data(tmp_path / "p", label="3").X.toarray().tolist() == [[1, 2], [3, 4]]
    with pytest.raises(ps.InputError, match="there are no rows"):
        cocoa_here("split", saved("a,b,y\n"), "--parts=1", "-o", tmp_path / "p")
    assert ps.read_data(tmp_path / "p", label="3").n_samples == 2


def test_dropped_rows_are_counted_once_and_leave_no_category(saved):
    path = saved("x,c,y\n" + ",lost,1\n" * 300 + "0.5,kept,0\n" * 300)
    with pytest.warns(UserWarning, match="left out 300 of 600") as caught:
        data = ps.read_data(path, one_hot="c", missing="drop-row")
    assert (len(caught), data.feature_names) == (1, ("x", "c=kept"))


def test_a_column_without_a_name_that_fills_late_is_never_lost(saved):
    path = saved("x,y,\n" + "1,1,\n" * 500 + "2,0,7\n")
    with pytest.raises(ps.InputError, match=r"line 502, .* no name.*--drop 'column 3'"):
        ps.read_data(path)
    assert ps.read_data(path, drop="column 3").n_samples == 501


def test_vectors_may_start_with_nulls_and_stand_between_numbers(tmp_path):
    X = np.random.default_rng(0).integers(0, 3, (200, 7)).astype(float)
    X[:90, 1:3] = 0
    first = [None] * 90 + X[90:, 1:3].tolist()
    columns = {"a": X[:, 0], "v": first, "b": X[:, 3], "w": X[:, 4:].tolist(), "y": X[:, 0]}
    pq.write_table(pa.table(columns), path := tmp_path / "rows.parquet")
    assert ps.read_data(path, missing="zero").X.toarray().tolist() == X.tolist()


def test_the_commands_see_every_batch(saved, tmp_path):
    path, model = saved(CSV), tmp_path / "model"
    trained = ps.train(saved(TABLE[130:].to_csv(index=False), "some"), **tables.FLAGS).model
    trained.save(model)
    X = tables.features(TABLE)
    X = np.delete(X, 5, axis=1)  # The model has not met Zürich.
    expected = np.where(X @ trained.coef > -trained.intercept, "yes", "no")
    with pytest.warns(UserWarning, match="ignored 1 feature") as caught:
        assert cocoa_here("predict", model, path).split() == expected.tolist()
    assert len(caught) == 1

    facts = json.loads(cocoa_here("inspect", path, *tables.ARGUMENTS, "--json"))
    assert (facts["n_samples"], facts["n_features"]) == (400, 70)
    assert facts["n_nonzeros"] == np.count_nonzero(tables.features(TABLE))
    distinct = {column["column"]: column["distinct"] for column in facts["columns"]}
    assert distinct == TABLE.replace("", None).nunique().to_dict()

    cocoa_here("split", path, "--parts=3", "-o", tmp_path / "parts")
    for part in range(3):
        data = ps.read_data(tmp_path / f"parts/part-{part}.parquet", **tables.FLAGS)
        tables.assert_holds(data, TABLE[part::3])


def test_inspect_estimates_a_count_too_large_to_keep(saved, monkeypatch):
    monkeypatch.setattr("ps.io.describing._EXACT_VALUES", 2000)
    path = saved("x,y\n" + "".join(f"{n % 9000},1\n" for n in range(12_000)))
    x, y = json.loads(cocoa_here("inspect", path, "--json"))["columns"]
    assert (x["distinct"], y["distinct"]) == (pytest.approx(9000, rel=0.1), 1)


def test_the_advice_for_many_values_is_to_hash(tmp_path, monkeypatch):
    monkeypatch.undo()
    users = [f"u{n % 2000}" for n in range(3000)]
    table = pd.DataFrame({"user": users, "city": list("abc") * 1000, "y": [0, 1] * 1500})
    with pytest.raises(ps.InputError, match=r"so give --one-hot city --hash user$"):
        ps.read_data(table)
    monkeypatch.setattr("ps.io.encoding.joining.MAX_TABLE_FEATURES", 1000)
    with pytest.raises(ps.InputError, match=r"limit of 1,000 features; give --hash user$"):
        ps.read_data(table, one_hot=["city", "user"])


@pytest.mark.slow
@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_from_a_store_a_worker_fetches_only_its_share_and_columns(s3, monkeypatch, form):
    monkeypatch.setattr("ps.io.formats.csv.cutting.STRETCH_BYTES", 2**18)
    random = np.random.default_rng(0)
    table = tables.make_table(12_000).assign(note=[random.bytes(200).hex() for _ in range(12_000)])
    content = parquet(table, 1000) if form == "parquet" else table.to_csv(index=False).encode()
    s3.store.pipe("bucket/rows", content)
    fetched, fetch = [], RangedFile.fetch
    monkeypatch.setattr(RangedFile, "fetch", lambda *at: fetched.append(fetch(*at)) or fetched[-1])
    monkeypatch.delattr("ps.io.storage.urls.tempfile")  # A download would need it.
    shares = shares_of("s3://bucket/rows", 4, **tables.FLAGS)
    assert sorted(np.concatenate(list(map(rows_in, shares)))) == list(range(12_000))
    assert 0 < sum(map(len, fetched)) < (0.25 if form == "parquet" else 1.25) * len(content)


@given(
    st.lists(st.lists(st.text("ab é\0\x8a\xac", max_size=20), min_size=2, max_size=4), min_size=1),
    st.sampled_from([[0], [1, 0], [2, 1]]),
)
def test_plain_text_is_divided_as_python_splits_it(rows, wanted):
    for own in (rows, [[*row, "x"][:3] for row in rows]):
        text = np.frombuffer("".join(",".join(row) + "\n" for row in own).encode(), np.uint8)
        offsets, cells = divide_cells(text, ord(","), 3, np.array(wanted))
        found = [[cells[a:b].tobytes().decode() for a, b in pairwise(ends)] for ends in offsets]
        is_whole = all(len(row) == 3 for row in own)
        assert found == [[row[at] for row in own] for at in wanted if is_whole]
