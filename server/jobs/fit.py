"""One fit: carrying messages between its supervisor and the workers."""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping

from ps.cluster.wire.handshake import start_frames
from ps.cluster.wire.orders import order_frames
from ps.engine.supervision.attempt import Outgoing
from ps.engine.supervision.connections import Connection, Start
from ps.engine.supervision.supervisor import Supervisor
from ps.methods.messages import Envelope

from ..workers.membership import Member, Membership
from .job import ServerJob
from .turns import Turn

_log = logging.getLogger(__name__)

PushObserver = Callable[[float, int], None]
"""Takes a push's accepted step and its staleness."""


class FitDriver:
    def __init__(
        self,
        job: ServerJob,
        turn: Turn,
        supervisor: Supervisor,
        membership: Membership,
        on_push: PushObserver | None,
    ) -> None:
        self._job, self._turn, self.supervisor = job, turn, supervisor
        self._membership, self._on_push = membership, on_push
        self._connections: Mapping[int, Connection | None] | None = None
        self._first_round = best.rounds if (best := supervisor.best()) else 0

    @property
    def awaits_reports(self) -> bool:
        return bool(self.supervisor.attempt and self.supervisor.attempt.run.nodes.awaited)

    @property
    def has_done_a_round(self) -> bool:
        attempt = self.supervisor.attempt
        return attempt is not None and attempt.run.rounds > self._first_round

    def set_connections(self, connections: Mapping[int, Connection | None]) -> None:
        if connections == self._connections:
            return
        membership, supervisor, job = self._membership, self.supervisor, self._job
        # Holding on to the old attempt would keep its vectors beside the new one's.
        self._connections, before = (
            connections,
            supervisor.attempt and supervisor.attempt.generation,
        )
        self._post(
            supervisor.set_connections(connections, self._turn.now(), bool(membership.retired))
        )
        if supervisor.attempt is None or supervisor.attempt.generation == before:
            return
        run = supervisor.attempt.run
        run.nodes.on_push = self._on_push or run.nodes.on_push
        if supervisor is job.supervisor:
            goes_on = before is not None or run.history
            verb = f"goes on from round {run.rounds}" if goes_on else "started"
            _log.info("job %s %s on %s rows", job.id, verb, f"{run.problem.data.n_samples:,}")

    def on_report(self, member: Member, report: Envelope) -> None:
        self._post(self.supervisor.receive(member.rank, report, self._turn.now()))

    def count_bytes(self, count: int) -> None:
        if attempt := self.supervisor.attempt:
            attempt.run.bytes_sent += count

    def pass_on_warnings(self) -> None:
        for warning in self.supervisor.attempt.run.warnings if self.supervisor.attempt else ():
            self._job.warn(warning)

    def _post(self, outgoing: Outgoing) -> None:
        largest = self.supervisor.attempt.largest_answer if self.supervisor.attempt else 0
        for rank, letter in outgoing:
            member = self._membership.members[rank]
            if isinstance(letter, Start):
                member.note_job(letter.job_id)
                self._turn.send(member, start_frames(letter))
            else:
                member.largest_answer = max(member.largest_answer, largest)
                self._turn.send(member, order_frames(self._job.id, letter))
