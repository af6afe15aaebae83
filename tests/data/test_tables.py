"""CSV, Parquet and NumPy files."""

import gzip
import io
import json

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from support.processes import cocoa, cocoa_here, cocoa_json
from support.records import record

import ps
from ps.data.summary import combine
from ps.io.formats.weight_file import read_weights

CLEAN = "size,crème,kind,Class\n1.5,1200,p,thé\n-2.25,0,q,café\n0.125,3,p,thé\n"
X, Y = [[1.5, 1200, 1, 0], [-2.25, 0, 0, 1], [0.125, 3, 1, 0]], ["thé", "café", "thé"]
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
FRAME = pd.read_csv(io.StringIO(CLEAN))


def saved(write, *args, **options):
    write(file := io.BytesIO(), *args, **options)
    return file.getvalue()


@pytest.fixture
def read(tmp_path):
    def read(content, name="data", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return ps.read_data(tmp_path / name, **options)

    return read


FORMS = {
    "clean": CLEAN,
    "tabs and CR": CLEAN.replace(",", "\t").replace("\n", "\r"),
    "decimal commas": SEMICOLONS,
    "grouped digits": SEMICOLONS.replace("1200", "1.200"),
    "Excel's hint": "sep=;\r\n" + SEMICOLONS,
    "UTF-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "BOM": CLEAN.rstrip().encode("utf-8-sig"),
    "Windows-1252": SEMICOLONS.encode("cp1252"),
    "decomposed": CLEAN.replace("é", "e\u0301", 1),
    "title": "Teas, by size: 2024\n\n" + CLEAN,
    "padded title and empty rows": "Teas,,,\n,,,\n"
    + CLEAN.replace("q,café\n", "q,café\n\n  \n,,,\n"),
    "quoted and padded": FRAME.to_csv(index=False, quoting=1).replace(",", " , "),
    "a title as wide as the table": "Teas, by size, 2024, final\n2024\n" + CLEAN,
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "gzip": gzip.compress(CLEAN.encode()),
    "Parquet": saved(FRAME.set_axis([7, 2, 9]).astype({"kind": "category"}).to_parquet),
    "records": saved(
        np.save, np.rec.fromarrays([np.array(list(FRAME[n])) for n in FRAME], names=list(FRAME))
    ),
    "vectors": saved(np.savez, **{name: np.array(list(FRAME[name])) for name in FRAME}),
}


@pytest.mark.parametrize("form", FORMS)
def test_an_ordinary_table_reads_like_the_clean_one(read, form):
    data = read(FORMS[form], one_hot="kind")
    assert (data.X.toarray().tolist(), data.y.tolist()) == (X, Y)
    assert data.feature_names == ("size", "crème", "kind=p", "kind=q")


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("1,0.5,2\n0,1.5,3\n", {"label": 1}),
        ("1;0,5;2\n0;1,5;3\n", {"label": 1}),
        ("7,8,9\n1,0.5,2\n0,1.5,3\n", {"label": 7, "header": True}),
        ("0,1,label\n0.5,2,1\n1.5,3,0\n", {}),
        (",0,1,2\n0,0.5,2,1\n1,1.5,3,0\n", {"drop": "column 1", "label": 2}),
        ("x,y,label\n0.5,2,1\n1.5,3,0\n", {}),
        ('y, note, a, b\n1, "p, q", 0.5, 2\n0, "r, ""s""", 1.5, 3\n', {"drop": "note"}),
        ("1,20200101 12:30,0.5,2\n0,20200101 12:31,1.5,3\n", {"label": 1, "drop": 2}),
        (",y,a,b\n0,1,0.5,2\n1,0,1.5,3\n", {"drop": 1}),
        ("2024-01-01 12:30:00,1,0.5,2\n2024-01-01 12:31:00,0,1.5,3\n", {"label": 2, "drop": 1}),
        ("y\tat\ta\tb\n1\t12:30\t0.5\t2\n0\t12:31\t1.5\t3\n", {"drop": "at"}),
        ("1\t12:30\t0.5\t2\n0\t12:31\t1.5\t3\n", {"label": 1, "drop": 2}),
        (saved(np.save, np.asfortranarray([[0.5, 2, 1], [1.5, 3, 0]])), {"label": 3}),
        (saved(np.savez_compressed, X=[[0.5, 2], [1.5, 3]], y=[1, 0]), {}),
        (
            saved(
                np.savez,
                format="csr",
                shape=[2, 2],
                data=[0.5, 2, 1.5, 3],
                indices=[0, 1, 0, 1],
                indptr=[0, 2, 4],
                y=[1, 0],
            ),
            {},
        ),
    ],
    ids=range(15),
)
def test_headers_timestamps_and_arrays(read, content, options):
    data = read(content, **options)
    assert (data.X.toarray().tolist(), data.y.tolist()) == ([[0.5, 2], [1.5, 3]], [1, 0])


