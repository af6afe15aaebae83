"""max(tau (y - z), (tau - 1)(y - z)): the pinball loss, whose minimiser is the tau quantile."""

import math

from ...base.arrays import Floats
from .base import Loss, Measure


class Quantile(Loss):
    setting, default = "quantile", 0.5
    measure = Measure("pinball_loss", "pinball loss")
    is_of_residual = True
    has_kink = True

    @property
    def max_slope(self) -> float:
        return max(self.parameter, 1.0 - self.parameter)

    def fault(self) -> str | None:
        if 0 < self.parameter < 1:
            return None
        return f"--quantile must be above 0 and below 1, not {self.parameter:g}"

    def value(self, z: float, y: float) -> float:
        return max(self.parameter * (y - z), (self.parameter - 1.0) * (y - z))

    def conjugate(self, alpha: float, y: float) -> float:
        return -alpha * y if self.parameter - 1.0 <= alpha <= self.parameter else math.inf

    def conjugate_curvature(self, alpha: float, y: float) -> float:
        return 0.0 if self.parameter - 1.0 < alpha < self.parameter else math.inf

    def step(self, alpha: float, z: float, q: float, y: float) -> float:
        return min(max(alpha + (y - z) / q, self.parameter - 1.0), self.parameter)

    def best_constant(self, labels: Floats, weights: Floats) -> float:
        return float(labels[weights.cumsum()[:-1].searchsorted(self.parameter * weights.sum())])
