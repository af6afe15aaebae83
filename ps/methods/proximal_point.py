"""Pure L1 on rows, where the dual has no smooth coupling for CoCoA+ to work on.

A pull towards the last round's w, sum_j (pull_j/2) (w_j - centre_j)^2, makes it an elastic net,
so a round of ProxCoCoA+ can run, and the pull vanishes as w settles. With exact local solves this
is the primal-dual hybrid gradient method.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import Array, Floats, dot
from ..messages import Configure, Push
from ..penalty import soft_threshold
from .by_rows import certify_on_rows
from .checking import Schedule
from .feature_map import FeatureMap
from .nodes import Script
from .shared_vector import SharedVector

_GROWTH_BETWEEN_CHECKS, _MIN_ROUNDS_BETWEEN_CHECKS = 0.1, 4
# The pull is about right when v's excess over 1 costs this many times what the rows' gaps do.
_MIN_IMBALANCE, _MAX_IMBALANCE = 3.0, 30.0
_MAX_STRENGTH = 2.0**20


class PulledCoupling:
    def __init__(self, features: FeatureMap, pull: Floats) -> None:
        self.cost = features.run.problem.cost
        self._first_pull, self.pull, self._strength = pull, pull, 1.0
        self.centre = features.run.w
        self._l1 = features.run.problem.penalty.mask(features.width)

    @classmethod
    def gather(cls, features: FeatureMap) -> Script[PulledCoupling]:
        """Larger and commoner features are held more firmly."""
        problem, profiles = features.run.problem, (yield from features.profiles())
        counts = features.total(profile.counts for profile in profiles)
        squares = features.total(profile.squares for profile in profiles)
        shape = np.divide(squares, np.sqrt(counts), np.ones(features.width), where=squares > 0)
        stiffness = float(np.sqrt(counts).sum()) / problem.data.n_samples or 1.0
        return cls(features, problem.cost * problem.loss_curvature * stiffness * shape)

    @property
    def curvature(self) -> float:
        return 1 / float(self.pull.min())

    def value(self, v: Floats) -> float:
        w = self.gradient(v)
        return dot(self.pull * (w - self.centre), w + self.centre) / 2

    def gradient(self, v: Floats) -> Floats:
        return soft_threshold(v + self.pull * self.centre, self._l1) / self.pull

    def part(self, positions: Array) -> None:
        return None

    def certify(self, shared: SharedVector) -> Script[float]:
        gap, rows_gap = yield from certify_on_rows(shared)
        if gap - rows_gap > _MAX_IMBALANCE * rows_gap:
            self._strength = max(self._strength / 2, 1 / _MAX_STRENGTH)
        elif gap - rows_gap < _MIN_IMBALANCE * rows_gap and shared.run.rounds:
            self._strength = min(self._strength * 2, _MAX_STRENGTH)
        self.centre, self.pull = shared.w, self._strength * self._first_pull
        shared.replace(shared.v)
        return rows_gap


class PulledRounds:
    """The nodes' estimates cannot see v's excess, so certificates follow the count of rounds."""

    def __init__(self, shared: SharedVector, coupling: PulledCoupling, steps: list[int]) -> None:
        self._shared, self._coupling, self._steps = shared, coupling, steps
        self._holders = shared.features.holders()

    def until_due(self, schedule: Schedule) -> Script[None]:
        shared, run = self._shared, self._shared.run
        sigma = self._holders / self._coupling.pull
        yield from shared.configure(
            lambda node: Configure(1.0, shared.features.restrict(node, sigma), shrinking=True)
        )
        usual = _MIN_ROUNDS_BETWEEN_CHECKS + int(_GROWTH_BETWEEN_CHECKS * run.rounds)
        for remaining in reversed(range(run.config.check_every or usual)):
            pushes = yield from run.nodes.ask_all(
                lambda k: replace(shared.solve_order(k, self._steps[k]), whole_sweeps=True), Push
            )
            for node, push in enumerate(pushes):
                shared.apply(node, push, 1.0)
            run.end_round()
            if run.must_stop or not remaining:
                return
            self._coupling.centre = shared.w
            shared.replace(shared.v)
