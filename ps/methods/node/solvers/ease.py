"""Tuning the ease of proximal SDCA: how much there is, and which features get it.

A feature's share is its ease times the Hessian's diagonal, so no feature's scale matters. The best
shares are in proportion to how far the scores have still to move along each feature, for which the
last moves stand. Near copies of a feature, along which the objective is almost flat, get the most.

An ease that followed every swing would feed it. So each holds for a spell, and the spells grow.
"""

from __future__ import annotations

import numpy as np

from .... import tuning
from ....base.arrays import Array, Floats, dot, weighted
from ...kernels.derivatives import find_curvatures
from ..shard import Shard
from .working_set import WorkingSet

# The first sweeps show how far off the start was, and not what holds the run back.
_FIRST_SWEEPS = 3
_ROUNDING = 2e-14
# These are safeguards. What sets the pace is in `tuning`.
_MAX_CHANGE, _RANGE, _LEAST_CURVATURE = 4.0, 1e6, 0.05


class Ease:
    _places: Array
    _counts: Floats
    _stiffness: Floats
    _curvature: float
    _ease: Floats

    def __init__(self, whole: Shard) -> None:
        self._whole, self._budget = whole, tuning.FIRST_BUDGET_OF_EASE
        """The budget is the sum of the shares, for each row."""
        self._activity = np.zeros(whole.n_features)
        """Each feature's share of the last spell's squared moves."""
        at_zero = whole.evaluation(np.zeros(whole.n_samples)).loss_sum
        self._rounding = _ROUNDING * whole.cost * at_zero
        self._sweeps = self._spell_end = 0
        self._start: tuple[Floats, Floats] | None = None
        """The weights and alpha, when the spell began."""
        self._rows_parts = self._squared_moves = 0.0

    def turn_to(self, working: WorkingSet, alpha: Floats) -> None:
        """Vectors then cover that set. The Hessian is taken at `alpha`."""
        part, curvatures = working.shard, _curvatures(self._whole, alpha)
        factors = part.cost * weighted(curvatures, part.weights)
        self._stiffness = part.matrix.weighted_squares(factors, part.team)
        self._stiffness[self._stiffness == 0] = 1.0
        self._places, self._counts = working.places, np.maximum(working.counts, 1.0)
        self._curvature = float(curvatures.mean())

    @property
    def is_due(self) -> bool:
        return self._start is None or self._sweeps >= self._spell_end

    def retuned(self, w: Floats, alpha: Floats) -> Floats:
        """For a spell that begins at this point."""
        self.learn(w, alpha)
        has_kink, counts = self._whole.loss.has_kink, self._counts
        growth = tuning.GROWTH_OF_SPELLS_AT_KINK if has_kink else tuning.GROWTH_OF_SPELLS
        self._spell_end = self._sweeps + 1 + int(growth * self._sweeps)
        self._start, self._rows_parts, self._squared_moves = (w, alpha.copy()), 0.0, 0.0
        squares = tuning.SHARE_BY_COUNTS * _shares(counts) + _shares(self._activity[self._places])
        shares = np.minimum(len(alpha) * _shares(np.sqrt(squares)), tuning.MOST_OF_A_ROW * counts)
        self._ease = self._budget * shares / self._stiffness
        return self._ease

    def note(self, rows_part: float, squared_move: float) -> None:
        """Of a sweep."""
        self._sweeps += 1
        self._rows_parts += rows_part
        self._squared_moves += squared_move

    def learn(self, w: Floats, alpha: Floats) -> None:
        """End the spell, if one is running."""
        if self._start is None:
            return
        (old_w, old_alpha), self._start, whole, at = self._start, None, self._whole, self._places
        squares = (w - old_w) ** 2
        self._activity[at] = _shares(self._stiffness * squares)
        if not whole.loss.has_kink:
            if self._rows_parts > self._rounding:  # Or else the ease would dwindle away.
                self._balance(self._squared_moves, self._rows_parts)
            return
        # At a kink the rows' part of the gap is of first order, so their move stands for it.
        typical_q, change = self._budget / self._curvature, alpha - old_alpha
        of_rows = whole.cost * typical_q * dot(weighted(change, whole.weights), change)
        self._balance(dot(squares, 1 / self._ease), of_rows)

    def _balance(self, of_centre: float, of_rows: float) -> None:
        """More ease lets the centre move faster, but the rows then follow it more slowly."""
        if self._sweeps > _FIRST_SWEEPS and of_centre > 0 and of_rows > 0:
            change = (tuning.BALANCE_OF_EASE * of_centre / of_rows) ** tuning.DAMPING_GAIN
            change = min(max(change, 1 / _MAX_CHANGE), _MAX_CHANGE)
            self._budget = min(max(self._budget * change, 1 / _RANGE), _RANGE)


def _curvatures(shard: Shard, alpha: Floats) -> Floats:
    """A row that has none may soon have some. A kink counts as rounded over the labels' size."""
    curvatures = np.zeros(len(alpha))
    if shard.loss.has_kink:
        total = shard.problem.mean_weight * shard.n_samples
        return curvatures + total / (shard.evaluation(curvatures).loss_sum or total)
    find_curvatures(shard.loss, alpha, shard.labels, 0.0, curvatures)
    return curvatures + (_LEAST_CURVATURE * float(curvatures.mean()) or 1.0)


def _shares(sizes: Floats) -> Floats:
    return sizes / (float(sizes.sum()) or 1.0)
