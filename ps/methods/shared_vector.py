"""The coordinator's v, in the methods of the CoCoA family.

They all minimise  cost sum_i conjugate_i(alpha_i) + f(v),  with  v = cost sum_i alpha_i x_i.
The sum divides among the nodes, and only the smooth f couples them. Nodes are sent w = f'(v).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np

from ..arrays import Array, Floats, Vector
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
from .change_log import ChangeLog
from .feature_map import FeatureMap
from .nodes import Script

# Following a changed entry costs about this many times what comparing one does.
_SPARSE_COST = 8
_MIN_NARROWED_WIDTH = 4096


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


class SharedVector:
    def __init__(self, features: FeatureMap, coupling: Coupling) -> None:
        self.features, self.coupling = features, coupling
        self.run, self.shards = features.run, features.shards
        self.gap_estimates = np.full(len(self.shards), np.nan)
        self.accepted = [0.0] * len(self.shards)
        self.conjugate_sum = 0.0
        problem = self.run.problem
        self.is_narrow = (
            problem.config.method == "auto"
            and len(self.shards) > 1
            and features.width >= _MIN_NARROWED_WIDTH
            and problem.tolerates_float32
            and not problem.by_features
        )
        """Do rounds exchange float32? Each certificate repairs what that does to v."""
        self._changes = ChangeLog(features.width // _SPARSE_COST)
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

    def objective(self) -> float:
        """What is being minimised, in the units of P: -D on rows and P on features.

        It comes from running sums, and is an upper bound after steps shorter than 1.
        """
        if self._value is None:
            self._value = self.coupling.value(self.v)
        return self.run.problem.lambda_ * (self.coupling.cost * self.conjugate_sum + self._value)

    def configure(self, setup_for: Callable[[int], Configure]) -> Script[None]:
        yield from self.run.nodes.ask_all(setup_for, Ready)

    def solve_order(self, node: int, steps: int) -> Solve:
        changed = self._changes.read(node, len(self.shards[node].features) // _SPARSE_COST)
        if changed is None or not len(self.shards[node].features):
            news = self.features.news_for(node, self.w, self.is_narrow)
        else:
            news = self.features.news_at(node, self.w, changed)
        return Solve(self.accepted[node], news, steps, narrow=self.is_narrow)

    def apply(self, node: int, push: Push, step: float, staleness: int = 0) -> None:
        """v += step delta_v. The node's next order tells it to move alpha by the same step."""
        if not self._add_sparse(node, push.delta_v, step):
            self.features.add_to(self.v, node, push.delta_v, step)
            self.replace(self.v)
        self.conjugate_sum += step * push.conjugate_change
        self.accepted[node] = step
        self.run.nodes.on_push(step, staleness)
        self.gap_estimates[node] = push.gap_estimate
        self.run.epochs += push.steps / self.features.total_rows

    def _add_sparse(self, node: int, delta_v: Vector, step: float) -> bool:
        """Update v, w and f in time that follows the non-zeros, if they are few."""
        if self._w is None or _SPARSE_COST * len(delta_v.values) >= len(self.v):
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
        """Start a new generation, with v rebuilt from the nodes' alphas."""
        nodes = self.run.nodes
        nodes.generation += 1
        self.is_narrow &= not self.run.patience.is_stalling
        shares = yield from nodes.ask_all(lambda node: Resync(self.accepted[node]), Contribution)
        self.replace(self.features.total(share.v for share in shares))
        self.conjugate_sum = sum(share.conjugate_sum for share in shares)
        return shares


def evaluate(features: FeatureMap, w: Array) -> Script[Evaluation]:
    """All nodes' evaluations of `w`, as one."""
    reports = yield from features.run.nodes.ask_all(
        lambda node: Evaluate(features.news_for(node, w)), Evaluation
    )
    largest = float(np.max([report.largest_score for report in reports]))
    return Evaluation(sum(report.loss_sum for report in reports), largest)
