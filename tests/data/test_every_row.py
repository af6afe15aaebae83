"""Every row once, and nothing else: in one process, and in the workers' shares."""

import gzip
import json
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
from support.processes import ROOT, cocoa, cocoa_here, cocoa_json
from support.records import record

import ps
from ps.data.notes import messages_of
from ps.data.summary import combine
from ps.io.formats.reader import Share
from ps.io.options import ReadOptions
from ps.io.reading import read_share
from ps.io.storage.finding import find_files

pytestmark = pytest.mark.usefixtures("tiny_batches")
RANDOM = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {"title": [f"item {n}" for n in range(300)], "x": RANDOM.integers(1, 999, 300) / 4}
)
TABLE["y"] = RANDOM.integers(2, size=300)


@pytest.fixture
def saved(tmp_path):
    def save(content, name="data"):
        (path := tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, pd.DataFrame):
            content.to_parquet(path, index=False, row_group_size=70)
        else:
            path.write_bytes(content if type(content) is bytes else content.encode())
        return path

    return save


def shared(path, count=3, **flags):
    """What a server learns from that many workers."""
    options, files = ReadOptions.pop_from(flags), find_files(path)
    return combine(
        [record(read_share(files, Share(k, count), options, 1)).summary() for k in range(count)]
    )


def read(path, **flags):
    """The data and the warnings, which must be those of workers too."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        data = ps.read_data(path, **flags)
    notes = [str(warning.message) for warning in caught]
    for count in (2, 3):
        whole = shared(path, count, **flags)
        assert (whole.n_samples, whole.n_nonzeros) == (data.n_samples, data.X.nnz)
        assert sorted(whole.table.all_names()) == sorted(data.feature_names)
        assert list(messages_of(whole.notes)) == notes
    return data, notes


def assert_refused(path, cause, **flags):
    for attempt in (ps.read_data, shared):
        with pytest.raises(ps.InputError, match=cause):
            attempt(path, **flags)


def lines(titles, mark=","):
    """The table, with these titles as they stand in the file."""
    rows = TABLE.assign(title=[titles.get(at, "item") for at in TABLE.index])
    return "".join(mark.join(map(str, row)) + "\n" for row in [rows.columns, *rows.to_numpy()])


@pytest.mark.parametrize("at", [0, 250])
@pytest.mark.parametrize(
    ("mark", "written", "titles"),
    [
        (",", [r'"24\", black"', r'"27\""', r'"a\\b,c"'], ['24", black', '27"', r"a\b,c"]),
        (",", [r'"C:\dir\"', '"say ""hi"""', r"c\d"], ["C:\\dir\\", 'say "hi"', r"c\d"]),
        ("\t", ['"Big box', "plain", 'screen 24"'], ['"Big box', "plain", 'screen 24"']),
        ("\t", ['"Big" box', '"quoted"', '"open'], ['"Big" box', '"quoted"', '"open']),
        ("\t", ['"a\tb"', '"two\nlines"', '"x"'], ["a\tb", "two\nlines", "x"]),
    ],
    ids=["Spark", "paths", "inches", "plain", "quoted"],
)
def test_quoting_with_one_sound_reading_needs_no_flag(saved, at, mark, written, titles):
    data, _ = read(saved(lines(dict(enumerate(written, at)), mark)), one_hot="title")
    found = [data.feature_names[1 + row[1:].argmax()] for row in data.X.toarray()[at : at + 3]]
    assert (data.n_samples, found) == (300, [f"title={title}" for title in titles])


@pytest.mark.parametrize(
    ("titles", "line", "counts"),
    [
        ({20: '"Big box', 25: 'screen 24"'}, 22, {"none": 300, "double": 295}),
        ({20: '"Big box', 21: 'screen 24"'}, 22, {"none": 300, "double": 299}),
        ({20: '"Big box', 21: 'screen 24"', 23: '"Smith, J"'}, 22, {"double": 299}),
        ({20: '"', 21: '"', 23: '"Smith, J"'}, 22, {"double": 299}),
        ({295: '"Big box'}, 297, {"none": 300}),
        ({250: '"Big" box'}, 252, {"none": 300, "double": 300}),
    ],
)
def test_a_stray_quote_is_refused_by_its_line_and_a_flag_settles_it(saved, titles, line, counts):
    assert_refused(path := saved(lines(titles)), f"line {line}: .*(--quote|split)", drop="title")
    for quote, count in counts.items():
        assert read(path, drop="title", quote=quote)[0].n_samples == count


