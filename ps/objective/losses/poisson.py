"""exp(z) - yz + y log y - y: half the Poisson deviance of the mean exp(z).

A row's alpha is y minus that mean.
"""

import math

import numpy as np

from ...base.arrays import Floats
from .base import LOG, Labels, Loss, Measure

# Past this score the loss goes on along its tangent, so a step that is far too long overflows
# nothing. No model worth keeping gets there: it is e^110 times the largest label.
_MAX_SCORE = 200.0
_MAX_NEWTON_STEPS = 50
# The last step is linearised, which leaves an error of about this squared.
_LAST_NEWTON_STEP = 1e-8


def _y_log_y(labels: Floats) -> Floats:
    return labels * np.log(np.where(labels > 0, labels, 1.0))


class Poisson(Loss):
    link = LOG
    labels = Labels("count", "of 0 or more", lambda y: y >= 0, examples=(0.0, 1.0), ends=(0.0,))
    measure = Measure("poisson_deviance", "Poisson deviance", 2.0, _y_log_y)
    exposure_power = 1.0

    def value(self, z: float, y: float) -> float:
        mean = math.exp(min(z, _MAX_SCORE)) * (1.0 + max(z - _MAX_SCORE, 0.0))
        if y <= 0.0:
            return mean
        miss = z - math.log(y)
        # Near a large count, the plain formula is a small difference of large terms.
        return y * (math.expm1(miss) - miss) if abs(miss) < 1.0 else mean - y * (1.0 + miss)

    def slope(self, z: float, y: float) -> float:
        return math.exp(min(z, _MAX_SCORE)) - y

    def conjugate(self, alpha: float, y: float) -> float:
        mean, log_y = y - alpha, math.log(y if y > 0.0 else 1.0)
        if mean <= 0.0:
            return math.inf if mean < 0.0 else y - y * log_y
        if abs(alpha) < y / 2.0:
            return mean * math.log1p(-alpha / y) + alpha * (1.0 - log_y)
        return mean * math.log(mean) + alpha - y * log_y

    def conjugate_curvature(self, alpha: float, y: float) -> float:
        mean = y - alpha
        return 1.0 / mean if mean > 0.0 else math.inf

    def step(self, alpha: float, z: float, q: float, y: float) -> float:
        """Solve t + q exp(t) = c, where t is the logarithm of the mean y - a.

        The left side is convex and rises, so Newton's method from above falls straight to the root.
        """
        c = z + q * (y - alpha)
        size = c + math.log(q)
        t = c if size < 1.0 else math.log(size / q)
        if t > _MAX_SCORE and _MAX_SCORE + q * math.exp(_MAX_SCORE) <= c:
            return y - math.exp(_MAX_SCORE)
        t, mean = min(t, _MAX_SCORE), 0.0
        for _ in range(_MAX_NEWTON_STEPS):
            mean = math.exp(t)
            fall = (t - c + q * mean) / (1.0 + q * mean)
            if abs(fall) < _LAST_NEWTON_STEP:
                return y - mean * (1.0 - fall)
            t -= fall
        return y - mean
