"""g(w) = (1 - rho)/2 |w|^2 + rho |w|_1: ridge at rho = 0, and the lasso at rho = 1."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from ...base.arrays import Array, Floats, dot, soft_threshold, stacked
from ..losses import Loss
from .base import Penalty, Terms


@dataclass(frozen=True)
class ElasticNet(Penalty):
    l1_ratio: float = 0.0
    """rho."""

    @property
    def strong_convexity(self) -> float:
        return 1.0 - self.l1_ratio

    def value(self, w: Floats) -> float:
        l1_term = self.l1_ratio * float(np.abs(w).sum()) if self.l1_ratio else 0.0
        return self.strong_convexity / 2 * dot(w, w) + l1_term

    def conjugate(self, v: Floats) -> float:
        if not self.strong_convexity:
            return 0.0
        beyond = self._beyond_dead_zone(v)
        return dot(beyond, beyond) / (2 * self.strong_convexity)

    def prox(self, pull: Floats, t: Floats | float) -> Floats:
        return self._beyond_dead_zone(pull) / (self.strong_convexity + t)

    def excess(self, v: Floats) -> float:
        return 1.0 if self.strong_convexity else float(np.abs(v).max(initial=1.0))

    def conjugate_gradient(self, v: Floats) -> Floats:
        return 1 / self.strong_convexity * self._beyond_dead_zone(v)

    @property
    def l1_weight(self) -> float:
        return self.l1_ratio

    def as_loss(self) -> ElasticNetAsLoss:
        return ElasticNetAsLoss(self.l1_ratio)

    def _beyond_dead_zone(self, v: Floats) -> Floats:
        return soft_threshold(v, self.l1_ratio) if self.l1_ratio else v


class ElasticNetAsLoss(Loss):
    """The elastic net in the role of a loss, for nodes that hold features. Its parameter is rho.

    Its conjugate is g, and its "label" is 1 for a penalised weight and 0 for the intercept.
    Coordinate descent on the weights is SDCA on the transposed data with this loss, and with
    alpha = -w (Forte's thesis, chapter 3). One solver therefore serves both layouts.
    """

    @property
    def has_kink(self) -> bool:
        return self.parameter == 1.0

    @property
    def max_curvature(self) -> float:
        return 1.0 / (1.0 - self.parameter) if self.parameter < 1.0 else math.inf

    def value(self, z: float, y: float) -> float:
        """g*(z) where that is finite everywhere; else 0, and the certificate bounds z instead."""
        if self.parameter == 1.0:
            return 0.0
        return y * max(abs(z) - self.parameter, 0.0) ** 2 / (2.0 * (1.0 - self.parameter))

    def conjugate(self, alpha: float, y: float) -> float:
        return y * ((1.0 - self.parameter) / 2.0 * alpha * alpha + self.parameter * abs(alpha))

    def conjugate_curvature(self, alpha: float, y: float) -> float:
        return y * (1.0 - self.parameter) if alpha != 0.0 or y * self.parameter == 0.0 else math.inf

    def step(self, alpha: float, z: float, q: float, y: float) -> float:
        pull, rho = q * alpha - z, self.parameter
        return math.copysign(max(abs(pull) - y * rho, 0.0) / (q + y * (1.0 - rho)), pull)


@dataclass(frozen=True, eq=False)
class ElasticNetWithFactors(Penalty):
    """g(w) = sum_j f_j ((1 - rho)/2 w_j^2 + rho |w_j|), perhaps with no negative weights.

    It is what `--positive`, `--penalty-factor` and `--lambda 0` make of the default penalty.
    """

    l1_ratio: float = 0.0
    positive: bool = False
    usual_factor: float = 1.0
    places: Array = field(default_factory=lambda: np.empty(0, np.intp))
    """Ascending: the features that have `factors` of their own."""
    factors: Floats = field(default_factory=lambda: np.empty(0))

    @property
    def strong_convexity(self) -> float:
        return (1.0 - self.l1_ratio) * self._least_factor

    def value(self, w: Floats) -> float:
        if not self.allows(w):
            return math.inf
        l1, l2, _ = self.terms(len(w))
        return dot(l2 * w, w) / 2 + dot(l1, np.abs(w))

    def conjugate(self, v: Floats) -> float:
        l1, l2, _ = self.terms(len(v))
        beyond = self._beyond(v, l1)
        return dot(beyond, np.divide(beyond, l2, np.zeros(len(v)), where=l2 > 0)) / 2

    def prox(self, pull: Floats, t: Floats | float) -> Floats:
        l1, l2, _ = self.terms(len(pull))
        return self._beyond(pull, l1) / (l2 + t)

    def excess(self, v: Floats) -> float:
        l1, l2, _ = self.terms(len(v))
        sizes = v if self.positive else np.abs(v)
        is_over = (l2 == 0) & (sizes > l1)
        with np.errstate(divide="ignore"):
            return float((sizes[is_over] / l1[is_over]).max(initial=1.0))

    def part(self, positions: Array) -> Penalty:
        if not len(self.places):
            return self
        places = positions.searchsorted(self.places)
        is_kept = places < len(positions)
        is_kept[is_kept] = positions[places[is_kept]] == self.places[is_kept]
        return replace(self, places=places[is_kept], factors=self.factors[is_kept])

    def stacked(self, classes: int) -> Penalty:
        places = stacked(self.places, classes)
        return replace(self, places=places, factors=self.factors.repeat(classes))

    def unpenalised(self, size: int) -> Array:
        return self.places[self.factors == 0] if self.usual_factor else np.arange(size)

    def terms(self, size: int) -> Terms:
        factors = np.full(size, self.usual_factor)
        factors[self.places] = self.factors
        return Terms(self.l1_ratio * factors, (1.0 - self.l1_ratio) * factors, self.positive)

    @property
    def dead_zone(self) -> float:
        return self.l1_ratio * self._least_factor

    @property
    def has_l2_term(self) -> bool:
        return self.l1_ratio < 1 and self.usual_factor > 0

    @property
    def is_quadratic(self) -> bool:
        return not (self.positive or self.l1_ratio * self.usual_factor)

    def allows(self, w: Array) -> bool:
        return not self.positive or bool((w >= 0).all())

    @property
    def _least_factor(self) -> float:
        return float(self.factors.min(initial=self.usual_factor))

    def _beyond(self, v: Floats, l1: Floats) -> Floats:
        return np.maximum(v - l1, 0.0) if self.positive else soft_threshold(v, l1)
