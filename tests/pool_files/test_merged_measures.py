"""Measures that are merged from parts, against one tally of all the rows and scikit-learn."""

import math
import subprocess
import sys
import warnings

import numpy as np
import pytest
from sklearn.metrics import average_precision_score, roc_auc_score
from support.records import record

import ps
from ps.cluster.wire.tallies import merged_tally, tally_to_proto
from ps.errors import InputError, ProtocolError
from ps.model import ModelRecord
from ps.model.scoring import Tally
from ps.objective.losses import LOSSES
from ps.objective.losses.base import Labels
from ps.v1 import tally_pb2 as pb

N = 30_000


def model_of(loss, classes=None):
    coef = np.zeros((len(classes), 1) if classes and len(classes) > 2 else 1)
    known = None if classes is None else np.array(classes)
    return ModelRecord(coef=coef, intercept=0.0, classes=known, loss=loss, index_base=None)


def tally_of(model, y, scores, weights, rows):
    tally = Tally(record(model))
    for own in filter(len, np.array_split(rows, 3)):
        given = None if weights is None else weights[own]
        data = ps.Dataset(np.zeros((len(own), 1)), y[own])
        tally.add(
            record(data if given is None else record(data).changed(weights=given)), scores[own]
        )
    return tally


def both(model, y, scores, weights=None, parts=7):
    """The parts are sorted by label, so most have one class, and one is empty."""
    cuts = [*np.array_split(np.argsort(y, kind="stable"), parts), np.arange(0)]
    sent = [tally_to_proto(tally_of(model, y, scores, weights, rows)) for rows in cuts]
    merged = merged_tally(record(model), (pb.Tally.FromString(s.SerializeToString()) for s in sent))
    return merged, tally_of(model, y, scores, weights, np.arange(len(y)))


def assert_alike(merged, whole):
    found, expected = merged.measures(), whole.measures()
    assert (merged.n_samples, list(found)) == (whole.n_samples, list(expected))
    for area in "auc", "average_precision":
        assert found.pop(area, 0) == pytest.approx(expected.pop(area, 0), abs=1e-3)
    for own, of_whole in zip(merged.calibration(), whole.calibration(), strict=True):
        assert own == pytest.approx(of_whole, rel=1e-9)
    assert found == pytest.approx(expected, rel=1e-9)


SHAPES = {
    "plain": lambda z: z,
    "offset": lambda z: 1e12 + z,
    "tiny": lambda z: 1e-200 * z,
    "last bits": lambda z: 1 + 1e-15 * z,
    "ties": np.round,
    "mostly one value": lambda z: np.where(z < 1.5, 0, z),
    "tails": lambda z: np.sinh(20 * z),
    "constant": np.zeros_like,
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("positives", "is_weighted"), [(0.5, False), (0.5, True), (2e-4, True)])
def test_any_scores_areas_are_within_a_thousandth(monkeypatch, shape, positives, is_weighted):
    monkeypatch.setattr("ps.model.sketches._BINS_OF_ALL_CURVES", 0)  # As with many classes.
    random = np.random.default_rng(1)
    y = (random.random(N) < positives).astype(float)
    scores = SHAPES[shape](random.normal(size=N) + y)
    weights = random.lognormal(0, 4, N) * (random.random(N) < 0.9) if is_weighted else None
    merged, whole = both(model_of("hinge", [0, 1]), y, scores, weights)
    assert_alike(merged, whole)
    expected = roc_auc_score(y, scores, sample_weight=weights)
    assert merged.measures()["auc"] == pytest.approx(expected, abs=1e-3)
    expected = average_precision_score(y, scores, sample_weight=weights)
    assert whole.measures()["average_precision"] == pytest.approx(expected, abs=1e-12)


