"""Which files a folder or a pattern stands for, and the columns that its folders' names give."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import reference
from support.file_servers import locations
from support.processes import cocoa_here

import ps

FILES = ["a.svm", "in/b.svm", "in/deep/c.svm", "in/deep/d.txt"]
HIDDEN = ["_SUCCESS", "in/.b.svm.crc", "_temporary/0/e.svm", "in/.cache/f.svm", "g.svm._COPYING_"]


@pytest.fixture
def tree(tmp_path):
    root = tmp_path / "_hidden above"
    for name in FILES + HIDDEN:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text("1 1:1\n")
    return root


def found(root, pattern=""):
    return [str(Path(file).relative_to(root)) for file in locations(f"{root}/{pattern}")]


@pytest.mark.parametrize(
    ("pattern", "files"),
    [
        ("", FILES),
        ("**", FILES),
        ("*", FILES),
        ("**/*", FILES),
        ("**/*.svm", FILES[:3]),
        ("*.svm", FILES[:1]),
        ("*/*.svm", FILES[1:2]),
        ("**/deep", FILES[2:]),
        ("in/**/[cd].*", FILES[2:]),
        ("_temporary", HIDDEN[2:3]),
        ("*/.cache/*", HIDDEN[3:4]),
        ("g.svm._COPYING_", HIDDEN[4:]),
    ],
)
def test_every_file_below_is_found_once_and_hidden_ones_only_by_name(tree, pattern, files):
    assert found(tree, pattern) == files


def test_a_name_with_an_underscore_and_an_equals_sign_is_a_partition(tmp_path):
    for folder in ("_day=1", "_day=2", ".day=3", "_day"):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "rows.csv").write_text("x,y\n7,1\n")
    for pattern in ("", "/*", "/_day=*/*.csv"):
        data = ps.read_data(f"{tmp_path}{pattern}")
        assert (data.feature_names, data.X.toarray().tolist()) == (("x", "_day"), [[7, 1], [7, 2]])


def test_a_file_that_is_reached_twice_is_refused_however_it_is_spelled(tree, monkeypatch):
    monkeypatch.chdir(tree)
    Path("../soft").symlink_to(tree / "in/b.svm")
    Path("../hard").hardlink_to("in/b.svm")
    for again in ("in", "./in/b.svm", "*/b.*", "../soft", "../hard", f"file://{tree}/in/b.svm"):
        with pytest.raises(ps.InputError, match=r"^in/b\.svm is among the data twice"):
            locations(["in/b.svm", again])
    Path("in/deep/link.svm").symlink_to("c.svm")
    with pytest.raises(
        ps.InputError, match=re.escape("c.svm is among the data twice, also as in/")
    ):
        locations("in")
    with pytest.raises(ps.InputError, match=r"^standard input is among the data twice; "):
        locations(["-", "a.svm", "-"])


def test_a_broken_link_where_a_pattern_needs_a_folder_is_an_error(tree):
    (tree / "unmounted").symlink_to("nowhere")
    with pytest.raises(ps.InputError, match="unmounted: No such file"):
        found(tree, "*/*.svm")


def test_a_relative_pattern_and_a_folder_named_like_one(tree, monkeypatch):
    monkeypatch.chdir(tree)
    assert locations("./**/c.svm") == ["in/deep/c.svm"]
    (tree / "in").rename(tree / "in[1]")
    assert len(locations("in[1]")) == 3


def test_links_are_followed_but_not_in_a_circle_and_a_broken_one_is_an_error(tree, tmp_path):
    (tmp_path / "other").mkdir()
    (tmp_path / "other/g.svm").write_text("-1 1:1\n")
    (tree / "linked").symlink_to(tmp_path / "other")
    (tree / "in/up").symlink_to(tree)
    assert sorted(found(tree)) == [*FILES, "linked/g.svm"]
    assert sorted(found(tree, "**/*.svm")) == [*FILES[:3], "linked/g.svm"]
    (tree / "gone.svm").symlink_to(tmp_path / "nowhere")
    with pytest.raises(ps.InputError, match=r"gone\.svm: No such file"):
        ps.read_data(tree)


@pytest.mark.parametrize("pattern", ["", "**/*.svm"])
def test_a_folder_that_cannot_be_listed_is_an_error_unless_it_is_hidden(tree, monkeypatch, pattern):
    iterdir, closed = Path.iterdir, {"_temporary"}

    def guarded(folder):  # Permissions would not stop root.
        if folder.name in closed:
            raise PermissionError(13, "Permission denied", str(folder))
        return iterdir(folder)

    monkeypatch.setattr(Path, "iterdir", guarded)
    assert FILES[2] in found(tree, pattern)
    closed.add("deep")
    with pytest.raises(ps.InputError, match="in/deep cannot be listed: Permission denied"):
        found(tree, pattern)


@pytest.fixture
def sales(tmp_path):
    """A frame, and the same partitioned by pyarrow under a folder whose own name has a `=`."""
    X, y = reference.make_rows(90, 2)
    frame = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "label": np.where(y > 0, "yes", "no")})
    frame["city"] = ["São Paulo", "a/b=c", "x y"] * 30
    frame["year"] = [1, 2] * 45
    frame.to_parquet(tmp_path / "run=7/sales", partition_cols=["label", "city", "year"])
    return frame, tmp_path / "run=7/sales"


def rows_of(data):
    return sorted(zip(map(tuple, data.X.toarray().round(9)), data.y, strict=True))


@pytest.mark.parametrize("pattern", ["", "/*/*/*/*.parquet", "/**/*.parquet"])
def test_folders_below_the_given_one_are_columns_and_one_may_be_the_label(sales, tmp_path, pattern):
    frame, folder = sales
    frame.to_csv(tmp_path / "flat.csv", index=False)
    flat = ps.read_data(tmp_path / "flat.csv", one_hot="city")
    data = ps.read_data(f"{folder}{pattern}", one_hot="city")
    assert data.feature_names == ("a", "b", "year", "city=São Paulo", "city=a/b=c", "city=x y")
    assert rows_of(data) == rows_of(flat)


@pytest.mark.slow
def test_workers_and_later_commands_see_the_same_columns(sales, tmp_path):
    folder, model = sales[1], tmp_path / "model"
    flags = ["--one-hot=city", "--loss=logistic", "--tol=1e-8", "--json"]
    alone = json.loads(cocoa_here("train", folder, *flags))
    shared = json.loads(cocoa_here("train", folder, *flags, "--workers=2", "-o", model))
    assert shared["n_features"] == 6
    assert shared["primal"] == pytest.approx(alone["primal"], rel=1e-7)
    assert len(cocoa_here("predict", model, folder).split()) == 90
    assert json.loads(cocoa_here("inspect", folder, flags[0], "--json"))["n_features"] == 6


def test_hives_word_for_no_value_is_an_empty_cell_and_a_files_own_column_wins(tmp_path):
    for value, content in {"2": "x,y\n1,1\n", "__HIVE_DEFAULT_PARTITION__": "x,y\n3,0\n"}.items():
        (folder := tmp_path / f"x=9/k={value}").mkdir(parents=True)
        (folder / "rows.csv").write_text(content)
    with pytest.raises(ps.InputError, match="line 2, column 'k': the cell is empty"):
        ps.read_data(tmp_path)
    assert ps.read_data(tmp_path, missing="zero").X.toarray().tolist() == [[1, 2], [3, 0]]


def test_a_file_outside_the_partitions_is_refused(tmp_path):
    (tmp_path / "k=1").mkdir()
    for name in ("k=1/rows.csv", "late.csv"):
        (tmp_path / name).write_text("x,y\n1,1\n")
    with pytest.raises(ps.InputError, match=r"late\.csv has no column 'k'.*--missing"):
        ps.read_data(tmp_path)


DAYS = [f"logs/day={day}" for day in range(1, 5)]


@pytest.fixture
def days(tmp_path, monkeypatch):
    """Each day's x and y, where y = 2 x + day."""
    monkeypatch.chdir(tmp_path)
    for day, folder in enumerate(DAYS, 1):
        Path(folder).mkdir(parents=True)
        rows = "".join(f"{x},{2 * x + day}\n" for x in (3, -1, 4, 1, -5, 9))
        Path(folder, "rows.csv").write_text(f"x,y\n{rows}")


