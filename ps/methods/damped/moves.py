"""How far the nodes' own models and z move in a round: ADMM's primal and dual residuals.

At a kink the rows' part of the gap is of first order in the error, and the coupling's part of
second order. On a wide model no c keeps those in balance, so there c balances these two moves
instead. On narrow ones that took up to three times the rounds.
"""

from __future__ import annotations

from typing import NamedTuple

from ...base.arrays import Array, Floats, dot
from ...messages import Push
from .blocks import Blocks


class Squares(NamedTuple):
    of_nodes: float
    of_z: float


class Moves:
    def __init__(self, blocks: Blocks, z: Floats, common: Array) -> None:
        self._blocks, self._z, self._common = blocks, z.copy(), common
        self._on_all = self._on_common = 0.0

    def note(self, push: Push) -> None:
        self._on_all += push.squared_move
        self._on_common += push.common_squared_move

    def take(self, z: Floats, t: Floats) -> tuple[Squares, Squares]:
        """The squared moves since the last call, of all features and of the common ones."""
        move = z[self._common] - self._z[self._common]
        common = Squares(self._on_common, dot((t[self._common] - 1) * move, move))
        whole = Squares(self._on_all, self._blocks.squared_move(self._z, z, t))
        self._on_all = self._on_common = 0.0
        return whole, common
