"""How far the nodes' own models and z move in a round: ADMM's primal and dual residuals.

At a kink the rows' part of the gap is of first order in the error, and the coupling's part of
second order. No c keeps those in balance, so there c balances these two moves instead.
"""

from __future__ import annotations

from ...base.arrays import Floats
from .blocks import Blocks


class Moves:
    def __init__(self, blocks: Blocks, z: Floats) -> None:
        self._blocks, self._z, self._of_nodes = blocks, z.copy(), 0.0

    def note(self, squared_move: float) -> None:
        self._of_nodes += squared_move

    def take(self, z: Floats, t: Floats) -> tuple[float, float]:
        """The squared moves of the nodes and of z, since the last call."""
        of_nodes, self._of_nodes = self._of_nodes, 0.0
        return of_nodes, self._blocks.squared_move(self._z, z, t)
