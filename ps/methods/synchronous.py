"""Synchronous rounds: every node solves against the same v, and the updates are summed."""

from __future__ import annotations

import math
from dataclasses import replace

from ..messages import Push
from .checking import Schedule
from .nodes import Script
from .shared_vector import SharedVector


class FixedRounds:
    """Algorithm 1 of Ma et al.: v += gamma sum_k delta_v_k, and alpha_k += gamma delta_alpha_k."""

    def __init__(self, shared: SharedVector, steps: list[int], gamma: float) -> None:
        self._shared, self._steps, self._gamma = shared, steps, gamma

    def until_due(self, schedule: Schedule) -> Script[None]:
        shared = self._shared
        while True:
            pushes = yield from shared.run.nodes.ask_all(
                lambda node: shared.solve_order(node, self._steps[node]), Push
            )
            for node, push in enumerate(pushes):
                shared.apply(node, push, self._gamma)
            if schedule.end_round(shared.objective()):
                return


class MomentumRounds:
    """Rounds with gamma = 1, each solved around alpha and v extrapolated as in FISTA.

    The momentum starts again from zero whenever the dual falls.
    """

    def __init__(self, shared: SharedVector, steps: list[int]) -> None:
        self._shared, self._steps = shared, steps
        self._previous_v, self._objective, self._theta = shared.v, math.inf, 1.0

    def until_due(self, schedule: Schedule) -> Script[None]:
        while True:
            yield from self._round()
            objective = self._shared.objective()
            if objective > self._objective:
                self._theta = 1.0
            self._objective = objective
            if schedule.end_round(objective):
                return

    def _round(self) -> Script[None]:
        shared = self._shared
        next_theta = (1 + math.sqrt(1 + 4 * self._theta**2)) / 2
        momentum, self._theta = (self._theta - 1) / next_theta, next_theta
        extrapolated = shared.v - self._previous_v
        extrapolated *= momentum
        extrapolated += shared.v
        self._previous_v = shared.v
        shared.replace(extrapolated)
        pushes = yield from shared.run.nodes.ask_all(
            lambda node: replace(
                shared.solve_order(node, self._steps[node]), momentum=momentum, whole_sweeps=True
            ),
            Push,
        )
        for node, push in enumerate(pushes):
            shared.apply(node, push, 1.0)


class SoloRounds:
    """One node has nobody to agree with, so it sweeps on until a certificate is due."""

    def __init__(self, shared: SharedVector, max_steps: int) -> None:
        self._shared, self._max_steps = shared, max_steps

    def until_due(self, schedule: Schedule) -> Script[None]:
        shared, run = self._shared, self._shared.run
        while True:
            until_due = math.ceil(schedule.epochs_until_due * run.problem.data.n_samples)
            steps = max(1, min(until_due, self._max_steps))
            order = replace(
                shared.solve_order(0, steps),
                whole_sweeps=True,
                inertia=True,
                enough_gap=schedule.enough_gap,
            )
            run.nodes.send(0, order, Push)
            _, push = yield from run.nodes.receive(Push)
            shared.apply(0, push, 1.0)
            if schedule.end_round(shared.objective()):
                return
