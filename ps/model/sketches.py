"""Small sketches of many scores or labels, which can be merged across batches and machines.

A sketch cuts the sorted scores into K bins of equal weight, and keeps each bin's median. The share
of the weight below any score is then off by at most 1/2K, and so it is in any union of sketches.
With one sketch for positive rows and one for negative rows, the AUC is off by at most 1/K.

Precision depends on the few negative rows that score highest. So those have a *graded* sketch too,
whose bins grow from the top by a factor of 1 + 14.5/G each, for G bins. The weight above any score
is then off by at most 7.3/G of itself, and the precision by a quarter of that. With the positive
rows' (1 + log(2K)/4)/2K, the average precision is off by under 0.001 where K and G are 4096.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..base.arrays import Floats

_FEWEST_BINS, _MOST_BINS, _BINS_OF_ALL_CURVES = 1024, 4096, 2**15
# The bins of a graded sketch grow as if this share of the weight lay above the first.
_ABOVE_GRADES = 5e-7


class Sketch(NamedTuple):
    scores: Floats
    """Ascending."""
    weights: Floats
    """One for each score, or one that each has."""


class SketchedCurve(NamedTuple):
    positives: Sketch
    negatives: Sketch
    graded: Sketch | None
    """Of the negatives. None from a worker that does not send it."""


class Areas(NamedTuple):
    """Under the ROC curve, and under that of precision and recall."""

    auc: float
    average_precision: float | None


def sketch_size(curves: int) -> int:
    return max(_FEWEST_BINS, min(_MOST_BINS, _BINS_OF_ALL_CURVES // curves))


def graded_size(curves: int) -> int:
    return max(_FEWEST_BINS // 2, min(_MOST_BINS, _BINS_OF_ALL_CURVES // 2 // curves))


def sketch_of(scores: Floats, weights: Floats, size: int, is_graded: bool = False) -> Sketch:
    """`weights` is empty for ones. It is exact if that takes no more room."""
    if not len(scores):
        return Sketch(scores, scores)
    if len(weights):
        order = scores.argsort()
        scores, weights = scores[order], weights[order]
    else:
        scores, weights = np.sort(scores), np.broadcast_to(1.0, len(scores))
    is_first = np.concatenate([[True], scores[1:] != scores[:-1]])
    if (2 - is_graded) * np.count_nonzero(is_first) <= size:
        return Sketch(scores[is_first], np.add.reduceat(weights, np.flatnonzero(is_first)))
    if is_graded:
        running = weights[::-1].cumsum()
        shares = np.geomspace(_ABOVE_GRADES, 1 + _ABOVE_GRADES, size + 1) - _ABOVE_GRADES
        edges = shares[::-1] * running[-1]
        medians = running.searchsorted((edges[:-1] + edges[1:]) / 2)
        return Sketch(scores[::-1][medians], -np.diff(edges))
    running = weights.cumsum()
    medians = running.searchsorted((np.arange(size) + 0.5) / size * running[-1])
    return Sketch(scores[medians], running[-1:] / size)


def pooled(sketches: Sequence[Sketch]) -> Sketch:
    """Of labels, each with its weight. Past `sketch_size(1)` values, a bin keeps its mean.

    A loss that is linear across a bin then has the same sum as on the labels themselves.
    """
    values, places = np.unique(np.concatenate([s.scores for s in sketches]), return_inverse=True)
    weights = np.bincount(places, np.concatenate([s.weights for s in sketches]), len(values))
    values, weights = values[weights > 0], weights[weights > 0]
    if len(values) <= _MOST_BINS:
        return Sketch(values, weights.astype(np.float64))
    # Half the cuts are by weight and half by value, so that a long tail gets bins too.
    by_weight = weights.cumsum() / weights.sum()
    by_value = (values - values[0]) / (values[-1] - values[0])
    bins = ((by_weight + by_value) / 2 * (_MOST_BINS - 1)).astype(np.intp)
    starts = np.flatnonzero(np.diff(bins, prepend=-1))
    totals = np.add.reduceat(weights, starts).astype(np.float64)
    return Sketch(np.add.reduceat(values * weights, starts) / totals, totals)


def merged_areas(parts: Sequence[Sequence[SketchedCurve]]) -> list[Areas]:
    """As `Curves.areas`. A part has every curve, or none."""
    areas = []
    for curves in zip(*filter(None, parts), strict=True):
        positives = _united([curve.positives for curve in curves])
        negatives = _united([curve.negatives for curve in curves])
        if positives.weights.any() and negatives.weights.any():
            below = np.concatenate([[0.0], negatives.weights.cumsum() / negatives.weights.sum()])
            losers = below[negatives.scores.searchsorted(positives.scores, "left")]
            with_ties = below[negatives.scores.searchsorted(positives.scores, "right")]
            auc = float(np.average(losers + with_ties, weights=positives.weights)) / 2
            graded = [curve.graded for curve in curves if curve.graded]
            is_graded = len(graded) == len(curves)
            precision = _average_precision(positives, _united(graded)) if is_graded else None
            areas.append(Areas(min(auc, 1.0), precision))
    return areas


def precisions(right: Floats, wrong: Floats) -> Floats:
    """From the weights of the positive and the negative rows that reach each threshold."""
    return np.asarray(right / np.where(right > 0, right + wrong, 1.0))


def _average_precision(positives: Sketch, negatives: Sketch) -> float:
    def reaching(side: Sketch) -> Floats:
        from_top = np.append(side.weights[::-1].cumsum()[::-1], 0.0)
        return np.asarray(from_top[side.scores.searchsorted(positives.scores)])

    found = precisions(reaching(positives), reaching(negatives))
    return float(np.average(found, weights=positives.weights))


def _united(sketches: Sequence[Sketch]) -> Sketch:
    scores = np.concatenate([own.scores for own in sketches])
    weights = np.concatenate([np.broadcast_to(own.weights, len(own.scores)) for own in sketches])
    order = scores.argsort(kind="stable")
    return Sketch(scores[order], weights[order])
