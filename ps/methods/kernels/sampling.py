"""A sample of the rows, for a Hessian that need only be rough."""

from __future__ import annotations

import math

import numpy as np

from ...base.arrays import Floats
from ...base.jit.compiling import relaxed_kernel

# Its multiples spread evenly over the fractions, and follow no period of the data.
_GOLDEN = (math.sqrt(5) - 1) / 2


@relaxed_kernel
def thinned(weights: Floats, one_in: int, chance: float) -> Floats:
    """Weights that are these on average over a `chance` from 0 to 1, but are mostly 0.

    Heavier rows are likelier to be kept. Where a class is rare, a few rows have most of the
    curvature, and an even sample would miss them.
    """
    total, kept = 0.0, np.empty(len(weights))
    for i in range(len(weights)):
        total += weights[i]
    least = one_in * total / len(weights)
    for i in range(len(weights)):
        draw = chance + i * _GOLDEN
        kept[i] = max(weights[i], least) if least * (draw - np.floor(draw)) < weights[i] else 0.0
    return kept
