"""Asynchronous rounds: each push is applied when it arrives, however v has moved meanwhile."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable

from ..arrays import dot
from ..messages import Push
from .checking import Schedule
from .nodes import Script
from .shared_vector import SharedVector

StepRule = Callable[[SharedVector, int, Push], float]


def fixed_step(gamma: float) -> StepRule:
    return lambda shared, node, push: gamma


def guarded_step(shared: SharedVector, node: int, push: Push) -> float:
    """The step t in [0, 1] with the best guaranteed gain, so that the dual never falls.

    The conjugates are convex, so t raises D/lambda by at least
    -t (C conjugate_change + v.delta_v) - t^2 |delta_v|^2 / 2, with the current v.
    """
    delta = push.delta_v.values
    current = shared.v[shared.positions(node, push.delta_v)]
    slope = -(shared.run.problem.cost * push.conjugate_change + dot(current, delta))
    curvature = dot(delta, delta)
    if slope >= curvature:
        return 1.0
    return slope / curvature if slope > 0 else 0.0


class AsyncRounds:
    """A round is K pushes. A node that leads the slowest by more than the bound waits."""

    def __init__(self, shared: SharedVector, steps: list[int], step_rule: StepRule) -> None:
        self._shared, self._run = shared, shared.run
        self._steps, self._step_rule = steps, step_rule
        # A node without rows would answer at once, for ever, and count as rounds.
        self._idle = [node for node, shard in enumerate(shared.shards) if shard.n_samples]
        shared.gap_estimates[[not shard.n_samples for shard in shared.shards]] = 0.0
        self._pushes = dict.fromkeys(self._idle, 0)
        self._nodes_by_pushes = Counter({0: len(self._idle)})
        self._fewest_pushes = 0
        self._applied = 0
        self._applied_at_read: dict[int, int] = {}

    def until_due(self, schedule: Schedule) -> Script[None]:
        nodes, due = self._run.nodes, False
        self._start_idle_nodes()
        while nodes.any_busy:
            node, push = yield from nodes.receive(Push)
            self._shared.apply(node, push, self._step_rule(self._shared, node, push))
            self._count_push(node)
            if not due and self._applied % len(self._pushes) == 0:
                due = schedule.end_round(self._shared.running_dual())
            if not due:
                self._start_idle_nodes()

    def _start_idle_nodes(self) -> None:
        bound, idle, self._idle = self._run.config.staleness, self._idle, []
        for node in idle:
            if bound is not None and self._pushes[node] - self._fewest_pushes > bound:
                self._idle.append(node)
            else:
                self._applied_at_read[node] = self._applied
                self._run.nodes.send(node, self._shared.solve_order(node, self._steps[node]))

    def _count_push(self, node: int) -> None:
        earlier = self._pushes[node]
        self._run.staleness.add(earlier - self._fewest_pushes)
        self._run.delay.add(self._applied - self._applied_at_read[node])
        self._applied += 1
        self._pushes[node] += 1
        self._nodes_by_pushes.update({earlier: -1, earlier + 1: 1})
        if not self._nodes_by_pushes[earlier]:
            del self._nodes_by_pushes[earlier]
            self._fewest_pushes += earlier == self._fewest_pushes
        self._idle.append(node)
