"""exp(-yz). Like Poisson's loss it has no kink, and no bound on its curvature.

Tests copy this module into a copy of the package.
"""

import math

from ps.objective.losses.base import Loss


class Exponential(Loss):
    classifies = True

    def value(self, z, y):
        return math.exp(-y * z) if -y * z < 700.0 else math.inf

    def conjugate(self, alpha, y):
        p = y * alpha
        return p * math.log(p) - p if p > 0.0 else 0.0 if p == 0.0 else math.inf

    def conjugate_curvature(self, alpha, y):
        return 1.0 / (y * alpha) if y * alpha > 0.0 else math.inf

    def step(self, alpha, z, q, y):
        """Solve t + q exp(t) = c for the logarithm t of y a, by Newton's method from above."""
        c = q * y * alpha - y * z
        t = min(c, math.log(max(c + math.log(q), 1.0) / q))
        for _ in range(50):
            t -= (t + q * math.exp(t) - c) / (1.0 + q * math.exp(t))
        return y * math.exp(t)