def test_labels_y_and_n_make_no_header_and_format_overrides(read):
    assert read("1,y\n2,n\n3,y\n", label=2).y.tolist() == ["y", "n", "y"]
    assert (
        read("1,y\n2,n\n3,n\n", label=2).n_samples
        == read("1,n\n2,y\n3,n\n", label=2).n_samples
        == 3
    )
    assert read("1\t12:30\n0\t12:31\n").n_features == 12
    assert read("1\t12:30\n0\t12:31\n", format="tsv", label=1, one_hot=2).n_features == 2
    assert read("1 2:1\n", name="named.csv").n_features == 2
    assert read("1\t12:30\n0\t12:31\n", name="named.tsv", label=1, one_hot=2).n_features == 2
    long_line = "1\t" + "\t".join(f"{index}:0.5" for index in range(1, 9000))
    assert {read(" " * shift + long_line).n_features for shift in range(9)} == {8999}
    with pytest.raises(ps.InputError, match="line 1: the pair '3' is cut off"):
        read("1\t1:2\t3\n")


def test_no_row_of_data_is_taken_for_a_title_or_a_header(read):
    assert read("a,,\nb,1,2\nc,3,4\n", label=1, missing="zero").n_samples == 3
    assert read("p,x,s\ne,x,s\np,b,y\ne,b,s\n", label=1, one_hot="2,3").n_samples == 4
    assert read("kind,400,410\n" + "a,1,5\nb,7,2\n" * 5, label=1).feature_names == ("400", "410")
    with pytest.raises(ps.InputError, match="line 1: 3 cells"):
        read("a,1,2\nb,1,2,3,4\nc,1,2,3,4\n", label=1)


def test_categories_keep_their_spelling_and_na_is_empty(read):
    cells = ["1.1", "1.10", "007", "7", "7.0", "NA", "none", str(2**53), str(2**53 + 1)]
    data = read("c,y\n" + "".join(f"{cell},1\n" for cell in cells), one_hot="c", missing="zero")
    assert {name[2:] for name in data.feature_names} == {*cells} - {"7.0", "NA"}
    with pytest.warns(UserWarning, match="left out 2 of 4"):
        assert read("a,y\n1,yes\n2,NA\n3,no\n4,NaN\n", missing="drop-row").y.tolist() == [
            "yes",
            "no",
        ]
    truths = pd.DataFrame({"a": [True, False], "y": [True, False]})
    forms = {saved(truths.to_parquet): [True, False], truths.to_csv(index=False): ["True", "False"]}
    for content, labels in forms.items():
        data = read(content, one_hot="a")
        assert (data.feature_names, data.y.tolist()) == (("a=False", "a=True"), labels)


def test_a_number_in_one_shard_is_the_same_class_as_its_text_in_another(read, tmp_path):
    shards = [read("a,y\n1,01\n2,02\n", "0"), read("a,y\n1,01\n2,02\n3,other\n", "1")]
    assert combine([record(shard).summary() for shard in shards]).classes == ("01", "02", "other")
    assert ps.read_data(tmp_path).y.tolist() == ["01", "02", "01", "02", "other"]


