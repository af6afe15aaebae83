"""`predict` and `evaluate` take their rows a batch at a time."""

import json
from itertools import pairwise

import numpy as np
import pytest
from click.testing import CliRunner
from sklearn import metrics
from support.processes import cocoa_here
from support.records import record
from support.selection import means_of

import ps
from ps.cli import main
from ps.data.notes import READ, Note
from ps.io.matrices import from_arrays
from ps.model import ModelRecord
from ps.model.scoring import Tally

CUTS = [0, 1, 1, 90, 250, 400]


def model_of(coef, classes=None, loss="logistic"):
    classes = None if classes is None else np.array(classes)
    return ps.Model(
        ModelRecord(coef=np.array(coef), intercept=0.0, classes=classes, loss=loss, index_base=None)
    )


def batches_of(X, y, weights=None):
    data = ps.Dataset(X, y, weights)
    return [record(data).take(np.arange(*span)) for span in pairwise(CUTS)]


def tally_of(model, batches):
    tally = Tally(record(model))
    for batch in batches:
        tally.add(record(batch), model.decision_function(batch))
    return tally


@pytest.mark.parametrize("held_bytes", [0, 1500, 10**9])
@pytest.mark.parametrize("is_weighted", [False, True])
@pytest.mark.parametrize("count", [2, 4])
def test_a_classifiers_measures_match_scikit_learns(monkeypatch, count, is_weighted, held_bytes):
    monkeypatch.setattr("ps.model.auc._MAX_HELD_BYTES", held_bytes)
    monkeypatch.setattr("ps.model.auc._RUNGS_AT_ONCE", 64)
    random = np.random.default_rng(0)
    X, y = random.integers(-2, 3, (400, 2)) * 1.0, random.integers(count, size=400)  # Many ties.
    weights = random.integers(4, size=400) / 3 if is_weighted else None
    model = model_of(random.normal(size=(count, 2) if count > 2 else 2), range(count))
    truth, how = np.eye(count)[y] if count > 2 else y, {"sample_weight": weights}
    assert tally_of(model, batches_of(X, y, weights)).measures() == pytest.approx(
        {
            "accuracy": metrics.accuracy_score(y, model.predict(X), **how),
            "auc": metrics.roc_auc_score(truth, model.decision_function(X), **how),
            "log_loss": metrics.log_loss(y, model.predict_proba(X), **how),
            "average_precision": metrics.average_precision_score(
                truth, model.decision_function(X), **how
            ),
            **means_of(model, X, y, weights),
        },
        rel=1e-12,
    )


def test_r2_survives_labels_far_from_zero():
    random = np.random.default_rng(0)
    X, weights = np.arange(400.0)[:, None] + 2.0**40, random.random(400)
    y, model = X[:, 0] + random.integers(-99, 99, 400), model_of([1.0], loss="squared")
    near_zero = y - 2.0**40, X[:, 0] - 2.0**40
    assert tally_of(model, batches_of(X, y, weights)).measures() == pytest.approx(
        {
            "rmse": metrics.root_mean_squared_error(*near_zero, sample_weight=weights),
            "r2": metrics.r2_score(*near_zero, sample_weight=weights),
            **means_of(model, X, y, weights),
        },
        rel=1e-12,
    )
    assert "r2" not in tally_of(model, batches_of(X, np.full(400, 0.1), weights)).measures()


def test_unknown_labels_are_counted_over_batches_of_numbers_and_of_words():
    model, X = model_of([1.0], ["1", "no"]), np.ones((3, 1))
    tally = tally_of(model, [ps.Dataset(X, [7, 8, 7]), ps.Dataset(X, ["7", "x", "x"])])
    with pytest.raises(ps.InputError, match="the labels are '7', '8', 'x', and the classes"):
        tally.check_labels("file")
    tally.add(record(ps.Dataset(X, [1, 1, 1])), np.array([-1.0, -1.0, 1.0]))
    tally.check_labels("file")
    with pytest.warns(UserWarning, match="6 of 9 rows count as wrong"):
        assert tally.measures() == {"accuracy": 2 / 9}


@pytest.fixture
def feed(tmp_path, monkeypatch):
    """Has the commands read these batches. An error among them is raised in its turn."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "rows").write_text("1 1:1\n")
    model_of([1.0], [0.0, 1.0]).save("model")

    def give(*batches):
        def read(*_):
            for batch in batches:
                if isinstance(batch, Exception):
                    raise batch
                count = batch.n_samples if batch.is_kept is None else len(batch.is_kept)
                batch.notes = batch.notes or (Note(READ, count=count),)
                yield batch

        monkeypatch.setattr("ps.model.batches.read_batches", read)

    return give


def test_rows_that_were_left_out_keep_their_places_across_batches(feed, caplog):
    first, last = from_arrays([[1.0], [-1.0]], [1, 1]), from_arrays([[-2.0]], [0])
    empty = first.take(np.arange(0))
    first.is_kept, empty.is_kept = (
        np.array([True, False, True]),
        np.array([False, False]),
    )
    feed(first, empty, last)
    caplog.set_level("INFO")
    assert cocoa_here("predict", "model", "rows") == "1\n\n0\n\n\n0\n"
    assert "accuracy 66.67%" in caplog.text
    found = json.loads(cocoa_here("evaluate", "model", "rows", "--json"))
    assert (found["n_samples"], found["auc"]) == (3, 1.0)

    caplog.clear()
    feed(first, last.changed(has_labels=False), last)
    assert cocoa_here("predict", "model", "rows") == "1\n\n0\n0\n0\n"
    assert "accuracy" not in caplog.text


def test_a_row_that_was_read_and_has_no_line_stops_predict(feed, tmp_path):
    rows = from_arrays([[1.0], [-1.0]], [1, 0])
    rows.notes = (Note(READ, count=3),)
    feed(rows)
    with pytest.raises(ps.CocoaError, match="3 rows were read, but 2 predictions"):
        cocoa_here("predict", "model", "rows", "-o", "new")
    assert not (tmp_path / "new").exists()


@pytest.mark.parametrize("output", [[], ["-o", "old"]])
@pytest.mark.parametrize("error", [ps.InputError("line 9 is bad"), OSError(5, "failed", "rows")])
def test_a_late_error_leaves_no_predictions(feed, tmp_path, monkeypatch, error, output):
    monkeypatch.setattr("ps.cli.commands.predicting._MAX_HELD_BYTES", 1)
    (tmp_path / "old").write_text("kept")
    feed(from_arrays([[1.0], [-1.0]], [1, 0]), error)
    done = CliRunner().invoke(main.cocoa, ["predict", "model", "rows", *output])
    assert done.exception is error
    assert (done.stdout, (tmp_path / "old").read_text()) == ("", "kept")
