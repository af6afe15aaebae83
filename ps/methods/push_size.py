"""Sizing asynchronous pushes from what they are measured to cost."""

from __future__ import annotations

from ..messages import Description

# Smaller pushes are fresher and save passes, but gain little beyond this many to a pass.
_MAX_PUSHES_PER_PASS = 16
_MEMORY = 0.75


class PushSizer:
    """Makes each node compute for about as long as the rest of its round trip takes."""

    def __init__(self, shards: list[Description]) -> None:
        self._rows = [max(shard.n_samples, 1) for shard in shards]

    def next_steps(self, node: int, steps: int, computing: float, overhead: float) -> int:
        """After a push of `steps` that took these seconds. One odd timing changes little."""
        if computing > 0:
            ratio = min(max(overhead / computing, 0.25), 4.0)
            steps = round(steps * ratio ** (1 - _MEMORY))
        rows = self._rows[node]
        return max(1, rows // _MAX_PUSHES_PER_PASS, min(steps, rows))
