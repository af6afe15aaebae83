"""A worker's end of a method: its nodes, with orders in and reports out."""

from __future__ import annotations

from dataclasses import replace
from pkgutil import resolve_name

import numpy as np

from ..algorithms import ALGORITHMS
from ..arrays import Floats
from ..data.dataset import Dataset
from ..errors import ProtocolError
from ..kernels.sdca import make_feasible
from ..messages import Describe, Envelope, Message, Profile
from ..problem import Problem
from ..solvers.shard import Shard, Solver, Workplace, make_shards


class Node:
    def __init__(self, shard: Shard, solvers: list[Solver]) -> None:
        self.shard, self.solvers = shard, solvers
        self.last_sequence = 0

    def handle(self, order: Message) -> Message:
        if isinstance(order, Describe):
            return self.shard.describe()
        if isinstance(order, Profile):
            return self.shard.profile()
        # A method that moves on to its next solver does not come back, so the old one can go.
        while self.solvers:
            if report := self.solvers[0].handle(order):
                return report
            del self.solvers[0]
        raise ProtocolError(f"this method's solvers cannot carry out {type(order).__name__}")


def count_alphas(problem: Problem, data: Dataset) -> int:
    """One for each row or, on features, for each weight and the intercept."""
    return data.n_features + 1 if problem.by_features else data.n_samples


class Host:
    def __init__(
        self, place: Workplace, data: Dataset, nodes: range, alpha: Floats | None = None
    ) -> None:
        """`alpha` is where to start, as `gather_alpha` gave it, however the nodes were divided."""
        kinds = [resolve_name(name) for name in ALGORITHMS[place.problem.config.method].solvers]
        self.nodes: dict[int, Node] = {}
        self._size = count_alphas(place.problem, data)
        for node, shard in zip(nodes, make_shards(place, data, nodes), strict=True):
            if alpha is not None:
                shard.alpha = alpha[shard.places].copy()
                make_feasible(shard.loss, shard.alpha, shard.labels)
            self.nodes[node] = Node(shard, [kind(shard) for kind in kinds])

    def gather_alpha(self) -> Floats:
        """What the coordinator has accepted so far. Thread-safe."""
        alpha = np.zeros(self._size)
        for node in self.nodes.values():
            alpha[node.shard.places] = node.shard.alpha
        return alpha

    def handle(self, order: Envelope) -> Envelope | None:
        """The report, or None for an order already carried out. Blocks; not thread-safe."""
        node = self.nodes[order.node]
        if order.sequence <= node.last_sequence:
            return None
        node.last_sequence = order.sequence
        with np.errstate(over="ignore", invalid="ignore"):  # The coordinator reports divergence.
            return replace(order, message=node.handle(order.message))
