"""The coordinator's v, in the undamped methods of the CoCoA family.

They all minimise  cost sum_i conjugate_i(alpha_i) + f(v),  with  v = cost sum_i alpha_i x_i.
The sum divides among the nodes, and only the smooth f couples them. Nodes are sent w = f'(v).
"""

from __future__ import annotations

import math
from typing import Protocol

import numpy as np

from ...base.arrays import Array, Floats, Vector
from ..core.bounds import ask_shares
from ..core.feature_map import FeatureMap
from ..core.nodes import Script
from ..messages import Contribution, Push, Resync
from .change_log import SPARSE_COST
from .exchange import Exchange


class Coupling(Protocol):
    """f, and the certificate that goes with it. There is one for each layout of the data."""

    @property
    def cost(self) -> float: ...

    @property
    def curvature(self) -> float:
        """The largest second derivative of f."""

    def value(self, v: Floats) -> float: ...

    def gradient(self, v: Floats) -> Floats: ...

    def part(self, positions: Array) -> Coupling | None:
        """The terms of f that these ascending positions of v have to themselves, if it can say."""

    def certify(self, shared: SharedVector) -> Script[float]:
        """Record a certificate. Returns the gap that the nodes' estimates stand for."""


class SharedVector(Exchange):
    def __init__(self, features: FeatureMap, coupling: Coupling) -> None:
        super().__init__(features, coupling.cost)
        self.coupling, self.conjugate_sum = coupling, 0.0
        self.replace(np.zeros(features.width))

    def replace(self, v: Floats) -> None:
        """Also for when f has changed."""
        self.v = v
        self._w: Floats | None = None
        self._value: float | None = None
        self._changes.forget()

    @property
    def w(self) -> Floats:
        if self._w is None:
            self._w = self.coupling.gradient(self.v)
        return self._w

    def likely_primal(self, gap: float) -> float:
        if self._value is None:
            self._value = self.coupling.value(self.v)
        # What is being minimised, from running sums: -D on rows, and P on features.
        objective = self.run.problem.lambda_ * (self.cost * self.conjugate_sum + self._value)
        if self.run.problem.by_features or not math.isfinite(objective):
            return objective
        return min(self.run.primal, max(-objective, self.run.dual) + gap)

    def certify(self) -> Script[float]:
        return self.coupling.certify(self)

    def apply(self, node: int, push: Push, step: float, staleness: int = 0) -> None:
        if not self._add_sparse(node, push.delta_v, step):
            self.features.add_to(self.v, node, push.delta_v, step)
            self.replace(self.v)
        self.conjugate_sum += step * push.conjugate_change
        self._count(node, push, step, staleness)

    def _add_sparse(self, node: int, delta_v: Vector, step: float) -> bool:
        """Update v, w and f in time that follows the non-zeros, if they are few."""
        if self._w is None or SPARSE_COST * len(delta_v.values) >= len(self.v):
            return False
        where = self.features.positions(node, delta_v)
        if isinstance(where, slice) or (part := self.coupling.part(where)) is None:
            return False
        old = self.v[where]
        self.v[where] = new = old + np.float64(step) * delta_v.values
        if self._w is not self.v:
            self._w[where] = part.gradient(new)
        if self._value is not None:
            self._value += part.value(new) - part.value(old)
        self._changes.add(where)
        return True

    def resync(self) -> Script[list[Contribution]]:
        """Start a new generation, and rebuild v from the nodes' alphas."""
        self.run.nodes.generation += 1
        shares, v = yield from ask_shares(self.features, lambda node: Resync(self.accepted[node]))
        self.replace(v)
        self.conjugate_sum = sum(share.conjugate_sum for share in shares)
        return shares
