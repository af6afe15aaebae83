"""The coordinator's side of `Solve` and `Push`, in every method whose nodes own alpha."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ...base.arrays import Array, Floats, Vector
from ..core.feature_map import FeatureMap
from ..core.nodes import Script
from ..messages import Push, Solve
from .change_log import SPARSE_COST, ChangeLog

_ALL_NODES = -1


class Exchange(ABC):
    """A subclass holds v, and decides which model `w` the nodes are sent."""

    is_narrow = False
    """Do rounds exchange float32? Each certificate repairs what that does to v."""
    gap_falls_steadily = True
    """If so, a certificate that improves neither bound suggests that no later one will."""
    least_passes_between_certificates = 0.0
    usual_passes = 0.0
    """A run that is soon over needs no routine certificate, so they are at least this far apart."""
    worst_underestimate = math.inf
    """If a certificate finds more than this times the estimated gap, that was no lasting bias."""

    def __init__(self, features: FeatureMap, cost: float) -> None:
        self.features, self.run, self.shards = features, features.run, features.shards
        self.cost = cost
        """The factor of the conjugates in P/lambda."""
        self.gap_estimates = np.full(len(self.shards), np.nan)
        self._total_rows = features.total_rows
        self.accepted = [0.0] * len(self.shards)
        self.far: set[int] = set()
        """The nodes behind slow links: see `pacing`."""
        self._changes = ChangeLog(features.width // SPARSE_COST)

    @property
    @abstractmethod
    def w(self) -> Floats: ...

    @abstractmethod
    def apply(self, node: int, push: Push, step: float, staleness: int = 0) -> None:
        """v += step delta_v. The node's next order tells it to move alpha by the same step."""

    @abstractmethod
    def certify(self) -> Script[float]:
        """Record a certificate. Returns the gap that `gap_estimate` stands for."""

    @abstractmethod
    def likely_primal(self, gap: float) -> float:
        """About what a certificate with this gap would find P to be. Not finite after overflow."""

    @property
    def passes(self) -> float:
        """The work by which certificates are scheduled."""
        return self.run.epochs

    def gap_estimate(self) -> float:
        """Roughly (P - D) / (lambda cost)."""
        return float(self.gap_estimates.sum())

    def end_cycle(self) -> None:
        """Every node has pushed since the last call."""
        return

    def is_blowing_up(self) -> bool:
        """If so, no more pushes should come before a certificate."""
        return False

    def review(self) -> None:
        """Do a certificate's chores in the next round, if the nodes can."""
        return

    def news_for_all(self) -> list[Vector]:
        """For a synchronous round."""
        sizes = sum(map(self.features.size_of, range(len(self.shards)))) // len(self.shards)
        changed = self._changes.read(_ALL_NODES, sizes // SPARSE_COST)
        return self.features.copies.news_for_all(self.w, self.is_narrow, changed)

    def solve_order(self, node: int, steps: int | None, news: Vector | None = None) -> Solve:
        """Without `steps`, for one sweep. Without `news`, the node is told alone."""
        if news is None:
            changed = self._changes.read(node, self.features.size_of(node) // SPARSE_COST)
            news = self._news_for(node, changed)
        return Solve(self.accepted[node], news, steps or 1, not steps, **self._options_for(node))

    def _options_for(self, node: int) -> dict[str, Any]:
        """Further fields of the node's `Solve`."""
        return {}

    def _news_for(self, node: int, changed: Array | None) -> Vector:
        return self.features.copies.news_for(node, self.w, self.is_narrow, changed)

    def _count(self, node: int, push: Push, step: float, staleness: int) -> None:
        self.accepted[node] = step
        self.run.nodes.on_push(step, staleness)
        self.gap_estimates[node] = push.gap_estimate
        self.run.epochs += push.steps / self._total_rows
