"""Sizing asynchronous pushes from what they are measured to cost."""

from __future__ import annotations

from ..messages import Description, Push
from .costs import exchange_cost, steps_costing

# Smaller pushes are fresher and save passes, but gain little beyond this many to a pass.
_MIN_PUSHES_PER_PASS, _MAX_PUSHES_PER_PASS = 8, 16
_MEMORY = 0.75


class PushSizer:
    """Makes each node compute for about as long as the rest of its round trip takes.

    More than one sweep against the same v gains little, so a push ends there.
    """

    def __init__(self, shards: list[Description]) -> None:
        self._least = [
            max(
                1,
                shard.n_samples // _MAX_PUSHES_PER_PASS,
                min(
                    shard.n_samples // _MIN_PUSHES_PER_PASS,
                    steps_costing(shard, exchange_cost(shard)),
                ),
            )
            for shard in shards
        ]

    def next_steps(
        self, node: int, push: Push, steps: int, computing: float, overhead: float
    ) -> int:
        """After an order for `steps` that took these seconds. One odd timing changes little."""
        if computing > 0:
            ratio = min(max(overhead / computing, 0.25), 4.0)
            steps = round(steps * ratio ** (1 - _MEMORY))
        return max(self._least[node], min(steps, push.sweep_length))
