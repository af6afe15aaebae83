"""The coupling of nodes that hold features: f = C sum_i s_i loss_i, of v = -Xw.

This is PrimalCoCoA+ (Forte's thesis, Algorithm 7). The nodes own the weights, so those that the
L1 penalty removes are exactly 0, and the dual point is made from the losses' derivatives.
"""

from __future__ import annotations

import numpy as np

from ... import tuning
from ...base.arrays import Array, Floats
from ...objective.problem import relative_gap
from ..core.bounds import balancing_scales
from ..core.nodes import Script
from ..core.run import Run
from ..kernels.sdca import make_feasible
from ..kernels.smoothing import SmoothedLoss
from ..kernels.sums import scaled_by_sign, sums_by_sign
from ..messages import Project, SendLabels, SendWeights, Values
from .shared_vector import SharedVector

# Beyond this, so many columns pass their limit that projecting costs more than a round.
_FAR_GAP = 0.03


class FeatureCoupling:
    cost = 1.0

    def __init__(self, run: Run, labels: Floats, weights: Floats) -> None:
        self._problem, self.loss = run.problem, SmoothedLoss(run.problem.loss, labels, weights)
        self._largest_weight = float(weights.max()) if len(weights) else 1.0
        self._certificates = 0

    @classmethod
    def gather(cls, run: Run) -> Script[FeatureCoupling]:
        def ask(order: SendLabels) -> Script[Floats]:
            run.nodes.send(0, order)
            _, report = yield from run.nodes.receive(Values)
            return report.vector.values.astype(np.float64, copy=False)

        labels = yield from ask(SendLabels())
        weights = (yield from ask(SendLabels(True))) if run.problem.is_weighted else np.empty(0)
        return cls(run, labels, weights)

    @property
    def curvature(self) -> float:
        return self._problem.cost * self._largest_weight * self._problem.loss.max_curvature

    def value(self, v: Floats) -> float:
        return self._problem.cost * self.loss.smoothed_sum(-v)

    def gradient(self, v: Floats) -> Floats:
        return self._problem.cost * self.loss.weighted(self.loss.alphas(-v))

    def part(self, positions: Array) -> None:
        return None

    def certify(self, shared: SharedVector) -> Script[float]:
        run, problem = shared.run, self._problem
        self._certificates += 1  # Before the first round the nodes have no curvatures.
        yield from shared.resync()
        loss_sum = self.loss.true_sum(-shared.v)
        primal = loss_sum / problem.data.n_samples + problem.lambda_ * shared.conjugate_sum

        alpha = self._balanced(self.loss.alphas(-shared.v))
        dual = yield from self._bound(shared, alpha)
        if self._is_worth_projecting(run, primal, dual):
            change = yield from shared.features.ask_total(lambda _: Project(run.config.tol))
            factors = problem.cost * self.loss.weighted(np.ones(len(alpha)))
            alpha += np.divide(change, factors, np.zeros(len(alpha)), where=factors > 0)
            make_feasible(problem.loss, alpha, self.loss.labels)
            projected = yield from self._bound(shared, self._balanced(alpha), only_looks=True)
            dual = max(dual, projected)

        w = np.zeros(problem.width)
        if primal < run.primal:
            for part in (yield from run.nodes.ask_all(lambda _: SendWeights())):
                w[part.vector.positions] = part.vector.values
        run.record_certificate(w, primal, dual)
        return primal - dual

    def _balanced(self, alpha: Floats) -> Floats:
        if not self._problem.has_intercept:
            return alpha
        return scaled_by_sign(alpha, *balancing_scales(*sums_by_sign(alpha, self.loss.weights)))

    def _bound(
        self, shared: SharedVector, alpha: Floats, only_looks: bool = False
    ) -> Script[float]:
        """The nodes' "loss" is g*, and their scores are C X^T alpha."""
        problem, pulls = self._problem, self.loss.weighted(alpha)
        found = yield from shared.features.evaluate(problem.cost * pulls, only_looks)
        excess = problem.penalty.excess(np.array([-found.largest_score, found.largest_score]))
        return problem.dual(self.loss.conjugate_sum(alpha / excess), found.loss_sum)

    def _is_worth_projecting(self, run: Run, primal: float, dual: float) -> bool:
        """Shrinking alpha pays for the worst column's excess, and projecting for the mean."""
        problem, gap = run.problem, relative_gap(min(primal, run.primal), max(dual, run.dual))
        is_lasso = problem.penalty.l1_weight == 1 and not problem.loss.has_kink
        is_able = run.config.method == "auto" and Project not in run.nodes.unknown_orders
        is_near = run.config.tol < gap <= min(tuning.PROJECTION_GAIN * run.config.tol, _FAR_GAP)
        return is_lasso and is_able and is_near and self._certificates > 1
