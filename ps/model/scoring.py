"""How well a model predicts labelled rows. Each measure obeys their sample weights."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from ..base.arrays import Array, Floats, dot, weighted
from ..data.labels import Label, label_text, numbers_of
from ..errors import InputError
from ..objective.measures import AUC_RECALL, AVERAGE_PRECISION
from .auc import Curves
from .calibration import Calibration
from .links import estimates_of
from .record import ModelRecord
from .sketches import Areas, Sketch, SketchedCurve, merged_areas, pooled

if TYPE_CHECKING:
    from ..data.record import DataRecord

_LISTED = 10


def tally_of(model: ModelRecord, data: DataRecord) -> Tally:
    tally = Tally(model)
    tally.add(data, model.scores(data))
    return tally


def evaluate(model: ModelRecord, data: DataRecord, source: str = "the data") -> Evaluation:
    return tally_of(model, data).evaluation(source)


@dataclass(frozen=True)
class Evaluation:
    n_samples: int
    measures: Mapping[str, float]
    """Those that are defined for this model and these rows, by name."""
    constant: Mapping[str, float]
    """As from `Tally.of_constant`."""
    calibration: Sequence[Mapping[str, float]]


@dataclass(frozen=True)
class Totals:
    """What a `Tally` knows of its rows, in a size that does not grow with them."""

    n_samples: int
    weight: float
    sums: Mapping[str, float]
    n_unknown: int
    unknown: Sequence[Label]
    word: str | None
    invalid_label: float | None
    """The least of those that a regression's loss refuses."""
    spread: Spread
    curves: Sequence[SketchedCurve]
    """Empty if no row counts towards an AUC."""
    class_weights: Floats
    class_hits: Floats
    """The weight of each class's rows that are predicted rightly."""
    label_terms: float
    """The weighted sum of any `Measure.label_term`."""
    labels: Sketch
    """Empty unless `Loss.needs_sketch_of_labels`."""
    has_label_totals: bool = True
    """False from a worker that does not send the last four."""
    calibration: Calibration | None = None
    """None from a worker that does not send it."""


