"""The outer loop of the CoCoA family: rounds, with a certificate whenever one is worth its cost."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Protocol, runtime_checkable

from ... import tuning
from ..core.nodes import NodesLostError, Script
from .exchange import Exchange

_GROWTH_AFTER_FALSE_ALARM = 0.05
_MIN_ROUNDS_BETWEEN_CHECKS = 64
# A job that is cut off before this first one has only its starting point to show.
_ROUNDS_TO_FIRST_CHECK = 24


class Schedule:
    """A certificate costs about a full pass, so the nodes' free gap estimates decide when.

    It also calls the reviews that stand in for one: where a routine one would cost too much,
    soon after a warm start, while most rows are skipped, and while some nodes are far.
    """

    def __init__(self, shared: Exchange) -> None:
        self._shared, self._run = shared, shared.run
        self._rounds = self._epochs = self._certified_epochs = self._primal = 0.0
        self._gap_per_estimate = shared.run.problem.lambda_ * shared.cost
        run, self._looked_done, self._cycles = shared.run, False, 0
        # After a warm start, rows move too little at first to show which of them may be skipped.
        is_warm, self._first_round = run.ahead is not None or run.w.any(), run.rounds
        self._next_review = run.rounds + tuning.FIRST_WARM_REVIEW if is_warm else math.inf
        self._note_waking()

    @property
    def enough_gap(self) -> float:
        """The sum of the nodes' estimates at which the run has probably converged."""
        return tuning.CHECK_MARGIN * self._run.config.tol * self._primal / self._gap_per_estimate

    @property
    def epochs_until_due(self) -> float:
        allowed = max(tuning.MIN_PASSES_BETWEEN_CHECKS, tuning.GROWTH_BETWEEN_CHECKS * self._epochs)
        return self._epochs + max(allowed, self._shared.usual_passes) - self._shared.passes

    def end_round(self) -> bool:
        """Count a round. True if a certificate is due."""
        run, shared = self._run, self._shared
        run.end_round()
        likely_primal = shared.likely_primal(self._gap_per_estimate * shared.gap_estimate())
        if not math.isfinite(likely_primal):
            run.diverge()
        is_stuck = run.patience.is_stuck and (shared.gap_falls_steadily or not self._is_soon)
        if run.must_stop or is_stuck or shared.is_blowing_up():
            return True
        rounds = run.rounds - self._rounds
        if run.config.check_every is not None:
            return rounds >= run.config.check_every
        self._primal = min(run.primal, likely_primal)
        # Rounds are then cheap beside a certificate, which waits for the far nodes.
        rarity = tuning.PUSHES_PER_CYCLE if shared.far else 1
        allowed_rounds = max(
            rarity * _MIN_ROUNDS_BETWEEN_CHECKS, tuning.GROWTH_BETWEEN_CHECKS * self._rounds
        )
        if not (self._rounds or shared.far):
            allowed_rounds = _ROUNDS_TO_FIRST_CHECK
        if self.looks_done() or rounds >= allowed_rounds:
            return True
        is_routine, uncertified = self.epochs_until_due <= 0, shared.passes - self._certified_epochs
        is_due = is_routine and uncertified >= rarity * shared.least_passes_between_certificates
        self._review_if_due(in_place_of_certificate=is_routine and not is_due)
        return is_due

    def end_cycle(self) -> None:
        """In asynchronous rounds: every node has pushed since the last call."""
        self._cycles += 1
        if self._shared.far and self._cycles % tuning.CYCLES_PER_REVIEW == 0:
            self._shared.review()

    def _review_if_due(self, in_place_of_certificate: bool) -> None:
        run, is_warm_up = self._run, self._run.rounds >= self._next_review
        if is_warm_up:
            self._next_review += run.rounds - self._first_round
        if in_place_of_certificate:
            self._epochs = self._shared.passes
        if is_warm_up or in_place_of_certificate or self._has_skipped_for_long():
            self._shared.review()
            self._note_waking()

    def _has_skipped_for_long(self) -> bool:
        """The later a row that was wrongly skipped wakes, the more work it undoes."""
        rounds, passes = self._run.rounds - self._woken[0], self._shared.passes - self._woken[1]
        has_kink = self._run.problem.loss.has_kink
        return has_kink and tuning.PASSES_BETWEEN_REVIEWS <= passes <= rounds / 2

    def _note_waking(self) -> None:
        self._woken = self._run.rounds, self._shared.passes

    def looks_done(self) -> bool:
        """By the estimates. If so, the caller must certify."""
        if self._run.config.check_every is not None or (self._looked_done and self._is_soon):
            return False
        looks_done = self._shared.gap_estimate() <= self.enough_gap
        self._looked_done |= looks_done
        return looks_done

    @property
    def _is_soon(self) -> bool:
        return self._run.rounds - self._rounds < _GROWTH_AFTER_FALSE_ALARM * self._rounds

    def checked(self, gap: float) -> None:
        run = self._run
        self._rounds, self._epochs, self._primal = run.rounds, self._shared.passes, run.primal
        self._certified_epochs, estimate = self._epochs, self._shared.gap_estimate()
        self._note_waking()
        if 0 < estimate < math.inf and 0 < gap < math.inf:
            most = self._shared.worst_underestimate * run.problem.lambda_ * self._shared.cost
            self._gap_per_estimate = min(gap / estimate, most)


class Rounds(Protocol):
    def until_due(self, schedule: Schedule) -> Script[None]:
        """Run rounds until a certificate is due, and return with every node idle."""


@runtime_checkable
class TolerantRounds(Protocol):
    def without_lost_nodes(self, schedule: Schedule) -> Script[None]:
        """Go on with the nodes that are left, from wherever the loss broke in. Never returns."""


def train_to_certificate(
    shared: Exchange, rounds: Rounds, give_up: Callable[[], bool] = lambda: False
) -> Script[None]:
    schedule = Schedule(shared)
    gap = yield from shared.certify()
    try:
        while not (shared.run.must_stop or give_up()):
            schedule.checked(gap)
            yield from rounds.until_due(schedule)
            gap = yield from shared.certify()
    except NodesLostError:
        if not isinstance(rounds, TolerantRounds):
            raise
        yield from rounds.without_lost_nodes(schedule)
