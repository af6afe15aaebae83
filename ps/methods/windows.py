"""Synchronous rounds of a fraction of a sweep each, while sweeps cost far more than exchanges.

A few nodes that hear from each other many times a pass need hardly more passes than one node.
sigma' follows the value that the last rounds would have needed, as it does among a node's threads.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..arrays import dot
from ..messages import Configure, Push
from .checking import Rounds, Schedule
from .costs import exchange_cost, steps_costing
from .nodes import Script
from .shared_vector import SharedVector

_EXCHANGES_PER_WINDOW, _MIN_WINDOWS_PER_NODE, _MAX_WINDOWS = 3, 2, 12
_MIN_SIGMA = 1.1
# A problem that takes longer is ill-conditioned, and momentum does more for it.
_MAX_EPOCHS = 8


def count_windows(shared: SharedVector, sweep_lengths: list[int]) -> int:
    """How many rounds to make of sweeps this long; 0 if too few would pay."""
    affordable = max(
        rows // steps_costing(shard, _EXCHANGES_PER_WINDOW * exchange_cost(shard))
        for rows, shard in zip(sweep_lengths, shared.shards, strict=True)
    )
    windows = min(affordable, _MAX_WINDOWS)
    return windows if windows >= _MIN_WINDOWS_PER_NODE * len(shared.shards) else 0


class WindowRounds:
    """They give way for good to the rounds that `start_next` makes, also if the dual ever falls."""

    def __init__(
        self, shared: SharedVector, windows: int, start_next: Callable[[], Script[Rounds]]
    ) -> None:
        self._shared, self._windows, self._start_next = shared, windows, start_next
        self._sigma = float(len(shared.shards))
        self._next: Rounds | None = None

    def configure(self) -> Script[None]:
        setup = Configure(self._shared.coupling.curvature, np.empty(0), shrinking=True)
        return self._shared.configure(lambda _: setup)

    def until_due(self, schedule: Schedule) -> Script[None]:
        shared = self._shared
        before = shared.objective()
        while self._windows:
            pushes = yield from self._round()
            self._windows = count_windows(shared, [push.sweep_length for push in pushes])
            if shared.objective() > before or shared.run.epochs >= _MAX_EPOCHS:
                self._windows = 0
            if schedule.end_round(before := shared.objective()):
                return
        self._next = self._next or (yield from self._start_next())
        yield from self._next.until_due(schedule)

    def _round(self) -> Script[list[Push]]:
        shared = self._shared
        pushes = yield from shared.run.nodes.ask_all(
            lambda node: replace(
                shared.solve_order(node, 1), windows=self._windows, sigma_factor=self._sigma
            ),
            Push,
        )
        for node, push in enumerate(pushes):
            shared.apply(node, push, 1.0)
        total = shared.features.total(push.delta_v for push in pushes)
        if (apart := sum(dot(push.delta_v.values, push.delta_v.values) for push in pushes)) > 0:
            self._sigma = max((self._sigma + dot(total, total) / apart) / 2, _MIN_SIGMA)
        return pushes
