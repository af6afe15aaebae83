"""The sums of the certificate, added up with compensation so that their length is harmless."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ...base.arrays import Floats
from ...base.jit.compiling import inlined, kernel
from ...objective.losses import Loss
from .loss_methods import conjugate, value

MIN_ROWS_PER_THREAD = 15_000


@inlined
def _add(total: float, lost: float, term: float) -> tuple[float, float]:
    """One step of Kahan summation."""
    corrected = term - lost
    grown = total + corrected
    return grown, (grown - total) - corrected


@inlined
def weight_of(weights: Floats, row: Any) -> Any:
    """No weights means ones."""
    return weights[row] if len(weights) else 1.0


@kernel
def sum_losses(loss: Loss, scores: Floats, labels: Floats, weights: Floats) -> float:
    total, lost = 0.0, 0.0
    for i in range(len(labels)):
        if not math.isfinite(scores[i]):
            return math.inf
        total, lost = _add(total, lost, weight_of(weights, i) * value(loss, scores[i], labels[i]))
    return total


@kernel
def sum_conjugates(loss: Loss, alpha: Floats, labels: Floats, weights: Floats) -> float:
    """Not finite if any alpha is infeasible."""
    total, lost = 0.0, 0.0
    for i in range(len(labels)):
        total, lost = _add(
            total, lost, weight_of(weights, i) * conjugate(loss, alpha[i], labels[i])
        )
    return total


@kernel
def sums_by_sign(alpha: Floats, weights: Floats) -> tuple[float, float]:
    """sum_i s_i |alpha_i| over the positive alphas, and over the negative ones."""
    positive = negative = lost_positive = lost_negative = 0.0
    for i in range(len(alpha)):
        term = weight_of(weights, i) * alpha[i]
        positive, lost_positive = _add(positive, lost_positive, (abs(term) + term) / 2)
        negative, lost_negative = _add(negative, lost_negative, (abs(term) - term) / 2)
    return positive, negative


def scaled_by_sign(alpha: Floats, positive: float, negative: float) -> Floats:
    return np.maximum(alpha, 0.0) * positive + np.minimum(alpha, 0.0) * negative
