"""How a lone node moves the centre of the intercept's penalty: see `dual.by_rows`."""

from __future__ import annotations

from .... import tuning
from ....base.arrays import Floats, dot
from ..shard import Shard


class Multiplier:
    """The method of multipliers, with one step before each sweep and a length from the secant.

    A plain step is too short where the features can stand in for the intercept, and too long where
    it makes the imbalance change sign.
    """

    def __init__(self, shard: Shard, sigma: float) -> None:
        self._shard, self._curvature = shard, sigma * tuning.INTERCEPT_CURVATURE
        self._gain, self._last_imbalance = 1.0, 0.0

    def imbalance(self, alpha: Floats) -> float:
        """The intercept's entry of v, which is 0 at the optimum."""
        shard = self._shard
        total = dot(alpha, shard.weights) if len(shard.weights) else float(alpha.sum())
        return shard.cost * shard.matrix.constant * total

    def next_move(self, alpha: Floats) -> float:
        before, now = self._last_imbalance, self.imbalance(alpha)
        left, (least, most) = now / before if before else 1.0, tuning.MULTIPLIER_GAINS
        self._gain = min(max(self._gain / (1 - left), least), most) if left < 1 else 1.0
        self._last_imbalance = now
        return self._gain * self._curvature * now
