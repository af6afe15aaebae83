"""(z - y)^2 / 2: least squares."""

from .base import Loss


class Squared(Loss):
    is_of_residual = True
    is_quadratic = True
    max_curvature = 1.0

    def value(self, z: float, y: float) -> float:
        return (z - y) * (z - y) / 2.0

    def conjugate(self, alpha: float, y: float) -> float:
        return alpha * (alpha / 2.0 - y)

    def conjugate_curvature(self, alpha: float, y: float) -> float:
        return 1.0

    def step(self, alpha: float, z: float, q: float, y: float) -> float:
        return (q * alpha + y - z) / (q + 1.0)
