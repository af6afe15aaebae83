"""Gradient descent, and the outer loop that it shares with Federated SVRG and DANE."""

from __future__ import annotations

from collections.abc import Callable

from ...base.arrays import Floats, dot, soft_threshold
from ..core.nodes import Script
from ..core.run import Run
from .line_search import is_enough_decrease
from .objective import Point, PrimalObjective
from .orthants import L1Term

Proposal = Callable[[Point, float], Script[Floats]]
"""From a point and a step size to the next w."""

# On a quadratic, the best step gains half of what the gradient promises.
_GOOD_GAIN = 0.4


def descend(
    objective: PrimalObjective, point: Point, propose: Proposal, step: float
) -> Script[None]:
    """Take every proposal, with a fixed step size."""
    while not objective.run.must_stop:
        point = yield from objective.at((yield from propose(point, step)))
        yield from objective.end_round()


def descend_searching(
    objective: PrimalObjective, point: Point, propose: Proposal, safe_step: float
) -> Script[None]:
    """Use --step-size, or else adapt the step to what each round gains, and undo a bad round."""
    run, l1 = objective.run, L1Term(objective.problem.regulariser, objective.problem.width)
    if run.config.step_size is not None:
        yield from descend(objective, point, propose, run.config.step_size)
        return
    step, growth = safe_step, 3.0
    while not run.must_stop:
        trial = yield from objective.at((yield from propose(point, step)))
        promised = -dot(l1.least_subgradient(point.w, point.gradient), trial.w - point.w)
        if not is_enough_decrease(point.value, trial.value, max(promised, 0.0)):
            step, growth = step / 3, 1.2
            point = yield from objective.at(point.w)
        elif point.value - trial.value < _GOOD_GAIN * promised:
            step, growth, point = step * 0.7, 1.2, trial
        else:
            step, point = min(step * growth, 1e12 * safe_step), trial
        yield from objective.end_round()


def run_gd(run: Run) -> Script[None]:
    """w -= h grad P, and with an L1 term its proximal step."""
    problem, l1 = run.problem, L1Term(run.problem.regulariser, run.problem.width)
    run.method = "proximal gradient descent" if l1.is_present else "gradient descent"
    objective, start = yield from PrimalObjective.start(run)

    def propose(point: Point, step: float) -> Script[Floats]:
        yield from ()
        scaled = step * problem.lambda_
        return soft_threshold(point.w - scaled * point.gradient, scaled * l1.weights)

    yield from descend_searching(objective, start, propose, 1 / problem.row_smoothness)
