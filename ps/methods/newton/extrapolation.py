"""Extrapolation: all nodes extend their recent moves together, and one step is taken for the sum.

Alone, no node can make a move whose delta-v another's would cancel, and rounds on correlated
features are slowest to make just these moves.
"""

from __future__ import annotations

from ...messages import Extrapolate
from ..core.nodes import Script
from ..dual.shared_vector import SharedVector

_STEPS = (0.0, 0.125, 0.25, 0.5, 0.75, 1.0)


class Extrapolation:
    def __init__(self, shared: SharedVector) -> None:
        self._shared, self._reach = shared, 1.0

    def extrapolate(self) -> Script[None]:
        shared, value = self._shared, self._shared.coupling.value
        pushes = yield from shared.run.nodes.ask_all(
            lambda node: Extrapolate(shared.accepted[node], self._reach)
        )
        delta_v = shared.features.total(push.delta_v for push in pushes)
        change = sum(push.conjugate_change for push in pushes)
        step = min(_STEPS, key=lambda step: value(shared.v + step * delta_v) + step * change)
        for node, push in enumerate(pushes):
            shared.apply(node, push, step)
        self._reach = max(1.0, 2 * step * self._reach)
