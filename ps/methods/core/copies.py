"""What the nodes have been told of the model, so that each order carries only the news."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from ...base.arrays import Array, Floats, Vector, index_type, narrowed


class NodeFeatures(Protocol):
    """Which features each node has."""

    width: int

    def restrict(self, node: int, whole: Array) -> Array: ...
    def locate(self, node: int, positions: Array) -> tuple[Array, Array]: ...
    def size_of(self, node: int) -> int: ...


class Copies:
    """Nodes that are told together share one record. One that is told alone gets its own."""

    def __init__(self, features: NodeFeatures, count: int) -> None:
        self._features, self._nodes = features, range(count)
        self.told: Floats = np.zeros(features.width)
        """What the nodes have that are not `apart`."""
        self.apart: dict[int, Array] = {}

    def of(self, node: int) -> Array:
        """From now on the node has a record of its own, which is this."""
        if node not in self.apart:
            self.apart[node] = self._features.restrict(node, self.told)
        return self.apart[node]

    def news_for_all(
        self, w: Array, narrow: bool = False, changed: Array | None = None
    ) -> list[Vector]:
        """What each node must be sent for its copy to become `w`, or with `narrow` about that.

        `changed` holds the only positions at which they can differ.
        """
        if len(self._nodes) == 1:
            return [self.news_for(0, w, narrow, changed)]
        if changed is not None and not self.apart:
            self.told[changed] = w[changed]
            return [self._news_at(node, w, changed) for node in self._nodes]
        w = narrowed(w) if narrow else w
        is_new = w != self.told
        if not (self.apart or is_new.any()):
            return [Vector(w[:0], np.empty(0, np.uint16))] * len(self._nodes)
        news = []
        for node in self._nodes:
            own, known = self._features.restrict(node, w), self.apart.pop(node, None)
            wanted = self._features.restrict(node, is_new) if known is None else own != known
            news.append(Vector.select(own, wanted))
        self.told[:] = w
        return news

    def news_for(
        self, node: int, w: Array, narrow: bool = False, changed: Array | None = None
    ) -> Vector:
        """As `news_for_all`, for one node."""
        if changed is not None and self._features.size_of(node):
            news = self._news_at(node, w, changed)
            known = self.apart[node] = np.require(self.of(node), np.float64, "W")
            known[news.indices] = news.values
            return news
        own = self._features.restrict(node, w)
        own = narrowed(own) if narrow else own
        known, self.apart[node] = self.of(node), own
        own.flags.writeable = False  # It may itself be the message, which is sent later.
        return Vector.select(own, own != known)

    def _news_at(self, node: int, w: Array, changed: Array) -> Vector:
        held, places = self._features.locate(node, changed)
        return Vector(w[held], places.astype(index_type(self._features.size_of(node))))
