"""A job on workers that come and go, without I/O. Time arrives as an argument.

Whenever every rank is present and a connection differs from the last attempt's, a new attempt
begins. Each worker keeps whatever alpha it has, and the method's first resync rebuilds v from
those, so one path repairs every fault. The best bounds carry over while the shards are the same.
"""

from __future__ import annotations

import logging
import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace

from ..data.folds import Fold
from ..data.summary import DataSummary, combine
from ..errors import CocoaError, InputError, ServerError
from ..messages import Envelope
from ..methods.core.run import Run
from ..methods.whole_job import make_run
from ..model import Model
from ..objective.config import JobConfig
from ..objective.problem import Problem
from ..result import Progress, Result
from .attempt import Attempt, Outgoing
from .connections import (
    MAX_FRUITLESS_LOSSES,
    Connection,
    check_capabilities,
    check_name_bytes,
    covered_by,
    name_workers,
    parts_of,
)
from .coordinator import CANCEL_GRACE_SECONDS

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Timeouts:
    worker: float = 600.0
    """For a rank to join, or to come back."""
    order: float = 3600.0
    """For a connected worker to answer."""
    grace: float = 3.0
    """For a worker of a pool to come back, before its parts move."""


@dataclass(frozen=True)
class HeldOut:
    """For a fit that leaves a fold out."""

    fold: Fold
    summaries: Mapping[int, DataSummary]
    """Of each part without it."""


