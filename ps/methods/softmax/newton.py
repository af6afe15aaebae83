"""Damped proximal Newton steps, as in `newton.on_rows`, on the weights of all classes at once.

    P(W) = (1/n) sum_i s_i (log sum_k exp(x_i.w_k) - x_i.w_y) + lambda sum_k g(w_k)
    D(q) = -(1/n) sum_i s_i sum_k q_ik log q_ik - lambda sum_k g*(v_k)

Each q_i is a distribution over the classes, alpha_i = e_y - q_i and v_k = C sum_i s_i alpha_ik x_i.
Vectors are stacked: of K classes, feature j's weight for class k is at j K + k. To the objective
and its certificates, that is one more problem on rows, K times as wide.
"""

from __future__ import annotations

import numpy as np

from ... import tuning
from ...base.arrays import dot
from ...messages import StackClasses
from ..core.feature_map import FeatureMap
from ..core.nodes import Script
from ..core.run import Run
from ..newton.certificates import Certificates
from ..newton.on_rows import search
from ..primal.objective import Objective, Point
from .step_limit import StepLimit
from .steps import Steps


def run_softmax(run: Run) -> Script[None]:
    shards = yield from run.nodes.ask_all(lambda _: StackClasses())
    features = FeatureMap(run, shards, run.w.size)
    objective, steps = Objective(features), Steps(features)
    point = yield from _first_point(objective)
    yield from objective.certify(with_dual=not len(features.pinned))
    if run.must_stop:
        return
    limit = yield from StepLimit.gather(features)
    certificates = Certificates(objective, features.width <= tuning.MAX_DENSE_HESSIAN_WIDTH)
    while not run.must_stop:
        pulls = np.abs(steps.l1.least_subgradient(point.w, point.gradient))
        added = objective.l2_weights + limit.curvatures(pulls)
        target, gain = yield from steps.propose(point, pulls, added)
        reached, step = yield from search(objective, point, target, gain, 0.0)
        limit.learn(step, point.value - reached.value, gain)
        point = reached
        yield from certificates.record(point, gain)


def _first_point(objective: Objective) -> Script[Point]:
    """The run's start, unless having no weights is better: steps from far off are short."""
    run, totals = objective.run, objective.problem.class_totals
    empty, shares = np.zeros(run.w.size), np.full(len(totals), 1 / len(totals))
    if run.problem.has_intercept:
        logs = np.log(shares := totals / totals.sum())
        empty[-len(logs) :] = (logs - logs.mean()) / run.constant_feature
    if run.w.any():
        point = yield from objective.at(run.w.T.flatten())
        if point.value <= -run.problem.cost * dot(totals, np.log(shares)):
            return point
    return (yield from objective.at(empty))
