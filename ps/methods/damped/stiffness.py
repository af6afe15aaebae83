"""H of the damped rule: how much the other nodes' rows resist a move of each feature."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ... import tuning
from ...base.arrays import Array, Floats, narrowed
from ...objective.problem import Problem

# From here the memory counts for more than digits of H, which only set the pace.
_MIN_NARROWED = 2**18
_MAX_COMMON = 1024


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

    @cached_property
    def common(self) -> Array:
        """The positions of the features with the largest H, which make up a share of its sum."""
        count = min(_MAX_COMMON, len(self.h))
        top = np.argpartition(self.h, -count)[-count:]
        top = top[np.argsort(-self.h[top], kind="stable")]
        before = self.h[top].cumsum(dtype=np.float64) - self.h[top]
        return np.sort(top[before < tuning.COMMON_SHARE * self.h.sum(dtype=np.float64)])

    def damping(self, c: float, boost: float, out: Floats) -> Floats:
        """t = sqrt(1 + c H), with `boost` times c for the common features.

        Without an L2 term, a floor takes the place of the 1.
        """
        least = 1.0
        if not self._problem.penalty.has_l2_term:
            typical = self.h.sum(dtype=np.float64) / max(np.count_nonzero(self.h), 1)
            least = c * tuning.FLOOR_WITHOUT_L2 * (float(typical) or self._problem.cost)
        t = np.multiply(np.float64(c), self.h, out)
        if boost != 1:
            t[self.common] *= boost
        np.sqrt(np.add(t, least, t), t)
        t[self.outsize] *= self.excess
        return t
