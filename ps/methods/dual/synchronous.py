"""Synchronous rounds: every node solves against the same model, and the updates are summed."""

from __future__ import annotations

import math
from dataclasses import replace

from ..core.nodes import Question, Script
from ..messages import Push, Solve
from .exchange import Exchange
from .schedule import Schedule


class SyncRounds:
    """Algorithm 1 of Ma et al.: v += gamma sum_k delta_v_k, and alpha_k += gamma delta_alpha_k."""

    def __init__(self, shared: Exchange, steps: list[int] | None, gamma: float = 1.0) -> None:
        """Without `steps`, each node takes one sweep."""
        self._shared, self._steps, self._gamma = shared, steps, gamma

    def until_due(self, schedule: Schedule) -> Script[None]:
        shared, steps = self._shared, self._steps

        def order_for(node: int) -> Solve:
            return shared.solve_order(node, steps[node] if steps else None, news[node])

        def take(node: int, push: Push) -> None:
            shared.apply(node, push, self._gamma)

        while True:
            news = shared.news_for_all()
            yield from shared.run.nodes.ask_together(Question(order_for, take))
            shared.end_cycle()
            if schedule.end_round():
                return


class SoloRounds:
    """One node has nobody to agree with, so it sweeps on until a certificate is due."""

    def __init__(self, shared: Exchange, max_steps: int) -> None:
        self._shared, self._max_steps = shared, max_steps

    def until_due(self, schedule: Schedule) -> Script[None]:
        shared, run = self._shared, self._shared.run
        while True:
            until_due = math.ceil(schedule.epochs_until_due * run.problem.data.n_samples)
            steps = max(1, min(until_due, self._max_steps))
            order = replace(
                shared.solve_order(0, steps),
                whole_sweeps=True,
                momentum=True,
                enough_gap=schedule.enough_gap,
            )
            run.nodes.send(0, order)
            _, push = yield from run.nodes.receive(Push)
            shared.apply(0, push, 1.0)
            if schedule.end_round():
                return
