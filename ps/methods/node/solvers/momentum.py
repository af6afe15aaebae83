"""Momentum from sweep to sweep within one local solve, for when plain sweeps converge slowly."""

from __future__ import annotations

import math

from .... import tuning
from ....base.arrays import Array, Floats
from ...kernels.sdca import extend_move

# It ends if a sweep's squared moves grow to this many times the least so far.
_MAX_GROWTH = 3.0


class Momentum:
    def __init__(self, alpha: Floats, u: Floats, active: Array) -> None:
        """It moves both arrays in place, and makes the rows that it moves active."""
        self._alpha, self._u, self._active = alpha, u, active
        self._before: list[Floats] = []
        self._sweeps, self._least_moves = 0, math.inf

    def carry_on(self, squared_moves: float) -> None:
        """Between two sweeps."""
        is_slow = self._sweeps or squared_moves > tuning.MOMENTUM_DECAY * self._least_moves
        if not is_slow or squared_moves > _MAX_GROWTH * self._least_moves:
            self._before, self._sweeps, self._least_moves = [], 0, squared_moves
            return
        self._sweeps, self._least_moves = self._sweeps + 1, min(self._least_moves, squared_moves)
        if not self._before:
            self._before = [self._alpha.copy(), self._u.copy()]
            return
        share = min(self._sweeps / (self._sweeps + 3), tuning.MAX_MOMENTUM)
        extend_move(self._alpha, self._before[0], share, self._active)
        extend_move(self._u, self._before[1], share, None)

    def overlook(self, move: float) -> None:
        """The last entry of u has moved this far, but not by a sweep."""
        if self._before:
            self._before[1][-1] += move
