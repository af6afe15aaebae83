"""An earlier model as the penalty: sum_j precision_j (w_j - w0_j)^2 / 2, against the summed loss.

Only the coordinator knows it. So such a job runs a primal method, whose nodes need no penalty.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..base.arrays import Array, Floats, dot, soft_threshold
from .penalties.base import Penalty, Terms


@dataclass(frozen=True, eq=False)
class Prior:
    """On the problem's features, with a row for each of the model's scores."""

    coef: Floats
    precision: Floats
    """0 for a new feature."""
    intercept: Floats
    scale: Floats | None
    is_absent: Array | bool = False
    """For each feature: no row has it."""

    def of_class(self, target: int) -> Prior:
        own = slice(target, target + 1)
        cut = {name: getattr(self, name)[own] for name in ("coef", "precision", "intercept")}
        return replace(self, **cut)

    def part(self, positions: Array) -> Prior:
        coef, precision = (own.take(positions, axis=1) for own in (self.coef, self.precision))
        scale = None if self.scale is None else self.scale[positions]
        return Prior(coef, precision, self.intercept, scale)

    def scale_beside(self, todays: Floats) -> Floats:
        """Its weights are for its own scales. A feature that it never met has 1."""
        assert self.scale is not None
        return np.where((self.scale != 1) | self.precision.any(axis=0), self.scale, todays)

    def faded(self, plain: Terms, cost: float, forget: float) -> tuple[Floats, Floats]:
        """The curvatures of g, which are C times the precisions, and its centres."""
        kept = (1 - forget) * cost * self.precision
        l2 = kept + np.where(self.precision > 0, forget, 1.0) * plain.l2
        return l2, self.coef * np.divide(kept, l2, kept, where=l2 > 0)

    def penalty(self, plain: Terms, cost: float, forget: float) -> CentredElasticNet:
        """For the rows' weights, stacked. The L1 term spares those that no row could defend."""
        l2, centre = self.faded(plain, cost, forget)
        l1 = np.where(self.is_absent & (centre != 0), 0.0, plain.l1)
        return CentredElasticNet(l1.T.ravel(), l2.T.ravel(), centre.T.ravel(), plain.positive)


@dataclass(frozen=True, eq=False)
class CentredElasticNet(Penalty):
    """g(w) = sum_j l1_j |w_j| + l2_j (w_j - centre_j)^2 / 2. It need not be least at 0."""

    l1: Floats
    l2: Floats
    centre: Floats
    positive: bool = False

    @cached_property
    def strong_convexity(self) -> float:
        return float(self.l2.min()) if len(self.l2) else 1.0

    def value(self, w: Floats) -> float:
        if not self.allows(w):
            return math.inf
        return dot(self.l2 * (away := w - self.centre), away) / 2 + dot(self.l1, np.abs(w))

    def conjugate(self, v: Floats) -> float:
        """From the best w's distance to the centre, so that large precisions cancel nothing."""
        if self.is_quadratic and self.strong_convexity:
            return dot(v, self.centre) + dot(v, v / self.l2) / 2
        signs = np.sign(self._beyond(v))
        pull = v - self.l1 * signs
        move = np.divide(pull, self.l2, np.zeros(len(v)), where=self.l2 > 0)
        at_zero = -self.l2 * self.centre**2 / 2
        return float(np.where(signs == 0, at_zero, pull * (self.centre + move / 2)).sum())

    def prox(self, pull: Floats, t: Floats | float) -> Floats:
        return self._beyond(pull) / (self.l2 + t)

    def excess(self, v: Floats) -> float:
        if self.strong_convexity:
            return 1.0
        sizes = v if self.positive else np.abs(v)
        is_over = (self.l2 == 0) & (sizes > self.l1)
        with np.errstate(divide="ignore"):
            return float((sizes[is_over] / self.l1[is_over]).max(initial=1.0))

    def part(self, positions: Array) -> Penalty:
        cut = self.l1[positions], self.l2[positions], self.centre[positions]
        return CentredElasticNet(*cut, self.positive)

    def unpenalised(self, size: int) -> Array:
        return np.flatnonzero((self.l1 == 0) & (self.l2 == 0))

    def terms(self, size: int) -> Terms:
        """The L2 term is of `Regulariser.from_centre`."""
        return Terms(self.l1, self.l2, self.positive)

    @cached_property
    def is_quadratic(self) -> bool:
        return not (self.positive or self.l1.any())

    def allows(self, w: Array) -> bool:
        return not self.positive or bool((w >= 0).all())

    def _beyond(self, v: Floats) -> Floats:
        pull = v + self.l2 * self.centre
        return np.maximum(pull - self.l1, 0.0) if self.positive else soft_threshold(pull, self.l1)
