"""0 for yz >= 1, 1/2 - yz for yz <= 0, and (1 - yz)^2 / 2 between."""

import math

from .base import Loss


class SmoothHinge(Loss):
    classifies = True
    max_curvature = 1.0
    max_slope = 1.0

    def value(self, z: float, y: float) -> float:
        shortfall = max(1.0 - y * z, 0.0)
        return shortfall - 0.5 if shortfall > 1.0 else shortfall * shortfall / 2.0

    def conjugate(self, alpha: float, y: float) -> float:
        return alpha * alpha / 2.0 - y * alpha if 0.0 <= y * alpha <= 1.0 else math.inf

    def conjugate_curvature(self, alpha: float, y: float) -> float:
        return 1.0 if 0.0 < y * alpha < 1.0 else math.inf

    def step(self, alpha: float, z: float, q: float, y: float) -> float:
        return y * min(max((q * y * alpha + 1.0 - y * z) / (q + 1.0), 0.0), 1.0)
