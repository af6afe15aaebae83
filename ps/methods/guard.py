"""Steps that cannot lower the dual, however stale or bold the proposal."""

from __future__ import annotations

from collections.abc import Callable

from ..arrays import Floats, dot
from ..messages import Leap, Push
from .nodes import Script
from .shared_vector import Coupling, SharedVector


def _best_step(coupling: Coupling, conjugate_change: float, w: Floats, delta_v: Floats) -> float:
    """The t in [0, 1] with the best guaranteed gain.

    The conjugates are convex and the coupling is smooth, so with the current w a step t gains at
    least  -t (cost conjugate_change + w.delta_v) - t^2 curvature |delta_v|^2 / 2.
    """
    slope = -(coupling.cost * conjugate_change + dot(w, delta_v))
    curvature = coupling.curvature * dot(delta_v, delta_v)
    if slope >= curvature:
        return 1.0
    return slope / curvature if slope > 0 else 0.0


def guarded_step(shared: SharedVector, node: int, push: Push) -> float:
    w = shared.w[shared.features.positions(node, push.delta_v)]
    return _best_step(shared.coupling, push.conjugate_change, w, push.delta_v.values)


class GuardedLeaps:
    """All nodes extend their recent moves together, and the guard takes one step for the sum.

    Alone, no node can make a move whose delta-v another's would cancel, and these moves are what
    asynchronous rounds are slowest to make. This is their counterpart of momentum.
    """

    def __init__(
        self, shared: SharedVector, search: Callable[[Floats, float], float] | None = None
    ) -> None:
        """`search` finds a step from delta-v and the conjugates' change, in place of the guard."""
        self._shared, self._search, self._reach = shared, search or self._guard, 1.0

    def _guard(self, delta_v: Floats, change: float) -> float:
        return _best_step(self._shared.coupling, change, self._shared.w, delta_v)

    def leap(self) -> Script[None]:
        shared = self._shared
        # Should a lost node cut the leap short, none of it is accepted.
        accepted, shared.accepted = shared.accepted, [0.0] * len(shared.accepted)
        pushes = yield from shared.run.nodes.ask_all(
            lambda node: Leap(accepted[node], self._reach), Push
        )
        total = shared.features.total(push.delta_v for push in pushes)
        change = sum(push.conjugate_change for push in pushes)
        step = self._search(total, change)
        for node, push in enumerate(pushes):
            shared.apply(node, push, step)
        self._reach = max(1.0, 2 * step * self._reach)
