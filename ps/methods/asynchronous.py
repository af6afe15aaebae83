"""Asynchronous rounds: each push is applied when it arrives, however v has moved meanwhile."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from contextlib import suppress

from ..messages import Message, Push, Solve
from .checking import Schedule
from .guard import GuardedLeaps
from .nodes import NodesLostError, Script
from .push_size import PushSizer
from .shared_vector import SharedVector

StepRule = Callable[[SharedVector, int, Push], float]

# A leap makes every node wait, so the slowest sets the pace, and quick problems go without.
_PUSHES_BETWEEN_LEAPS = 8
_EPOCHS_BEFORE_LEAPS = 4
# What any push costs the server, in entries of a vector.
_ENTRIES_PER_PUSH = 10_000
# Of the gap that --tol allows: below it, nodes gain nothing until a missing one returns.
_SETTLED_SHARE = 0.1


def fixed_step(gamma: float) -> StepRule:
    return lambda shared, node, push: gamma


class AsyncRounds:
    """A round is K pushes. A node that leads the slowest by more than the bound waits."""

    def __init__(
        self,
        shared: SharedVector,
        steps: list[int],
        step_rule: StepRule,
        leaps: GuardedLeaps | None = None,
        sizer: PushSizer | None = None,
    ) -> None:
        self._shared, self._run = shared, shared.run
        self._steps, self._step_rule, self._leaps = steps, step_rule, leaps
        self._sizer = sizer
        # A node without rows would answer at once, for ever, and count as rounds.
        self._idle = [node for node, shard in enumerate(shared.shards) if shard.n_samples]
        shared.gap_estimates[[not shard.n_samples for shard in shared.shards]] = 0.0
        self._pushes = dict.fromkeys(self._idle, 0)
        self._nodes_by_pushes = Counter({0: len(self._idle)})
        self._fewest_pushes = self._fewest_at_leap = 0
        self._applied = self._entries_since_leap = 0
        self._applied_at_read: dict[int, int] = {}

    def until_due(self, schedule: Schedule) -> Script[None]:
        nodes, due = self._run.nodes, False
        if not self._pushes:
            schedule.end_round(self._shared.objective())
        self._start_idle_nodes()
        while nodes.any_busy:
            node, push = yield from nodes.receive(Push)
            self._take(node, push)
            if not due and self._applied % len(self._pushes) == 0:
                due = schedule.end_round(self._shared.objective())
            if due:
                continue
            if self._leaps is not None and self._is_time_to_leap():
                if nodes.any_busy:
                    continue
                yield from self._leaps.leap()
                self._fewest_at_leap, self._entries_since_leap = self._fewest_pushes, 0
            self._start_idle_nodes()

    def without_lost_nodes(self, schedule: Schedule) -> Script[None]:
        """Keep the others pushing while that helps. No certificate or leap is possible."""
        run, nodes = self._run, self._run.nodes
        # Rounds that cannot end the job must not use up --max-rounds either.
        last_round = (run.rounds + run.config.max_rounds) // 2
        self._idle = [node for node in self._pushes if node not in nodes.awaited]
        while True:
            gap = self._shared.gap_estimates[[k not in nodes.lost for k in range(nodes.count)]]
            is_settled = gap.sum() <= _SETTLED_SHARE * schedule.enough_gap
            if not (run.must_stop or is_settled) and run.rounds < last_round:
                self._start_idle_nodes()
            with suppress(NodesLostError):
                node, report = yield from nodes.receive(Message)
                if isinstance(report, Push) and isinstance(nodes.last_order, Solve):
                    self._take(node, report)
                    if self._applied % len(self._pushes) == 0:
                        schedule.end_round(self._shared.objective())
                elif node in self._pushes:
                    self._idle.append(node)

    def _take(self, node: int, push: Push) -> None:
        step = self._step_rule(self._shared, node, push)
        self._shared.apply(node, push, step, staleness=self._pushes[node] - self._fewest_pushes)
        self._count_push(node)
        self._entries_since_leap += _ENTRIES_PER_PUSH + len(push.delta_v.values)
        if self._sizer is not None:
            self._steps[node] = self._sizer.next_steps(
                node, push, self._steps[node], *self._run.nodes.last_timing
            )

    def _is_time_to_leap(self) -> bool:
        pushes = self._fewest_pushes - self._fewest_at_leap
        # A leap handles all of v, which must not outweigh the sparse pushes since the last one.
        is_paid_for = self._entries_since_leap >= len(self._shared.v)
        is_due = pushes >= _PUSHES_BETWEEN_LEAPS and self._run.epochs >= _EPOCHS_BEFORE_LEAPS
        return is_due and is_paid_for

    def _start_idle_nodes(self) -> None:
        bound, idle, self._idle = self._run.config.staleness, self._idle, []
        for node in idle:
            if node in self._run.nodes.lost:
                continue
            if bound is not None and self._pushes[node] - self._fewest_pushes > bound:
                self._idle.append(node)
            else:
                self._applied_at_read[node] = self._applied
                order = self._shared.solve_order(node, self._steps[node])
                self._run.nodes.send(node, order, Push)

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
