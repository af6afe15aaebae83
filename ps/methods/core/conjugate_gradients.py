"""Solving with a matrix that stays with the nodes, where each product takes a round."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ...base.arrays import Floats, dot
from .nodes import Script
from .run import Run


def solve_by_products(
    run: Run,
    times: Callable[[Floats], Script[Floats]],
    precondition: Callable[[Floats], Floats],
    target: Floats,
    accuracy: float,
    steps: int,
) -> Script[tuple[Floats, float]]:
    """By conjugate gradients, until that share of `target` is left. Also returns the share."""
    solution, residual, direction = np.zeros(len(target)), target.copy(), np.zeros(len(target))
    size, first_size = math.inf, dot(target, precondition(target))
    for _ in range(steps):
        previous, size = size, dot(residual, scaled := precondition(residual))
        if size <= accuracy**2 * first_size or run.must_stop:
            break
        direction = scaled + size / previous * direction
        product = yield from times(direction)
        run.epochs += 1
        run.end_round()
        if not (curvature := dot(direction, product)) > 0:
            break
        solution += size / curvature * direction
        residual -= size / curvature * product
    return solution, math.sqrt(size / first_size) if first_size else 0.0
