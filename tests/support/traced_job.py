"""The real supervisor and participants in one process, with each one's allocations traced apart.

Messages cross by way of a file, so that each end has its own copy, as over a network.
"""

import gc
import pickle
import tempfile
import tracemalloc
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from ps.base.threads import ThreadTeam
from ps.data.record import DataRecord
from ps.engine.supervision.connections import Connection, HeldPart, Start, pose
from ps.engine.supervision.lost_workers import Timeouts
from ps.engine.supervision.participant import Participant
from ps.engine.supervision.supervisor import Supervisor

_TEAM = ThreadTeam(1)


def wide_part(width, used, classes=2, rows=60, seed=0):
    """Each of `used` features is in two of its rows."""
    random = np.random.default_rng(seed)
    features = np.tile(random.choice(width, used, replace=False), 2)
    first = random.integers(0, rows, used)
    own = np.concatenate([first, (first + random.integers(1, rows, used)) % rows])
    X = csr_array((random.normal(size=2 * used), (own, features)), shape=(rows, width))
    return DataRecord.of_arrays(X, np.arange(rows) % classes)


@dataclass
class End:
    held: int = 0
    peak: int = 0

    @contextmanager
    def acting(self):
        tracemalloc.reset_peak()
        before = tracemalloc.get_traced_memory()[0]
        yield
        after, peak = tracemalloc.get_traced_memory()
        self.peak = max(self.peak, self.held + peak - before)
        self.held += after - before


class TracedJob:
    """The workers reconnect twice, and the server holds a checkpoint throughout."""

    def __init__(self, parts, config, prior=None):
        self._prior = prior
        self._parts, self._config = {str(n): part for n, part in enumerate(parts)}, config
        self.held = [HeldPart(n, str(n), p.summary_for_server(), "") for n, p in enumerate(parts)]
        self.problem = pose(config, self._connections(), prior=prior)

    def run(self):
        self.server, self.workers = End(), [End() for _ in self._parts]
        gc.disable()  # A daemon cannot count on it either.
        tracemalloc.start()
        try:
            with tempfile.TemporaryFile() as self._wire:
                return self._run()
        finally:
            tracemalloc.stop()
            gc.enable()

    def _connections(self):
        return {part.number: Connection((part,)) for part in self.held}

    def _run(self):
        supervisor = Supervisor("0", self._config, Timeouts(), prior=self._prior)
        participants = [Participant(None) for _ in self._parts]
        late = self._config.max_rounds * self.problem.turns * 2 // 3
        breaks, reports = [0, late, late + 2], []
        while supervisor.outcome is None:
            with self.server.acting():
                if breaks and (supervisor.attempt.run.rounds if reports else 0) >= breaks[0]:
                    del breaks[0]
                    self._checkpoint = supervisor.best()
                    orders = self._sent(supervisor.set_connections(self._connections(), 0.0))
                else:
                    # All are in flight at once, and the first node is the last to be heard.
                    arrived, orders = [self._read(at) for at in reports], []
                    while arrived:
                        orders += self._sent(supervisor.receive(*arrived.pop(), 0.0))
            reports = [at for order in orders for at in self._carry_out(participants, *order)]
        return supervisor.outcome

    def _carry_out(self, participants, rank, at):
        with self.workers[rank].acting():
            letter, report = self._read(at), None
            if isinstance(letter, Start):
                participants[rank].begin(letter, _TEAM, self._parts)
            else:
                report = participants[rank].handle("0", letter)
            places = [self._write((rank, report))] if report else []
            del letter, report
        return places

    def _sent(self, outgoing):
        return [(rank, self._write(letter)) for rank, letter in outgoing]

    def _write(self, message):
        at = self._wire.seek(0, 2)
        pickle.dump(message, self._wire, 5)
        return at

    def _read(self, at):
        self._wire.seek(at)
        return pickle.load(self._wire)
