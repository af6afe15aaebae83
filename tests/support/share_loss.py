"""(z - logit(y))^2 / 2, for shares. Its link is its own, and its labels have an upper bound.

Tests copy this module into a copy of the package.
"""

import math

import numpy as np

from ps.objective.losses.base import Labels, Link, Loss, Measure


class Share(Loss):
    link = Link(
        lambda z: 1 / (1 + np.exp(-z)),
        lambda node, z: node("Div", 1.0, node("Add", 1.0, node("Exp", node("Neg", z)))),
    )
    labels = Labels("share", "between 0 and 1", lambda y: (y > 0) & (y < 1), examples=(0.5, 0.25))
    measure = Measure("logit_error", "squared error of logits", 2.0)
    max_curvature = 1.0

    def value(self, z, y):
        miss = z - math.log(y / (1.0 - y))
        return miss * miss / 2.0

    def conjugate(self, alpha, y):
        return alpha * (alpha / 2.0 - math.log(y / (1.0 - y)))

    def conjugate_curvature(self, alpha, y):
        return 1.0

    def step(self, alpha, z, q, y):
        return (q * alpha + math.log(y / (1.0 - y)) - z) / (q + 1.0)

    def best_constant(self, labels, weights):
        return np.average(np.log(labels / (1 - labels)), weights=weights)
