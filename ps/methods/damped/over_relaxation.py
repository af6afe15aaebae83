"""Longer steps for z while it creeps along in one direction, and plain ones while it swings."""

from __future__ import annotations

import math

import numpy as np

from ... import tuning
from ...base.arrays import Floats, dot

_SAMPLED_FEATURES = 8192


class OverRelaxation:
    def __init__(self, z: Floats) -> None:
        self.rho = 1.0
        """For the next step."""
        self._sample = slice(None, None, max(len(z) // _SAMPLED_FEATURES, 1))
        self._z = z[self._sample].copy()
        self._move = np.zeros(len(self._z))

    def note(self, z: Floats, t: Floats) -> None:
        """After a step."""
        z, earlier = z[self._sample].copy(), self._move
        self._z, self._move = z, (z - self._z) * np.sqrt(t[self._sample])
        sizes = math.sqrt(dot(self._move, self._move)) * math.sqrt(dot(earlier, earlier))
        is_creeping = dot(self._move, earlier) > tuning.CREEPING_COSINE * sizes
        self.rho = tuning.OVER_RELAXATION if is_creeping else 1.0
