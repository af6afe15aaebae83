"""max(0, abs(z - y) - epsilon)^2."""

import math

from .base import Loss


class SquaredEpsilonInsensitive(Loss):
    setting, default = "epsilon", 0.1
    is_of_residual = True
    max_curvature = 2.0

    def value(self, z: float, y: float) -> float:
        return max(abs(z - y) - self.parameter, 0.0) ** 2

    def conjugate(self, alpha: float, y: float) -> float:
        return alpha * (alpha / 4.0 - y) + self.parameter * abs(alpha)

    def conjugate_curvature(self, alpha: float, y: float) -> float:
        return 0.5 if alpha != 0.0 else math.inf

    def step(self, alpha: float, z: float, q: float, y: float) -> float:
        pull = q * alpha + y - z
        return math.copysign(max(abs(pull) - self.parameter, 0.0) / (q + 0.5), pull)
