"""Between the coordinator's whole vectors and each node's own features."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from ..arrays import Array, Floats, Vector
from ..messages import Describe, Description, FeatureProfile, Message, Profile, Values
from .nodes import Script
from .run import Run


class FeatureMap:
    def __init__(self, run: Run, shards: list[Description]) -> None:
        self.run, self.shards = run, shards
        self.width = run.problem.data.n_samples if run.problem.by_features else run.problem.width
        self.total_rows = max(1, sum(shard.n_samples for shard in shards))
        self._features = [shard.features.astype(np.intp) for shard in shards]
        self._sent = [np.zeros(len(shard.features)) for shard in shards]

    @classmethod
    def gather(cls, run: Run) -> Script[FeatureMap]:
        return cls(run, (yield from run.nodes.ask_all(lambda _: Describe(), Description)))

    def holders(self) -> Array:
        """How many nodes have each feature."""
        return np.bincount(np.concatenate(self._features), minlength=self.width)

    def profiles(self) -> Script[list[FeatureProfile]]:
        return self.run.nodes.ask_all(lambda _: Profile(), FeatureProfile)

    def restrict(self, node: int, whole: Floats) -> Floats:
        """A copy of the node's entries."""
        features = self._features[node]
        return whole.copy() if len(features) == self.width else whole.take(features)

    def news_for(self, node: int, w: Floats) -> Vector:
        """What the node must be sent for its copy to become `w`."""
        known, self._sent[node] = self._sent[node], (current := self.restrict(node, w))
        return Vector.select(current, current != known)

    def positions(self, node: int, vector: Vector) -> Array | slice:
        """Where in a whole vector the node's values belong."""
        features = self._features[node]
        return vector.positions if len(features) == self.width else features[vector.positions]

    def add_to(self, total: Floats, node: int, vector: Vector, step: float = 1.0) -> None:
        values = vector.values if step == 1.0 else step * vector.values
        where = self.positions(node, vector)
        if isinstance(where, slice):
            total += values
        else:
            np.add.at(total, where, values)

    def total(self, vectors: Iterable[Vector | Floats]) -> Floats:
        """The sum of one vector from each node."""
        total = np.zeros(self.width)
        for node, vector in enumerate(vectors):
            self.add_to(total, node, vector if isinstance(vector, Vector) else Vector(vector))
        return total

    def ask_total(self, order_for: Callable[[int], Message]) -> Script[Floats]:
        reports = yield from self.run.nodes.ask_all(order_for, Values)
        return self.total(report.vector for report in reports)
