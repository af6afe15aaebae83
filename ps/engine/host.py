"""A worker's end of a job: its nodes, with orders in and reports out."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from pkgutil import resolve_name

import numpy as np

from ..algorithms import ALGORITHMS
from ..data.dataset import Dataset
from ..messages import Envelope
from ..problem import Problem
from ..solvers.shard import Shard, Solver
from ..threads import ThreadTeam


class Host:
    def __init__(self, problem: Problem, shards: Mapping[int, Dataset], team: ThreadTeam) -> None:
        make_solver = resolve_name(ALGORITHMS[problem.config.algorithm].solver)
        self.solvers: dict[int, Solver] = {
            node: make_solver(Shard(data, problem, node, team)) for node, data in shards.items()
        }
        self._last_sequence = dict.fromkeys(shards, 0)

    def handle(self, order: Envelope) -> Envelope | None:
        """The report, or None for an order already carried out. Blocks; not thread-safe."""
        if order.sequence <= self._last_sequence[order.node]:
            return None
        self._last_sequence[order.node] = order.sequence
        with np.errstate(over="ignore", invalid="ignore"):  # The coordinator reports divergence.
            return replace(order, message=self.solvers[order.node].handle(order.message))
