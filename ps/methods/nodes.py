"""How a script talks to its nodes.

A script is a generator. It queues orders with `send`, and suspends in `receive` until whoever
drives it, be that a loop in this process, a server or a test, delivers a report.
"""

from __future__ import annotations

from collections.abc import Callable, Generator
from typing import TypeVar

from ..errors import ProtocolError
from ..messages import Envelope, Message

Returned = TypeVar("Returned")
Report = TypeVar("Report", bound=Message)
Script = Generator[None, Envelope, Returned]


class Nodes:
    def __init__(self, count: int) -> None:
        self.count = count
        self.generation = 0
        """Counts the times that v has been rebuilt from alpha."""
        self.now = 0.0
        self.last_timing = (0.0, 0.0)
        """The seconds that the last report's node worked, and the rest of its round trip."""
        self._sent_at = [0.0] * count
        self._sequence = [0] * count
        self._awaited: dict[int, tuple[int, int]] = {}
        self._outbox: list[Envelope] = []

    @property
    def any_busy(self) -> bool:
        return bool(self._awaited)

    def send(self, node: int, order: Message) -> None:
        assert node not in self._awaited, "a node takes one order at a time"
        self._sequence[node] += 1
        self._sent_at[node] = self.now
        self._awaited[node] = (self.generation, self._sequence[node])
        self._outbox.append(Envelope(node, *self._awaited[node], order))

    def receive(self, kind: type[Report]) -> Script[tuple[int, Report]]:
        """The next report from any node. Repeated and outdated ones are ignored."""
        reply = yield
        while self._awaited.get(reply.node) != (reply.generation, reply.sequence):
            reply = yield
        del self._awaited[reply.node]
        self.last_timing = (reply.seconds, self.now - self._sent_at[reply.node] - reply.seconds)
        if not isinstance(reply.message, kind):
            sent = type(reply.message).__name__
            raise ProtocolError(f"node {reply.node} sent {sent} in place of {kind.__name__}")
        return reply.node, reply.message

    def ask_all(
        self, order_for: Callable[[int], Message], kind: type[Report]
    ) -> Script[list[Report]]:
        """Every node's report, in node order, so that sums do not depend on who was faster."""
        for node in range(self.count):
            self.send(node, order_for(node))
        reports: dict[int, Report] = {}
        while self.any_busy:
            node, report = yield from self.receive(kind)
            reports[node] = report
        return [reports[node] for node in range(self.count)]

    def take_orders(self) -> list[Envelope]:
        orders, self._outbox = self._outbox, []
        return orders
