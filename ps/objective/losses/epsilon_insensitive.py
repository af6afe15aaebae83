"""max(0, abs(z - y) - epsilon): support vector regression."""

import math

from .base import Loss


class EpsilonInsensitive(Loss):
    setting, default = "epsilon", 0.1
    is_of_residual = True
    has_kink = True
    max_slope = 1.0

    def value(self, z: float, y: float) -> float:
        return max(abs(z - y) - self.parameter, 0.0)

    def conjugate(self, alpha: float, y: float) -> float:
        return self.parameter * abs(alpha) - alpha * y if abs(alpha) <= 1.0 else math.inf

    def conjugate_curvature(self, alpha: float, y: float) -> float:
        return 0.0 if 0.0 < abs(alpha) < 1.0 else math.inf

    def step(self, alpha: float, z: float, q: float, y: float) -> float:
        pull = q * alpha + y - z
        return math.copysign(min(max(abs(pull) - self.parameter, 0.0) / q, 1.0), pull)
