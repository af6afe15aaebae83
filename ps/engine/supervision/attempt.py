"""One stretch of a job, with one set of connections: from their `Start` until one changes."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from functools import cache

from ...base.threads import ThreadTeam, available_cpus
from ...data.folds import Fold
from ...errors import OutOfTurnError, ProtocolError
from ...methods.core.run import Run
from ...methods.messages import Description, Envelope, Message, Push
from ...model import ModelRecord
from ..coordinator import Coordinator
from .capabilities import COMPACT
from .connections import Connection, Start
from .report_checks import ReportChecks
from .stragglers import Effort, Latency, WorkerStats, worker_stats

Outgoing = list[tuple[int, Start | Envelope]]
"""What to send, each with its rank."""


@cache
def _team() -> ThreadTeam:
    return ThreadTeam(available_cpus())


class Attempt:
    def __init__(self, run: Run, connections: Mapping[int, Connection], now: float) -> None:
        self.run, self.coordinator = run, Coordinator(run, now)
        self.generation = run.nodes.generation
        self.connections = dict(connections)
        """Those that are still there."""
        self._checks = ReportChecks(run.problem)
        self.largest_answer = 0
        """In bytes, of those that its orders have asked for."""
        self._unknown = {rank: c.capabilities.unknown_orders for rank, c in connections.items()}
        run.nodes.unknown_orders = set().union(*self._unknown.values())
        run.nodes.is_compact = all(COMPACT in c.capabilities.orders for c in connections.values())
        run.team = _team()
        cuts = [
            run.nodes.count * place // len(connections) for place in range(len(connections) + 1)
        ]
        self._nodes_of = dict(zip(sorted(connections), map(range, cuts, cuts[1:]), strict=True))
        self._rank_of = [rank for rank, nodes in self._nodes_of.items() for _ in nodes]
        self._rows: dict[int, int] = {}
        self._efforts = defaultdict[int, Effort](Effort)
        self._latencies = {
            rank: Latency(len(own), run.seconds) for rank, own in self._nodes_of.items()
        }

    def start(self, job_id: str, fold: Fold | None, model: ModelRecord | None) -> Outgoing:
        problem = job_id, self.generation, self.run.config, self.run.problem.data
        starts: Outgoing = []
        for rank, nodes in self._nodes_of.items():
            own = fold and fold.for_parts(part.number for part in self.connections[rank].parts)
            start = Start(*problem, nodes.start, len(nodes), fold=own)
            if not (connection := self.connections[rank]).own:
                start = replace(start, parts=tuple(p.key for p in connection.parts), model=model)
            starts.append((rank, start))
        return starts + self._addressed(self.coordinator.start())

    def is_awaited(self, rank: int, report: Envelope) -> bool:
        """False if it is repeated or outdated. Raises `ProtocolError` if it is bad."""
        if report.generation < self.generation:
            return False
        if report.node not in self._nodes_of.get(rank, ()):
            raise OutOfTurnError(f"worker {rank} does not host node {report.node}")
        if self.run.nodes.is_ahead(report):
            stamp = f"generation {report.generation} and sequence {report.sequence}"
            raise OutOfTurnError(f"node {report.node} was given no order with {stamp}")
        if (awaited := self.run.nodes.awaiting(report)) is not None:
            self._checks.check(awaited, report)
            for message in report.messages:
                self._check_rows(rank, report.node, message)
        return awaited is not None

    def receive(self, rank: int, report: Envelope, now: float) -> Outgoing:
        sent_at = self.run.nodes.awaited[report.node].sent_at
        orders = self.coordinator.receive(report, now)
        self._latencies[rank].note(sent_at, self.run.seconds, isinstance(report.message, Push))
        self._efforts[rank].add(self.run.seconds - sent_at, self._work_in(report.message))
        return self._addressed(orders)

    def take_efforts(self) -> dict[int, Effort]:
        """Since the last call."""
        efforts, self._efforts = self._efforts, defaultdict(Effort)
        return efforts

    def unfit_for(self, outgoing: Outgoing) -> str | None:
        """Says so if an order is for a worker that does not know its kind."""
        for rank, letter in outgoing:
            for kind in map(type, letter.messages if isinstance(letter, Envelope) else ()):
                if kind in self._unknown[rank]:
                    return f"worker {rank} cannot run a job with the order {kind.__name__}"
        return None

    def lose(self, ranks: list[int], now: float) -> Outgoing:
        for rank in ranks:
            del self.connections[rank]
        nodes = [node for rank in ranks for node in self._nodes_of[rank]]
        return self._addressed(self.coordinator.lose(nodes, now))

    def overdue(self, seconds: float) -> set[int]:
        """The ranks that have had an order for this long, and have answered none meanwhile."""
        since, ranks = self.run.seconds - seconds, set()
        for node, awaited in self.run.nodes.awaited.items():
            if awaited.sent_at >= since:
                break
            ranks.add(self._rank_of[node])
        return {rank for rank in ranks if self._latencies[rank].heard_at < since}

    def worker_stats(self) -> dict[int, WorkerStats]:
        newest_first = reversed(self.run.nodes.awaited.items())
        waits = {self._rank_of[node]: self.run.seconds - at.sent_at for node, at in newest_first}
        return worker_stats({rank: self._latencies[rank] for rank in self.connections}, waits)

    def _check_rows(self, rank: int, node: int, report: Message) -> None:
        """A pool's worker joins its parts by itself, and a certificate must not miss a row."""
        connection, nodes = self.connections.get(rank), self._nodes_of[rank]
        if not isinstance(report, Description) or self.run.problem.by_features:
            return
        if connection is None or connection.own:
            return
        self._rows[node] = report.n_samples
        expected = sum(part.summary.n_samples for part in connection.parts)
        counts = [self._rows[own] for own in nodes if own in self._rows]
        if len(counts) == len(nodes) and sum(counts) != expected:
            raise ProtocolError(f"its parts have {expected:,} rows, and its nodes {sum(counts):,}")

    def _work_in(self, report: Message) -> float:
        """Asynchronous pushes are sized to take equally long, so there the sweeps count."""
        if self.run.config.mode == "async" and isinstance(report, Push) and report.sweep_length:
            return report.steps / report.sweep_length
        return 1.0

    def _addressed(self, orders: list[Envelope]) -> Outgoing:
        self.largest_answer = max([self.largest_answer, *map(self._checks.answer_bytes, orders)])
        return [(self._rank_of[order.node], order) for order in orders]
