"""The real coordinator and solvers, joined in memory by a network that a test controls."""

import numpy as np

import ps
from ps.base.threads import ThreadTeam
from ps.engine.coordinator import Coordinator
from ps.engine.host import Host
from ps.methods.node.shard import NodeContext
from ps.methods.whole_job import make_run
from ps.objective.config import JobConfig
from ps.objective.problem import Problem
from support.records import record


class Network:
    def __init__(self, X, y, node_count, parts=None, weights=None, **settings):
        """`parts` holds each node's rows, which are otherwise equal stretches."""
        self.rows = parts or np.array_split(np.arange(len(y)), node_count)
        config = JobConfig(nodes=node_count, partition="contiguous", **settings)
        data = ps.Dataset(X, y, weights)
        self.problem = Problem(config, record(data).summary())
        context = NodeContext(self.problem, ThreadTeam(config.threads or 1))
        self.host = Host(context, record(data), range(node_count))
        for node, rows in enumerate(parts or []):
            self.host.nodes |= Host(context, record(data).take(rows), range(node, node + 1)).nodes
        self.solvers = [node.solvers[0] for node in self.host.nodes.values()]
        self.coordinator = Coordinator(make_run(self.problem, node_count), now=0.0)

    @property
    def alpha(self):
        return np.concatenate([solver.alpha for solver in self.solvers])

    def events(self, seed=None, repeat=0.0):
        """Run the job, yielding ("order" or "report", envelope) after each delivery.

        With a seed, messages take random times, and some nodes are far slower than others.
        A share `repeat` of them is delivered again later.
        """
        random = np.random.default_rng(seed or 0)
        slowness = np.exp(random.uniform(0, 3, len(self.rows)))
        now, in_flight = 0.0, []

        def send(kind, envelope):
            for _ in range(1 + (random.random() < repeat)):
                delay = 1 if seed is None else random.exponential(slowness[envelope.node])
                in_flight.append((now + delay, kind, envelope))

        for order in self.coordinator.start():
            send("order", order)
        while not self.coordinator.finished:
            in_flight.sort(key=lambda flight: flight[0])
            now, kind, envelope = in_flight.pop(0)
            if kind == "report":
                for order in self.coordinator.receive(envelope, now):
                    send("order", order)
            elif report := self.host.handle(envelope):
                send("report", report)
            yield kind, envelope

    def run(self, **conditions):
        for _ in self.events(**conditions):
            pass
        return self.coordinator.run.result()
