"""The coordinator's v, in the methods of the CoCoA family.

They all minimise  cost sum_i conjugate_i(alpha_i) + f(v),  with  v = cost sum_i alpha_i x_i.
The sum divides among the nodes, and only the smooth f couples them. Nodes are sent w = f'(v).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np

from ..arrays import Floats
from ..messages import (
    Configure,
    Contribution,
    Evaluate,
    Evaluation,
    Push,
    Ready,
    Resync,
    Solve,
)
from .feature_map import FeatureMap
from .nodes import Script


class Coupling(Protocol):
    """f, and the certificate that goes with it. There is one for each layout of the data."""

    @property
    def cost(self) -> float: ...

    @property
    def curvature(self) -> float:
        """The largest second derivative of f."""

    def value(self, v: Floats) -> float: ...

    def gradient(self, v: Floats) -> Floats: ...

    def certify(self, shared: SharedVector) -> Script[float]:
        """Record a certificate. Returns the gap that the nodes' estimates stand for."""


class SharedVector:
    def __init__(self, features: FeatureMap, coupling: Coupling) -> None:
        self.features, self.coupling = features, coupling
        self.run, self.shards = features.run, features.shards
        self.gap_estimates = np.full(len(self.shards), np.nan)
        self.accepted = [0.0] * len(self.shards)
        self.conjugate_sum = 0.0
        self.replace(np.zeros(features.width))

    def replace(self, v: Floats) -> None:
        """Also for when f has changed."""
        self.v = v
        self._w: Floats | None = None

    @property
    def w(self) -> Floats:
        if self._w is None:
            self._w = self.coupling.gradient(self.v)
        return self._w

    def objective(self) -> float:
        """What is being minimised, in the units of P: -D on rows and P on features.

        It comes from running sums, and is an upper bound after steps shorter than 1.
        """
        coupling = self.coupling
        return self.run.problem.lambda_ * (
            coupling.cost * self.conjugate_sum + coupling.value(self.v)
        )

    def configure(self, setup_for: Callable[[int], Configure]) -> Script[None]:
        yield from self.run.nodes.ask_all(setup_for, Ready)

    def solve_order(self, node: int, steps: int) -> Solve:
        return Solve(self.accepted[node], self.features.news_for(node, self.w), steps)

    def apply(self, node: int, push: Push, step: float) -> None:
        """v += step delta_v. The node's next order tells it to move alpha by the same step."""
        self.features.add_to(self.v, node, push.delta_v, step)
        self._w = None
        self.conjugate_sum += step * push.conjugate_change
        self.accepted[node] = step
        self.gap_estimates[node] = push.gap_estimate
        self.run.epochs += push.steps / self.features.total_rows

    def resync(self) -> Script[list[Contribution]]:
        """Start a new generation, with v rebuilt from the nodes' alphas."""
        nodes = self.run.nodes
        nodes.generation += 1
        shares = yield from nodes.ask_all(lambda node: Resync(self.accepted[node]), Contribution)
        self.replace(self.features.total(share.v for share in shares))
        self.conjugate_sum = sum(share.conjugate_sum for share in shares)
        return shares


def evaluate(features: FeatureMap, w: Floats) -> Script[Evaluation]:
    """All nodes' evaluations of `w`, as one."""
    reports = yield from features.run.nodes.ask_all(
        lambda node: Evaluate(features.news_for(node, w)), Evaluation
    )
    largest = float(np.max([report.largest_score for report in reports]))
    return Evaluation(sum(report.loss_sum for report in reports), largest)
