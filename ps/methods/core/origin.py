"""Moving the origin to the middle of the data, for columns and labels that lie far from 0.

With an intercept, x - m and y - c pose the same problem as x and y: only the intercept differs, by
m.w - c. But a year or a timestamp is then no longer nearly the intercept's own column, which
would slow every method and drown the certificate in rounding.
"""

from __future__ import annotations

import math

import numpy as np

from ... import tuning
from ...base.arrays import Floats, Vector
from ..messages import Centre, Means, SendMeans
from .dominant import dominant_columns
from .feature_map import FeatureMap
from .nodes import Script
from .run import Origin, Run

# A residual is rounding below these shares of the labels' mean and of their spread.
_OF_MEAN, _OF_SPREAD = 1e-15, 1e-12
_OF_COUNTS = 1e-14
_TINY = 2.0**-1000


def find_origin(run: Run) -> Script[None]:
    """Also tells the run how small an objective stands for an exact fit."""
    problem, config = run.problem, run.config
    may_move = problem.has_free_intercept and config.method == "auto"
    if run.nodes.unknown_orders & {SendMeans, Centre} or (problem.classes and not may_move):
        return
    reports = yield from run.nodes.ask_all(lambda _: SendMeans())
    of_rows = reports[:1] if problem.by_features else reports
    count = max(sum(report.rows for report in of_rows), 1)
    mean = sum(report.label_sum for report in of_rows) / count
    square = sum(report.label_squares for report in of_rows) / count
    is_far = may_move and problem.loss.is_of_residual and 2 * mean**2 > square
    label_shift = mean if is_far else 0.0
    if not problem.classes:
        run.floor = _floor(run, label_shift, math.sqrt(max(square - label_shift**2, 0.0)))
    if not may_move:
        return
    shift = _far_means(run, reports, count)
    if not (len(shift.values) or label_shift):
        return
    yield from run.nodes.ask_all(lambda _: Centre(shift, label_shift))
    constant = problem.constant_feature
    if len(shift.values) and not (problem.by_features or config.scale or config.normalize):
        # The rows are shorter now, and the intercept's column must not dwarf them.
        squares = yield from (yield from FeatureMap.gather(run)).column_squares()
        per_row = problem.cost * problem.mean_weight * problem.data.n_samples
        constant = problem.constant_beside(dominant_columns(squares[:-1])[1] / per_row)
        order = Centre(Vector(shift.values[:0], np.empty(0, np.uint32)), 0.0, constant)
        yield from run.nodes.ask_all(lambda _: order)
    run.move_to(Origin(shift, label_shift, constant))
    run.on_move()


def _far_means(run: Run, reports: list[Means], count: int) -> Vector:
    problem = run.problem
    positions = np.arange(problem.data.n_features)
    found = [positions[report.sums.positions] for report in reports]
    full, places = np.unique(np.concatenate(found), return_inverse=True)

    def mean_of(parts: list[Vector]) -> Floats:
        values = np.concatenate([part.values for part in parts])
        return np.asarray(np.bincount(places, values, len(full)) / count)

    means = mean_of([report.sums for report in reports])
    variances = mean_of([report.squares for report in reports]) - means**2
    suits_newton = problem.width <= tuning.MAX_DENSE_HESSIAN_WIDTH and not problem.loss.has_kink
    far = tuning.FAR_FOR_NEWTON if suits_newton else tuning.FAR_FOR_SWEEPS
    is_far = means**2 > far**2 * np.maximum(variances, 0.0)
    return Vector(means[is_far], full[is_far].astype(np.uint32))


def _floor(run: Run, shift: float, spread: float) -> float:
    problem = run.problem
    if not problem.loss.is_of_residual:
        power = problem.loss.exposure_power or 0.0  # The loss grows as this power of its labels.
        return float(problem.mean_weight * _OF_COUNTS * spread**power)
    residual = _OF_MEAN * abs(shift) + _OF_SPREAD * spread
    # The residual that costs nothing, such as epsilon, is the conjugate's slope at 0.
    free = problem.loss.conjugate(_TINY, 0.0) / _TINY
    return problem.mean_weight * problem.loss.value(free + residual, 0.0)