class Tally:
    """A model's measures on rows that come in batches. Adding and merging never raise."""

    def __init__(self, model: ModelRecord) -> None:
        self._model, self._loss = model, model.loss_function
        self._classes: list[Label] = [] if model.classes is None else model.classes.tolist()
        self.n_samples = 0
        self.word: str | None = None
        """A label that a regression cannot take."""
        self._weight = 0.0
        self._invalid: list[float] = []
        self._sums = defaultdict[str, float](float)
        self._spread = Spread()
        self._curves = Curves(len(self._classes) if len(self._classes) > 2 else 1)
        self._merged_curves: list[Sequence[SketchedCurve]] = []
        self._n_unknown = 0
        self._unknown: list[Label] = []
        self._class_weights, self._class_hits = np.zeros((2, len(self._classes)))
        self._label_terms, self._labels = 0.0, Sketch(np.empty(0), np.empty(0))
        self._has_label_totals = True
        self._calibration: Calibration | None = Calibration()

    def add(self, data: DataRecord, scores: Floats) -> None:
        if not data.n_samples:
            return
        weights = weighted(np.ones(data.n_samples), data.weights)
        self.n_samples += data.n_samples
        self._weight += float(weights.sum())
        if self._classes:
            terms = self._of_classes(data, scores, weights)
        else:
            terms = self._of_regression(data, scores, weights)
        for name, values in terms.items():
            self._sums[name] += float((values * weights).sum())

    def totals(self) -> Totals:
        """Of rows that came by `add`."""
        assert not self._merged_curves
        return Totals(
            n_samples=self.n_samples,
            weight=self._weight,
            sums=dict(self._sums),
            n_unknown=self._n_unknown,
            unknown=self._unknown,
            word=self.word,
            invalid_label=min(self._invalid, default=None),
            spread=replace(self._spread),
            curves=[] if self._n_unknown else self._curves.sketches(),
            class_weights=self._class_weights.copy(),
            class_hits=self._class_hits.copy(),
            label_terms=self._label_terms,
            labels=self._labels,
            calibration=self._calibration,
        )

    def merge(self, other: Totals) -> None:
        """Count another tally's rows too. The areas may then be off, as `sketches` says."""
        self.n_samples += other.n_samples
        self._weight += other.weight
        for name, total in other.sums.items():
            self._sums[name] += total
        self._n_unknown += other.n_unknown
        self._unknown = _first_few(self._unknown, np.array(other.unknown))
        if other.word is not None:
            self.word = max(self.word or "", other.word)
        if other.invalid_label is not None:
            self._invalid.append(other.invalid_label)
        self._spread.merge(other.spread)
        self._merged_curves.append(other.curves)
        if self._calibration and other.n_samples:
            self._calibration = other.calibration and self._calibration.merged(other.calibration)
        self._has_label_totals &= other.has_label_totals
        if other.has_label_totals and other.n_samples:
            self._class_weights += other.class_weights
            self._class_hits += other.class_hits
            self._label_terms += other.label_terms
            self._labels = pooled([self._labels, other.labels])

    def check_labels(self, source: str) -> None:
        if not self.n_samples:
            raise InputError(f"{source}: there are no rows")
        if self._classes and self._n_unknown == self.n_samples:
            labels, classes = _listed(self._unknown), _listed(self._classes)
            sets = f"the labels are {labels}, and the classes are {classes}"
            raise InputError(f"{source}: no label is a class of the model: {sets}")
        self._loss.labels.check(self._model.loss, self._invalid, f"{source}: ")

    def measures(self) -> dict[str, float]:
        if not self._weight:
            raise InputError("every row's weight is zero")
        if self.word is not None:
            raise InputError(f"a regression needs numbers, but a label is {self.word[:40]!r}")
        self._loss.labels.check(self._model.loss, self._invalid)
        means = {name: total / self._weight for name, total in self._sums.items()}
        overall = self._calibration.means() if self._calibration and self.calibration() else {}
        if not self._classes:
            error, spread = means.pop("squared_error"), self._spread.variance
            r2 = {"r2": 1 - error / spread} if spread else {}
            return means | {"rmse": error**0.5} | r2 | overall
        measures = {"accuracy": means.pop("accuracy")}
        if self._n_unknown:
            rows = f"{self._n_unknown:,} of {self.n_samples:,} rows count as wrong"
            cause = f"their labels ({_listed(self._unknown)}) are not classes of the model"
            warnings.warn(f"{rows}: {cause} ({_listed(self._classes)})", stacklevel=3)
            return measures
        if areas := self._areas():
            measures["auc"] = float(np.mean([area.auc for area in areas]))
        if found := [a.average_precision for a in areas if a.average_precision is not None]:
            means[AVERAGE_PRECISION] = float(np.mean(found))
        return measures | means | overall

    def evaluation(self, source: str) -> Evaluation:
        self.check_labels(source)
        measures = self.measures()
        return Evaluation(self.n_samples, measures, self.of_constant(measures), self.calibration())

    def calibration(self) -> list[dict[str, float]]:
        """Its bins. A classifier has none without probabilities, or if a label is unknown."""
        return self._calibration.table() if self._calibration and not self._n_unknown else []

    def score(self, metric: str) -> float | None:
        """By one of `measure_names`. None if it is not defined on these rows."""
        if not self._weight:
            return None
        measures = self.measures()
        if metric != AUC_RECALL:
            return measures.get(metric)
        is_present = self._class_weights > 0
        recall = np.mean(self._class_hits[is_present] / self._class_weights[is_present])
        return (measures.get("auc", 0.5) + float(recall)) / 2

    def of_constant(self, measures: Iterable[str]) -> dict[str, float]:
        """For each of its `measures`, the best that one prediction for every row could score."""
        if not self._has_label_totals:
            return {}
        best = self._of_constant_class() if self._classes else self._of_constant_estimate()
        return {name: best[name] for name in measures if name in best}

    def _of_constant_class(self) -> dict[str, float]:
        """It names the commonest class, and gives each class its share as a probability."""
        shares = self._class_weights[self._class_weights > 0] / self._weight
        entropy = abs(dot(shares, np.log(shares)))
        best = {"accuracy": float(shares.max(initial=0.0)), "auc": 0.5, "log_loss": entropy}
        of_curves = shares[1:] if len(self._classes) == 2 else shares
        return best | {AVERAGE_PRECISION: float(of_curves.sum()) / max(len(of_curves), 1)}

    def _of_constant_estimate(self) -> dict[str, float]:
        best = {"rmse": self._spread.variance**0.5, "r2": 0.0}
        if (own := self._loss.measure) is None:
            return best
        if own.label_term:  # A deviance is least at the labels' mean.
            mean = np.array([self._spread.origin + self._spread.mean])
            least = max(self._label_terms / self._weight - float(own.label_term(mean)[0]), 0.0)
        else:
            labels, weights = self._labels
            scores = np.full(len(labels), self._loss.best_constant(labels, weights))
            least = dot(weights, self._losses(scores, labels)) / float(weights.sum())
        return best | {own.name: own.factor * least}

    def _losses(self, scores: Floats, labels: Floats) -> Floats:
        """In plain Python, so that scoring compiles nothing."""
        values = map(self._loss.value, map(float, scores), map(float, labels))
        return np.fromiter(values, np.float64, len(scores))

    def _calibrate(self, predictions: Floats, labels: Array, weights: Floats) -> None:
        if self._calibration:
            self._calibration = self._calibration.with_rows(predictions, labels, weights)

    def _areas(self) -> list[Areas]:
        if not self._merged_curves:
            return self._curves.areas()
        return merged_areas([self._curves.sketches(), *self._merged_curves])

    def _of_classes(self, data: DataRecord, scores: Floats, weights: Floats) -> dict[str, Array]:
        model, truth = self._model, data.class_of_rows(self._classes)
        terms = {"accuracy": model.winners(scores) == truth}
        bins = len(self._classes) + 1  # The first is for unknown labels.
        self._class_weights += np.bincount(truth + 1, weights, bins)[1:]
        self._class_hits += np.bincount(truth + 1, weights * terms["accuracy"], bins)[1:]
        if (is_unknown := truth < 0).any():
            self._n_unknown += int(is_unknown.sum())
            self._unknown = _first_few(self._unknown, data.given_labels()[is_unknown])
        if self._n_unknown:  # Only the accuracy is then defined.
            return terms
        ranks = scores.reshape(len(scores), -1)
        if self._loss.probabilities:
            logs = model.log_probabilities(scores)
            terms["log_loss"] = -logs[np.arange(len(truth)), truth]
            if len(self._classes) == 2:
                self._calibrate(np.exp(logs[:, 1]), truth, weights)
            else:  # How sure it is of the class that it names.
                self._calibrate(np.exp(logs.max(axis=1)), terms["accuracy"], weights)
            if self._loss.stacks_classes:  # One score alone says nothing of its class's chance.
                ranks = logs if len(self._classes) > 2 else np.diff(scores)
        self._curves.add(ranks, truth - (len(self._classes) == 2), data.weights)
        return terms

    def _of_regression(self, data: DataRecord, scores: Floats, weights: Floats) -> dict[str, Array]:
        if numbers_of(data.label_names) is None:
            self.word = max(self.word or "", data.label_names[-1])
            return {}
        self._spread.add(labels := data.label_numbers(), weights)
        if len(invalid := labels[~self._loss.labels.allows(labels) & (weights > 0)]):
            self._invalid.append(float(invalid.min()))
        labels, terms = self._loss.labels.made_valid(labels), {}
        if own := self._loss.measure:
            terms[own.name] = own.factor * self._losses(scores, labels)
            if own.label_term:
                self._label_terms += float((own.label_term(labels) * weights).sum())
            else:
                self._labels = pooled([self._labels, Sketch(labels, weights)])
        self._calibrate(estimates := estimates_of(self._model.loss, scores), labels, weights)
        with np.errstate(over="ignore"):
            terms["squared_error"] = (estimates - labels) ** 2
        for values in terms.values():
            values[weights == 0] = 0.0  # An infinite one would make the sum NaN.
        return terms


