"""From a model's scores to its estimates or probabilities, by the link of its loss."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..base.arrays import Floats
from ..errors import InputError
from ..objective.losses import LOSSES


def estimates_of(loss: str, scores: Floats) -> Floats:
    with np.errstate(over="ignore"):
        return LOSSES[loss].link.apply(scores)


def check_has_probabilities(loss: str, asker: str = "--probability") -> None:
    if LOSSES[loss].probabilities is None:
        able = " or ".join(name for name, kind in LOSSES.items() if kind.probabilities)
        raise InputError(f"{asker} needs a {able} model, and this one is {loss}")


def log_probabilities(loss: str, scores: Floats) -> Floats:
    """From a score for each class."""
    link = LOSSES[loss].probabilities
    assert link is not None
    logs = link.apply(scores)
    return np.asarray(logs - np.logaddexp.reduce(logs, axis=1, keepdims=True))


def probabilities_of_one(loss: str, scores: Any) -> Floats:
    """Of a single row, from its score or its classes'. NumPy is slow to sum so few."""
    link = LOSSES[loss].probabilities
    assert link is not None
    # A lone score is the logarithm of the odds.
    logs = link.apply(scores[None]).tolist()[0] if isinstance(scores, np.ndarray) else [0, scores]
    most = max(logs)
    total = sum(shares := [math.exp(log - most) for log in logs])
    return np.array([[share / total for share in shares]])