def trained(*args):
    return json.loads(cocoa_here("train", *args, "--loss=squared", "-C1e6", "--tol=1e-9", "--json"))


@pytest.mark.filterwarnings("error")  # The warning is for the first model alone.
@pytest.mark.parametrize(
    "later", ["logs/day=4", "logs/day=4/rows.csv", "logs/day=4/*", "*/day=[4]"]
)
def test_a_model_takes_its_column_from_any_folder_on_the_path(days, later):
    with pytest.warns(UserWarning, match="'day' in the folders' names is a feature; --drop day"):
        assert trained("logs/day=[1-3]", "--test", later, "-o", "m")["test_rmse"] < 1e-4
    assert float(cocoa_here("predict", "m", later).split()[0]) == pytest.approx(10, abs=1e-4)
    assert trained(later, "--from=m")["n_features"] == 2
    assert trained("logs", "--drop=day")["n_features"] == 1


def test_so_from_inside_the_folder_and_without_a_header(days, monkeypatch):
    with pytest.warns(UserWarning, match="'day'"):
        trained("logs/day=[1-3]", "-o", "m")
    monkeypatch.chdir("logs/day=4")
    Path("bare.csv").write_text("1,6\n2,8\n")
    assert json.loads(cocoa_here("evaluate", "../../m", "bare.csv", "--json"))["rmse"] < 1e-4


