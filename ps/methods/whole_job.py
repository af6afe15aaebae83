"""A job's whole script: scale and centre the data, then run the method for each target."""

from __future__ import annotations

from dataclasses import replace
from pkgutil import resolve_name

import numpy as np

from ..objective.prior import Prior
from ..objective.problem import Problem
from .core.feature_map import FeatureMap
from .core.nodes import Nodes, Script
from .core.origin import find_origin
from .core.precision import find_precision
from .core.run import Run
from .messages import Normalize, Scale, SendMaxima, SendSquares
from .one_vs_rest import OneVsRest


def make_run(problem: Problem, node_count: int, generation: int = 0) -> Run:
    kind: type[Run] = OneVsRest if problem.turns > 1 else resolve_name(problem.algorithm.run)
    run = kind(problem, Nodes(node_count, generation))
    if problem.prior is not None:
        empty, intercept = run.model(), problem.prior.intercept
        if problem.config.forget == 1 and not problem.holds_intercept:
            intercept = 0 * intercept  # It may offset a column's large mean, whose weight is gone.
        coef = problem.centres.reshape(empty.coef.shape)
        run.start_from(replace(empty, coef=coef, intercept=intercept))
    return run


def run_job(run: Run) -> Script[None]:
    if not run.is_prepared:
        if run.config.scale:
            yield from _scale(run)
        if run.config.normalize:
            yield from _normalize(run)
        yield from find_origin(run)
    if not run.converged:  # An earlier attempt may have left only the precisions to do.
        if run.problem.prior is not None and run.config.l1_ratio:
            yield from _find_absent(run, run.problem.prior)
        method, run.precision = resolve_name(run.problem.algorithm.script), None
        yield from run.train(method) if isinstance(run, OneVsRest) else method(run)
    if run.lacks_precision:
        yield from find_precision(run)


def _find_absent(run: Run, prior: Prior) -> Script[None]:
    """Otherwise an L1 term would wear down the weights of features that the rows lack."""
    squares = yield from (yield from FeatureMap.gather(run)).column_squares()
    prior = replace(prior, is_absent=squares[: run.problem.data.n_features] == 0)
    run.problem = replace(run.problem, prior=prior)


def _scale(run: Run) -> Script[None]:
    """By each feature's largest size, which keeps zeros and is the same for any shards."""
    maxima = [report.vector for report in (yield from run.nodes.ask_all(lambda _: SendMaxima()))]
    scale = np.zeros(run.problem.data.n_features)
    for vector in maxima:
        scale[vector.positions] = np.maximum(scale[vector.positions], vector.values)
    scale[scale == 0] = 1.0
    run.scale = scale = run.problem.prior.scale_beside(scale) if run.problem.prior else scale
    run.nodes.tell_all(lambda node: Scale(scale[maxima[node].positions]))


def _normalize(run: Run) -> Script[None]:
    if not run.problem.by_features:
        run.nodes.tell_all(lambda _: Normalize(np.empty(0)))
        return
    features = yield from FeatureMap.gather(run)
    squares = yield from features.ask_total(lambda _: SendSquares())
    run.nodes.tell_all(lambda node: Normalize(features.restrict(node, squares)))
