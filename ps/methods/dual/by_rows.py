"""The coupling of nodes that hold rows: f = g*, the penalty's conjugate.

With L2 this is CoCoA+, and w = v. With an elastic net it is ProxCoCoA+ (Forte's thesis,
Algorithm 5), and w is v soft-thresholded.

An unpenalised intercept would constrain sum(alpha) to 0, which no single node can keep. So its
weight is penalised like the others, but for its distance from a centre, and each certificate
moves the centre to the weight: the method of multipliers.

That penalty shortens every row's step. A lone node can move the centre several times a pass, and
so makes do with a far weaker one.
"""

from __future__ import annotations

from copy import copy

import numpy as np

from ... import tuning
from ...base.arrays import Array, Floats, dot
from ..core.bounds import dual_bound
from ..core.feature_map import FeatureMap
from ..core.nodes import Script
from ..core.run import Run
from ..core.separation import SEPARABLE, separates
from ..messages import Contribution, Push
from .shared_vector import SharedVector

# On large data, progress reports and checkpoints are put off for at most this many full rounds.
_ROUNDS_OF_DELAY = 4


class RowCoupling:
    def __init__(self, run: Run) -> None:
        problem = self._problem = run.problem
        self._regulariser = problem.regulariser
        self.cost, self.curvature = problem.cost, 1 / problem.penalty.strong_convexity
        self._centre = float(run.w[problem.regulariser.size :].sum())
        self._node_moves_centre = self._has_begun = False

    def move_centre(self, move: float) -> None:
        """As a lone node did. The next certificate then leaves the centre alone."""
        self._centre += move
        self._node_moves_centre = True

    def value(self, v: Floats) -> float:
        imbalance = float(v[self._regulariser.size :].sum())
        intercept_part = imbalance * (self._centre + self.curvature / 2 * imbalance)
        return self._regulariser.conjugate(v) + intercept_part

    def gradient(self, v: Floats) -> Floats:
        return self._regulariser.conjugate_gradient(
            v, lambda imbalance: self._centre + self.curvature * imbalance
        )

    def part(self, positions: Array) -> RowCoupling:
        part = copy(self)
        part._regulariser = self._regulariser.part(positions)  # noqa: SLF001
        return part

    def certify(self, shared: SharedVector) -> Script[float]:
        problem, shares = self._problem, (yield from shared.resync())
        is_first, self._has_begun = not self._has_begun, True
        if is_first and problem.has_intercept:
            # A warm start's alphas need not be balanced, and must not move its intercept.
            self._centre -= self.curvature * float(shared.v[-1])
        _, loss_sum = yield from certify_on_rows(shared.features, shares, shared.v, shared.w)
        # The part of the gap that comes from alphas not matching their rows' scores.
        rows_gap = (loss_sum + shared.conjugate_sum) / problem.data.n_samples
        rows_gap += problem.lambda_ * dot(shared.w, shared.v)
        if problem.has_intercept and not (is_first or self._node_moves_centre):
            self._centre = float(shared.w[-1])
            shared.replace(shared.v)
        self._node_moves_centre = False
        return rows_gap


class SoloVector(SharedVector):
    """Of a lone node."""

    coupling: RowCoupling

    def __init__(self, features: FeatureMap, coupling: RowCoupling, steps_of_round: int) -> None:
        super().__init__(features, coupling)
        self.usual_passes = min(
            tuning.MIN_PASSES_BETWEEN_CHECKS_IF_ALONE,
            _ROUNDS_OF_DELAY * steps_of_round / features.total_rows,
        )
        if self.run.problem.penalty.is_ridge:  # Else the estimate is only of the subproblem's gap.
            self.worst_underestimate = tuning.WORST_UNDERESTIMATE_IF_ALONE

    def apply(self, node: int, push: Push, step: float, staleness: int = 0) -> None:
        super().apply(node, push, step, staleness=staleness)
        if push.centre_move:
            self.coupling.move_centre(step * push.centre_move)
            self.replace(self.v)


def certify_on_rows(
    features: FeatureMap, shares: list[Contribution], v: Floats, w: Array
) -> Script[tuple[float, float]]:
    """Of `w`, and the alpha whose `shares` add up to `v`. Returns P - D, and the losses' sum."""
    dual = yield from dual_bound(features, shares, v, w)
    loss_sum = (yield from features.evaluate(w)).loss_sum
    return (yield from record_on_rows(features, w, loss_sum, dual)), loss_sum


def record_on_rows(features: FeatureMap, w: Array, loss_sum: float, dual: float) -> Script[float]:
    """Returns P - D."""
    w = w.astype(np.float64, copy=False)
    features.run.record_certificate(w, primal := features.run.problem.primal(loss_sum, w), dual)
    if (yield from separates(features, w)):
        features.run.stop("stalled", SEPARABLE)
    return primal - dual
