"""The damped rule without rounds: z follows the mean of each node's latest own model.

A push costs time in its non-zeros. What touches every feature of a node, or of the model, waits
until the pushes since the last time have cost about as much.
"""

from __future__ import annotations

import math

import numpy as np

from ... import tuning
from ...base.arrays import Array, Floats, Vector
from ...base.codes import plain
from ..dual.change_log import SPARSE_COST
from ..messages import Push, Solve
from .exchanged_features import ExchangedFeatures
from .vector import DampedVector

# What any push costs the server, in entries of a dense vector.
_ENTRIES_PER_PUSH = 20_000
# Of a sweep: moving a node's own model by less is not worth touching all of its features.
_MIN_SWEPT = 0.1


class DampedStream(DampedVector):
    def __init__(
        self, exchanged: ExchangedFeatures, squares: Floats, most: float = math.inf
    ) -> None:
        super().__init__(exchanged, squares, most)
        self._owed: set[int] = set()
        """The nodes whose last news was filtered."""
        self._passes_by = np.array(
            [self.run.epochs if s.n_samples else np.inf for s in self.shards]
        )

    @property
    def passes(self) -> float:
        """The slowest node's, because the others' lead does little for the gap."""
        return float(self._passes_by.min())

    @property
    def _balance_of_moves(self) -> float:
        return tuning.BALANCE_OF_MOVES_IF_FAR if self.far else tuning.BALANCE_OF_STALE_MOVES

    def _set_damping(self, c: float) -> None:
        super()._set_damping(c)
        nodes, inverse_sigma = range(len(self.shards)), self._t / self._holders
        self._inverse_sigmas = [self.features.restrict(node, inverse_sigma) for node in nodes]
        self._pulls = [self.features.restrict(k, self._z) * self._inverse_sigmas[k] for k in nodes]
        """Each node's own model over its sigma'. They add up to `_pull`."""
        self._swept_by, self._paid_by = [0.0 for _ in nodes], [0 for _ in nodes]
        self._paid = 0

    def solve_order(self, node: int, steps: int | None, news: Vector | None = None) -> Solve:
        self._retune_if_wanted()
        return super().solve_order(node, steps, news)

    def apply(self, node: int, push: Push, step: float, staleness: int = 0) -> None:
        delta_v, own = plain(push.delta_v), self._pulls[node]
        paid = _ENTRIES_PER_PUSH + SPARSE_COST * len(delta_v.values)
        self._paid, self._paid_by[node] = self._paid + paid, self._paid_by[node] + paid
        self._passes_by[node] += push.steps / self.shards[node].n_samples
        self._swept_by[node] += self._share_swept(push)
        where, v_change = self.features.positions(node, delta_v), delta_v.values
        if self._paid_by[node] < len(own) or self._swept_by[node] < _MIN_SWEPT:
            own[delta_v.positions] += (pull_change := v_change)
        else:
            v_change = delta_v.dense(len(own))
            where = self.features.positions(node, Vector(v_change))
            pull_change = self.features.copies.of(node) * self._inverse_sigmas[node] - own
            if self._swept_by[node] < 1:
                pull_change *= self._swept_by[node]
            pull_change += v_change
            own += pull_change
            self._swept_by[node], self._paid_by[node] = 0.0, 0
        self._move(where, v_change, pull_change)
        self._count(node, push, step, staleness)

    def end_cycle(self) -> None:
        if self._paid >= SPARSE_COST * len(self.v):
            self._paid = 0
            self._balance()

    def _news_for(self, node: int, changed: Array | None) -> Vector:
        """Few changes go as they are, once the filter's remainder has gone.

        A far node is sent past z, as seen from its own model: ADMM's over-relaxation.
        """
        if self._filter and (changed is None or node in self.far):
            z = self.features.restrict(node, self._z)
            if node in self.far:
                own = self._pulls[node] / self._inverse_sigmas[node]
                z += (tuning.OVER_RELAXATION_IF_FAR - 1) * (z - own)
            if news := self._filter.for_one(node, z):
                self._owed.add(node)
                return news
        is_owed = node in self._owed
        self._owed.discard(node)
        return super()._news_for(node, None if is_owed else changed)

    def _move(self, where: Array | slice, v_change: Floats, pull_change: Floats) -> None:
        regulariser = self._regulariser
        if isinstance(where, slice):
            self._changes.forget()
        else:
            regulariser = regulariser.part(where)
            self._changes.add(where)
        self.v[where] = v = self.v[where] + v_change
        self._pull[where] = pull = self._pull[where] + pull_change
        self._z[where] = regulariser.prox(pull + v, self._t[where])
