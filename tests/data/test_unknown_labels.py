"""Test rows whose labels are not the model's classes."""

import json

import pytest
from support.processes import cocoa, cocoa_here

import ps

pytestmark = pytest.mark.slow
BOTH_SETS = "the labels are 'no.', 'yes.', and the classes are 'no', 'yes'"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in {
        "train.csv": "a,y\n1,yes\n-1,no\n",
        "none.csv": "a,y\n1,yes.\n-1,no.\n",
        "some.csv": "a,y\n1,yes\n-1,no.\n1,yes.\n2,yes.\n",
        "train.svm": "1 1:1\n-1 1:-1\n",
        "none.svm": "2 1:1\n3 1:-1\n",
    }.items():
        (tmp_path / name).write_text(text)
    ps.train("train.csv").model.save("model")
    cocoa_here("evaluate", "model", "train.csv")  # Else a command may log that it compiles.
    return tmp_path


def test_evaluate_refuses_them_all_and_counts_some(folder):
    done = cocoa("evaluate", "model", "none.csv", code=2)
    assert done.stderr == f"error: none.csv: no label is a class of the model: {BOTH_SETS}\n"
    assert not done.stdout
    done = cocoa("evaluate", "model", "some.csv", "--json")
    assert json.loads(done.stdout)["accuracy"] == 0.25
    assert "3 of 4 rows count as wrong: their labels ('no.', 'yes.')" in done.stderr


def test_predict_needs_no_labels_and_so_only_warns(folder):
    done = cocoa("predict", "model", "none.csv")
    assert done.stdout.split() == ["yes", "no"]
    assert BOTH_SETS in done.stderr
    assert "accuracy" not in done.stderr


@pytest.mark.parametrize(("kind", "more"), [("csv", []), ("svm", []), ("svm", ["--workers=2"])])
def test_train_refuses_them_before_it_starts(folder, kind, more):
    before = (folder / "model").read_bytes()
    done = cocoa("train", f"train.{kind}", "--test", f"none.{kind}", *more, "-omodel", code=2)
    assert done.stderr.splitlines()[-1].startswith(f"error: none.{kind}: no label is a class")
    assert "round" not in done.stderr
    assert (folder / "model").read_bytes() == before


def test_a_class_may_come_late_in_the_workers_files(folder, monkeypatch):
    (folder / "late.svm").write_text("2 1:5\n")
    monkeypatch.setattr("ps.train", lambda *_, **__: pytest.fail("it trains"))
    with pytest.raises(pytest.fail.Exception, match="it trains"):
        cocoa_here("train", "train.svm", "late.svm", "--test=none.svm", "--workers=2")


def test_when_only_workers_see_the_classes_the_model_is_saved_first(folder):
    piped = (folder / "train.svm").read_text()
    done = cocoa("train", "-", "--test=none.svm", "--workers=2", "-onew", code=2, input=piped)
    assert "the labels are 2, 3, and the classes are -1, 1" in done.stderr
    assert ps.load_model("new").predict(ps.read_data("train.svm")).tolist() == [1, -1]


def test_a_regression_has_no_classes_to_miss(folder):
    assert "RMSE" in cocoa_here("train", "train.svm", "--test=none.svm", "--loss=squared")
