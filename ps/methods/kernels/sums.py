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
# Row i goes to running sum i % _LANES, so that neighbouring rows need not wait for each other.
_LANES = 128


@inlined
def _add(total: float, lost: float, term: float) -> tuple[float, float]:
    """One step of Kahan summation."""
    corrected = term - lost
    grown = total + corrected
    return grown, (grown - total) - corrected


@inlined
def _add_to_lane(sums: Floats, lane: int, term: float) -> None:
    """`sums` has each lane's total, and then what each has lost."""
    sums[lane], sums[_LANES + lane] = _add(sums[lane], sums[_LANES + lane], term)


@inlined
def _total(sums: Floats) -> float:
    total = lost = 0.0
    for lane in range(_LANES):
        total, lost = _add(total, lost + sums[_LANES + lane], sums[lane])
    return total


@inlined
def weight_of(weights: Floats, row: Any) -> Any:
    """No weights means ones."""
    return weights[row] if len(weights) else 1.0


@kernel
def sum_losses(loss: Loss, scores: Floats, labels: Floats, weights: Floats) -> float:
    sums, faults = np.zeros(2 * _LANES), 0
    for first in range(0, len(labels), _LANES):
        for lane in range(min(_LANES, len(labels) - first)):
            i = np.uint64(first + lane)
            faults += not abs(scores[i]) < math.inf
            _add_to_lane(sums, lane, weight_of(weights, i) * value(loss, scores[i], labels[i]))
    return math.inf if faults else _total(sums)


@kernel
def sum_conjugates(loss: Loss, alpha: Floats, labels: Floats, weights: Floats) -> float:
    """Not finite if any alpha is infeasible."""
    sums = np.zeros(2 * _LANES)
    for first in range(0, len(labels), _LANES):
        for lane in range(min(_LANES, len(labels) - first)):
            i = np.uint64(first + lane)
            _add_to_lane(sums, lane, weight_of(weights, i) * conjugate(loss, alpha[i], labels[i]))
    return _total(sums)


@kernel
def sums_by_sign(alpha: Floats, weights: Floats) -> tuple[float, float]:
    """sum_i s_i |alpha_i| over the positive alphas, and over the negative ones."""
    positive, negative = np.zeros(2 * _LANES), np.zeros(2 * _LANES)
    for first in range(0, len(alpha), _LANES):
        for lane in range(min(_LANES, len(alpha) - first)):
            i = np.uint64(first + lane)
            term = weight_of(weights, i) * alpha[i]
            _add_to_lane(positive, lane, (abs(term) + term) / 2)
            _add_to_lane(negative, lane, (abs(term) - term) / 2)
    return _total(positive), _total(negative)


def scaled_by_sign(alpha: Floats, positive: float, negative: float) -> Floats:
    scaled = np.where(alpha > 0, float(positive), float(negative))
    scaled *= alpha
    return scaled