def test_the_average_precision_of_rare_clicks_follows_the_top_of_the_ranking():
    """The clicks lie among the highest 0.02% of the others, within one bin of equal weight."""
    y = (np.arange(200_000) < 40).astype(float)
    scores = np.random.default_rng(4).normal(size=len(y)) * (1 - 0.8 * y) + 3.8 * y
    merged, _ = both(model_of("hinge", [0, 1]), y, scores, parts=1)
    expected = average_precision_score(y, scores)
    assert 0.2 < merged.measures()["average_precision"] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("loss", "centre", "spread"),
    [("logistic", -6, 0.4), ("logistic", 7, 3), ("squared", 1e9, 1), ("squared", 0, 1e-9)],
)
def test_calibration_has_tenths_at_any_scale_however_the_rows_are_divided(loss, centre, spread):
    random = np.random.default_rng(5)
    scores, weights = random.normal(centre, spread, N), random.integers(3, size=N) / 3
    guess = 1 / (1 + np.exp(-scores)) if loss == "logistic" else scores
    y = 1.0 * (random.random(N) < guess) if loss == "logistic" else random.normal(scores, spread)
    merged, whole = both(model_of(loss, [0, 1] if loss == "logistic" else None), y, scores, weights)
    assert_alike(merged, whole)
    assert sum(of_bin["rows"] for of_bin in merged.calibration()) == np.count_nonzero(weights)
    for of_bin in merged.calibration():
        low, high = of_bin.pop("low"), of_bin.pop("high")
        own = (np.abs(guess.clip(low, high) - guess) <= 1e-15 * np.abs(guess)) & (weights > 0)
        means = np.average([guess[own], y[own]], axis=1, weights=weights[own])
        expected = [own.sum(), weights[own].sum(), *means]
        assert list(of_bin.values()) == pytest.approx(expected, rel=1e-9, abs=0)
        assert own.sum() == pytest.approx(np.count_nonzero(weights) / 10, rel=0.1)


def test_a_worker_may_leave_out_what_only_some_measures_need():
    model, rows = model_of("logistic", [0, 1]), np.arange(4)
    sent = [tally_to_proto(tally_of(model, rows % 2, rows / 2, None, rows)) for _ in range(2)]
    sent[0].ClearField("calibration")
    sent[0].curves[0].ClearField("graded")
    found = merged_tally(model, sent).evaluation("rows")
    assert (list(found.measures), found.calibration) == (["accuracy", "auc", "log_loss"], [])


@pytest.mark.parametrize("loss", ["softmax", "logistic", "hinge"])
def test_many_classes_also_from_scores_that_wait_in_a_file(monkeypatch, loss):
    monkeypatch.setattr("ps.model.auc._MAX_HELD_BYTES", 0)
    random = np.random.default_rng(2)
    y = random.integers(39, size=6000)  # No row has the last class.
    scores = random.normal(size=(6000, 40)) + np.eye(40)[y] * np.linspace(0, 3, 40)
    model = model_of(loss, list(range(40)))
    assert_alike(*both(model, y, scores, random.random(6000), parts=2))
    sent = tally_to_proto(tally_of(model, y, scores, None, np.arange(6000)))
    assert sent.ByteSize() < 40 * 24 * 2**10


@pytest.mark.parametrize("loss", ["squared", "huber", "quantile", "poisson"])
@pytest.mark.parametrize("offset", [0, 1e9])
def test_a_regression_merges_exactly(loss, offset):
    random = np.random.default_rng(3)
    y, weights = offset + random.poisson(3, 500), random.random(500) * (np.arange(500) % 3)
    estimates = y + random.random(500)
    scores = np.log(estimates) if loss == "poisson" else estimates
    merged, whole = both(model_of(loss), y, scores, weights)
    if (loss, offset) != ("poisson", 1e9):  # That deviance is all rounding.
        assert_alike(merged, whole)
    assert merged.measures()["r2"] == pytest.approx(whole.measures()["r2"], rel=1e-12)


