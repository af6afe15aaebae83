"""How a script talks to its nodes.

A script is a generator. It queues orders with `send`, and suspends in `receive` until whoever
drives it, be that a loop in this process, a server or a test, delivers a report.

An order whose answer can wait *rides* with the node's next one, and so saves an exchange.
Where a worker knows no riders they go ahead one by one, which a script does not notice.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Generator, Iterable
from itertools import islice
from typing import Any, NamedTuple, TypeVar

from ..messages import Envelope, Message, Order, Ready, Report

Returned = TypeVar("Returned")
Answer = TypeVar("Answer", bound=Report)
Script = Generator[None, Envelope, Returned]


class NodesLostError(Exception):
    """Raised inside a script when nodes go missing. Only a new script can take them back."""


class Awaited(NamedTuple):
    order: Envelope
    sent_at: float


class Question(NamedTuple):
    """For every node."""

    order_for: Callable[[int], Order[Report]]
    take: Callable[[int, Any], None]
    """Gets each node's report, in node order, so that sums do not depend on who was faster."""


class Nodes:
    def __init__(self, count: int, generation: int = 0) -> None:
        self.count, self.generation = count, generation
        """The generation grows each time that v is rebuilt from alpha."""
        self.now = 0.0
        """In seconds of the job."""
        self.last_seconds = self.last_link_seconds = 0.0
        """How long the last report's node worked on it, and how much longer it took to come."""
        self.awaited: dict[int, Awaited] = {}
        """By node, oldest first."""
        self.lost: set[int] = set()
        self.unknown_orders: set[type[Message]] = set()
        """The kinds that some node cannot carry out. Giving it one fails the job."""
        self.is_compact = True
        """Every node knows riders, and all else that the protocol calls compact."""
        self.on_push: Callable[[float, int], None] = lambda step, staleness: None
        """Told of each push that is applied."""
        self._sequence = [0] * count
        self._outbox: list[Envelope] = []
        self._unsent = defaultdict[int, list[Message]](list)
        self._answered = defaultdict[int, list[Message]](list)

    @property
    def any_busy(self) -> bool:
        return bool(self.awaited)

    def tell(self, node: int, order: Order[Ready]) -> None:
        """Let the order ride with the idle node's next."""
        self._unsent[node].append(order)

    def tell_all(self, order_for: Callable[[int], Order[Ready]]) -> None:
        for node in range(self.count):
            self.tell(node, order_for(node))

    def send(self, node: int, order: Order[Report]) -> None:
        assert node not in self.awaited, "a node takes one order at a time"
        self._unsent[node].append(order)
        self._post(node)

    def awaiting(self, report: Envelope) -> Awaited | None:
        """The open order that the report answers. None if it is repeated or outdated."""
        if (awaited := self.awaited.get(report.node)) is None:
            return None
        stamp = awaited.order.generation, awaited.order.sequence
        return awaited if stamp == (report.generation, report.sequence) else None

    def is_ahead(self, report: Envelope) -> bool:
        """Does it answer an order that has not been given yet?"""
        return report.generation > self.generation or report.sequence > self._sequence[report.node]

    def receive(self, kind: type[Answer]) -> Script[tuple[int, Answer]]:
        """The next report from any node. Repeated and outdated ones are ignored."""
        node, reports = yield from self._receive()
        assert isinstance(reports[-1], kind)
        return node, reports[-1]

    def ask_together(self, *questions: Question, at_once: int | None = None) -> Script[None]:
        """In one exchange. A report is taken as soon as those of the lower nodes have been.

        With `at_once`, no more than that many reports are ever on their way or waiting.
        """
        (*riders, last), unasked = questions, iter(range(self.count))
        early: dict[int, list[Message]] = {}
        for turn in range(self.count):
            for node in islice(unasked, 1 if turn else at_once):
                self._unsent[node] += [rider.order_for(node) for rider in riders]
                self.send(node, last.order_for(node))
            while turn not in early:
                early.update([(yield from self._receive())])
            for question, report in zip(questions, early.pop(turn)[-len(questions) :], strict=True):
                question.take(turn, report)

    def ask_all(self, order_for: Callable[[int], Order[Answer]]) -> Script[list[Answer]]:
        """Every node's report, in node order."""
        reports: list[Answer] = []
        yield from self.ask_together(Question(order_for, lambda _, it: reports.append(it)))
        return reports

    def lose(self, nodes: Iterable[int]) -> None:
        for node in nodes:
            self.lost.add(node)
            self.awaited.pop(node, None)

    def take_orders(self) -> list[Envelope]:
        orders, self._outbox = self._outbox, []
        return orders

    def _post(self, node: int) -> None:
        unsent = self._unsent[node]
        count = len(unsent) if self.is_compact else 1
        *riders, last = unsent[:count]
        del unsent[:count]
        self._sequence[node] += 1
        stamp = node, self.generation, self._sequence[node]
        self._outbox.append(Envelope(*stamp, last, riders=tuple(riders)))
        self.awaited[node] = Awaited(self._outbox[-1], self.now)

    def _receive(self) -> Script[tuple[int, list[Message]]]:
        """The next node to have answered all its orders, and its reports."""
        while True:
            if self.awaiting(reply := (yield)) is None:
                continue
            waited = self.now - self.awaited.pop(node := reply.node).sent_at
            self._answered[node] += reply.messages
            if not self._unsent[node]:
                self.last_seconds, self.last_link_seconds = reply.seconds, waited - reply.seconds
                return node, self._answered.pop(node)
            self._post(node)
