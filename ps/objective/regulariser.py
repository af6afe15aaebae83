"""A penalty applied to a whole model, whose last weight may be the unpenalised intercept's."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..base.arrays import Array, Floats, dot
from .penalties import Penalty
from .penalties.base import Terms
from .prior import CentredElasticNet

# Against this curvature, no step moves a weight.
_IMMOVABLE = 1e100


@dataclass(frozen=True)
class Regulariser:
    penalty: Penalty
    size: int
    """The penalised weights. Any further one is the intercept's."""
    held: Floats | None = None
    """The intercept's weights, if they must stay as they are. Only the primal methods heed it."""

    def mask(self, width: int) -> Floats:
        """1 for each penalised weight, and 0 for the intercept's."""
        return (np.arange(width) < self.size).astype(np.float64)

    def terms(self) -> Terms | None:
        return self.penalty.terms(self.size)

    def l2_weights(self, width: int) -> Floats:
        """The curvature that g is sure to have in each weight."""
        if (terms := self.terms()) is None:
            return self.penalty.strong_convexity * self.mask(width)
        beyond = 0.0 if self.held is None else _IMMOVABLE
        return np.pad(terms.l2, (0, width - self.size), constant_values=beyond)

    def from_centre(self, w: Floats) -> Floats:
        """What to multiply `l2_weights` by, for the slopes of the L2 term."""
        if not isinstance(self.penalty, CentredElasticNet):
            return w
        return np.pad(w[: self.size] - self.penalty.centre, (0, len(w) - self.size))

    def part(self, positions: Array) -> Regulariser:
        """For a vector of these ascending positions alone."""
        size = int(positions.searchsorted(self.size))
        return Regulariser(self.penalty.part(positions[:size]), size)

    def allows(self, w: Array) -> bool:
        return self.penalty.allows(w[: self.size])

    def value(self, w: Floats) -> float:
        return self.penalty.value(w[: self.size])

    def excess(self, v: Floats) -> float:
        return self.penalty.excess(v[: self.size])

    def conjugate(self, v: Floats) -> float:
        """g*(v), with the intercept's entry taken to be 0 unless it is held."""
        of_intercept = 0.0 if self.held is None else dot(self.held, v[self.size :])
        return self.penalty.conjugate(v[: self.size]) + of_intercept

    def within_limit(self, v: Floats) -> tuple[float, float]:
        """What alpha must be divided by for g* to be finite, and g* there: g's part of a bound."""
        excess = self.excess(v)
        return excess, self.conjugate(v if excess == 1 else v / excess)

    def mismatch(self, w: Floats, v: Floats) -> float:
        """g(w) + g*(v) - w.v, the part of a duality gap that does not come from the rows.

        Where g* is infinite, it is roughly what shrinking alpha to a feasible point will cost.
        """
        if self.held is not None:
            return replace(self, held=None).mismatch(w[: self.size], v[: self.size])
        imbalance = dot(v[self.size :], v[self.size :]) / 2
        w, v = w[: self.size], v[: self.size]
        if self.penalty.is_ridge:
            return dot(apart := w - v, apart) / 2 + imbalance
        if len(free := self.penalty.unpenalised(self.size)):
            unmet = (
                self.penalty.prox(w + v, 1.0)[free] - w[free]
            )  # It is v, unless w is at a bound.
            imbalance, v = imbalance + dot(unmet, unmet) / 2, v.copy()
            v[free] = 0.0
        excess, conjugate = self.within_limit(v)
        return excess * (self.value(w) + conjugate) - dot(w, v) + imbalance

    def prox(self, pull: Floats, t: Floats) -> Floats:
        """The w that minimises g(w) + sum_j (t_j w_j^2 / 2 - pull_j w_j)."""
        size = self.size
        return _joined(self.penalty.prox(pull[:size], t[:size]), pull[size:] / t[size:])

    def conjugate_gradient(self, v: Floats, intercept: Callable[[Floats], Floats]) -> Floats:
        """The w that goes with v. g says nothing of the intercept's, so the caller does."""
        if self.penalty.is_ridge and len(v) == self.size:
            return v
        return _joined(self.penalty.conjugate_gradient(v[: self.size]), intercept(v[self.size :]))


def _joined(weights: Floats, intercept: Floats) -> Floats:
    return np.concatenate([weights, intercept]) if len(intercept) else weights