def test_a_later_file_is_read_as_the_models_was(read):
    def model_of(content, **options):
        return ps.train(read(content, **options), loss="squared").model

    commas = model_of("a;y\n1.000;1\n12.000;0\n", decimal="comma")
    assert read("a;y\n2.000;1\n", like=commas).X[0, 0] == 2000
    assert read("a,y\n2.000,1\n", like=commas).X[0, 0] == 2
    tea = "c,y\n" + "чай" + ",1\n"
    cyrillic = model_of(tea.encode("cp1251"), one_hot="c", encoding="cp1251")
    for encoding in ("cp1251", "utf-8"):
        assert read(tea.encode(encoding), like=cyrillic).feature_names == ("c=чай",)

    years = model_of("2019,2020,y\n1,2,1\n3,5,0\n")
    assert read("2020,2019\n7,8\n", like=years).X.toarray().tolist() == [[8, 7]]
    assert years.predict(pd.DataFrame({"2020": [7], "2019": [8]})) == years.predict([[8, 7]])
    with_id = model_of("id,a,b,y\n1,1,2,1\n2,3,5,0\n", drop="id", missing="zero")
    assert read("7,,5,1\n", like=with_id).X.toarray().tolist() == [[0, 5]]
    with pytest.raises(ps.InputError, match="needs a header for its 3 columns"):
        read("1,2,1\n", like=with_id)


def test_a_bad_test_table_is_refused_before_anything_is_written(small, tmp_path):
    (tmp_path / "train.csv").write_text("a,b,y\n1,2,1\n3,5,0\n")
    (test := tmp_path / "test.csv").write_text("a,y\n1,1\n")
    for data, cause in [(tmp_path / "train.csv", "no column 'b'"), (small[0], "the model has 20")]:
        with pytest.raises(ps.InputError, match=f"test.csv has .*{cause}"):
            cocoa_here("train", data, "--test", test, "-o", tmp_path / "model")
    assert not (tmp_path / "model").exists()


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        ("a,b\n1,2\n", {}, "--label COLUMN; its 2 columns are a, b"),
        ("class,Label\n1,2\n", {}, "is the label class or Label"),
        ("a,y\n1,2\n", {"drop": "z"}, "no column 'z' for --drop"),
        ("a,a,y\n1,2,3\n", {}, "two columns are called 'a'"),
        (",a,y\n0,1,2\n", {}, "column 1 has no name.*--drop 'column 1'"),
        (
            "Title\n\n" + CLEAN,
            {},
            "line 4, column 'kind': 'p' is not a number; give --one-hot kind or",
        ),
        (
            'a,n,y\n1,"x\ny",1\n\n,z,0\n',
            {"drop": "n"},
            "line 5, column 'a': .*empty.*drop-row\\|zero",
        ),
        ("a,y\n1,1\n2,\n", {"missing": "zero"}, "line 3, column 'y': .*drop-row$"),
        ("a,y\n1,1\n1e99,0\n", {}, "line 3, column 'a': 1e.99 is not a finite"),
        ("a,b,y\n1,2,1\n1,0\n3,4,0\n", {}, "line 3: 2 cells, where the table has 3"),
        ('a,y\n1,p\n2,"q\n3,p\n4,q\n', {}, "line 3: a quotation mark is never closed"),
        ('a,y\n"1,234",1\n', {}, "line 2.*--decimal comma\\|point"),
        ("a;y\n1,5;1\n2.5;0\n", {}, "line 3.*no number with a decimal comma"),
        ("a,w,y\n1,-1,1\n", {"weight_column": "w"}, "line 2, column 'w': the weight is negative"),
        ("1 1:1\n", {"label": "y"}, "--label is for tables"),
        (saved(np.save, np.array([[None]])), {}, "pickled objects"),
        (saved(np.save, np.ones((9, 9)))[:-8], {}, "cut off"),
        (saved(sp.save_npz, sp.csr_array(np.eye(2))), {}, "no array of labels"),
        (FORMS["Parquet"][:-20], {}, "cannot be read as Parquet"),
        (b"PK\x03\x04" + bytes(26) + b"[Content_Types].xml", {}, "save it as CSV"),
    ],
    ids=range(20),
)
def test_a_bad_table_is_refused_by_place_with_the_remedy(read, content, options, cause):
    with pytest.raises(ps.InputError, match=cause):
        read(content, **options)


@pytest.mark.parametrize(
    ("content", "doubt"),
    [
        ("a,y\n1,чай\n".encode("cp1251"), "--encoding"),
        ('a,y,n\n1,"2,0\n2,3,1\n3,"4,0\n4,5,1\n', "line 2: a quot.*--quote"),
        ("a,y\n1,Tea\n2,tea\n", "'Tea' and 'tea' differ only in case"),
        ("a,y\n1,p\n2,q\n9,Total\n", "line 4: the last row says 'Total'.*--totals keep"),
        (CLEAN.encode().replace("café".encode(), b"caf\xe9"), "--encoding"),
    ],
)
def test_what_has_two_readings_is_refused(read, content, doubt):
    with pytest.raises(ps.InputError, match=doubt):
        read(content)
    assert read("a,y\n1,чай\n".encode("cp1251"), encoding="cp1251").y.tolist() == ["чай"]


