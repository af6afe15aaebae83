"""OWL-QN (Andrew and Gao, 2007), which without an L1 term is L-BFGS.

Its first guess at the inverse Hessian is diagonal, from the features' sums of squares, so that
their scales do not matter. A round is one gradient, be it a step or a try in a line search.
"""

from __future__ import annotations

from collections import deque

import numpy as np

from ...base.arrays import Array, Floats, dot
from ..core.nodes import Script
from ..core.run import Run
from .line_search import is_enough_decrease, shorter_steps
from .objective import Point, PrimalObjective
from .orthants import L1Term

_MEMORY = 10


def run_owlqn(run: Run) -> Script[None]:
    problem, l1 = run.problem, L1Term(run.problem.regulariser, run.problem.width)
    run.method = f"{'OWL-QN' if l1.is_present else 'L-BFGS'} with diagonal preconditioning"
    objective, point = yield from PrimalObjective.start(run)
    diagonal = (
        problem.loss.typical_curvature * (yield from objective.features.column_squares())
        + objective.l2_weights
    )
    inverse = _InverseHessian(1 / np.where(diagonal > 0, diagonal, 1.0))
    while not run.must_stop:
        subgradient = l1.least_subgradient(point.w, point.gradient)
        direction = -inverse.times(subgradient)
        if l1.is_present:
            direction[(point.w == 0) & (direction * subgradient >= 0)] = 0.0
        reached = yield from _search(objective, l1, point, direction, subgradient)
        inverse.learn(reached.w - point.w, reached.gradient - point.gradient, reached.w != 0)
        point = reached


def _search(
    objective: PrimalObjective, l1: L1Term, point: Point, direction: Floats, subgradient: Floats
) -> Script[Point]:
    for step in shorter_steps():
        w = l1.within_orthant(point.w + step * direction, point.w, subgradient)
        trial = yield from objective.at(w)
        yield from objective.end_round()
        if is_enough_decrease(point.value, trial.value, max(-dot(subgradient, w - point.w), 0.0)):
            return trial
        if objective.run.must_stop:
            break
    return point


class _InverseHessian:
    def __init__(self, diagonal: Floats) -> None:
        self._diagonal, self._scale = diagonal, 1.0
        self._pairs: deque[tuple[Floats, Floats, float]] = deque(maxlen=_MEMORY)

    def learn(self, s: Floats, y: Floats, is_free: Array) -> None:
        """From a step s that changed the gradient by y. Weights held at 0 teach nothing."""
        y = np.where(is_free | (s != 0), y, 0.0)
        sy, yy = dot(s, y), dot(y, self._diagonal * y)
        if sy > 0 and yy > 0:
            self._pairs.append((s, y, sy))
            self._scale = sy / yy
        else:
            self._pairs.clear()

    def times(self, vector: Floats) -> Floats:
        """The two-loop recursion."""
        product, shares = vector.copy(), []
        for s, y, sy in reversed(self._pairs):
            shares.append(dot(s, product) / sy)
            product -= shares[-1] * y
        product *= self._scale * self._diagonal
        for s, y, sy in self._pairs:
            product += (shares.pop() - dot(y, product) / sy) * s
        return product
