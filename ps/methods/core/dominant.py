"""Finding the few columns that dwarf all the others, as a timestamp does beside words."""

from __future__ import annotations

import numpy as np

from ... import tuning
from ...base.arrays import Array, Floats
from ...objective.problem import Problem

MAX_DOMINANT = 64
# In squares, so each such column is over three times as long as all the others together.
_FACTOR = 10.0
# Shorter rows have no column that is worth a pass to look for.
_LEAST_SQUARED_NORM = 1e3


def may_be_dominated(problem: Problem) -> bool:
    """On narrow data it hardly matters, since Newton's method is blind to scale."""
    is_wide = problem.width > tuning.MAX_DENSE_HESSIAN_WIDTH
    return is_wide and problem.mean_squared_norm > _LEAST_SQUARED_NORM


def dominant_columns(squares: Floats) -> tuple[Array, float]:
    """Their ascending positions, and the sum of the other columns' `squares`."""
    count = min(MAX_DOMINANT, len(squares) - 1)
    if count < 1:
        return np.empty(0, np.intp), float(squares.sum())
    ranked = np.argpartition(squares, -count)
    top = ranked[-count:][squares[ranked[-count:]].argsort()]
    below = squares[ranked[:-count]].sum() + np.concatenate([[0.0], squares[top].cumsum()])
    is_apart = (squares[top] > _FACTOR * below[:-1]) & (below[:-1] > 0)
    first = int(is_apart.argmax()) if is_apart.any() else count
    return np.sort(top[first:]), float(below[first])