@pytest.fixture
def teas(tmp_path):
    """A file, and the same rows as a frame. The rows are sorted, so parts of it differ."""
    random = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"id": [f"n{k}" for k in range(60)], "size": random.normal(size=60).round(3)}
    )
    frame["kind"], frame["w"] = np.repeat(["p", "q", "r"], 20), random.integers(1, 4, 60)
    frame["y"] = np.where(frame["size"] > 0.5, "=tall", np.where(frame.kind == "r", "b, c", "a"))
    frame.to_csv(tmp_path / "teas.csv", index=False)
    return tmp_path / "teas.csv", frame


FLAGS = ["--drop=id", "--one-hot=kind", "--weight-column=w", "--missing=drop-row"]
JOB = ["--loss=logistic", "--intercept", "--tol=1e-8", "--class-weight=balanced"]


def test_the_model_remembers_how_to_read_and_matches_columns_by_name(teas, tmp_path):
    (path, frame), model = teas, tmp_path / "model"
    figures = json.loads(
        cocoa_here("train", path, *FLAGS, *JOB, "-o", model, "--test", path, "--json")
    )
    loaded, rows = (
        ps.load_model(model),
        np.column_stack([frame["size"], pd.get_dummies(frame.kind)]),
    )
    expected = loaded.classes[(rows @ loaded.coef.T + loaded.intercept).argmax(1)].tolist()
    assert figures["test_accuracy"] == pytest.approx(
        np.average(frame.y == expected, weights=frame.w)
    )

    frame[["kind", "size"]].rename(columns=str.upper).to_parquet(tmp_path / "reordered")
    frame.drop(columns="y").to_csv(tmp_path / "bare", index=False, header=False)
    for name in ("reordered", "bare", "teas.csv"):
        assert cocoa_here("predict", model, tmp_path / name).splitlines() == expected
    cocoa_here("predict", model, path, "-o", tmp_path / "out.csv")
    assert set(pd.read_csv(tmp_path / "out.csv", header=None)[0]) == {"'=tall", "a", "b, c"}
    chances = pd.read_csv(io.StringIO(cocoa_here("predict", model, path, "--probability")))
    assert [name.lstrip("'") for name in chances.idxmax(axis=1)] == expected

    done = cocoa("predict", model, "-", input="size,kind,note\n3,new,x\n,p,x\n-3,p,x\n")
    assert done.stdout == "=tall\n\na\n"
    assert all(words in done.stderr for words in ("left out 1 of 3", "1 column(s)", "1 feature(s)"))
    (tmp_path / "short.csv").write_text("kind,y\np,a\n")
    with pytest.raises(ps.InputError, match="no column 'size'"):
        cocoa_here("predict", model, tmp_path / "short.csv")


@pytest.mark.slow
def test_shards_with_other_columns_categories_and_classes_give_the_same_model(teas, tmp_path):
    (path, frame), folder = teas, tmp_path / "parts"
    folder.mkdir()
    frame[:20].to_csv(folder / "0", index=False, sep=";", decimal=",")
    frame[20:].iloc[:, ::-1].to_parquet(folder / "1")
    frame[:0].to_csv(folder / "2", index=False)
    cocoa_here("split", path, "--parts=2", "-o", tmp_path / "dealt")
    cocoa_here("train", path, *FLAGS, *JOB, "-o", tmp_path / "whole")
    cocoa_here("train", folder, *FLAGS, *JOB, "-o", tmp_path / "joined")
    cocoa_here("train", tmp_path / "dealt", *FLAGS, *JOB, "-o", tmp_path / "split")
    cocoa_json("train", folder, *FLAGS, *JOB, "-o", tmp_path / "apart", "--workers=3")
    whole, *others = (
        ps.load_model(tmp_path / name) for name in ("whole", "joined", "split", "apart")
    )
    for model in others:
        assert (model.feature_names, model.classes.tolist()) == (
            whole.feature_names,
            whole.classes.tolist(),
        )
        np.testing.assert_allclose(model.coef, whole.coef, atol=1e-3)


