"""The outer loop of the dual methods: rounds, with a certificate whenever one is worth its cost."""

from __future__ import annotations

import math
from typing import Protocol

from .nodes import Script
from .shared_vector import SharedVector

# However far off the end looks, certify when the work done has grown by this share.
_GROWTH_BETWEEN_CHECKS = 0.5
_GROWTH_AFTER_FALSE_ALARM = 0.05
_MIN_EPOCHS_BETWEEN_CHECKS = 4.0
_MIN_ROUNDS_BETWEEN_CHECKS = 64


class Schedule:
    """A certificate costs about a full pass, so the nodes' free gap estimates decide when."""

    def __init__(self, shared: SharedVector) -> None:
        self._shared, self._run = shared, shared.run
        self._rounds = self._epochs = self._primal = 0.0
        self._true_per_estimated = 1.0
        self._looked_done = False

    @property
    def enough_gap(self) -> float:
        """The sum of the nodes' estimates at which the run has probably converged."""
        run = self._run
        return run.config.tol * self._primal * run.problem.data.n_samples / self._true_per_estimated

    @property
    def epochs_until_due(self) -> float:
        allowed = max(_MIN_EPOCHS_BETWEEN_CHECKS, _GROWTH_BETWEEN_CHECKS * self._epochs)
        return self._epochs + allowed - self._run.epochs

    def end_round(self, dual: float) -> bool:
        """Count a round that left the running dual at `dual`. True if a certificate is due."""
        run = self._run
        run.end_round()
        if not math.isfinite(dual):
            run.diverge()
        if run.must_stop or run.is_stuck:
            return True
        rounds = run.rounds - self._rounds
        if run.config.check_every is not None:
            return rounds >= run.config.check_every
        estimate = self._shared.gap_estimates.sum()
        self._primal = min(run.primal, max(dual, run.dual) + estimate / run.problem.data.n_samples)
        is_early = self._looked_done and rounds < _GROWTH_AFTER_FALSE_ALARM * self._rounds
        if estimate <= self.enough_gap and not is_early:
            self._looked_done = True
            return True
        return bool(
            self.epochs_until_due <= 0
            or rounds >= max(_MIN_ROUNDS_BETWEEN_CHECKS, _GROWTH_BETWEEN_CHECKS * self._rounds)
        )

    def checked(self, primal: float, dual: float) -> None:
        run = self._run
        self._rounds, self._epochs, self._primal = run.rounds, run.epochs, run.primal
        estimate = self._shared.gap_estimates.sum() / run.problem.data.n_samples
        if 0 < estimate < math.inf and 0 < primal - dual < math.inf:
            self._true_per_estimated = (primal - dual) / estimate


class Rounds(Protocol):
    def until_due(self, schedule: Schedule) -> Script[None]:
        """Run rounds until `schedule.end_round` is true, and return with every node idle."""


def train_to_certificate(shared: SharedVector, rounds: Rounds) -> Script[None]:
    schedule = Schedule(shared)
    while True:
        primal, dual = yield from shared.certify()
        if shared.run.must_stop:
            return
        schedule.checked(primal, dual)
        yield from rounds.until_due(schedule)
