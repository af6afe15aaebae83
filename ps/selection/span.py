"""Which values of C matter for a data set, in its own units.

Around the model with no weights, the losses are about k_j w_j^2 / 2 - u_j w_j in each weight, with
a pull u = sum_i s_i alpha_i x_i and a curvature k. Without a penalty w_j would be u_j / k_j. The
penalty's `prox` tells what share of that it allows at each C, and that share grows with C.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .. import tuning
from ..base.arrays import Floats, dot, weighted
from ..base.threads import ThreadTeam
from ..data.record import DataRecord
from ..data.summary import combine
from ..engine.compaction import Compaction
from ..errors import InputError
from ..methods.kernels.derivatives import find_alphas
from ..methods.kernels.sums import sum_losses
from ..methods.node.targets import Targets
from ..objective.config import JobConfig
from ..objective.penalties import Penalty
from ..objective.problem import Problem
from ..training import train
from .search import GREATEST_COST, LEAST_COST, Span

_NEGLIGIBLE_SHARE = 1 / 16
_HALVINGS = 40
# A spread this much smaller than the numbers themselves is rounding.
_ROUNDING = 1e-12


def span_of(data: DataRecord, problem: Problem) -> Span | None:
    """None if C makes no difference, as when a constant fits the labels exactly."""
    compaction = Compaction(data, problem, ThreadTeam(1))
    data, problem = compaction.data, compaction.problem
    targets = Targets(data, problem)
    weights = weighted(np.ones(data.n_samples), targets.weights)
    columns = _Columns(data, problem, weights)
    spans = [
        span
        for target in range(problem.targets)
        if (span := _span_of_target(columns, problem, targets.labels(target), weights))
    ]
    return Span.around(spans) if spans else None


def span_from_sample(part: DataRecord, config: JobConfig, rows: int) -> Span | None:
    """For a data set of that many rows, of which this is a part. None if it shows nothing."""
    entries = max(part.stored.n_entries, 1)
    sample = part.every(0, math.ceil(entries / tuning.ENTRIES_FOR_SPAN))
    try:
        span = span_of(
            sample, Problem(replace(config, class_weight=None), combine([sample.summary()]))
        )
    except InputError:  # Such as for having one class.
        return None
    # A column's pull grows with the rows, and its noise with their root. One row's stays as it is.
    share = sample.n_samples / rows
    return span and Span(span.empty * share, span.free * share**0.5, span.weak)


class _Columns:
    """The features as they are trained on, after --scale and --normalize."""

    def __init__(self, data: DataRecord, problem: Problem, weights: Floats) -> None:
        X: Any = data.rows.to_scipy(data.n_features)
        self.X = X
        total, width, counts = weights.sum(), data.n_features, np.diff(X.indptr)
        of_entries = np.repeat(weights, counts)

        def sums(values: Floats) -> Floats:
            return np.bincount(X.indices, of_entries * values, width).astype(np.float64)

        if problem.config.scale:
            maxima = np.zeros(width)
            np.maximum.at(maxima, X.indices, np.abs(X.data) * (of_entries > 0))
            X.data /= np.where(maxima > 0, maxima, 1.0)[X.indices]
        if problem.config.normalize:
            norms = np.sqrt(X.power(2).sum(axis=1))
            X.data /= np.repeat(np.where(norms > 0, norms, 1.0), counts)
        means, present = sums(X.data) / total, sums(np.ones(len(X.data)))
        absent = np.where(total - present > _ROUNDING * total, total - present, 0.0)
        scatter = sums((X.data - means[X.indices]) ** 2) + absent * means**2
        scatter[scatter <= _ROUNDING**2 * total * means**2] = 0.0
        self.squares = scatter if problem.has_intercept else sums(X.data**2)
        """Weighted sums, about the mean if an intercept absorbs that."""
        self.units = np.divide(
            np.where(scatter > 0, scatter, self.squares),
            present,
            np.zeros(width),
            where=present > 0,
        )
        """The square of a typical entry, whether the column is rare or common."""


def _span_of_target(
    columns: _Columns, problem: Problem, labels: Floats, weights: Floats
) -> Span | None:
    alpha, loss = _null_fit(
        problem, labels, weights, _base_scores(columns, problem, labels, weights)
    )
    pull = np.where(columns.squares > 0, columns.X.T @ (weights * alpha), 0.0)
    if not (loss > 0 and pull.any()) or np.ptp(labels[weights > 0]) == 0 < problem.has_intercept:
        return None
    # That of the parabola with the losses' value and slopes, which a loss with a kink has too.
    curvature = dot(weights, alpha**2) / (2 * loss)
    scores = columns.X @ (pull / np.linalg.norm(pull))
    scores -= problem.has_intercept * np.average(scores, weights=weights)
    # Correlated columns move the scores together, and so act as one larger column.
    stiffest = np.full(len(pull), curvature * max(dot(weights, scores**2), columns.squares.max()))

    penalty, rows = problem.penalty, np.count_nonzero(weights)
    nonzero, visible = (_costs_at(s, penalty, pull, stiffest) for s in (0.0, _NEGLIGIBLE_SHARE))
    if not len(onsets := _real(np.maximum(nonzero, visible / 2))):
        return None
    empty = float(onsets.min())
    noise = np.sqrt(dot(weights * alpha, weights * alpha) * columns.units)
    usual = curvature * weights.sum() * columns.units
    free, weak = (
        float(_real(_costs_at(0.5, penalty, noise / parts**0.5, usual / parts)).max(initial=empty))
        for parts in (1, rows)
    )
    return Span(empty, free, weak)


def _base_scores(columns: _Columns, problem: Problem, labels: Floats, weights: Floats) -> Floats:
    """By the features that have no penalty, which are in the model at every C."""
    if not len(free := problem.penalty.unpenalised(problem.data.n_features)):
        # Under softmax a class starts as one of many, and not level with all the rest.
        return np.full(len(labels), -np.log(max(problem.stacked_classes - 1, 1)))
    shared = ("loss", "intercept", "positive", "threads", *filter(None, [problem.loss.setting]))
    settings = {name: getattr(problem.config, name) for name in shared}
    if problem.loss.stacks_classes:  # `labels` sets one class against the rest.
        settings["loss"] = "logistic"
    data = DataRecord.of_arrays(columns.X[:, free], labels, weights)
    return train(data, lambda_=0, skip_precision=True, **settings).model.decision_function(data)


def _null_fit(
    problem: Problem, labels: Floats, weights: Floats, base: Floats
) -> tuple[Floats, float]:
    """The alphas, and the sum of the losses, of the base scores with the best intercept."""
    loss, zeros = problem.loss, np.zeros(len(labels))

    def alpha_at(intercept: float) -> Floats:
        find_alphas(loss, base + intercept, labels, zeros, 0.0, alpha := np.empty(len(labels)))
        return alpha

    def imbalance(intercept: float) -> float:
        return dot(weights, alpha_at(intercept))

    if not problem.has_intercept:
        return alpha_at(0.0), sum_losses(loss, base, labels, weights)
    low, high = _root_of(imbalance, float(np.abs(labels).max()) or 1.0)
    # At a kink the two sides differ, and the blend of them whose sum is 0 is the optimal alpha.
    above, below = imbalance(low), imbalance(high)
    blend = above / (above - below) if above > 0 >= below > -np.inf else 0.0
    alpha = alpha_at(low) + blend * (alpha_at(high) - alpha_at(low))
    return alpha, sum_losses(loss, base + low, labels, weights)


def _root_of(falling: Callable[[float], float], size: float) -> tuple[float, float]:
    """A narrow bracket. `size` is a guess at how far from 0 it lies."""
    for _ in range(_HALVINGS):
        if falling(-size) > 0 >= falling(size):
            break
        size *= 2
    low, high = -size, size
    for _ in range(2 * _HALVINGS):
        middle = (low + high) / 2
        low, high = (middle, high) if falling(middle) > 0 else (low, middle)
    return low, high


def _costs_at(share: float, penalty: Penalty, pull: Floats, curvature: Floats) -> Floats:
    """For each weight, the greatest C at which the penalty allows it no more than that share."""
    curvature = np.where(curvature > 0, curvature, 1.0)
    low, high = np.full(len(pull), LEAST_COST), np.full(len(pull), GREATEST_COST)
    allowed = share * np.abs(pull) / curvature
    for _ in range(_HALVINGS):
        C = np.sqrt(low * high)
        is_past = np.abs(penalty.prox(C * pull, C * curvature)) > allowed
        low, high = np.where(is_past, low, C), np.where(is_past, C, high)
    return np.where(high < GREATEST_COST, low, np.inf)


def _real(costs: Floats) -> Floats:
    """Without those of the weights that the penalty never holds, or never lets go."""
    return costs[(costs > LEAST_COST) & np.isfinite(costs)]
