"""The coordinator's v, and what each node knows of it."""

from __future__ import annotations

import numpy as np

from ..arrays import Array, Floats, Vector
from ..messages import (
    Contribution,
    Describe,
    Description,
    Evaluate,
    Evaluation,
    Push,
    Resync,
    Solve,
)
from .nodes import Script
from .run import Run


class SharedVector:
    """v = C sum_i alpha_i x_i over all nodes: a running sum, which `certify` rebuilds."""

    def __init__(self, run: Run, shards: list[Description]) -> None:
        self.run, self.shards = run, shards
        self.v = np.zeros(run.problem.data.n_features)
        self.gap_estimates = np.full(len(shards), np.nan)
        self._conjugate_sum = 0.0
        self._features = [shard.features.astype(np.intp) for shard in shards]
        self._sent = [np.zeros(len(shard.features)) for shard in shards]
        self.accepted = [0.0] * len(shards)

    @classmethod
    def gather(cls, run: Run) -> Script[SharedVector]:
        return cls(run, (yield from run.nodes.ask_all(lambda _: Describe(), Description)))

    def running_dual(self) -> float:
        """D, or a lower bound on it after steps shorter than 1. Not a certificate."""
        return self.run.problem.dual(self._conjugate_sum, self.v)

    def positions(self, node: int, vector: Vector) -> Array | slice:
        """Where in v a node's vector belongs."""
        features = self._features[node]
        return vector.positions if len(features) == len(self.v) else features[vector.positions]

    def solve_order(
        self,
        node: int,
        steps: int,
        momentum: float = 0.0,
        whole_sweeps: bool = False,
        enough_gap: float = 0.0,
    ) -> Solve:
        news = self._news_for(node)
        return Solve(self.accepted[node], news, steps, momentum, whole_sweeps, enough_gap)

    def apply(self, node: int, push: Push, step: float) -> None:
        """v += step delta_v. The node's next order tells it to move alpha by the same step."""
        self.add_to(self.v, node, push.delta_v, step)
        self._conjugate_sum += step * push.conjugate_change
        self.accepted[node] = step
        self.gap_estimates[node] = push.gap_estimate
        self.run.steps += push.steps

    def certify(self) -> Script[tuple[float, float]]:
        """Rebuild v from the nodes' alphas, evaluate P at w = v, and record and return P and D."""
        nodes, problem = self.run.nodes, self.run.problem
        nodes.generation += 1
        shares = yield from nodes.ask_all(lambda node: Resync(self.accepted[node]), Contribution)
        self.v = np.zeros(len(self.v))
        for node, share in enumerate(shares):
            self.add_to(self.v, node, share.v)
        self._conjugate_sum = sum(share.conjugate_sum for share in shares)
        dual = problem.dual(self._conjugate_sum, self.v)

        losses = yield from nodes.ask_all(lambda node: Evaluate(self._news_for(node)), Evaluation)
        primal = problem.primal(sum(report.loss_sum for report in losses), self.v)
        self.run.record_certificate(self.v, primal, dual)
        return primal, dual

    def add_to(self, total: Floats, node: int, vector: Vector, step: float = 1.0) -> None:
        values = vector.values if step == 1.0 else step * vector.values
        where = self.positions(node, vector)
        if isinstance(where, slice):
            total += values
        else:
            np.add.at(total, where, values)

    def _news_for(self, node: int) -> Vector:
        features = self._features[node]
        current = self.v.copy() if len(features) == len(self.v) else self.v.take(features)
        known, self._sent[node] = self._sent[node], current
        return Vector.select(current, current != known)
