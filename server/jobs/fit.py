"""One fit: carrying messages between its supervisor and the workers."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Mapping

from ps.cluster.wire.handshake import start_frames
from ps.cluster.wire.orders import order_frames
from ps.engine.supervision.attempt import Outgoing
from ps.engine.supervision.connections import Connection, Start
from ps.engine.supervision.supervisor import Supervisor
from ps.methods.messages import Envelope

from ..workers.membership import Member, Membership
from .job import ServerJob

_log = logging.getLogger(__name__)

PushObserver = Callable[[float, int], None]
"""Takes a push's accepted step and its staleness."""


class FitDriver:
    def __init__(
        self,
        job: ServerJob,
        supervisor: Supervisor,
        membership: Membership,
        on_push: PushObserver | None,
    ) -> None:
        self._job, self.supervisor = job, supervisor
        self._membership, self._on_push = membership, on_push
        self._connections: Mapping[int, Connection | None] | None = None
        self._counted_bytes: dict[Member, int] = {}

    def set_connections(self, connections: Mapping[int, Connection | None]) -> None:
        if connections == self._connections:
            return
        membership, supervisor, job = self._membership, self.supervisor, self._job
        self._connections, before = connections, supervisor.attempt
        self._counted_bytes = {member: member.bytes_moved for member in membership.members.values()}
        self._post(
            supervisor.set_connections(connections, time.monotonic(), bool(membership.retired))
        )
        if supervisor.attempt is None or supervisor.attempt is before:
            return
        run = supervisor.attempt.run
        run.nodes.on_push = self._on_push or run.nodes.on_push
        if supervisor is job.supervisor:
            verb = f"goes on from round {run.rounds}" if before or run.history else "started"
            _log.info("job %s %s on %s rows", job.id, verb, f"{run.problem.data.n_samples:,}")

    def on_report(self, member: Member, report: Envelope) -> None:
        if (attempt := self.supervisor.attempt) is None:
            return
        counted = self._counted_bytes.get(member, member.bytes_moved)
        attempt.run.bytes_sent += member.bytes_moved - counted
        self._counted_bytes[member] = member.bytes_moved
        self._post(self.supervisor.receive(member.rank, report, time.monotonic()))

    def pass_on_warnings(self) -> None:
        for warning in self.supervisor.attempt.run.warnings if self.supervisor.attempt else ():
            self._job.warn(warning)

    def _post(self, outgoing: Outgoing) -> None:
        largest = self.supervisor.attempt.largest_answer if self.supervisor.attempt else 0
        for rank, letter in outgoing:
            member = self._membership.members[rank]
            if isinstance(letter, Start):
                member.note_job(letter.job_id)
                member.send(start_frames(letter))
            else:
                member.largest_answer = max(member.largest_answer, largest)
                member.send(order_frames(self._job.id, letter))