class Supervisor:
    """Never blocks; not thread-safe. The job is over once `outcome` is set."""

    def __init__(
        self,
        job_id: str,
        config: JobConfig,
        timeouts: Timeouts,
        checkpoint: Result | None = None,
        held_out: HeldOut | None = None,
    ) -> None:
        self._held_out, self.first_generation = held_out, 0
        """Above those of the job's earlier fits, if it has several."""
        self._job_id, self._config, self._timeouts = job_id, config, timeouts
        self.twin: Result | None = None
        """A result for the same objective. It is the answer, if the shards prove to be the same."""
        self.outcome: Result | CocoaError | None = None
        self.attempt: Attempt | None = None
        self.missing: dict[int, float] = {}
        """Since when each absent rank has been awaited."""
        self.refusals: dict[int, str] = {}
        """Why a rank was last turned away."""
        self._earlier = checkpoint
        self._first_model: Model | None = None
        self._shards = self._earlier.shards if self._earlier else ()
        self._resumptions = self._earlier.resumptions if self._earlier else -1
        self._known: dict[int, Connection] = {}
        self._may_lack_parts = False
        self._losses: Counter[int] = Counter()
        self._gap_at_loss, self._cancelled_at = math.inf, math.inf

    @property
    def certified_run(self) -> Run | None:
        return self.attempt.run if self.attempt and self.attempt.run.is_certified else None

    @property
    def next_generation(self) -> int:
        return self.attempt.run.nodes.generation + 1 if self.attempt else self.first_generation

    def best(self) -> Result | None:
        """The job so far. Just after the shards have changed, it is still for the old ones."""
        if (run := self.certified_run) is None:
            return self._earlier
        return replace(run.result(), shards=self._shards, resumptions=self._resumptions)

    def history(self) -> list[Progress] | tuple[Progress, ...]:
        run = self.certified_run
        return run.history if run else self._earlier.history if self._earlier else ()

    def follow(self, previous: Result | None) -> None:
        """Name the job that ran before this one, for a warm start."""
        if previous is None or previous.status == "diverged":
            self._config = replace(self._config, warm_start=False)
        elif self._config.warm_start:
            self._first_model = previous.model

    def fingerprints(self) -> dict[int, str]:
        """Of the shards that the job is on, by rank."""
        return {shard.rank: shard.fingerprint for shard in self._shards}

    def check_newcomer(self, rank: int, connection: Connection) -> None:
        """Raises `InputError` if the job could not go on with this worker."""
        own = connection.own
        if own and self.fingerprints().get(rank, own.fingerprint) != own.fingerprint:
            remedy = "bring that shard back, retire the rank, or cancel the job"
            raise InputError(f"job {self._job_id} began on other data for rank {rank}; {remedy}")
        if self.attempt and rank not in self._known:
            self._pose({**self._known, rank: connection}, self._may_lack_parts)
        elif self._shards:  # A job that has yet to begin is refused, rather than the worker.
            problem = self.attempt.run.problem if self.attempt else None
            check_capabilities({rank: connection}, self._config, problem)

    def check_retirement(self, rank: int) -> None:
        """Raises `InputError` if the job could not go on without this rank."""
        rest = {other: connection for other, connection in self._known.items() if other != rank}
        if self.attempt and rest:
            self._pose(rest, may_lack_parts=True)

    def set_connections(
        self, ranks: Mapping[int, Connection | None], now: float, any_retired: bool = False
    ) -> Outgoing:
        """Note who holds each rank now, with None for nobody."""
        if self.outcome is not None:
            return []
        self._may_lack_parts = any_retired
        self.refusals = {rank: why for rank, why in self.refusals.items() if not ranks.get(rank)}
        present = {rank: connection for rank, connection in ranks.items() if connection is not None}
        self.missing = {rank: self.missing.get(rank, now) for rank in ranks.keys() - present.keys()}
        self._known = {rank: s for rank, s in (self._known | present).items() if rank in ranks}
        connected = self.attempt.connections if self.attempt else {}
        gone = [
            rank for rank, connection in connected.items() if present.get(rank) is not connection
        ]
        self._count_losses([rank for rank in gone if connected[rank].own])  # A pool counts by part.
        if self.outcome is not None:
            return []
        if self.missing or self._cancelled_at < math.inf:
            return self._vetted(self.attempt.lose(gone, now)) if self.attempt and gone else []
        if self.attempt and connected == present and not self.attempt.run.nodes.lost:
            return []
        return self._begin(present, now)

    def receive(self, rank: int, report: Envelope, now: float) -> Outgoing:
        """A bad report raises `ProtocolError`, and changes nothing."""
        attempt = self.attempt
        if self.outcome is not None or attempt is None or not attempt.is_awaited(rank, report):
            return []
        try:
            outgoing = attempt.receive(rank, report, now)
        except Exception as error:  # It ends the job, and never the server.
            _log.debug("the method's failure", exc_info=True)
            self.stop("failed", f"the method failed: {error!r}")
            return []
        if attempt.coordinator.finished:
            self.stop("diverged", "the updates diverged")  # Unless the run has a reason of its own.
        return self._vetted(outgoing)

    def tick(self, now: float) -> None:
        """End the job if it has waited too long."""
        if self.outcome is not None:
            return
        limits, attempt = self._timeouts, self.attempt
        if attempt:
            attempt.coordinator.set_clock(now)
        if now >= self._cancelled_at + (0 if self.missing else CANCEL_GRACE_SECONDS):
            self.stop("cancelled", "the job was cancelled")
        elif late := [rank for rank, at in self.missing.items() if now - at >= limits.worker]:
            cause = f"waited {limits.worker:g} s (--worker-timeout) for {name_workers(late)}"
            refusals = [f"refused: {self.refusals[rank]}" for rank in late if rank in self.refusals]
            self.stop("worker-lost", "; ".join([cause, *refusals[:1]]))
        elif attempt and (silent := attempt.overdue(limits.order)):
            waited = f"waited {limits.order:g} s (--order-timeout)"
            self.stop("worker-lost", f"{waited} for an answer from {name_workers(silent)}")
        elif attempt and self.missing:
            attempt.run.check_time()
            if attempt.run.must_stop:
                status, reason = attempt.run.verdict
                self.stop(status, reason)
                self._add_to_message(f", while waiting for {name_workers(self.missing)}")

    def cancel(self, now: float) -> None:
        """A later `tick` ends the job, unless a last certificate does so first."""
        self._cancelled_at = min(self._cancelled_at, now)
        if self.attempt:
            self.attempt.coordinator.cancel()

    def stop(self, status: str, reason: str) -> None:
        """End the job now, with its best model if it has one."""
        if (run := self.certified_run) is not None:
            run.stop(status, reason)
        if (best := self.best()) is None:
            self.end(ServerError(f"the job ended without a model: {reason}"))
        elif run or (not self.attempt and best.converged and best.relative_gap <= self._config.tol):
            self.end(best)
        else:
            self.end(replace(best, converged=False, status=status, message=reason))

    def fail(self, error: CocoaError) -> None:
        """End with the error, unless that would throw away a model that took some work."""
        best = self.outcome if isinstance(self.outcome, Result) else self.best()
        if best and (best.rounds or best.converged):
            self.outcome = replace(best, converged=False, status="failed", message=str(error))
        self.end(error)

    def end(self, outcome: Result | CocoaError) -> None:
        self.outcome = self.outcome or outcome
        if self.attempt:
            self.attempt.coordinator.abandon()

    def _add_to_message(self, words: str) -> None:
        if isinstance(self.outcome, Result):
            self.outcome = replace(self.outcome, message=self.outcome.message + words)

    def _count_losses(self, ranks: list[int]) -> None:
        if not ranks:
            return
        gap = run.primal - run.dual if (run := self.certified_run) else self._gap_at_loss
        if gap != self._gap_at_loss:
            self._gap_at_loss = gap
            self._losses.clear()
        self._losses.update(ranks)
        if failing := [rank for rank in ranks if self._losses[rank] > MAX_FRUITLESS_LOSSES]:
            times = f"more than {MAX_FRUITLESS_LOSSES} times with no progress in between"
            self.stop("worker-lost", f"lost {name_workers(failing)} {times}")

    def _pose(self, connections: Mapping[int, Connection], may_lack_parts: bool) -> Problem:
        instead = self._held_out.summaries if self._held_out else {}
        parts = [instead.get(part.number, part.summary) for part in parts_of(connections.values())]
        data = replace(combine(parts, may_lack_parts), shards=len(connections))
        problem = Problem(self._config, data)
        check_name_bytes(problem.data)
        check_capabilities(connections, self._config, problem)
        return problem

    def _vetted(self, outgoing: Outgoing) -> Outgoing:
        """A worker may list an algorithm, and yet not every order that it comes to."""
        if self.attempt and (cause := self.attempt.unfit_for(outgoing)):
            self._refuse(InputError(cause))
            return []
        return outgoing

    def _refuse(self, error: InputError) -> None:
        """As bad input, unless that would throw away a model that took some work."""
        if (best := self.best()) is None or (self.certified_run and not best.rounds):
            self.end(error)
        else:
            self.stop("failed", f"the job cannot go on with these workers: {error}")

    def _begin(self, connections: dict[int, Connection], now: float) -> Outgoing:
        try:
            problem = self._pose(connections, self._may_lack_parts)
        except InputError as error:
            self._refuse(error)
            return []
        if self.attempt:
            self.attempt.coordinator.set_clock(now)
            self.attempt.coordinator.abandon()
        self._earlier, live = self.best(), self.attempt.run.live_model() if self.attempt else None
        self._shards = covered_by(connections.values())
        run = make_run(
            problem, max(self._config.nodes or 0, len(connections)), self.next_generation
        )
        self._carry_over(run)
        if live is not None:
            run.go_on_from(live)
        self._resumptions += 1
        self.attempt = Attempt(run, connections, now)
        if run.converged:
            run.method = self._earlier.method if self._earlier else ""
            self.stop("converged", "")
            return []
        fold = self._held_out.fold if self._held_out else None
        model = live or (self._earlier.model if self._earlier else None)
        return self._vetted(self.attempt.start(self._job_id, fold, model))

    def _carry_over(self, run: Run) -> None:
        twin = self.twin
        if self._earlier is None and twin and twin.shards == self._shards:
            self._earlier = twin if twin.relative_gap <= self._config.tol else None
        if self._earlier is not None:
            run.resume(self._earlier, on_same_data=self._earlier.shards == self._shards)
        elif self._first_model is not None:
            run.start_from(self._first_model)
