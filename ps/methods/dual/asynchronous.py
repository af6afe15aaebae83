"""Asynchronous rounds: each push is applied when it arrives, however v has moved meanwhile."""

from __future__ import annotations

import math
from collections import Counter
from contextlib import suppress

from ..core.nodes import NodesLostError, Script
from ..messages import Push, Report
from .exchange import Exchange
from .pacing import PushSizer, Turns
from .schedule import Schedule

# Of the gap that --tol allows: below it, nodes gain nothing until a missing one returns.
_SETTLED_SHARE = 0.1


class AsyncRounds:
    """A round is K pushes. A node that leads the slowest by more than the bound waits."""

    def __init__(self, shared: Exchange, steps: list[int] | None, gamma: float = 1.0) -> None:
        """Without `steps`, each push is of one sweep, or of less from a slow node."""
        self._shared, self._run, self._steps, self._gamma = shared, shared.run, steps, gamma
        # A node without rows would answer at once, for ever, and count as rounds.
        self._idle = [node for node, shard in enumerate(shared.shards) if shard.n_samples]
        shared.gap_estimates[[not shard.n_samples for shard in shared.shards]] = 0.0
        self._pushes = dict.fromkeys(self._idle, 0)
        self._nodes_by_pushes = Counter({0: len(self._idle)})
        self._fewest_pushes = self._applied = 0
        self._applied_at_read: dict[int, int] = {}
        self._unheard, self._sizer = set(self._idle), PushSizer(shared.shards)
        self._turns = Turns()

    def until_due(self, schedule: Schedule) -> Script[None]:
        shared, nodes = self._shared, self._run.nodes
        if not self._pushes:
            schedule.end_round()
        is_due = not self._pushes
        while nodes.any_busy or not is_due:
            if not is_due:
                self._start_idle_nodes()
            node, push = yield from nodes.receive(Push)
            self._take(node, push)
            was_due = is_due
            self._unheard.discard(node)
            if not self._unheard:
                self._unheard = set(self._pushes)
                shared.end_cycle()
                shared.far = set() if self._steps else self._turns.end_cycle()
                schedule.end_cycle()
                # Were the slowest node to start again first, the certificate would wait for it.
                is_due |= not self._steps and schedule.looks_done()
            if not was_due and self._applied % len(self._pushes) == 0:
                is_due |= schedule.end_round()

    def without_lost_nodes(self, schedule: Schedule) -> Script[None]:
        """Keep the others pushing while that helps. No certificate is possible."""
        run, nodes = self._run, self._run.nodes
        # Rounds that cannot end the job must not use up --max-rounds either.
        last_round = (run.rounds + run.config.max_rounds) // 2
        self._idle = [node for node in self._pushes if node not in nodes.awaited]
        while True:
            gap = self._shared.gap_estimates[[k not in nodes.lost for k in range(nodes.count)]]
            is_settled = gap.sum() <= _SETTLED_SHARE * schedule.enough_gap
            is_useless = run.must_stop or is_settled or self._shared.is_blowing_up()
            if not is_useless and run.rounds < last_round:
                self._start_idle_nodes()
            with suppress(NodesLostError):
                node, report = yield from nodes.receive(Report)
                if isinstance(report, Push):
                    self._take(node, report)
                    if self._applied % len(self._pushes) == 0:
                        schedule.end_round()
                elif node in self._pushes:
                    self._idle.append(node)

    def _take(self, node: int, push: Push) -> None:
        nodes, staleness = self._run.nodes, self._pushes[node] - self._fewest_pushes
        self._shared.apply(node, push, self._gamma, staleness=staleness)
        self._count_push(node)
        self._sizer.note(node, push, nodes.last_seconds)
        self._turns.note(node, nodes.last_seconds, nodes.last_link_seconds)

    def _start_idle_nodes(self) -> None:
        nodes, bound = self._run.nodes, self._run.config.staleness
        most = math.inf if bound is None else self._fewest_pushes + bound
        ready = [k for k in self._idle if k not in nodes.lost and self._pushes[k] <= most]
        if not (self._steps or nodes.lost):
            ready = self._turns.starters(ready, nodes.awaited)
        for node in ready:
            self._idle.remove(node)
            self._applied_at_read[node] = self._applied
            steps = self._steps[node] if self._steps else self._steps_for(node)
            nodes.send(node, self._shared.solve_order(node, steps))

    def _steps_for(self, node: int) -> int | None:
        """However slow a far node is, a whole sweep is cheap beside its link."""
        return None if node in self._shared.far else self._sizer.steps_for(node)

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