def outcome(tally):
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always")
        try:
            tally.check_labels("rows")
            return tally.measures(), [str(doubt.message) for doubt in doubts]
        except InputError as error:
            return str(error)


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (model_of("logistic", [0, 1]), [0, 1] * 9 + list(range(2, 40))),
        (model_of("logistic", [0, 1]), [5, 6] * 9),
        (model_of("logistic", ["a", "b"]), ["a", "b", "c" * 500, "d"] * 4),
        (model_of("hinge", [0, 1]), [1] * 9),
        (model_of("squared"), ["low", "word" * 500] * 4),
        (model_of("squared"), [0.5] * 8),
        (model_of("poisson"), [-1, 2] * 4),
    ],
)
def test_odd_labels_give_the_same_warnings_and_errors(model, y):
    merged, whole = both(model, np.array(y), np.ones(len(y)))
    assert outcome(merged) == outcome(whole)


@pytest.mark.parametrize("bad", [0, 7])
def test_any_label_that_a_loss_refuses_reaches_the_server(monkeypatch, bad):
    labels = Labels("count", "from 1 to 5", lambda y: (y >= 1) & (y <= 5), (1.0, 2.0))
    monkeypatch.setattr(LOSSES["poisson"], "labels", labels)
    merged, _ = both(model_of("poisson"), np.array([bad, *[2.0] * 7]), np.ones(8))
    assert outcome(merged) == f"rows: poisson loss needs counts from 1 to 5, but a label is {bad}"


def test_no_rows_and_no_weight_are_errors():
    model = model_of("hinge", [0, 1])
    assert outcome(merged_tally(record(model), [pb.Tally()])) == "rows: there are no rows"
    merged, _ = both(model, np.arange(8) % 2, np.ones(8), np.zeros(8))
    assert outcome(merged) == "every row's weight is zero"


def floats(*values):
    return np.array(values, "<f8").tobytes()


@pytest.mark.parametrize(
    "spoil",
    [
        lambda sent: setattr(sent, "weight", math.nan),
        lambda sent: setattr(sent, "weight", 9),
        lambda sent: setattr(sent, "n_samples", 0),
        lambda sent: setattr(sent, "n_unknown", 1),
        lambda sent: setattr(sent, "word", "x"),
        lambda sent: setattr(sent.spread, "squares", -1),
        lambda sent: sent.sums.update(accuracy=5),
        lambda sent: sent.sums.update(log_loss=math.nan),
        lambda sent: sent.sums.update(other=1),
        lambda sent: sent.sums.pop("log_loss"),
        lambda sent: sent.label_totals.class_weights.append(0),
        lambda sent: sent.label_totals.class_hits.__setitem__(0, 3),
        lambda sent: setattr(sent.label_totals, "y_log_y", math.nan),
        lambda sent: sent.label_totals.labels.CopyFrom(sent.curves[0].positives),
        lambda sent: setattr(sent.calibration, "shift", 64),
        lambda sent: setattr(sent.calibration, "cells", floats(0, 1, 1)),
        lambda sent: setattr(sent.calibration, "cells", floats(0, 1, 5, 1, 1, 1)),
        lambda sent: setattr(sent.calibration, "cells", floats(0, 1, 1, 0, 1, 1)),
        lambda sent: setattr(sent.calibration, "cells", floats(math.nan, 1, 1, 1, 1, 1)),
        lambda sent: setattr(sent.curves[0].graded, "weights", floats(1, 3)),
        lambda sent: sent.curves.add(),
        lambda sent: sent.curves.pop(),
        lambda sent: setattr(sent.curves[0].positives, "scores", b"x" * 9),
        lambda sent: setattr(sent.curves[0].positives, "scores", floats(math.nan, 1)),
        lambda sent: setattr(sent.curves[0].positives, "weights", floats(-1, 3)),
        lambda sent: setattr(sent.curves[0].positives, "weights", b""),
    ],
)
def test_nonsense_is_a_protocol_error(spoil):
    model, rows = model_of("logistic", [0, 1]), np.arange(4)
    sent = tally_to_proto(tally_of(model, rows % 2, rows / 2, None, rows))
    assert merged_tally(record(model), [sent]).measures()["auc"] == 0.75
    spoil(sent)
    with pytest.raises(ProtocolError):
        merged_tally(record(model), [sent])


@pytest.mark.slow
def test_a_server_needs_no_numba_for_it():
    code = "import sys, ps.cluster.wire.tallies; sys.exit('numba' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
