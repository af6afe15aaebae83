"""An alpha for rows that have none, from a model's margins on them.

At the optimum alpha is minus the loss's derivative, so a part that has moved to another worker
starts near where it was. Any feasible alpha is valid: this only saves rounds.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...base.arrays import Floats
from ...data.record import DataRecord
from ...methods.core.run import weights_of
from ...methods.kernels.derivatives import find_alphas
from ...methods.node.targets import Targets
from ...model import ModelRecord
from ...objective.problem import Problem

_NEIGHBOURS = 32


def alphas_from_margins(
    model: ModelRecord, problem: Problem, data: DataRecord, known: Mapping[int, Floats]
) -> dict[int, Floats]:
    """For the target in training, which is the last that has weights.

    `known` holds the alphas that the worker has, with NaN for the rows that have none.
    """
    coef, intercept = np.atleast_2d(model.coef), np.atleast_1d(model.intercept)
    begun = np.flatnonzero(coef.any(axis=1))
    if len(coef) != problem.turns or not len(begun):  # An alpha answers to one score.
        return {}
    target = int(begun[-1])
    if problem.by_features:
        w = weights_of(model, problem)[target]
        return {target: -np.pad(w, (0, 1 - problem.has_intercept))}
    scores = replace(model, coef=coef[target], intercept=intercept[target]).scores(data)
    if len(data.score_offsets):  # `Targets` has them in its labels.
        scores -= data.score_offsets
    labels, alpha = Targets(data, problem).labels(target), np.empty(len(scores))
    find_alphas(problem.loss, scores, labels, np.zeros(len(scores)), 0.0, alpha)
    if problem.loss.has_kink and target in known:
        is_classifier = problem.loss.classifies
        for rows in (labels > 0, labels < 0) if is_classifier else (slice(None),):
            margins = (scores if is_classifier else scores - labels)[rows]
            alpha[rows] = _like_neighbours(margins, known[target][rows], alpha[rows])
    return {target: alpha} if np.isfinite(alpha).all() else {}


def _like_neighbours(margins: Floats, known: Floats, otherwise: Floats) -> Floats:
    """At a kink the derivative could be anything, so take the mean of rows with like margins."""
    rows = np.flatnonzero(~np.isnan(known))
    if (groups := len(rows) // _NEIGHBOURS) < 2:
        return otherwise
    alike = rows[np.argsort(margins[rows])][: groups * _NEIGHBOURS].reshape(groups, -1)
    centres, means = np.sort(margins[alike].mean(axis=1)), known[alike].mean(axis=1)
    return np.asarray(np.interp(margins, centres, means))
