"""Steps by L-BFGS, for when too many weights lack a penalty to build their Hessian, and for a
prior whose problem is not Newton's.

Rows without a penalty are often separable, or nearly so. Many models then fit them about equally
well, and the method decides which is returned. Newton's puts huge weights on rare features, and
predicts badly.
"""

from __future__ import annotations

import numpy as np

from ... import tuning
from ...base.arrays import Floats, dot
from ..core.feature_map import FeatureMap
from ..core.nodes import Script
from ..primal.inverse_hessian import InverseHessian
from ..primal.line_search import shorter_steps
from ..primal.objective import Point, PrimalObjective
from ..primal.orthants import L1Term
from .on_rows import take_steps


def run_limited_memory(features: FeatureMap) -> Script[None]:
    objective = PrimalObjective(features)
    start = yield from objective.at(features.run.w)
    yield from take_steps(objective, start, LimitedMemorySteps(objective))


class LimitedMemorySteps:
    """The `Steps` of `newton.on_rows`."""

    is_narrow = False
    _inverse: InverseHessian

    def __init__(self, objective: PrimalObjective) -> None:
        self._objective, self._features = objective, objective.features
        self._l1 = L1Term(objective.problem.regulariser, self._features.width)

    def begin(self) -> Script[None]:
        """The first guess undoes the features' units, but only some of their rarity."""
        features, problem = self._features, self._objective.problem
        profiles = yield from features.profiles()
        squares = problem.cost * features.total(profile.squares for profile in profiles)
        counts = np.maximum(features.total(profile.counts for profile in profiles), 1.0)
        caution = (counts.max() / counts) ** tuning.CAUTION_WITH_RARE_FEATURES
        diagonal = problem.loss.typical_curvature * squares * (1.0 if problem.prior else caution)
        diagonal += self._objective.l2_weights
        self._inverse = InverseHessian(1 / np.where(diagonal > 0, diagonal, 1.0))

    def propose(self, point: Point, smoothing: float) -> Script[tuple[Floats, float]]:
        yield from ()
        l1, w = self._l1, point.w
        subgradient = l1.least_subgradient(w, point.gradient)
        direction, gain = self._inverse.direction(l1, w, subgradient), 0.0
        for step in shorter_steps():  # Stopping some weights at 0 may spoil a long one.
            target = l1.within_orthant(w + step * direction, w, subgradient)
            if (gain := -dot(subgradient, target - w)) >= 0:
                break
        return target, gain

    def learn(self, start: Point, end: Point, step: float, gain: float) -> None:
        is_free = (end.w != 0) | ~self._l1.has_corner
        self._inverse.learn(end.w - start.w, end.gradient - start.gradient, is_free)