def test_a_backslash_with_two_readings_is_refused_and_the_model_remembers_the_choice(saved):
    path = saved('a,b,y\n"p\\",",q",1\nr,s,0\n')
    assert_refused(path, "line 2: the backslash may be .* --quote", one_hot="a,b")
    model = ps.train(path, one_hot="a,b", quote="backslash").model
    assert model.feature_names == ('a=p",', "a=r", 'b=q"', "b=s")
    assert ps.read_data(path, like=model).feature_names == model.feature_names


@pytest.mark.parametrize(
    "cell", ["n" * 140_000, '"' + "n, " * 50_000 + '"'], ids=["bare", "quoted"]
)
def test_a_long_early_cell_is_read_and_predicted(saved, tmp_path, cell):
    ps.train(path := saved(lines({0: cell})), drop="title").model.save(tmp_path / "model")
    assert (
        len(cocoa_here("predict", tmp_path / "model", saved(lines({}), "b"), path).split()) == 600
    )


@pytest.mark.parametrize("at", [0, 1, 150, 299])
def test_a_row_past_the_limit_is_refused_by_that_name(saved, monkeypatch, at):
    for module in ("file", "cutting", "quoting"):
        monkeypatch.setattr(f"ps.io.formats.csv.{module}.MAX_CSV_ROW_BYTES", 2000)
    for length in (2001, 9000):
        path = saved(lines({at: "n" * length}))
        assert_refused(path, f"line {at + 2}: the row is longer than the limit", drop="title")


SUMS, MEANS = TABLE[["x", "y"]].sum(), TABLE[["x", "y"]].mean()


@pytest.mark.parametrize(
    "last",
    [
        ["Total", *SUMS],
        ["Average:", *MEANS.round(2)],
        ["", *SUMS],
        ["Total (300 items)", SUMS.x, MEANS.y.round(1)],
        ["", *MEANS],
        ["Sum", SUMS.x, None],
    ],
    ids=range(6),
)
@pytest.mark.parametrize("form", ["csv", "unended", "padded", "gzip", "parquet"])
def test_a_last_row_of_totals_is_left_out_with_a_note(saved, last, form):
    table = pd.concat([TABLE, pd.DataFrame([last], columns=TABLE.columns).astype({"y": float})])
    text = table.to_csv(index=False)
    forms = {"unended": text.rstrip(), "padded": text + ",,\n" * 900, "parquet": table}
    path = saved(gzip.compress(text.encode()) if form == "gzip" else forms.get(form, text))
    flags = (
        {"hash": "title", "hash_bits": 2, "missing": "zero"}
        if form == "parquet"
        else {"drop": "title"}
    )
    data, notes = read(path, **flags)
    assert data.y.tolist() == TABLE.y.tolist()
    assert notes == [f"left out the last row of {path}: it holds totals; --totals keep reads it"]


@pytest.mark.filterwarnings("ignore:left out the last row")
def test_totals_get_no_prediction_and_reach_no_part(saved, tmp_path):
    path = saved(lines({}) + f"Total,{SUMS.x},{SUMS.y}\n")
    ps.train(path, drop="title").model.save(model := tmp_path / "model")
    printed = cocoa_here("predict", model, path, "--id-column=title").splitlines()
    assert (len(printed), printed[-1]) == (302, "Total,")
    cocoa_here("split", path, "--parts=2", "-o", tmp_path / "parts")
    assert ps.read_data(tmp_path / "parts", drop="title").n_samples == 300


def test_a_row_that_only_looks_like_totals_needs_a_choice(saved):
    path = saved(lines({}) + "Total,12,1\n")
    assert_refused(path, r"line 302: the last row says 'Total'.* --totals keep\|drop", drop="title")
    assert read(path, drop="title", totals="keep")[0].n_samples == 301
    assert read(path, drop="title", totals="drop")[0].n_samples == 300
    for text in (lines({7: "Total"}) + "Total,12,1\n", lines({}) + f"big,{SUMS.x},1\n"):
        assert read(saved(text), drop="title")[0].n_samples == 301