@dataclass
class Spread:
    """The labels' variance, merged batch by batch (Chan, Golub and LeVeque, 1979)."""

    origin: float = 0.0
    """One of the labels. Measured from there, equal labels have no spread at all."""
    weight: float = 0.0
    mean: float = 0.0
    squares: float = 0.0

    def add(self, labels: Floats, weights: Floats) -> None:
        if not (weight := float(weights.sum())):
            return
        origin = self.origin if self.weight else float(labels[weights.argmax()])
        labels = labels - origin
        mean = float((labels * weights).sum()) / weight
        self.merge(Spread(origin, weight, mean, float(((labels - mean) ** 2 * weights).sum())))

    def merge(self, other: Spread) -> None:
        if not other.weight:
            return
        if not self.weight:
            self.origin = other.origin
        shift = other.origin - self.origin + other.mean - self.mean
        share = other.weight / (self.weight + other.weight)
        self.squares += other.squares
        self.squares += shift * shift * share * self.weight
        self.mean += shift * share
        self.weight += other.weight

    @property
    def variance(self) -> float:
        return self.squares / self.weight


def _first_few(known: list[Label], more: Array) -> list[Label]:
    """Enough of both for `_listed`. Beside names, numbers are names too."""
    labels = known + np.unique(more)[: _LISTED + 1].tolist()
    if any(isinstance(label, str | int) for label in labels):
        labels = list(map(label_text, labels))
    return sorted(set(labels))[: _LISTED + 1]


def _listed(labels: Sequence[Label]) -> str:
    """Names are quoted, so that a stray space or full stop shows."""
    shown = sorted(labels)[:_LISTED]
    texts = [repr(label[:40]) if isinstance(label, str) else label_text(label) for label in shown]
    return ", ".join(texts + ["..."] * (len(labels) > _LISTED))
