"""The real supervisor and participants, on a network and a clock that a seed decides.

A link is a stream: it keeps its order, but may repeat what it has delivered. Once it has dropped
a message it is cut, and each end notices in its own time. Disks hold real checkpoint bytes.
"""

import heapq
import itertools
import random
from dataclasses import dataclass, field

from ps_server.records import JobRecord, describe_job, parse_job
from ps_worker.checkpointer import WorkerRecord, describe_record, parse_record

from ps.base.threads import ThreadTeam
from ps.engine.supervision.connections import Connection, Start
from ps.engine.supervision.lost_workers import Timeouts
from ps.engine.supervision.participant import Participant
from ps.engine.supervision.supervisor import Supervisor
from ps.io.storage.checkpoints import decode, encode
from support.records import record

JOB = "0123"
TIMEOUTS = Timeouts(worker=5000, order=9000)
RECOVERABLE = ["cut", "kill", "kill and wipe", "kill the server", "kill all", "retire", "join"]
FATAL = ["kill for good", "swallow"]
_TEAM = ThreadTeam(1)


@dataclass(eq=False)
class Link:
    rank: int
    connection: Connection
    is_up: bool = True
    is_mute: bool = False
    """It passes no report, yet stays connected."""
    run: object = None
    clear_at: dict = field(default_factory=lambda: {"down": 0.0, "up": 0.0})


class Simulation:
    def __init__(self, shards, config, ranks, seed, ledger):
        """`shards` holds each rank's data set, and its rows of the ledger's matrix."""
        self.shards, self.config, self.ranks, self.ledger = shards, config, set(ranks), ledger
        self.random, self.now, self.deliveries = random.Random(seed), 0.0, 0
        self._events, self._serial = [], itertools.count()
        self._slowness = [self.random.choice([1, 1, 5]) for _ in shards]
        self._repeats = self.random.choice([0, 0.1, 0.5])
        self._disks = {name: [] for name in ["server", *range(len(shards))]}
        self._workers, self._links, self._connected, self._retired = {}, {}, {}, set()
        self.doomed, self._carried_out, self.supervisor = set(), set(), None
        self._later(self._start_server)
        for rank in ranks:
            self._later(self._start_worker, rank)

    def run(self, faults):
        """Each fault is (the deliveries before it, its name, a rank)."""
        faults = sorted(faults)
        while self.supervisor is None or self.supervisor.outcome is None:
            while faults and faults[0][0] <= self.deliveries:
                self._inject(*faults.pop(0)[1:])
            if self._events:
                self.now, _, action, arguments = heapq.heappop(self._events)
                action(*arguments)
            else:
                self.now += 1000
                assert self.now < 1e6, "the job hangs"
            if self.supervisor is not None:
                self.supervisor.tick(self.now)
            if self.random.random() < 0.1:
                self._checkpoint(self.random.choice(list(self._disks)))
        return self.supervisor.outcome

    def _at(self, time, action, *arguments):
        heapq.heappush(self._events, (time, next(self._serial), action, arguments))

    def _later(self, action, *arguments):
        self._at(self.now + self.random.uniform(0, 60), action, *arguments)

    def _inject(self, fault, rank):
        if fault in ("kill the server", "kill all") and self.supervisor is not None:
            self.supervisor, self._connected = None, {}
            for link in list(self._links.values()):
                self._cut(link)
            self._later(self._start_server)
        for victim in list(self._workers) if fault == "kill all" else []:
            self._inject("kill", victim)
        if fault in ("kill", "kill and wipe", "kill for good") and rank in self._workers:
            del self._workers[rank]
            self._disks[rank] *= fault != "kill and wipe"
            self.doomed |= {rank} if fault == "kill for good" else set()
            self._cut(self._links.get(rank))
            self._later(self._start_worker, rank)
        elif fault == "cut":
            self._cut(self._links.get(rank))
        elif fault == "swallow" and rank in self._links:
            self._links[rank].is_mute = True
            self.doomed.add(rank)
        elif fault == "retire" and rank in self.ranks and len(self.ranks) > 1:
            self.ranks.remove(rank)
            self._retired.add(rank)
            self._announce()
        elif fault == "join" and rank not in self.ranks | self._retired:
            self._later(self._start_worker, rank)

    def _checkpoint(self, name):
        if name == "server" and self.supervisor is not None:
            stored = JobRecord(id=JOB, number=0, config=self.config, result=self.supervisor.best())
            parts = describe_job(stored)
        elif name in self._workers and (alphas := self._workers[name].alphas()):
            parts = describe_record(WorkerRecord("", False, alphas))
        else:
            return
        self._disks[name] = [*self._disks[name][-1:], b"".join(encode(*parts))]

    def _load(self, name, parse):
        """The newest checkpoint or, as if that were damaged, the one before."""
        return decode(self.random.choice(self._disks[name]), parse) if self._disks[name] else None

    def _start_server(self):
        stored = self._load("server", parse_job)
        self.supervisor = Supervisor(JOB, self.config, TIMEOUTS, stored and stored.result)
        self._announce()

    def _start_worker(self, rank):
        if rank not in self._workers and rank not in self.doomed:
            stored = self._load(rank, parse_record)
            self._workers[rank] = Participant(
                record(self.shards[rank][0]), stored and stored.alphas
            )
            self._connect(rank)

    def _connect(self, rank):
        if rank not in self._workers or rank in self._links or rank in self._retired:
            return
        if self.supervisor is None:
            self._later(self._connect, rank)
            return
        connection = Connection.ranked(
            rank, record(self.shards[rank][0]).summary(), f"shard {rank}"
        )
        self._links[rank] = self._connected[rank] = Link(rank, connection)
        self.ranks.add(rank)
        self._announce()

    def _cut(self, link):
        if link is not None:
            link.is_up = False
            del self._links[link.rank]
            self._later(self._forget, link)
            self._later(self._connect, link.rank)

    def _forget(self, link):
        if self._connected.get(link.rank) is link:
            del self._connected[link.rank]
            self._announce()

    def _announce(self):
        if self.supervisor is not None:
            connections = {
                r: self._connected[r].connection if r in self._connected else None
                for r in self.ranks
            }
            self._post(self.supervisor.set_connections(connections, self.now, bool(self._retired)))

    def _post(self, outgoing):
        for rank, letter in outgoing:
            run = self.supervisor.attempt.run
            self._send(self._connected[rank], "down", self._to_worker, letter, run)

    def _send(self, link, direction, deliver, letter, *more):
        delay = self.random.expovariate(1 / self._slowness[link.rank])
        link.clear_at[direction] = max(link.clear_at[direction], self.now + delay)
        self._at(link.clear_at[direction], deliver, link, letter, *more)
        if not isinstance(letter, Start) and self.random.random() < self._repeats:
            again = link.clear_at[direction] + self.random.expovariate(1 / 20)
            self._at(again, deliver, link, letter, *more)

    def _to_worker(self, link, letter, run):
        if not link.is_up:
            return
        self.deliveries += 1
        worker = self._workers[link.rank]
        self.ledger.acting = run, self.shards[link.rank][1]
        if isinstance(letter, Start):
            worker.begin(letter, _TEAM)
        elif report := worker.handle(JOB, letter):
            assert (run, letter.node, letter.sequence) not in self._carried_out
            self._carried_out.add((run, letter.node, letter.sequence))
            self._send(link, "up", self._to_server, report)

    def _to_server(self, link, report):
        if link.is_up and not link.is_mute and link.rank in self.ranks:
            self.deliveries += 1
            self._post(self.supervisor.receive(link.rank, report, self.now))
