"""The coupling of nodes that hold rows: f = g*, the penalty's conjugate.

With L2 this is CoCoA+, and w = v. With an elastic net it is ProxCoCoA+ (Forte's thesis,
Algorithm 5), and w is v soft-thresholded.

An unpenalised intercept would constrain sum(alpha) to 0, which no single node can keep. So its
weight is penalised like the others, but for its distance from a centre, and each certificate
moves the centre to the weight: the method of multipliers.
"""

from __future__ import annotations

from copy import copy

import numpy as np

from ..arrays import Array, Floats, dot, narrowed
from ..penalty import Penalty, soft_threshold
from .bounds import dual_bound
from .nodes import Script
from .run import Run
from .shared_vector import SharedVector, evaluate


class RowCoupling:
    def __init__(self, run: Run) -> None:
        problem = self._problem = run.problem
        self._penalty = problem.penalty
        self.cost, self.curvature = problem.cost, 1 / problem.penalty.l2
        self._centre = float(run.w[problem.penalty.size :].sum())

    def value(self, v: Floats) -> float:
        imbalance = float(v[self._penalty.size :].sum())
        intercept_part = imbalance * (self._centre + self.curvature / 2 * imbalance)
        return self._penalty.conjugate(v) + intercept_part

    def gradient(self, v: Floats) -> Floats:
        penalty = self._penalty
        if not penalty.l1 and len(v) == penalty.size:
            return v
        w = self.curvature * soft_threshold(v, penalty.l1)
        w[penalty.size :] = self._centre + self.curvature * v[penalty.size :]
        return w

    def part(self, positions: Array) -> RowCoupling:
        part = copy(self)
        part._penalty = Penalty(self._penalty.l1, int(positions.searchsorted(self._penalty.size)))
        return part

    def certify(self, shared: SharedVector) -> Script[float]:
        _, rows_gap = yield from certify_on_rows(shared)
        if self._problem.config.intercept:
            self._centre = float(shared.w[-1])
            shared.replace(shared.v)
        return rows_gap


def certify_on_rows(shared: SharedVector) -> Script[tuple[float, float]]:
    """Returns P - D, and the part of it that comes from alphas not matching their rows' scores."""
    problem = shared.run.problem
    shares = yield from shared.resync()
    dual = yield from dual_bound(shared.features, shares, shared.v)
    w = narrowed(shared.w) if shared.is_narrow else shared.w
    loss_sum = (yield from evaluate(shared.features, w)).loss_sum
    w = w.astype(np.float64, copy=False)
    shared.run.record_certificate(w, primal := problem.primal(loss_sum, w), dual)
    conjugate_part = (loss_sum + shared.conjugate_sum) / problem.data.n_samples
    return primal - dual, conjugate_part + problem.lambda_ * dot(w, shared.v)
