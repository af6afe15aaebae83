"""The real placer, supervisor and participants of a pool, on a network that a seed decides.

Workers have no disks. Loads take time, and a killed worker never returns, though another may join.
"""

import heapq
import itertools
import random
from dataclasses import dataclass, field

import numpy as np

from ps.base.threads import ThreadTeam
from ps.data.division import Part, SourceFile
from ps.engine.placer import Placer
from ps.engine.supervision.connections import HeldPart, Start
from ps.engine.supervision.lost_workers import Timeouts
from ps.engine.supervision.participant import Participant
from ps.engine.supervision.supervisor import Supervisor
from support.records import record

JOB = "0123"
TIMEOUTS = Timeouts(worker=50_000, order=90_000, grace=30)
FAULTS = ["kill", "kill two", "join", "join two", "swap", "cut", "kill the server"]
_TEAM = ThreadTeam(1)


@dataclass(eq=False)
class Worker:
    slowness: float
    participant: Participant = field(default_factory=lambda: Participant(None))
    cache: dict = field(default_factory=dict)
    rows: object = None
    """Of the ledger's matrix, in its present start."""


@dataclass(eq=False)
class Link:
    number: int
    is_up: bool = True
    clear_at: dict = field(default_factory=lambda: {"down": 0.0, "up": 0.0})


class PoolSimulation:
    def __init__(self, parts, config, workers, seed, ledger=None, budget=10**9):
        """`parts` holds each one's data set, and its rows of the ledger's matrix."""
        self._parts, self.config, self.ledger, self._budget = parts, config, ledger, budget
        self.random, self.now, self.deliveries, self.reads = random.Random(seed), 0.0, 0, 0
        self._events, self._serial, self._numbers = [], itertools.count(), itertools.count()
        self.workers, self._links, self._connected = {}, {}, {}
        self.placements = []
        """Each one that the job has trained on, from part to worker."""
        self.supervisor = None
        self._start_server(None)
        for _ in range(workers):
            self.add_worker()

    def run(self, faults=()):
        """Each fault is (the deliveries before it, its name or a function of the simulation)."""
        faults = sorted(faults, key=lambda fault: fault[0])
        while self.supervisor.outcome is None:
            while faults and faults[0][0] <= self.deliveries:
                fault = faults.pop(0)[1]
                fault(self) if callable(fault) else self._inject(fault)
            if self._events:
                self.now, _, action, arguments = heapq.heappop(self._events)
                action(*arguments)
            else:
                self.now += 10
                assert self.now < 1e6, "the job hangs"
            self.supervisor.tick(self.now)
            if self.supervisor.attempt:
                self.placer.note_efforts(self.supervisor.attempt.take_efforts(), self.now)
            self._refresh()
        return self.supervisor.outcome

    def add_worker(self, slowness=1.0):
        self.workers[number := next(self._numbers)] = Worker(slowness)
        self._connect(number)

    def kill(self, number):
        del self.workers[number]
        self._cut(self._links.get(number))

    def _inject(self, fault):
        kills = {"kill": 1, "kill two": 2, "swap": 1}.get(fault, 0)
        for number in self.random.sample(sorted(self.workers), min(kills, len(self.workers))):
            self.kill(number)
        for _ in range({"join": 1, "join two": 2, "swap": 1}.get(fault, 0) or not self.workers):
            self.add_worker()
        if fault == "cut":
            self._cut(self._links.get(self.random.choice(sorted(self.workers))))
        elif fault == "kill the server":
            for link in list(self._links.values()):
                self._cut(link)
            self._start_server(self.supervisor.best())

    def _start_server(self, checkpoint):
        sizes = [data.n_samples for data, _ in self._parts]
        parts = [Part(n, (SourceFile(f"part-{n}", size, "1"),)) for n, size in enumerate(sizes)]
        self.placer = Placer(parts, [str(part.number) for part in parts], TIMEOUTS.grace)
        self.supervisor = Supervisor(JOB, self.config, TIMEOUTS, checkpoint)
        self._connected, self._told = {}, self.placer.connections

    def _at(self, time, action, *arguments):
        heapq.heappush(self._events, (time, next(self._serial), action, arguments))

    def _connect(self, number):
        if number in self.workers:
            self._forget(self._connected.get(number))
            self._links[number] = self._connected[number] = Link(number)
            self.placer.join(number, self._budget, self.workers[number].cache)

    def _cut(self, link):
        """Each end notices in its own time, which may be within the grace or past it."""
        if link is not None:
            link.is_up = False
            del self._links[link.number]
            self._at(self.now + self.random.uniform(0, 20), self._forget, link)
            self._at(self.now + self.random.uniform(0, 80), self._connect, link.number)

    def _forget(self, link):
        if link is not None and self._connected.get(link.number) is link:
            del self._connected[link.number]
            self.placer.leave(link.number, self.now)
            self._refresh()

    def _refresh(self):
        for load in self.placer.advance(self.now):
            self._send(self._connected[load.worker], "down", self._load, load)
        if (connections := self.placer.connections) is not self._told:
            self._told = connections
            if self.placer.is_whole:
                self.placements.append(
                    {p.number: n for n, c in connections.items() for p in c.parts}
                )
            self._post(self.supervisor.set_connections(connections, self.now))

    def _post(self, outgoing):
        for number, letter in outgoing:
            run = self.supervisor.attempt.run
            self._send(self._connected[number], "down", self._to_worker, letter, run)

    def _send(self, link, direction, deliver, *arguments, takes=0.0):
        def arrive():
            if link.is_up:
                self.deliveries += 1
                deliver(link, *arguments)

        sent_at = self.now + takes + self.random.expovariate(10)
        link.clear_at[direction] = max(link.clear_at[direction], sent_at)
        self._at(link.clear_at[direction], arrive)

    def _load(self, link, load):
        cache, key, data = (
            self.workers[link.number].cache,
            str(load.part),
            self._parts[load.part][0],
        )
        is_cached, held = key in cache, None
        if data.n_samples + sum(cache[str(kept)].n_samples for kept in load.keep) <= self._budget:
            self.reads += not is_cached
            cache[key], held = data, HeldPart(load.part, key, record(data).summary(), f"rows {key}")
            while sum(other.n_samples for other in cache.values()) > self._budget:
                del cache[next(k for k in cache if k != key and int(k) not in load.keep)]

        def answer():
            self._send(link, "up", self._loaded, held, data.n_samples, list(cache))

        self._at(self.now + (0 if is_cached else self.random.uniform(0, 2)), answer)

    def _loaded(self, link, *answer):
        self.placer.note_load(link.number, *answer)

    def _to_worker(self, link, letter, run):
        worker = self.workers[link.number]
        if isinstance(letter, Start):
            worker.rows = np.concatenate([self._parts[int(key)][1] for key in letter.parts])
            worker.participant.begin(letter, _TEAM, worker.cache)
            return
        if self.ledger is not None:
            self.ledger.acting = run, worker.rows
        if report := worker.participant.handle(JOB, letter):
            share = len(worker.rows) / sum(len(rows) for _, rows in self._parts)
            self._send(link, "up", self._to_server, report, takes=worker.slowness * share * 3)

    def _to_server(self, link, report):
        self._post(self.supervisor.receive(link.number, report, self.now))
