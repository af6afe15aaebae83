"""Choosing c, the strength of the damping: balancing two measures of progress, and backing off."""

from __future__ import annotations

import math
from typing import NamedTuple

from ... import tuning
from ...base.arrays import Array, Floats, dot
from ..core.patience import Patience
from ..core.run import Run
from ..messages import Push
from .blocks import Blocks

# These are safeguards. What sets the pace is in `tuning`.
_LEAST_FACTOR, _MOST_FACTOR, _RANGE = 0.6, 1.6, 1e12
_MIN_ROUNDS_WITHOUT_GAIN, _GAIN_OF_GAP = 50, 0.99
_BLOW_UP, _MOST_BOOST = 1e4, 1e3
_BACK_OFF, _MAX_BACK_OFFS = 0.1, 3


class Squares(NamedTuple):
    of_nodes: float
    of_z: float


class Moves:
    """How far the nodes' own models and z move in a round: ADMM's primal and dual residuals.

    At a kink the rows' part of the gap is of first order in the error, and the coupling's part of
    second order. On a wide model no c keeps those in balance, so there c balances these two moves
    instead. On narrow ones that took up to three times the rounds.
    """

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


class Tuner:
    def __init__(self, run: Run, is_compact: bool) -> None:
        self._run = run
        has_l2 = run.problem.penalty.has_l2_term
        first = tuning.FIRST_DAMPING if has_l2 else tuning.FIRST_DAMPING_WITHOUT_L2
        self._balance = tuning.BALANCE if has_l2 else tuning.BALANCE_WITHOUT_L2
        self.goes_by_moves = has_l2 and run.problem.loss.has_kink and is_compact
        self.c = self._wanted = run.damping or first
        self._ceiling, self._adjustments = _RANGE, 0
        self.boost = self._wanted_boost = 1.0
        """The common features get this many times c."""
        self.back_offs = 0
        self._first_round = self._last_gain = run.rounds
        self._least_gap = self._blow_up_gap = math.inf

    @property
    def wants_change(self) -> bool:
        changes = self._wanted / self.c, self._wanted_boost / self.boost
        return max(*changes, 1 / min(changes)) >= tuning.WORTHWHILE_DAMPING_CHANGE

    @property
    def has_given_up(self) -> bool:
        return self.back_offs > _MAX_BACK_OFFS

    def change(self) -> float:
        self.c, self.boost = self._wanted, self._wanted_boost
        return self.c

    def balance(self, for_more: float, for_less: float, aim: float | None = None) -> None:
        """More damping lets nodes take longer steps, but z follows v more slowly.

        It takes the rows' and the coupling's parts of the gap, or the nodes' and z's `Moves` with
        the ratio to aim for.
        """
        run, problem = self._run, self._run.problem
        if not problem.penalty.has_l2_term and problem.loss.has_kink:
            # In a linear programme the parts hardly answer to c, which would run away. It only
            # follows the size of the labels, which the first P shows.
            size = 1.0 if problem.loss.classifies else run.history[0].primal / problem.mean_weight
            self._wanted = tuning.FIRST_DAMPING_WITHOUT_L2 / min(max(size**2, 1 / _RANGE), _RANGE)
        elif 0 < for_more < math.inf and 0 < for_less < math.inf:
            # ADMM's proof needs c to settle, and a c that follows each swing feeds it.
            gain = tuning.DAMPING_GAIN / (1 + self._adjustments / tuning.SETTLING_ROUNDS)
            self._adjustments += 1
            wanted = self._wanted * _factor((aim or self._balance) * for_more / for_less, gain)
            self._wanted = min(max(wanted, 1 / _RANGE), self._ceiling)

    def balance_common(self, whole: Squares, common: Squares) -> None:
        """Late in a run, nodes may disagree mostly on the direction that all rows share."""
        if self.back_offs or not all(squares > 0 for squares in (*whole, *common)):
            return
        lag = (common.of_nodes / common.of_z) * (whole.of_z / whole.of_nodes)
        if 0 < lag < math.inf:
            wanted = self._wanted_boost * _factor(lag, tuning.DAMPING_GAIN)
            self._wanted_boost = min(max(wanted, 1.0), _MOST_BOOST)

    def is_blowing_up(self, gap: float) -> bool:
        return gap > self._blow_up_gap

    def watch(self, gap: float) -> None:
        """Take a certificate's own P - D. If that has stopped falling, lower c for good."""
        run = self._run
        if self._blow_up_gap == math.inf:  # The starting point, which the first rounds may undo.
            self._blow_up_gap = _BLOW_UP * max(gap, run.history[0].primal if run.history else 0)
            return
        allowed = max(_MIN_ROUNDS_WITHOUT_GAIN, (self._last_gain - self._first_round) / 2)
        is_failing = self.is_blowing_up(gap) or run.patience.is_stalling
        if gap < _GAIN_OF_GAP * self._least_gap and not is_failing:
            self._least_gap, self._last_gain = gap, run.rounds
        elif is_failing or run.rounds - self._last_gain >= allowed:
            self._wanted = self._ceiling = _BACK_OFF * self.c
            self._least_gap, self._last_gain = gap, run.rounds
            self._blow_up_gap = max(self._blow_up_gap, 2 * gap)
            self.back_offs, self._wanted_boost = self.back_offs + 1, 1.0
            run.patience = Patience(run.problem, run.nodes.count)


def _factor(imbalance: float, gain: float) -> float:
    return min(max(math.pow(imbalance, gain), _LEAST_FACTOR), _MOST_FACTOR)
