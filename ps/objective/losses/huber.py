"""r^2 / 2 for abs(r) <= epsilon, and epsilon (abs(r) - epsilon / 2) beyond, with r = z - y."""

import math

import numpy as np

from ...base.arrays import Floats, dot
from .base import Loss, Measure

_HALVINGS = 100


class Huber(Loss):
    setting, default = "epsilon", 0.1
    measure = Measure("huber_loss", "Huber loss")
    is_of_residual = True
    max_curvature = 1.0

    @property
    def max_slope(self) -> float:
        return self.parameter

    def fault(self) -> str | None:
        if self.parameter > 0:
            return None
        return "--loss huber needs an --epsilon above 0; or use --loss absolute"

    def value(self, z: float, y: float) -> float:
        slope = min(abs(z - y), self.parameter)
        return slope * (abs(z - y) - slope / 2.0)

    def conjugate(self, alpha: float, y: float) -> float:
        return alpha * (alpha / 2.0 - y) if abs(alpha) <= self.parameter else math.inf

    def conjugate_curvature(self, alpha: float, y: float) -> float:
        return 1.0 if abs(alpha) < self.parameter else math.inf

    def step(self, alpha: float, z: float, q: float, y: float) -> float:
        return min(max((q * alpha + (y - z)) / (q + 1.0), -self.parameter), self.parameter)

    def best_constant(self, labels: Floats, weights: Floats) -> float:
        low, high = labels[0], labels[-1]
        for _ in range(_HALVINGS):
            best = (low + high) / 2
            is_low = dot(weights, np.clip(labels - best, -self.parameter, self.parameter)) > 0
            low, high = (best, high) if is_low else (low, best)
        return float(best)