def test_prose_in_a_quoted_cell_may_have_a_rows_number_of_commas(saved):
    titles = {20: '"1 High St, Leeds, UK\nthird floor"', 23: '"Smith, J"'}
    assert read(saved(lines(titles)), drop="title")[0].n_samples == 300


@pytest.mark.parametrize("more", [f"Average,{MEANS.x:.2f},{MEANS.y:.2f}\n", ",,\nSource: us,,\n"])
def test_more_totals_and_notes_may_follow(tmp_path, more):
    (path := tmp_path / "data").write_text(
        "n,x,y\n" + "a,1,0\nb,2.5,1\n" * 3 + "Total,10.5,3\n" + more
    )
    with pytest.warns(UserWarning, match="it holds totals"):
        assert ps.read_data(path, drop="n", missing="drop-row").y.tolist() == [0, 1] * 3


def test_sums_that_are_a_little_off_need_a_choice_but_a_title_does_not(saved):
    path = saved(lines({}) + f",{SUMS.x + 2},{SUMS.y}\n")
    assert_refused(path, r"line 302: the last row is nearly.* --totals keep\|drop", drop="title")
    assert read(path, drop="title", totals="drop")[0].n_samples == 300
    assert read(saved(lines({299: "Total Recall"})), drop="title")[0].n_samples == 300


@pytest.mark.filterwarnings("ignore:left out the last row")
def test_a_running_number_does_not_hide_totals_from_split(saved, tmp_path):
    table = pd.concat([TABLE[["x", "y"]], SUMS.to_frame().T], ignore_index=True)
    cocoa_here("split", saved(table.to_csv(index_label="id")), "--parts=2", "-o", tmp_path / "p")
    assert ps.read_data(tmp_path / "p", drop="id").n_samples == 300


def test_a_category_that_the_model_knows_marks_no_totals(saved, tmp_path):
    table = TABLE.assign(title=["Good", "Average", "Poor"] * 100)
    ps.train(table, one_hot="title").model.save(model := tmp_path / "model")
    for rows in ("3,Good\n3,Average\n", "2,Good\n5,Poor\n1,Average\n"):
        printed = cocoa_here("predict", model, saved("x,title\n" + rows))
        assert len(printed.split()) == rows.count("\n")


@pytest.mark.parametrize("empty", [",", ",,", ",,,,", "  \n,\n \n"])
def test_an_empty_row_of_any_length_keeps_its_place(saved, tmp_path, empty):
    ps.train(TABLE, drop="title", loss="squared").model.save(model := tmp_path / "model")
    path = saved(f"title,x,y\na,1,1\n{empty}\nb,2,0\n{empty}\nc,3,1\n")
    printed = cocoa_here("predict", model, path).splitlines()
    assert list(map(bool, printed)) == [True, False, True, False, True]


def test_an_assumed_decimal_point_does_not_stand_against_another_files_commas(saved):
    paths = [saved("a\ty\n1.300,25\t1\n", "a"), saved("a\ty\n1.250\t0\n", "b")]
    assert_refused(paths, "--decimal")
    assert read(paths, decimal="comma")[0].X.data.tolist() == [1300.25, 1250]
    assert ps.read_data(paths[1]).X.data.tolist() == [1.25]


def test_parts_keep_what_their_source_showed_of_its_decimal_mark(saved, tmp_path):
    text = "a,y\n1.250,1\n2.125,0\n3.500,1\n4,0\n"
    cocoa_here("split", saved(text), "--parts=2", "-o", tmp_path / "commas")
    assert sorted(ps.read_data(tmp_path / "commas").X.data) == [1.25, 2.125, 3.5, 4]
    cocoa_here("split", saved(text.replace(",", ";")), "--parts=2", "-o", tmp_path / "others")
    assert_refused(tmp_path / "others", "--decimal")


def test_a_libsvm_file_may_start_with_many_rows_that_have_only_a_label(saved):
    paths = [saved("1 1:1\n0 2:1\n"), saved("1\n" * 70_000 + "0 1:1\n", "late")]
    assert ps.read_data(paths).n_samples == 70_003


