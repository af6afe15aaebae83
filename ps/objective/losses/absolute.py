"""abs(z - y): least absolute deviations."""

import math

from .base import Loss


class Absolute(Loss):
    is_of_residual = True
    has_kink = True
    max_slope = 1.0

    def value(self, z: float, y: float) -> float:
        return abs(z - y)

    def conjugate(self, alpha: float, y: float) -> float:
        return -alpha * y if abs(alpha) <= 1.0 else math.inf

    def conjugate_curvature(self, alpha: float, y: float) -> float:
        return 0.0 if abs(alpha) < 1.0 else math.inf

    def step(self, alpha: float, z: float, q: float, y: float) -> float:
        return min(max(alpha + (y - z) / q, -1.0), 1.0)
