"""The softmax loss, by Newton's method on the weights of all classes at once.

    P(W) = (1/n) sum_i s_i (log sum_k exp(x_i.w_k) - x_i.w_y) + lambda sum_k g(w_k)
    D(q) = -(1/n) sum_i s_i sum_k q_ik log q_ik - lambda sum_k g*(v_k)

Each q_i is a distribution over the classes, alpha_i = e_y - q_i and v_k = C sum_i s_i alpha_ik x_i.
Vectors are stacked: of K classes, feature j's weight for class k is at j K + k. To the objective
and its certificates, that is one more problem on rows, K times as wide.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...base.arrays import Floats, dot
from ...data.labels import find_labels
from ...model import ModelRecord
from ...objective.problem import Problem
from ..core.feature_map import FeatureMap
from ..core.nodes import Nodes, Script
from ..core.run import Run, weights_of, without_other_classes
from ..messages import StackClasses
from ..newton.limited_memory import LimitedMemorySteps
from ..newton.on_rows import Steps, take_steps
from ..one_vs_rest import doubts_about_classes
from ..primal.objective import Point, PrimalObjective
from .steps import SoftmaxSteps


def run_softmax(run: Run) -> Script[None]:
    shards = yield from run.nodes.ask_all(lambda _: StackClasses())
    objective = PrimalObjective(FeatureMap(run, shards, run.w.size))
    steps: Steps
    if run.problem.needs_limited_memory:
        steps, run.method = LimitedMemorySteps(objective), "L-BFGS on all classes"
    else:
        steps = SoftmaxSteps(objective)
    yield from take_steps(objective, (yield from _first_point(objective)), steps)


def _first_point(objective: PrimalObjective) -> Script[Point]:
    """The run's start, unless having no weights is better: steps from far off are short."""
    run, totals = objective.run, objective.problem.class_totals
    if run.problem.prior is not None:
        return (yield from objective.at(run.w.T.flatten()))
    empty, shares = np.zeros(run.w.size), np.full(len(totals), 1 / len(totals))
    if run.problem.has_intercept:
        logs = np.log(shares := totals / totals.sum())
        empty[-len(logs) :] = (logs - logs.mean()) / run.constant_feature
    if run.w.any():
        point = yield from objective.at(run.w.T.flatten())
        if point.value <= -run.problem.cost * dot(totals, np.log(shares)):
            return point
    return (yield from objective.at(empty))


class SoftmaxRun(Run):
    """Its model has a row of weights for each class, even if there are only two."""

    def __init__(self, problem: Problem, nodes: Nodes) -> None:
        super().__init__(problem, nodes)
        self.w = np.zeros((problem.stacked_classes, problem.width))
        self.warnings += doubts_about_classes(problem.data)

    def record_certificate(self, w: Floats, primal: float, dual: float) -> None:
        """Of stacked weights."""
        super().record_certificate(w.reshape(-1, len(self.w)).T, primal, dual)

    def model(self) -> ModelRecord:
        """Only the intercepts' differences matter, so they are made to add up to 0."""
        model = super().model()
        return replace(model, intercept=model.intercept - np.mean(model.intercept))

    def start_from(self, model: ModelRecord) -> None:
        model = without_other_classes(model, self.problem)
        if model.classes is None:
            return
        rows = weights_of(model, self.problem)
        if model.coef.ndim == 1:  # Its score is the second class's less the first's.
            rows = np.vstack([-rows, rows]) / 2
            rows = rows - rows.min(axis=0) if self.config.positive else rows
        places = np.array(find_labels(self.problem.classes or (), model.classes.tolist()))
        self.w = np.where(places[:, None] >= 0, rows[places], 0.0)
