"""A node of CoCoA+: it owns its rows' alpha, and proposes changes to it.

A `Solve` leaves its result pending. Alpha moves only when the next order says how much of that
change the coordinator applied to v, so the two never disagree.
"""

from __future__ import annotations

import numpy as np

from ..arrays import Floats, Vector
from ..errors import ProtocolError
from ..kernels.sdca import conjugate_change, make_feasible
from ..kernels.sums import sum_conjugates, sum_losses
from ..messages import (
    Configure,
    Contribution,
    Describe,
    Evaluate,
    Evaluation,
    Leap,
    Message,
    Push,
    Ready,
    Resync,
    Solve,
)
from .sdca import Sdca
from .shard import Shard


class DualSolver:
    _sdca: Sdca

    def __init__(self, shard: Shard) -> None:
        self._shard, self._loss = shard, shard.problem.loss
        self.alpha = self._previous_alpha = self._alpha_at_leap = np.zeros(shard.n_samples)
        self._is_pending = False
        self._w = np.zeros(shard.n_features)

    def handle(self, order: Message) -> Message:
        match order:
            case Describe():
                return self._shard.describe()
            case Configure():
                self._sdca = Sdca(self._shard, order)
                return Ready()
            case Solve():
                return self._solve(order)
            case Leap():
                return self._leap(order)
            case Resync():
                return self._resync(order)
            case Evaluate():
                return self._evaluate(order)
        raise ProtocolError(f"a dual solver cannot carry out {type(order).__name__}")

    def _solve(self, order: Solve) -> Push:
        self._accept(order.accepted)
        self._w[order.w.positions] = order.w.values
        start = self.alpha
        if order.momentum:
            start = self.alpha + order.momentum * (self.alpha - self._previous_alpha)
            self._sdca.revisit(start != self.alpha)
        return self._propose(*self._sdca.improve(start, self._w, order))

    def _leap(self, order: Leap) -> Push:
        self._accept(order.accepted)
        proposed = self._sdca.alpha
        proposed[:] = self.alpha + order.reach * (self.alpha - self._alpha_at_leap)
        make_feasible(self._loss, proposed, self._shard.labels)
        self._alpha_at_leap = self.alpha
        self._sdca.revisit(proposed != self.alpha)
        return self._propose(self._shard.share_of_v(proposed - self.alpha), steps=0)

    def _propose(self, delta_v: Floats, steps: int) -> Push:
        self._is_pending = True
        change = conjugate_change(self._loss, self.alpha, self._sdca.alpha, self._shard.labels)
        return Push(Vector.nonzeros(delta_v), change, self._sdca.gap_estimate, steps)

    def _accept(self, share: float) -> None:
        if not self._is_pending:
            return
        self._is_pending = False
        old, proposed = self.alpha, self._sdca.alpha
        self._previous_alpha = old
        if share == 1.0:
            self.alpha = proposed.copy()
            return
        # Rounding must not carry the blend past a bound that one of its ends sits on.
        blend = old + share * (proposed - old)
        self.alpha = np.clip(blend, np.minimum(old, proposed), np.maximum(old, proposed))
        self._sdca.revisit(self.alpha != proposed)

    def _resync(self, order: Resync) -> Contribution:
        self._accept(order.accepted)
        conjugate_sum = sum_conjugates(self._loss, self.alpha, self._shard.labels)
        return Contribution(Vector.nonzeros(self._shard.share_of_v(self.alpha)), conjugate_sum)

    def _evaluate(self, order: Evaluate) -> Evaluation:
        self._w[order.w.positions] = order.w.values
        scores = self._shard.scores(self._w)
        self._sdca.reconsider_shrinking(self.alpha, scores)
        return Evaluation(sum_losses(self._loss, scores, self._shard.labels))
