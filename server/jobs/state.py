"""A job's state as a value, and every transition from one state to the next.

    QUEUED --start--> STARTING --work--> WORKING --fit--> FITTING --fitted--> TESTING

A job that only scores stays WORKING. From any phase, `finished`, `failed` and `cancelled` lead to
ENDED. Such a state is stored before the job takes it, so nobody hears of an outcome that a restart
would undo. An unfinished job is stored without its phase: it resumes as QUEUED, with its result.
A job that is `suspended`, to make room for another, does the same. A pause is no transition.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import Enum, auto

from ps.errors import CocoaError, InputError, WorkersLostError, error_for
from ps.result import Result

from ..records import JobRecord


class Phase(Enum):
    QUEUED = auto()
    STARTING = auto()
    """Its turn has come. It waits for workers, and has its files listed."""
    WORKING = auto()
    """It loads its parts, chooses C, or scores."""
    FITTING = auto()
    """On all the rows."""
    TESTING = auto()
    """It has its model. Its files are checked once more, and any test data are scored."""
    ENDED = auto()


@dataclass(frozen=True, kw_only=True)
class State:
    """The fields after `phase` are the job's outcome so far."""

    phase: Phase = Phase.QUEUED
    result: Result | None = None
    error: str = ""
    """Why it has ended without a result."""
    test_error: str = ""
    """Why the test data were not scored. The result is sound all the same."""
    reason: str = ""
    """The code of either error."""
    is_cancelled: bool = False
    """A client has asked it to stop."""

    @classmethod
    def of(cls, record: JobRecord) -> State:
        return cls(
            phase=Phase.ENDED if record.has_ended else Phase.QUEUED,
            result=record.result,
            error=record.error,
            test_error=record.details.test_error,
            reason=record.details.reason,
            is_cancelled=record.details.cancelled,
        )

    @property
    def exception(self) -> CocoaError | None:
        return error_for(self.reason, self.error) if self.error else None

    def start(self) -> State:
        return self._move(Phase.QUEUED, Phase.STARTING)

    def work(self) -> State:
        return self if self.phase is Phase.WORKING else self._move(Phase.STARTING, Phase.WORKING)

    def fit(self) -> State:
        return self._move(Phase.WORKING, Phase.FITTING)

    def fitted(self, result: Result) -> State:
        return replace(self._move(Phase.FITTING, Phase.TESTING), result=result)

    def suspended(self) -> State:
        return replace(self, phase=Phase.QUEUED)

    def untested(self, error: CocoaError) -> State:
        return replace(self, test_error=str(error), reason=error.reason)

    def asked_to_stop(self) -> State:
        return self if self.phase is Phase.ENDED else replace(self, is_cancelled=True)

    def finished(self) -> State:
        return replace(self, phase=Phase.ENDED)

    def failed(self, error: CocoaError, job: JobRecord) -> State:
        """With the error, unless that would throw away a model that took some work."""
        if isinstance(error, WorkersLostError):
            return self._stopped(error.reason, str(error), job)
        if self.result and (self.result.rounds or self.result.converged):
            return self._short("failed", str(error))
        if isinstance(error, InputError):
            return replace(self.finished(), result=None, error=str(error), reason=error.reason)
        return self._without_model(error.reason, str(error), job)

    def cancelled(self, job: JobRecord) -> State:
        causes = {
            Phase.QUEUED: "it was cancelled while queued",
            Phase.TESTING: "the job was cancelled before its test ended",
        }
        return self._stopped("cancelled", causes.get(self.phase, "the job was cancelled"), job)

    def _stopped(self, status: str, why: str, job: JobRecord) -> State:
        """With whatever model it has."""
        if self.result is None:
            return self._without_model(status, why, job)
        # A job that resumes may have been stored after it converged.
        is_done = self.result.converged and self.result.relative_gap <= job.config.tol
        if self.phase is Phase.TESTING or (is_done and self.phase is not Phase.FITTING):
            return (self.untested(error_for(status, why)) if job.test_parts else self).finished()
        return self._short(status, why)

    def _without_model(self, reason: str, why: str, job: JobRecord) -> State:
        what = "ended without a model" if job.given_model is None else "did not finish"
        return replace(self.finished(), result=None, error=f"the job {what}: {why}", reason=reason)

    def _short(self, status: str, why: str) -> State:
        assert self.result is not None
        result = replace(self.result, converged=False, status=status, message=why)
        return replace(self.finished(), result=result)

    def _move(self, before: Phase, after: Phase) -> State:
        assert self.phase is before, f"a job cannot go from {self.phase.name} to {after.name}"
        return replace(self, phase=after)
