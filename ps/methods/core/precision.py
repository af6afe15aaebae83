"""A trained weight's precision: the L2 term's curvature, plus the summed loss's in that weight."""

from __future__ import annotations

from functools import partial

import numpy as np

from ...base.arrays import Array, Floats, Vector, narrowed
from ...objective.problem import Problem
from ..messages import SendCurvatures, Values
from .feature_map import FeatureMap
from .nodes import Question, Script
from .run import Run


def find_precision(run: Run) -> Script[None]:
    """One pass over the rows for each problem of the job."""
    problem, features = run.problem, (yield from FeatureMap.gather(run))
    count, is_narrow = problem.stacked_classes, features.is_compact and problem.tolerates_float32
    sums = np.zeros((problem.turns * count, problem.width))

    def order_for(target: int, rows: Floats, node: int) -> SendCurvatures:
        own = np.concatenate([features.restrict(node, w) for w in rows])
        return SendCurvatures(Vector.nonzeros(narrowed(own) if is_narrow else own), target)

    def take(totals: Floats, node: int, report: Values) -> None:
        parts = report.vector.dense(count * (size := features.size_of(node))).reshape(count, size)
        for total, part in zip(totals, parts, strict=True):
            features.add_to(total, node, Vector(part))

    for target, w in enumerate(run.best_weights):
        ask = partial(order_for, target, np.atleast_2d(w))
        totals = sums[target : target + count]
        yield from run.nodes.ask_together(Question(ask, partial(take, totals)))
    coef = (np.atleast_2d(w)[:, : problem.data.n_features] for w in run.best_weights)
    is_zero = np.concatenate([rows == 0 for rows in coef])
    run.precision = precision_from(sums[:, : problem.data.n_features], is_zero, problem)


def precision_from(sums: Floats, is_zero: Array, problem: Problem) -> Floats | None:
    """As a model holds it, from the loss's `sums`, which it overwrites. None if they overflowed.

    Both have a row for each of the model's scores. `is_zero` marks the weights that are 0.
    """
    np.maximum(sums, 0.0, out=sums)  # Undoing a centring may round below that.
    sums += problem.l2_curvatures / problem.cost
    if problem.config.lambda_ != 0:
        sums[is_zero & (sums == (1 - problem.config.l1_ratio) / problem.cost)] = 0.0
    return sums if np.isfinite(sums).all() else None
