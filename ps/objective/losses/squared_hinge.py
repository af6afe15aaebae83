"""max(0, 1 - yz)^2."""

import math

from .base import Loss


class SquaredHinge(Loss):
    classifies = True
    max_curvature = 2.0

    def value(self, z: float, y: float) -> float:
        return max(1.0 - y * z, 0.0) ** 2

    def conjugate(self, alpha: float, y: float) -> float:
        return alpha * alpha / 4.0 - y * alpha if y * alpha >= 0.0 else math.inf

    def conjugate_curvature(self, alpha: float, y: float) -> float:
        return 0.5 if y * alpha > 0.0 else math.inf

    def step(self, alpha: float, z: float, q: float, y: float) -> float:
        return y * max((q * y * alpha + 1.0 - y * z) / (q + 0.5), 0.0)
