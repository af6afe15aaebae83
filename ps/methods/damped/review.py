"""A review: each node scores all its rows before a sweep, and says what they add to P.

It does a certificate's chores, which are to wake skipped rows and to learn P, and sends no vector.
"""

from __future__ import annotations

from collections.abc import Iterable


class Review:
    def __init__(self, nodes: Iterable[int] = ()) -> None:
        self._unasked = set(nodes)
        self._objectives: dict[int, float | None] = dict.fromkeys(sorted(self._unasked))

    def asks(self, node: int) -> bool:
        """True for the node's first order."""
        is_first = node in self._unasked
        self._unasked.discard(node)
        return is_first

    def total_with(self, node: int, objective: float) -> float | None:
        """Of the nodes' objectives, if this was the last. A push without one has 0."""
        if not (objective and node in self._objectives):
            return None
        self._objectives[node] = objective
        known = [part for part in self._objectives.values() if part is not None]
        return sum(known) if len(known) == len(self._objectives) else None
