"""L-BFGS's estimate of the inverse Hessian, from a diagonal and the last few steps."""

from __future__ import annotations

from collections import deque

import numpy as np

from ...base.arrays import Array, Floats, dot
from .orthants import L1Term

_MEMORY = 10


class InverseHessian:
    def __init__(self, diagonal: Floats) -> None:
        self._diagonal, self._scale = diagonal, 1.0
        self._pairs: deque[tuple[Floats, Floats, float]] = deque(maxlen=_MEMORY)

    def learn(self, s: Floats, y: Floats, is_free: Array) -> None:
        """From a step s that changed the gradient by y. Weights held at 0 teach nothing."""
        y = np.where(is_free | (s != 0), y, 0.0)
        sy, yy = dot(s, y), dot(y, self._diagonal * y)
        if sy > 0 and yy > 0:
            self._pairs.append((s, y, sy))
            self._scale = sy / yy
        else:
            self._pairs.clear()

    def direction(self, l1: L1Term, w: Floats, subgradient: Floats) -> Floats:
        """No weight leaves 0 uphill."""
        direction = -self._times(subgradient)
        if l1.is_present:
            direction[l1.has_corner & (w == 0) & (direction * subgradient >= 0)] = 0.0
        return direction

    def _times(self, vector: Floats) -> Floats:
        """The two-loop recursion."""
        product, shares = vector.copy(), []
        for s, y, sy in reversed(self._pairs):
            shares.append(dot(s, product) / sy)
            product -= shares[-1] * y
        product *= self._scale * self._diagonal
        for s, y, sy in self._pairs:
            product += (shares.pop() - dot(y, product) / sy) * s
        return product
