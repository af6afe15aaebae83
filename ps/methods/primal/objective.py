"""P/lambda and its gradient, as the primal methods on rows get them from the nodes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...base.arrays import Floats, Vector
from ..core.bounds import dual_bound
from ..core.feature_map import FeatureMap
from ..core.nodes import Question, Script
from ..core.run import Run
from ..core.separation import SEPARABLE, separates
from ..messages import Linearization, Linearize

_GROWTH_BETWEEN_CHECKS = 0.05
# Mean losses. At the first, separating weights have wide margins, and so need not grow much.
_SMALL, _NEGLIGIBLE = 1e-5, 1e-12
_GROWTH = 1.25


@dataclass(frozen=True)
class Point:
    w: Floats
    value: float
    """P/lambda, with the loss smoothed if that was asked for."""
    gradient: Floats
    """Of the losses and the penalty's strongly convex part, mu |w|^2 / 2."""
    v: Floats
    shares: list[Linearization]
    """Without their vectors, of which `v` is the sum."""


class PrimalObjective:
    _latest: Point

    def __init__(self, features: FeatureMap) -> None:
        self.features, self.run, self.problem = features, features.run, features.run.problem
        self.l2_weights = self.problem.regulariser.l2_weights(features.width)
        self._checked_at = 0

    @classmethod
    def start(cls, run: Run) -> Script[tuple[PrimalObjective, Point]]:
        """At the run's starting point, with a first certificate."""
        objective = cls((yield from FeatureMap.gather(run)))
        point = yield from objective.at(run.w)
        yield from objective.certify()
        return objective, point

    def at(self, w: Floats, smoothing: float = 0.0, recentre: bool = False) -> Script[Point]:
        """One pass over the data. The nodes remember only the latest point."""
        # With an intercept, a certificate balances alpha first, and sums the conjugates of that.
        spares = self.run.problem.has_free_intercept and not smoothing
        news = self.features.copies.news_for_all(w)
        shares, v = list[Linearization](), np.zeros(self.features.width)

        def take(node: int, share: Linearization) -> None:
            self.features.add_to(v, node, share.v)
            shares.append(replace(share, v=Vector(np.empty(0))))

        yield from self.run.nodes.ask_together(
            Question(lambda node: Linearize(news[node], smoothing, recentre, spares), take)
        )
        self.run.epochs += 1
        losses = self.problem.cost * sum(share.smoothed_sum for share in shares)
        value = losses + self.problem.regulariser.value(w)
        gradient = self.l2_weights * self.problem.regulariser.from_centre(w) - v
        self._latest = Point(w, value, gradient, v, shares)
        return self._latest

    def certify(self, with_dual: bool = True) -> Script[None]:
        """At the latest point, with the losses' derivatives there as the dual point."""
        point, self._checked_at = self._latest, self.run.rounds
        primal, dual = self._primal_of(point), 0.0
        if with_dual:
            dual = yield from dual_bound(self.features, point.shares, point.v, point.w)
        self.run.record_certificate(point.w, primal, dual)
        if self.run.config.lambda_ != 0:
            if (yield from separates(self.features, point.w)):
                self.run.stop("stalled", SEPARABLE)
        elif primal <= _SMALL * self.problem.mean_weight:
            yield from self._lengthen_if_separating(point.w, primal)

    def _lengthen_if_separating(self, w: Floats, primal: float) -> Script[None]:
        """Until the losses are negligible. A hinge's are then 0, which is the optimum."""
        if not (yield from separates(self.features, w)):
            return
        enough = _NEGLIGIBLE * self.problem.mean_weight if self.problem.loss.probabilities else 0.0
        while primal > enough and not self.run.must_stop:
            primal = self._primal_of((yield from self.at(w := _GROWTH * w)))
            self.run.end_round()
            self.run.record_certificate(w, primal, 0.0)
        self.run.stop("stalled", SEPARABLE)

    def _primal_of(self, point: Point) -> float:
        return self.problem.primal(sum(share.loss_sum for share in point.shares), point.w)

    def end_round(self) -> Script[None]:
        self.run.end_round()
        is_free = self.problem.penalty.strong_convexity > 0 and not self.run.problem.has_intercept
        if is_check_due(self.run, self._checked_at, is_free):
            yield from self.certify()


def is_check_due(run: Run, checked_at: int, is_free: bool = False) -> bool:
    interval = run.config.check_every or (0 if is_free else _GROWTH_BETWEEN_CHECKS * checked_at)
    return run.must_stop or run.rounds - checked_at >= interval
