"""OWL-QN (Andrew and Gao, 2007), which without an L1 term is L-BFGS.

Its first guess at the inverse Hessian is diagonal, from the features' sums of squares, so that
their scales do not matter. A round is one gradient, be it a step or a try in a line search.
"""

from __future__ import annotations

import numpy as np

from ...base.arrays import Floats, dot
from ..core.nodes import Script
from ..core.run import Run
from .inverse_hessian import InverseHessian
from .line_search import is_enough_decrease, shorter_steps
from .objective import Point, PrimalObjective
from .orthants import L1Term


def run_owlqn(run: Run) -> Script[None]:
    problem, l1 = run.problem, L1Term(run.problem.regulariser, run.problem.width)
    run.method = f"{'OWL-QN' if l1.is_present else 'L-BFGS'} with diagonal preconditioning"
    objective, point = yield from PrimalObjective.start(run)
    diagonal = (
        problem.loss.typical_curvature * (yield from objective.features.column_squares())
        + objective.l2_weights
    )
    inverse = InverseHessian(1 / np.where(diagonal > 0, diagonal, 1.0))
    while not run.must_stop:
        subgradient = l1.least_subgradient(point.w, point.gradient)
        direction = inverse.direction(l1, point.w, subgradient)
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