def test_a_part_of_words_without_the_header_gets_the_true_cause(saved):
    paths = [saved("c,d,label\nx,u,p\nz,v,q\n", "a"), saved("w,k,r\nx,u,p\n", "b")]
    assert_refused(paths, "b has none of the first file's columns.*header", one_hot="c,d")


@pytest.fixture
def added(saved):
    saved(TABLE[:100].drop(columns="title"), "d/0")
    saved(TABLE[100:200].drop(columns="title").assign(Fee=2).to_csv(index=False), "d/1")
    return saved(
        TABLE[200:].drop(columns="title").assign(FEE=3).rename(columns=str.upper), "d/2"
    ).parent


def test_a_column_that_a_file_lacks_is_empty_there_whatever_its_case(added, tmp_path):
    assert_refused(added, r"d/0 has no column 'Fee'.*--missing drop-row\|zero, or --drop Fee")
    data, _ = read(added, missing="zero")
    assert data.X.toarray().tolist() == np.c_[TABLE.x, np.repeat([0, 2, 3], 100)].tolist()
    assert read(added, drop="fee")[0].X.shape == (300, 1)
    data, notes = read(added, missing="drop-row")
    assert notes == ["left out 100 of 300 rows, which have an empty cell in 'Fee' (100)"]
    model = ps.train(added, missing="zero", hash="fee", hash_bits=4).model
    assert [ps.read_data(added / name, like=model).X.nnz for name in "012"] == [100, 200, 200]
    cocoa_here("split", added, "--parts=2", "-o", tmp_path / "parts")
    assert ps.read_data(tmp_path / "parts", missing="zero").X.sum() == TABLE.x.sum() + 500


def test_so_it_is_for_workers_that_each_have_a_file_of_their_own(added):
    def shards(**flags):
        options = ReadOptions(has_other_shards=True, **flags)
        return [read_share(find_files(added / name), Share(), options, 1) for name in "012"]

    whole = combine([record(shard).summary() for shard in shards(missing="zero")])
    aligned = [
        record(shard).aligned_to(whole.table).matrix().toarray() for shard in shards(missing="zero")
    ]
    assert np.vstack(aligned).tolist() == np.c_[TABLE.x, np.repeat([0, 2, 3], 100)].tolist()
    assert combine([record(shard).summary() for shard in shards(drop=("fee",))]).n_features == 1
    with pytest.raises(ps.InputError, match="no shard has a column 'typo' for --drop"):
        combine([record(shard).summary() for shard in shards(drop=("fee", "typo"))])


def test_a_partitions_column_may_be_dropped_from_a_list_of_its_folders(saved):
    folders = [saved(lines({}), f"day={day}/rows").parent for day in (1, 2)]
    assert read(folders, drop="day,title")[0].X.shape == (600, 1)
    assert_refused(folders, "no column 'week' for --drop", drop="week,title")


def test_only_the_first_part_needs_the_header(saved):
    header, *rows = lines({}).splitlines(keepends=True)
    saved("".join([header, *rows[:100]]), "d/part-0")
    saved(header, "d/part-2")
    folder = saved("".join(rows[100:]), "d/part-1").parent
    assert read(folder, drop="title")[0].y.tolist() == TABLE.y.tolist()
    saved("1,2\n3,4\n", "d/part-3")
    assert_refused(folder, "part-3 has no header", drop="title")


@pytest.mark.parametrize(
    ("data", "other", "cause"),
    [
        ("1 1:1\n0 2:1\n", "1\n0\n", "out has no features.*goes after -o"),
        ("1 1:1\n0 2:1\n", "# 1:1\n", "out has"),
        ("x,y\n1,1\n2,0\n", "1\n0\n", "out has no"),
        ("x,y\n1,1\n2,0\n", "id,prediction\n7,1\n8,0\n", "out has none of the first|data has none"),
        ("x,y\n1,1\n2,0\n", "see,the,notes\n", "out has text, but no rows"),
    ],
)
def test_a_file_that_is_no_data_is_refused_among_the_data(saved, data, other, cause):
    paths = [saved(data), saved(other, "out")]
    for order in (paths, paths[::-1]):
        with pytest.raises(ps.InputError, match=cause):
            ps.read_data(order, missing="drop-row")


