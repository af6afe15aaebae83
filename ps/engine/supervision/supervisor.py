"""A fit on workers that come and go, without I/O. Time arrives as an argument.

Whenever every rank is present and a connection differs from the last attempt's, a new attempt
begins. Each worker keeps whatever alpha it has, and the method's first resync rebuilds v from
those, so one path repairs every fault. The best bounds carry over while the shards are the same.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

from ...data.folds import Fold
from ...data.summary import DataSummary
from ...errors import CocoaError, InputError, error_for
from ...methods.core.run import Run
from ...methods.messages import Envelope
from ...methods.whole_job import make_run
from ...model import ModelRecord, model_record
from ...objective.config import JobConfig
from ...result import Progress, Result
from ..coordinator import CANCEL_GRACE_SECONDS
from .attempt import Attempt, Outgoing
from .connections import Connection, covered_by, name_workers, pose
from .lost_workers import Timeouts

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class HeldOut:
    """For a fit that leaves a fold out."""

    fold: Fold
    summaries: Mapping[int, DataSummary]
    """Of each part without it."""


class Supervisor:
    """Never blocks; not thread-safe. The fit is over once `outcome` is set."""

    def __init__(
        self,
        job_id: str,
        config: JobConfig,
        timeouts: Timeouts,
        checkpoint: Result | None = None,
        *,
        previous: Result | None = None,
        prior: ModelRecord | None = None,
        twin: Result | None = None,
        held_out: HeldOut | None = None,
        first_generation: int = 0,
    ) -> None:
        """`previous` is the fit that a warm start follows.

        `twin` is a result for the same objective: the answer, if the shards prove to be the same.
        `first_generation` is above those of the job's earlier fits, if it has several.
        """
        if previous is None or previous.status == "diverged":
            config = replace(config, warm_start=False)
        self._job_id, self._config, self._timeouts = job_id, config, timeouts
        self._prior = prior
        self._first_model = model_record(previous.model) if previous and config.warm_start else None
        self._twin, self._held_out, self._first_generation = twin, held_out, first_generation
        self.outcome: Result | CocoaError | None = None
        self.attempt: Attempt | None = None
        self._missing: dict[int, float] = {}
        """Since when each absent rank has been awaited."""
        self._earlier = checkpoint
        self._shards = self._earlier.shards if self._earlier else ()
        self._resumptions = self._earlier.resumptions if self._earlier else -1
        self._cancelled_at = math.inf

    @property
    def certified_run(self) -> Run | None:
        return self.attempt.run if self.attempt and self.attempt.run.is_certified else None

    @property
    def next_generation(self) -> int:
        return self.attempt.run.nodes.generation + 1 if self.attempt else self._first_generation

    def best(self) -> Result | None:
        """The fit so far. Just after the shards have changed, it is still for the old ones."""
        if (run := self.certified_run) is None:
            return self._earlier
        return replace(run.result(), shards=self._shards, resumptions=self._resumptions)

    def history(self) -> list[Progress] | tuple[Progress, ...]:
        run = self.certified_run
        return run.history if run else self._earlier.history if self._earlier else ()

    def set_connections(
        self, ranks: Mapping[int, Connection | None], now: float, any_retired: bool = False
    ) -> Outgoing:
        """Note who holds each rank now, with None for nobody."""
        if self.outcome is not None:
            return []
        present = {rank: connection for rank, connection in ranks.items() if connection is not None}
        self._missing = {
            rank: self._missing.get(rank, now) for rank in ranks.keys() - present.keys()
        }
        connected = self.attempt.connections if self.attempt else {}
        gone = [
            rank for rank, connection in connected.items() if present.get(rank) is not connection
        ]
        if self._missing or self._cancelled_at < math.inf:
            return self._vetted(self.attempt.lose(gone, now)) if self.attempt and gone else []
        if self.attempt and connected == present and not self.attempt.run.nodes.lost:
            return []
        return self._begin(present, now, any_retired)

    def receive(self, rank: int, report: Envelope, now: float) -> Outgoing:
        """A bad report raises `ProtocolError`, and changes nothing."""
        attempt = self.attempt
        if self.outcome is not None or attempt is None or not attempt.is_awaited(rank, report):
            return []
        try:
            outgoing = attempt.receive(rank, report, now)
        except Exception as error:  # It ends the job, and never the server.
            _log.debug("the method's failure", exc_info=True)
            self._stop("failed", f"the method failed: {error!r}")
            return []
        if attempt.run.is_certified:
            self._earlier = None  # The run's own model has taken its place.
        if attempt.coordinator.finished:  # The run's own reason comes first, if it has one.
            self._stop("diverged", "the updates diverged")
        return self._vetted(outgoing)

    def note_failure(self, rank: int, generation: int, cause: str, is_bad_input: bool) -> None:
        """A worker could not carry out an order."""
        if not self.attempt or generation < self.attempt.generation:
            return
        best = self.best()
        if is_bad_input and not (best and best.rounds):
            self._end(InputError(f"worker {rank}: {cause}"))
        else:
            self._stop("failed", f"worker {rank} failed: {cause}")

    def tick(self, now: float, awaited: str | None = None) -> None:
        """End the fit if it has waited too long. `awaited` may say more than who is missing."""
        if self.outcome is not None:
            return
        limits, attempt = self._timeouts, self.attempt
        if attempt:
            attempt.coordinator.set_clock(now)
        if now >= self._cancelled_at + (0 if self._missing else CANCEL_GRACE_SECONDS):
            self._stop("cancelled", "the job was cancelled")
        elif late := [rank for rank, at in self._missing.items() if now - at >= limits.worker]:
            self._stop("worker-lost", limits.waited_for(awaited or name_workers(late)))
        elif attempt and (silent := attempt.overdue(limits.order)):
            self._stop("worker-lost", limits.waited_for_answer(name_workers(silent)))
        elif attempt and self._missing:
            attempt.run.check_time()
            if not self.end_without_precision() and attempt.run.is_stopped:
                status, reason = attempt.run.verdict
                self._stop(status, reason)
                self._add_to_message(f", while waiting for {name_workers(self._missing)}")

    def end_without_precision(self) -> bool:
        """If it has converged. An update goes on, since the next one needs its precisions."""
        run = self.certified_run
        if not self.outcome and run and run.converged and not (self._prior and run.lacks_precision):
            self._stop("converged", "")
            if run.lacks_precision:
                self._add_to_message("; a worker was then lost, so the model has no precisions")
        return self.outcome is not None

    def cancel(self, now: float) -> None:
        """A later `tick` ends the fit, unless a last certificate does so first."""
        self._cancelled_at = min(self._cancelled_at, now)
        if self.attempt:
            self.attempt.coordinator.cancel()

    def _stop(self, status: str, reason: str) -> None:
        """End the fit now, with its best model if it has one."""
        if (run := self.certified_run) is not None:
            run.stop(status, reason)
        if (best := self.best()) is None:
            self._end(error_for(status, reason))
        elif run:
            self._end(best)
        else:
            self._end(replace(best, converged=False, status=status, message=reason))

    def _end(self, outcome: Result | CocoaError) -> None:
        self.outcome = self.outcome or outcome
        if self.attempt:
            self.attempt.coordinator.abandon()

    def _add_to_message(self, words: str) -> None:
        if isinstance(self.outcome, Result):
            self.outcome = replace(self.outcome, message=self.outcome.message + words)

    def _vetted(self, outgoing: Outgoing) -> Outgoing:
        """A worker may list an algorithm, and yet not every order that it comes to."""
        if self.attempt and (cause := self.attempt.unfit_for(outgoing)):
            self._refuse(InputError(cause))
            return []
        return outgoing

    def _refuse(self, error: InputError) -> None:
        """As bad input, unless that would throw away a model that took some work."""
        if (best := self.best()) is None or (self.certified_run and not best.rounds):
            self._end(error)
        else:
            self._stop("failed", f"the job cannot go on with these workers: {error}")

    def _begin(self, connections: dict[int, Connection], now: float, any_retired: bool) -> Outgoing:
        instead = self._held_out.summaries if self._held_out else None
        try:
            problem = pose(self._config, connections, any_retired, instead, self._prior)
        except InputError as error:
            self._refuse(error)
            return []
        if self.attempt:
            self.attempt.coordinator.set_clock(now)
            self.attempt.coordinator.abandon()
        is_lean, self._earlier = self._config.is_lean, self.best()
        live = self.attempt.run.live_model() if self.attempt and not is_lean else None
        # The old attempt's vectors go before the new one's come.
        self._first_generation, self.attempt = self.next_generation, None
        self._shards = covered_by(connections.values())
        nodes = max(self._config.nodes or 0, len(connections))
        run = make_run(problem, nodes, self._first_generation)
        self._carry_over(run)
        if live is not None:
            run.go_on_from(live)
        self._resumptions += 1
        self.attempt = Attempt(run, connections, now)
        if run.converged:
            run.method = self._earlier.method if self._earlier else ""
            if not run.lacks_precision:
                self._stop("converged", "")
                return []
        fold = self._held_out.fold if self._held_out else None
        model = live or (model_record(self._earlier.model) if self._earlier else None)
        is_of_use = not (is_lean or self._prior)  # It gives alphas, which primal methods need not.
        return self._vetted(self.attempt.start(self._job_id, fold, model if is_of_use else None))

    def _carry_over(self, run: Run) -> None:
        twin = self._twin
        if self._earlier is None and twin and twin.shards == self._shards:
            self._earlier = twin if twin.relative_gap <= self._config.tol else None
        if self._earlier is not None:
            run.resume(self._earlier, on_same_data=self._earlier.shards == self._shards)
        elif self._first_model is not None:
            run.start_from(self._first_model)
