"""How tight the filter of the news must be under a loss with a kink.

There an error in a score adds to the gap at first order. What the filter keeps back is noise to
the rows, while z itself may move far and leave their scores alone. So the filter tightens once its
remainder e would move a typical score, by sqrt(sum_j H_j e_j^2 / (C n)), too far beside the gap of
a typical active row.
"""

from __future__ import annotations

import math

from ... import tuning
from ...base.arrays import Floats, dot
from ...messages import Push
from ..core.feature_map import FeatureMap

# The share of a vector's squares that rounding to codes leaves.
_ROUNDED_AWAY = 0.003


class ScoreNoise:
    def __init__(self, features: FeatureMap, stiffness: Floats) -> None:
        self._features, self._stiffness = features, stiffness
        self._gaps, self._rows = [0.0] * len(features.shards), [0] * len(features.shards)

    def note(self, node: int, push: Push) -> None:
        self._gaps[node], self._rows[node] = push.gap_estimate, push.sweep_length

    def leave_out(self, news: Floats, node: int | None = None) -> float:
        """For the news of all nodes, or of one. Below 0 if even rounding would be too much."""
        problem, h = self._features.run.problem, self._stiffness
        h = h if node is None else self._features.restrict(node, h)
        total_cost = problem.cost * problem.mean_weight * problem.data.n_samples
        squares = dot(h * news, news) / total_cost
        gap = sum(self._gaps) / (problem.mean_weight * max(sum(self._rows), 1))
        if not (0 < gap < math.inf and squares > 0):
            return tuning.LEAVE_OUT
        allowed = tuning.SCORE_NOISE * gap
        return min(allowed * allowed / squares - _ROUNDED_AWAY, tuning.LEAVE_OUT)