@pytest.mark.slow
def test_a_weight_file_follows_its_rows_to_the_workers(small, tmp_path):
    weights = np.arange(300) % 5
    (tmp_path / "weights").write_bytes("\r\n".join(map(str, weights)).encode("utf-16"))
    flags = {"loss": "logistic", "tol": 1e-8}
    there = ps.train(small[0], weight_file=tmp_path / "weights", workers=2, **flags)
    assert there.primal == pytest.approx(
        ps.train(ps.Dataset(*small[1:], weights), **flags).primal, rel=1e-7
    )
    (tmp_path / "weights").write_text("1\n2\n")
    with pytest.raises(ps.InputError, match="each of 300 rows, not 2"):
        ps.read_data(small[0], weight_file=tmp_path / "weights")


@pytest.mark.parametrize("text", ["1.5\n2\n", "weight\n1.5\n2", '"1.5",\n\n"2";  # the last\n'])
def test_a_weight_file_may_come_from_a_spreadsheet(tmp_path, text):
    (path := tmp_path / "weights").write_text(text)
    assert read_weights(str(path), 2).tolist() == [1.5, 2]
    path.write_text(text.replace("1.5", ",5"))
    with pytest.raises(ps.InputError, match="',5' is not a number"):
        read_weights(str(path), 2)


PUBLIC = {
    "a9a": ("a9a.t", [], 0.84),
    "dna.scale": ("dna.scale.t", [], 0.93),
    "cocoa_small_train.dat": ("cocoa_small_test.dat", [], 0.95),
    "iris.csv": ("iris.csv", ["--label=species", "--intercept"], 0.9),
    "penguins.csv": (
        "penguins.csv",
        ["--label=species", "--one-hot=island,sex", "--missing=zero", "--scale"],
        0.95,
    ),
}


@pytest.mark.filterwarnings("ignore:ignored")
@pytest.mark.parametrize("name", PUBLIC)
def test_the_public_files_train_and_predict(public_data, tmp_path, name):
    """The other files have known optima."""
    test, flags, accuracy = PUBLIC[name]
    assert json.loads(
        cocoa_here("train", public_data / name, *flags, "-o", tmp_path / "m", "--json")
    )["converged"]
    measures = json.loads(cocoa_here("evaluate", tmp_path / "m", public_data / test, "--json"))
    assert measures["accuracy"] > accuracy
    assert (
        len(cocoa_here("predict", tmp_path / "m", public_data / test).splitlines())
        == measures["n_samples"]
    )


@pytest.mark.parametrize("workers", [None, 2])
def test_a_data_frames_columns_keep_their_names(tmp_path, workers):
    frame = pd.DataFrame(np.eye(3).repeat(2, 0), columns=["a", "b", "c"]).assign(kind=[*"xxyyzz"])
    model = ps.train(ps.Dataset(frame[["a", "b", "c"]], frame.kind), workers=workers).model
    assert model.predict(frame[["c", "b", "a"]]).tolist() == [*"xxyyzz"]
    model.save(tmp_path / "model")
    frame[["kind", "c", "a", "b"]].to_csv(tmp_path / "test.csv", index=False)
    assert "accuracy 100" in cocoa_here("evaluate", tmp_path / "model", tmp_path / "test.csv")
    assert ps.Dataset(pd.DataFrame(np.eye(2)), [0, 1]).feature_names is None


@pytest.mark.filterwarnings("ignore:.*left out 1 of 4 rows")
@pytest.mark.parametrize("flags", [[], ["--probability"]])
def test_a_dropped_row_keeps_its_place_for_a_reader_of_csv(tmp_path, flags):
    (path := tmp_path / "rows.csv").write_text("a,y\n1,p\n,p\n2,q\n3,r\n")
    ps.train(path, loss="logistic", missing="drop-row").model.save(tmp_path / "model")
    cocoa_here("predict", tmp_path / "model", path, *flags, "-o", tmp_path / "out.csv")
    found = pd.read_csv(tmp_path / "out.csv", header=0 if flags else None)
    assert found.isna().all(axis=1).tolist() == [False, True, False, False]
