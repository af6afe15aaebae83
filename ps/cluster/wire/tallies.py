"""A model's measures on one part of the rows, as a message, and those of all the parts merged."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

import numpy as np

from ...base.limits import MAX_ROWS, MAX_VALUE
from ...errors import ProtocolError
from ...model import ModelRecord
from ...model.calibration import COLUMNS, MOST_CELLS, MOST_SHIFT, Calibration
from ...model.scoring import Spread, Tally, Totals
from ...model.sketches import Sketch, SketchedCurve, graded_size, sketch_size
from ...objective.losses import make_loss
from ...objective.losses.base import IDENTITY
from ...v1 import tally_pb2 as pb

# More than a message shows of either.
_MAX_LABELS, _MAX_LABEL_LENGTH = 20, 100
# Two sums of the same weights differ by their rounding.
_SLACK = 1e-6


def tally_to_proto(tally: Tally) -> pb.Tally:
    """At most about 0.8 MiB, or 24 KiB for each class if that is more."""
    totals = tally.totals()
    cells, shift = totals.calibration or Calibration()
    return pb.Tally(
        n_samples=totals.n_samples,
        weight=totals.weight,
        sums=totals.sums,
        n_unknown=totals.n_unknown,
        unknown_numbers=[label for label in totals.unknown if not isinstance(label, str)],
        unknown_names=[x[:_MAX_LABEL_LENGTH] for x in totals.unknown if isinstance(x, str)],
        word=(totals.word or "")[:_MAX_LABEL_LENGTH],
        least_label=totals.invalid_label or 0.0,
        is_zero_invalid=totals.invalid_label == 0,
        spread=pb.LabelSpread(**asdict(totals.spread)),
        curves=[
            pb.ScoreCurve(**{name: _histogram(side) for name, side in curve._asdict().items()})
            for curve in totals.curves
        ],
        calibration=pb.CalibrationCells(cells=np.asarray(cells, "<f8").tobytes(), shift=shift),
        label_totals=pb.LabelTotals(
            class_weights=totals.class_weights.tolist(),
            class_hits=totals.class_hits.tolist(),
            y_log_y=totals.label_terms,
            labels=_histogram(totals.labels),
        ),
    )


def merged_tally(model: ModelRecord, protos: Iterable[pb.Tally]) -> Tally:
    """As one tally of all their rows, but for a little of the areas. Raises `ProtocolError`."""
    tally = Tally(model)
    for proto in protos:
        tally.merge(_totals(model, proto))
    return tally


def _histogram(sketch: Sketch) -> pb.ScoreHistogram:
    scores, weights = (np.asarray(array, "<f8").tobytes() for array in sketch)
    return pb.ScoreHistogram(scores=scores, weights=weights)


def _totals(model: ModelRecord, proto: pb.Tally) -> Totals:
    rows, weight = proto.n_samples, proto.weight
    _require(proto.n_unknown <= rows <= MAX_ROWS, "counts of rows")
    _require(0 <= weight <= rows * MAX_VALUE * (1 + _SLACK), "weight")
    is_regression = model.classes is None
    has_invalid = bool(proto.least_label or proto.is_zero_invalid)
    _require(not (proto.n_unknown if is_regression else proto.word or has_invalid), "labels")
    numbers, names = list(proto.unknown_numbers), list(proto.unknown_names)
    _require(bool(proto.n_unknown) == bool(numbers) + bool(names), "unknown labels")
    _require(len(numbers) + len(names) <= _MAX_LABELS, "unknown labels")
    _require(all(len(text) <= _MAX_LABEL_LENGTH for text in (proto.word, *names)), "labels")
    _require(all(abs(label) <= MAX_VALUE for label in (proto.least_label, *numbers)), "labels")
    return Totals(
        n_samples=rows,
        weight=weight,
        sums=_sums(model, proto),
        n_unknown=proto.n_unknown,
        unknown=names or numbers,
        word=proto.word or None,
        invalid_label=proto.least_label if has_invalid else None,
        spread=_spread(proto, is_regression),
        curves=_curves(model, proto),
        calibration=_calibration(proto) if proto.HasField("calibration") else None,
        **_label_totals(model, proto),
    )


def _calibration(proto: pb.Tally) -> Calibration:
    sent = proto.calibration
    count, rest = divmod(len(sent.cells), 8 * len(COLUMNS))
    _require(not rest and count <= MOST_CELLS and sent.shift <= MOST_SHIFT, "size of calibration")
    cells = np.frombuffer(sent.cells, "<f8").reshape(len(COLUMNS), count)
    low, high, rows, weights, _, labels = cells
    is_sound = (low <= high) & (rows >= 1) & (weights > 0) & np.isfinite(labels)
    is_within = rows.sum() <= proto.n_samples and weights.sum() <= proto.weight * (1 + _SLACK)
    _require(bool(is_sound.all() and is_within), "calibration")
    return Calibration(cells, sent.shift)


def _label_totals(model: ModelRecord, proto: pb.Tally) -> dict[str, Any]:
    sent, limit = proto.label_totals, proto.weight * (1 + _SLACK)
    weights, hits = np.array(sent.class_weights), np.array(sent.class_hits)
    labels = _sketch(sent.labels, sketch_size(1))
    if is_sent := proto.HasField("label_totals"):
        classes = 0 if model.classes is None else len(model.classes)
        _require(len(weights) == len(hits) == classes, "count of classes")
        is_sound = (hits >= 0) & (hits <= weights * (1 + _SLACK))
        _require(bool(is_sound.all() and weights.sum() <= limit), "weights of classes")
        _require(math.isfinite(sent.y_log_y) and np.isfinite(labels.scores).all().item(), "labels")
        _require(len(labels.scores) == len(labels.weights), "labels")
        weight = proto.spread.weight * make_loss(model.loss).needs_sketch_of_labels
        _require(math.isclose(labels.weights.sum(), weight, rel_tol=_SLACK), "labels")
    found = {"class_weights": weights, "class_hits": hits, "label_terms": sent.y_log_y}
    return found | {"labels": labels, "has_label_totals": is_sent or not proto.n_samples}


def _sums(model: ModelRecord, proto: pb.Tally) -> dict[str, float]:
    """In the order in which measures are shown."""
    loss = make_loss(model.loss)
    own = [loss.measure.name] if loss.measure else []
    if model.classes is None:
        names = [*own, "squared_error"]
    else:
        names = ["accuracy"] + ["log_loss"] * bool(loss.probabilities)
    sums = {name: proto.sums[name] for name in names if name in proto.sums}
    needed = [] if proto.word or not proto.n_samples else names[:1] if proto.n_unknown else names
    _require(len(sums) == len(proto.sums) and sums.keys() >= set(needed), "measures")
    slack = proto.weight * _SLACK
    _require(0 <= sums.get("accuracy", 0) <= proto.weight + slack, "accuracy")
    _require(sums.get("squared_error", 0) >= 0, "squared error")
    # A link can overflow, and then the loss's measure is whatever one machine would report.
    checked = sums.keys() - ([] if loss.link is IDENTITY else own)
    _require(all(sums[name] >= -slack for name in checked), "losses")
    return sums


def _spread(proto: pb.Tally, is_regression: bool) -> Spread:
    sent = proto.spread
    is_in_range = abs(sent.origin) <= MAX_VALUE and abs(sent.mean) <= 3 * MAX_VALUE
    _require(is_in_range and 0 <= sent.squares < math.inf, "spread of labels")
    _require(0 <= sent.weight <= proto.weight * (1 + _SLACK), "spread of labels")
    if is_regression and not proto.word:
        _require(math.isclose(sent.weight, proto.weight, rel_tol=_SLACK), "spread of labels")
    return Spread(sent.origin, sent.weight, sent.mean, sent.squares)


def _curves(model: ModelRecord, proto: pb.Tally) -> list[SketchedCurve]:
    classes = 0 if model.classes is None or proto.n_unknown else len(model.classes)
    count = (1 if classes == 2 else classes) * bool(proto.n_samples)
    _require(len(proto.curves) == count, "count of histograms")
    curves = []
    for sent in proto.curves:
        positives, negatives = (
            _sketch(side, sketch_size(count)) for side in (sent.positives, sent.negatives)
        )
        graded = _sketch(sent.graded, graded_size(count)) if sent.HasField("graded") else None
        for others in negatives, graded or negatives:
            sides = positives, others
            own = sum(np.broadcast_to(side.weights, len(side.scores)).sum() for side in sides)
            _require(math.isclose(own, proto.weight, rel_tol=_SLACK, abs_tol=1e-300), "histograms")
        curves.append(SketchedCurve(positives, negatives, graded))
    return curves


def _sketch(sent: pb.ScoreHistogram, most: int) -> Sketch:
    size = len(sent.scores)
    is_whole = size % 8 == 0 and len(sent.weights) in (size, min(size, 8))
    _require(is_whole and size <= 8 * most, "size of a histogram")
    scores, weights = np.frombuffer(sent.scores, "<f8"), np.frombuffer(sent.weights, "<f8")
    is_sound = (weights >= 0) & (weights <= MAX_ROWS * MAX_VALUE)
    _require(bool(is_sound.all() and not np.isnan(scores).any()), "histograms")
    return Sketch(scores, weights)


def _require(holds: bool, what: str) -> None:
    if not holds:
        raise ProtocolError(f"no rows can give a tally's {what}")
