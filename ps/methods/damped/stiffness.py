"""H of the damped rule: how much the other nodes' rows resist a move of each feature."""

from __future__ import annotations

import numpy as np

from ... import tuning
from ...base.arrays import Array, Floats, narrowed
from ...objective.problem import Problem

# From here the memory counts for more than digits of H, which only set the pace.
_MIN_NARROWED = 2**18


class Stiffness:
    def __init__(self, problem: Problem, holders: Array, squares: Floats, most: float) -> None:
        """`squares` is C sum_i s_i x_ij^2. A column past `most` is damped as if scaled to it."""
        self._problem = problem
        self.outsize = np.flatnonzero(squares > most)
        self.excess = squares[self.outsize] / most
        self.h = squares * (1 - 1 / holders)
        self.h[self.outsize] /= self.excess
        if len(self.h) >= _MIN_NARROWED:
            self.h = narrowed(self.h)

    def damping(self, c: float, out: Floats) -> Floats:
        """t = sqrt(1 + c H). Without an L2 term, a floor takes the place of the 1."""
        least = 1.0
        if not self._problem.penalty.has_l2_term:
            typical = self.h.sum(dtype=np.float64) / max(np.count_nonzero(self.h), 1)
            least = c * tuning.FLOOR_WITHOUT_L2 * (float(typical) or self._problem.cost)
        t = np.multiply(np.float64(c), self.h, out)
        np.sqrt(np.add(t, least, t), t)
        t[self.outsize] *= self.excess
        return t
