"""A head start for the logistic loss on two classes, when nothing is known of the weights."""

from __future__ import annotations

import math

import numpy as np

from ...base.arrays import Floats
from ..core.run import Run

# On seven sets of rows, stretching saved about one step of seven. With a rarer class it cost one.
_MAX_STRETCH, _LEAST_SHARE = 2.0, 0.15


def first_weights(run: Run) -> Floats:
    """A rare class would take two steps just to find its intercept."""
    if not (_is_cold(run) and run.problem.has_intercept):
        return run.w
    first, second = run.problem.class_totals
    return np.append(run.w[:-1], math.log(second / first) / run.constant_feature)


def first_stretch(run: Run, gain: float) -> float:
    """What to multiply a step by, for which the gradient predicts that gain.

    The first step is a least-squares fit, and too short where the classes lie apart. Dividing it by
    its unexplained share of the variance gives Fisher's discriminant.
    """
    if (
        not _is_cold(run)
        or (totals := run.problem.class_totals).min() < _LEAST_SHARE * totals.sum()
    ):
        return 1.0
    return 1 / max(1 - gain / float(run.problem.cost * totals.sum()), 1 / _MAX_STRETCH)


def _is_cold(run: Run) -> bool:
    problem = run.problem
    is_binary = problem.loss.probabilities and problem.targets == 1 and problem.data.label_weights
    is_begun = problem.prior or run.rounds or run.w[: problem.data.n_features].any()
    return bool(is_binary) and not is_begun
