"""Between the coordinator's whole vectors and each node's own features."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache
from types import ModuleType

import numpy as np

from ...base.arrays import Array, Floats, Vector
from ...base.codes import are_marks, count_places, listed
from ..messages import (
    Describe,
    Description,
    Evaluate,
    Evaluation,
    FeatureProfile,
    Order,
    Profile,
    Values,
)
from .copies import Copies
from .nodes import Question, Script
from .run import Run

MIN_WIDE = 4096
"""From this many features a vector is worth short forms and compiled loops."""

# A table from positions to a node's places is quicker than a search, but must stay in proportion.
_MAX_TABLE_PER_FEATURE = 8
# Below this NumPy's loops cost less than loading Numba, which a server may otherwise never need.
_MIN_COMPILED = 2**16


class FeatureMap:
    def __init__(self, run: Run, shards: list[Description], width: int) -> None:
        self.run, self.shards, self.width = run, shards, width
        self.copies = Copies(weakref.proxy(self), run.nodes.count)  # A cycle would outlive the job.
        self.squares: Floats | None = None
        """`column_squares`, once they are known."""
        self.pinned = run.problem.unpenalised
        """The ascending positions that certificates correct: see `correction`."""
        self._places: dict[int, Array] = {}
        self._with_marks: dict[int, Description] = {}

    @classmethod
    def gather(cls, run: Run, with_squares: bool = False) -> Script[FeatureMap]:
        problem = run.problem
        features = cls(run, [], problem.data.n_samples if problem.by_features else problem.width)

        def take(node: int, shard: Description) -> None:
            if are_marks(shard.features):
                features._with_marks[node] = shard
            features.shards.append(replace(shard, features=_listed(shard.features)))

        describe = Question(lambda _: Describe(features.is_compact), take)
        yield from run.nodes.ask_together(describe, *features._squares_question(with_squares))
        return features

    @property
    def total_rows(self) -> int:
        return max(1, sum(shard.n_samples for shard in self.shards))

    @property
    def is_compact(self) -> bool:
        """May vectors travel in the short forms of `base.codes`?"""
        nodes, is_own_method = self.run.nodes, self.run.config.method == "auto"
        return nodes.is_compact and nodes.count > 1 and is_own_method and self.width >= MIN_WIDE

    def keep_lists(self, are_kept: bool) -> None:
        """Lists of features can take as much memory as the model. Marks do for occasional use."""
        for node, shard in self._with_marks.items():
            features = _listed(shard.features) if are_kept else shard.features
            self.shards[node] = replace(shard, features=features)

    def only(self, positions: Array) -> FeatureMap:
        """For vectors of these ascending positions alone."""
        places = np.full(self.width, len(positions), np.uint32)
        places[positions] = np.arange(len(positions), dtype=np.uint32)
        shards = [
            replace(shard, features=(own := self.restrict(node, places))[own < len(positions)])
            for node, shard in enumerate(self.shards)
        ]
        return FeatureMap(self.run, shards, len(positions))

    def holders(self) -> Array:
        """How many nodes have each feature."""
        holders = np.zeros(self.width, np.uint8 if len(self.shards) < 256 else np.uint32)
        for features in map(self.features_of, range(len(self.shards))):
            _add_at(holders, features, np.ones(len(features), holders.dtype))
        return holders

    def profiles(self) -> Script[list[FeatureProfile]]:
        return self.run.nodes.ask_all(lambda _: Profile())

    def column_squares(self) -> Script[Floats]:
        """About C sum_i s_i x_ij^2: times the loss's curvature, a bound on the Hessian's diagonal.

        The array is kept, and so must not be changed.
        """
        if self.squares is None:
            yield from self.run.nodes.ask_together(*self._squares_question(True))
        assert self.squares is not None
        return self.squares

    def evaluate(self, w: Array, only_looks: bool = False) -> Script[Evaluation]:
        """All nodes' evaluations of `w`, as one."""
        news = self.copies.news_for_all(w)
        reports = yield from self.run.nodes.ask_all(lambda node: Evaluate(news[node], only_looks))
        largest = float(np.max([report.largest_score for report in reports]))
        return Evaluation(sum(report.loss_sum for report in reports), largest)

    def size_of(self, node: int) -> int:
        return count_places(self.shards[node].features)

    def features_of(self, node: int) -> Array:
        return _listed(self.shards[node].features)

    def subset_of(self, node: int) -> Array | None:
        """The node's features, or None if it has all."""
        return None if self.size_of(node) == self.width else self.features_of(node)

    def places_of(self, positions: Array) -> list[Array]:
        """Where each node has those of these features that it holds."""
        is_named = np.zeros(self.width, np.bool_)
        is_named[positions] = True
        nodes = range(len(self.shards))
        return [np.flatnonzero(self.restrict(node, is_named)).astype(np.uint32) for node in nodes]

    def restrict(self, node: int, whole: Array) -> Array:
        """A copy of the node's entries."""
        if (features := self.subset_of(node)) is None:
            return whole.copy()
        if len(features) < _MIN_COMPILED:
            return whole.take(features)
        taken, bits = np.empty(len(features), whole.dtype), f"u{whole.itemsize}"
        loops().exchange.gather(
            np.require(whole, None, ["C", "W"]).view(bits), features, taken.view(bits)
        )
        return taken

    def locate(self, node: int, positions: Array) -> tuple[Array, Array]:
        """Those that the node has, and their places among its features."""
        if (features := self.subset_of(node)) is None:
            return positions, positions
        if not len(features):
            return features, features
        if _MAX_TABLE_PER_FEATURE * len(features) < self.width:
            own = features.searchsorted(positions.astype(features.dtype))
        else:
            if node not in self._places:
                self._places[node] = np.zeros(self.width, np.uint32)
                self._places[node][features] = np.arange(len(features))
            own = self._places[node][positions]
        is_held = features.take(own, mode="clip") == positions
        return positions[is_held], own[is_held]

    def positions(self, node: int, vector: Vector) -> Array | slice:
        """Where in a whole vector the node's values belong."""
        features = self.subset_of(node)
        return vector.positions if features is None else features[vector.positions]

    def add_to(self, total: Floats, node: int, vector: Vector, step: float = 1.0) -> None:
        if vector.scale:
            loops().add_vector_by_ranges(total, vector, self.subset_of(node), step, self.run.team)
            return
        values = vector.values if step == 1.0 else np.float64(step) * vector.values
        where = self.positions(node, vector)
        if isinstance(where, slice):
            total += values
        else:
            _add_at(total, where, values.astype(np.float64, copy=False))

    def total(self, vectors: Iterable[Vector | Floats]) -> Floats:
        """The sum of one vector from each node."""
        total = np.zeros(self.width)
        for node, vector in enumerate(vectors):
            self.add_to(total, node, vector if isinstance(vector, Vector) else Vector(vector))
        return total

    def ask_total(self, order_for: Callable[[int], Order[Values]]) -> Script[Floats]:
        total = np.zeros(self.width)

        def take(node: int, report: Values) -> None:
            self.add_to(total, node, report.vector)

        yield from self.run.nodes.ask_together(Question(order_for, take))
        return total

    def _squares_question(self, is_wanted: bool) -> list[Question]:
        if not is_wanted:
            return []
        self.squares = squares = np.zeros(self.width)

        def take(node: int, profile: FeatureProfile) -> None:
            own = (
                loops().decoded(profile.squares, profile.scale)
                if profile.scale
                else profile.squares
            )
            self.add_to(squares, node, Vector(own))
            if node == self.run.nodes.count - 1:
                np.multiply(squares, self.run.problem.cost, squares)

        return [Question(lambda _: Profile(False, self.is_compact), take)]


@cache
def loops() -> ModuleType:
    """`kernels.filtering`. It loads Numba, which a server without wide jobs never needs."""
    from ..kernels import filtering

    return filtering


def _listed(features: Array) -> Array:
    if not are_marks(features) or (count := count_places(features)) < _MIN_COMPILED:
        return listed(features)
    loops().exchange.list_marks(features.view(np.uint64), places := np.empty(count, np.uint32))
    return places


def _add_at(total: Array, positions: Array, values: Array) -> None:
    if len(positions) < _MIN_COMPILED:
        np.add.at(total, positions, values)
    else:
        loops().exchange.scatter_add(total, positions.astype(np.uint32, copy=False), values)