@pytest.mark.parametrize(
    "args",
    [
        [DAYS[0], "--test", "logs/day=[2-4]"],
        [DAYS[0], "--test", *DAYS[1:]],  # As a shell expands that.
        ["--test", *DAYS[1:], "--seed", "1", DAYS[0]],
        ["--test", "logs/day=[2-4]", DAYS[0]],
    ],
)
def test_later_days_test_a_model_of_one_day_and_are_never_trained_on(days, args):
    found = trained(*args)
    assert (found["n_samples"], found["n_features"]) == (6, 1)
    assert found["test_rmse"] == pytest.approx(np.sqrt((1 + 4 + 9) / 3), abs=1e-4)


@pytest.mark.parametrize(
    ("args", "rows", "note"),
    [
        (["--test", *DAYS[:2]], 6, ""),
        (["--test", *DAYS[:3]], 12, f"so training takes {DAYS[1]} and 1 more"),
        ([DAYS[0], f"--test={DAYS[1]}", DAYS[2]], 12, ""),
        ([DAYS[0], "--test", *DAYS[1:3]], 6, f"note: --test also takes {DAYS[2]}"),
    ],
)
def test_a_name_that_could_be_for_training_or_testing_is_told_of(days, caplog, args, rows, note):
    caplog.set_level("INFO", "ps.cli.held_out")
    assert trained(*args)["n_samples"] == rows
    assert note in caplog.text
    assert ("note:" in caplog.text) == bool(note)


def test_a_flag_or_another_file_calls_for_a_folders_column_too(days):
    assert ps.read_data(DAYS[:2], one_hot="day").feature_names == ("x", "day=1", "day=2")
    with pytest.warns(UserWarning, match="'day'"):
        data = ps.read_data(["logs/day=[1-2]", DAYS[3]])
    assert data.X.toarray()[::6, 1].tolist() == [1, 2, 4]


@pytest.mark.parametrize(
    ("rows", "cause"), [("x,y\n1,2\n", "no column 'day'"), ("x,day,y\n1,4,no\n", "needs numbers")]
)
def test_rows_that_the_model_could_not_score_are_refused_before_training(days, rows, cause):
    Path("elsewhere.csv").write_text(rows)
    with pytest.raises(ps.InputError, match=cause):
        trained("logs/day=[1-3]", "--test=elsewhere.csv", "-o", "m")
    assert not Path("m").exists()
