"""When to store a running job, and when it has come far enough to be cleared of crashes."""

from __future__ import annotations

import math
from collections.abc import Callable

from ..crashes import Crashes
from ..store import Saving, Store
from .job import ServerJob

# Crashes count as in a row unless the gap has fallen to this share, or this long has passed.
_PROGRESS, _CALM_SECONDS = 0.9, 600.0


def step_of(job: ServerJob) -> object:
    """It changes with each new certificate or trial, which alone are worth storing."""
    return job.history[-1] if job.history else None, len(job.details.trials)


class Checkpoints:
    def __init__(
        self, job: ServerJob, store: Store, crashes: Crashes, clock: Callable[[], float]
    ) -> None:
        self._job, self._store, self._crashes, self._clock = job, store, crashes, clock
        self._saving: Saving | None = None
        self._saved, self._saved_at, self._began_at = step_of(job), -math.inf, clock()
        self._first_gap, self._first_trials = self._gap(), len(job.details.trials)
        self._is_saving_progress = False

    @property
    def is_saving(self) -> bool:
        return self._saving is not None

    def save_if_due(self, seconds: float) -> None:
        """One write runs at a time."""
        job, now = self._job, self._clock()
        if now >= self._began_at + _CALM_SECONDS:
            self._crashes.acquit(job.id)
        if self._saving is not None:
            if not self._saving.done():
                return
            if failure := self._saving.result():
                job.warn(f"training goes on without checkpoints: {failure}", is_logged=False)
                self._saved = None
            elif self._is_saving_progress:
                self._crashes.acquit(job.id)
            self._saving = None
        if step_of(job) != self._saved and now >= self._saved_at + seconds and self._store.folder:
            self._crashes.suspect(job.id)
            self._saving = self._store.save_job(job.snapshot())
            self._saved, self._saved_at = step_of(job), now
            has_more_trials = len(job.details.trials) > self._first_trials
            self._is_saving_progress = has_more_trials or self._gap() < _PROGRESS * self._first_gap

    def leave(self, is_stopping: bool) -> None:
        """The job will go on later."""
        if is_stopping or step_of(self._job) != self._saved:
            self._store.save_job(self._job.snapshot())
        if is_stopping:
            self._crashes.acquit(self._job.id)
        self._crashes.let_go(self._job.id)

    def _gap(self) -> float:
        return self._job.history[-1].relative_gap if self._job.history else math.inf
