"""Momentum from sweep to sweep within one local solve, for when plain sweeps converge slowly."""

from __future__ import annotations

import math

from .... import tuning
from ....base.arrays import Floats

# It ends if a sweep's squared moves grow to this many times the least so far.
_MAX_GROWTH = 3.0


class Momentum:
    def __init__(self, alpha: Floats, u: Floats) -> None:
        """It moves both arrays in place."""
        self._arrays = (alpha, u)
        self._before: list[Floats] = []
        self._sweeps, self._least_moves = 0, math.inf

    def carry_on(self, squared_moves: float) -> Floats | None:
        """Between two sweeps. Returns how far alpha moved: the next must visit those rows."""
        is_slow = self._sweeps or squared_moves > tuning.MOMENTUM_DECAY * self._least_moves
        if not is_slow or squared_moves > _MAX_GROWTH * self._least_moves:
            self._before, self._sweeps, self._least_moves = [], 0, squared_moves
            return None
        self._sweeps, self._least_moves = self._sweeps + 1, min(self._least_moves, squared_moves)
        moves, self._before = self._before, [array.copy() for array in self._arrays]
        for array, move in zip(self._arrays, moves, strict=False):
            move -= array
            move *= -min(self._sweeps / (self._sweeps + 3), tuning.MAX_MOMENTUM)
            array += move
        return moves[0] if moves else None
