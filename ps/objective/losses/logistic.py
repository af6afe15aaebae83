"""log(1 + exp(-yz)): logistic regression."""

import math

import numpy as np

from .base import AddNode, Link, Loss

# In the sigmoid's tail Newton gains one unit of t a step, so this covers q up to about e^190.
_MAX_NEWTON_STEPS = 200
# The last step is linearised, which solves the problem for a margin off by half this squared.
_LAST_NEWTON_STEP = 1e-3
# A stiffer row moves so little that a rough step's error would not be small beside that.
_MAX_ROUGH_STIFFNESS = 4.0


def _log_sigmoid(node: AddNode, z: str) -> str:
    """min(z, 0) - log(1 + exp(-|z|)), which stays finite where every class's sigmoid is 0."""
    tail = node("Exp", node("Neg", node("Abs", z)))
    return node("Sub", node("Min", z, 0.0), node("Log", node("Add", tail, 1.0)))


class Logistic(Loss):
    classifies = True
    probabilities = Link(lambda z: -np.logaddexp(0.0, -z), _log_sigmoid)
    max_curvature = 0.25
    max_slope = 1.0

    def value(self, z: float, y: float) -> float:
        return max(-y * z, 0.0) + math.log1p(math.exp(-abs(z)))

    def slope(self, z: float, y: float) -> float:
        tail = math.exp(-abs(z))
        return -y * (tail if y * z > 0.0 else 1.0) / (1.0 + tail)

    def conjugate(self, alpha: float, y: float) -> float:
        p = y * alpha
        if 0.0 < p < 1.0:
            return p * math.log(p) + (1.0 - p) * math.log1p(-p)
        return 0.0 if p == 0.0 or p == 1.0 else math.inf

    def conjugate_curvature(self, alpha: float, y: float) -> float:
        p = y * alpha
        return 1.0 / (p * (1.0 - p)) if 0.0 < p < 1.0 else math.inf

    def rough_step(self, alpha: float, z: float, q: float, y: float) -> float:
        """One step of Halley's method from t = -yz (see `step`), if that moves t by less than 1."""
        tail = math.exp(-abs(z))
        larger = 1.0 / (1.0 + tail)
        p, slope = tail * larger if y * z > 0.0 else larger, tail * larger * larger
        pull, stiffness = q * (y * alpha - p), 1.0 + q * slope
        if not abs(pull) < stiffness < _MAX_ROUGH_STIFFNESS:
            return math.nan
        p += slope * pull * stiffness / (stiffness * stiffness + (p - 0.5) * pull)
        return y * min(max(p, 0.0), 1.0)

    def step(self, alpha: float, z: float, q: float, y: float) -> float:
        """Solve f(t) = t + yz + q (sigmoid(t) - y alpha) = 0, where t is the logit of y a.

        0 < sigmoid < 1 brackets the root, and f(0) tells its sign. On either side of 0, f has
        no inflection, so Newton's method held inside the bracket cannot cycle.
        """
        margin, old = y * z, y * alpha
        low, high = -margin - q * (1.0 - old), -margin + q * old
        if margin + q * (0.5 - old) > 0.0:
            high = min(high, 0.0)
        else:
            low = max(low, 0.0)
        t, p = -margin, 0.5
        for _ in range(_MAX_NEWTON_STEPS):
            t = min(max(t, low), high)
            tail = math.exp(-abs(t))
            larger = 1.0 / (1.0 + tail)
            p = larger if t >= 0.0 else tail * larger
            slope = tail * larger * larger
            newton_step = -(t + margin + q * (p - old)) / (1.0 + q * slope)
            if abs(newton_step) < _LAST_NEWTON_STEP:
                return y * min(p + slope * newton_step, 1.0)
            t += newton_step
        return y * p
