"""max(0, 1 - yz): the support vector machine."""

import math

from .base import Loss


class Hinge(Loss):
    classifies = True
    has_kink = True
    max_slope = 1.0

    def value(self, z: float, y: float) -> float:
        return max(1.0 - y * z, 0.0)

    def conjugate(self, alpha: float, y: float) -> float:
        return -y * alpha if 0.0 <= y * alpha <= 1.0 else math.inf

    def conjugate_curvature(self, alpha: float, y: float) -> float:
        return 0.0 if 0.0 < y * alpha < 1.0 else math.inf

    def step(self, alpha: float, z: float, q: float, y: float) -> float:
        return y * min(max(y * alpha + (1.0 - y * z) / q, 0.0), 1.0)