def test_other_formats_are_refused_for_what_they_are(saved, tmp_path):
    pyarrow.feather.write_feather(TABLE, tmp_path / "arrow")
    assert_refused(tmp_path / "arrow", "is Feather")
    for text in (TABLE.to_json(orient="records", lines=True), TABLE.to_json(orient="records")):
        assert_refused(saved(text), "is JSON")


def test_a_parquet_page_that_fails_its_checksum_is_refused(saved, tmp_path):
    plainly = {"compression": None, "use_dictionary": False, "write_statistics": False}
    pq.write_table(pa.table(TABLE[["x", "y"]]), tmp_path / "a", write_page_checksum=True, **plainly)
    content, cells = (tmp_path / "a").read_bytes(), TABLE.x[:4].to_numpy()
    assert_refused(saved(content.replace(cells.tobytes(), (cells + 1).tobytes())), "(?i)checksum")


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16", "utf-16-be", "utf-32"])
def test_an_accent_may_come_late(saved, monkeypatch, encoding):
    monkeypatch.setattr("ps.io.formats.csv.cutting.STRETCH_BYTES", 2**15)
    text = "c,y\n" + "plain,1\n" * 20_000 + "café,0\n"
    assert read(saved(text.encode(encoding)), one_hot="c")[0].feature_names == ("c=café", "c=plain")


def test_a_code_page_that_cannot_be_settled_needs_its_name(saved):
    path = saved(lines({250: "Москва"}).encode("cp1251"))
    assert_refused(path, "--encoding", one_hot="title")
    assert "title=Москва" in read(path, one_hot="title", encoding="cp1251")[0].feature_names


def test_one_refusal_has_all_the_problems_of_a_table(saved):
    table = TABLE.rename(columns={"y": "sold"}).assign(city=["a", "b"] * 150, n=1.0)
    table.loc[200, "x"] = table.loc[280, "n"] = np.nan
    with pytest.raises(ps.InputError) as refusal:
        ps.read_data(saved(table.to_csv(index=False)))
    parts = [
        "--label COLUMN",
        "line 202, column 'x'",
        "'n'",
        "--missing",
        "--one-hot city --drop title",
    ]
    assert [part for part in parts if part not in str(refusal.value)] == []


@pytest.mark.slow
def test_the_workers_notes_reach_the_user_once_and_summed(saved):
    table = TABLE.assign(title=["Oslo"] * 150 + ["oslo"] * 150)
    table.loc[[5, 160, 170], "x"] = np.nan
    paths = [saved(table[at : at + 150].to_csv(index=False), f"{at}") for at in (0, 150)]
    for way in ([], ["--workers=2"]):
        said = cocoa("train", *paths, "--one-hot=title", "--missing=drop-row", *way).stderr
        assert said.count("left out") == said.count("count as different") == 1
        assert "left out 3 of 300 rows, which have an empty cell in 'x' (3)" in said
        assert "column 'title': 'Oslo' and 'oslo'" in said


@pytest.mark.slow
@pytest.mark.parametrize("workers", [[], ["--workers=2"]])
def test_the_public_files_that_disagree(public_data, monkeypatch, tmp_path, workers):
    monkeypatch.chdir(public_data / "drift")
    pytest.importorskip("deltalake", reason="`make tools` installs it")
    cases, model = json.loads((public_data / "drift/cases.json").read_text()), tmp_path / "model"
    assert cases
    for case in cases:
        command = ["train", *case["train"].split(), *workers, "-o", model]
        if "refusal" in case:
            assert case["refusal"] in cocoa(*command, code=2).stderr
            continue
        found = cocoa_json(*command) if workers else json.loads(cocoa_here(*command, "--json"))
        assert found["n_samples"] == case.get("rows", found["n_samples"]), case
        if "classes" in case:
            assert len(ps.load_model(model).classes) == case["classes"], case
        if "fits" in case:
            assert json.loads(cocoa_here("evaluate", model, case["fits"], "--json"))["rmse"] < 0.01


@pytest.mark.slow
def test_damaged_metadata_of_a_column_do_not_end_the_process():
    path = ROOT / "tests/data/bad-histogram.parquet"
    done = cocoa("train", path, "--one-hot=kind", "--missing=zero", code=2)
    assert "cannot be read as Parquet" in done.stderr
