"""The loop of a damped proximal Newton method on rows, for every loss and penalty.

It is indifferent to the features' scales and to tall data, where dual methods crawl. A loss with
a kink is smoothed, less and less, by the augmented Lagrangian of `SmoothedLoss`. Only the `Steps`
differ: `newton.steps` has those for one score to a row, and `softmax.steps` for one to each class.
"""

from __future__ import annotations

from bisect import bisect_right
from typing import Protocol

import numpy as np

from ...base.arrays import Floats, dot
from ...objective.problem import Problem
from ..core.correction import pin
from ..core.nodes import Script
from ..core.run import Run
from ..primal.line_search import is_enough_decrease, newton_steps
from ..primal.objective import Point, PrimalObjective
from .control import Continuation

_LEAST_TOL, _MAX_MISSES = 1e-8, 100
# Certificates that fall short although the steps gain nothing, before the dual point is corrected.
_PLAIN_TRIES = 3
# One does not count if the penalty's part of the gap fell to this share, and is not this far off.
_CLOSING, _FAR = 0.5, 1e8
_MAX_ROUNDS_UNBOUNDED = 8
# That part of the gap is only an estimate, and may be this many times too large.
_LEEWAY = 3
_NO_BOUND = (
    "no lower bound was found, as when features without a penalty are nearly collinear;"
    " give them a penalty"
)
_LEVELLED = (
    "the objective now falls only slowly, but no lower bound was found, and without a penalty"
    " there may be no optimum"
)
_LEAST_ROUNDS = 10
# The first is twice the iterations that scikit-learn and MLlib allow by default.
_LEAST_ROUNDS_UNPROVED, _MOST_ROUNDS_UNPROVED = 200, 3000
# An objective that falls by this factor is heading for 0, however small it is.
_PLUNGE = 10
# One that still falls by this share belongs to nearly separable rows. On 100,000 glosses a proof
# then took twenty times the rounds, and the model predicted worse.
_MAX_FALL_TO_PROVE = 0.01


class Steps(Protocol):
    """It damps Newton's quadratic model, and finds that model's minimum."""

    is_narrow: bool
    """Could a certificate afford a dense Hessian of all the weights?"""

    def begin(self) -> Script[None]:
        """Called once, if a step is needed at all."""

    def propose(self, point: Point, smoothing: float) -> Script[tuple[Floats, float]]:
        """Where to go from the nodes' latest point, and the gain that the gradient predicts."""

    def learn(self, start: Point, end: Point, step: float, gain: float) -> None:
        """The search took this share of the step, of which that gain was predicted."""


def take_steps(objective: PrimalObjective, point: Point, steps: Steps) -> Script[None]:
    """From the objective's latest point, until the run must stop."""
    run = objective.run
    if not run.is_certified:
        is_warm = bool(run.w.any()) and not len(objective.features.pinned)
        yield from objective.certify(with_dual=is_warm and _may_be_done(run, point))
    if run.must_stop:
        return
    continuation = Continuation(run)
    if continuation.q:
        point = yield from objective.at(point.w, continuation.q)
    yield from steps.begin()
    certificates: _Certificates | _RareCertificates = _Certificates(objective, steps.is_narrow)
    if run.problem.has_many_unpenalised:
        certificates = _RareCertificates(objective)
    while not run.must_stop:
        target, gain = yield from steps.propose(point, continuation.q)
        reached, step = yield from _search(objective, point, target, gain, continuation.q)
        steps.learn(point, reached, step, gain)
        point = reached
        smoothing_gap = _smoothing_gap(run.problem, point)
        yield from certificates.record(point, gain, smoothing_gap)
        if continuation.tighten(smoothing_gap, gain):
            point = yield from objective.at(point.w, continuation.q, recentre=True)


def _search(
    objective: PrimalObjective, point: Point, target: Floats, gain: float, smoothing: float
) -> Script[tuple[Point, float]]:
    for step in newton_steps(objective.problem.loss):
        w = target if step == 1 else point.w + step * (target - point.w)
        trial = yield from objective.at(w, smoothing)
        objective.run.end_round()
        if is_enough_decrease(point.value, trial.value, step * gain) or objective.run.must_stop:
            return trial, step
    return (yield from objective.at(point.w, smoothing)), 0.0


def _may_be_done(run: Run, point: Point) -> bool:
    mismatch = run.problem.regulariser.mismatch(point.w, point.v)
    return mismatch <= _LEEWAY * max(run.config.tol, _LEAST_TOL) * point.value


def _smoothing_gap(problem: Problem, point: Point) -> float:
    """The gap that smoothing causes, in the units of P/lambda."""
    if not problem.loss.has_kink:
        return 0.0
    losses = sum(share.loss_sum + share.conjugate_sum for share in point.shares)
    return problem.cost * losses + dot(point.v, point.w)


class _Certificates:
    """When to seek a lower bound, and how hard.

    An intercept makes a bound cost a pass, and pinned features several Hessians, so it waits.
    """

    def __init__(self, objective: PrimalObjective, is_narrow: bool) -> None:
        """Only if there are few features can all of them be pinned."""
        self._objective, self._run, self._is_narrow = objective, objective.run, is_narrow
        self._misses, self._primal = 0, self._run.primal
        self._bounded_at, self._mismatch = self._run.rounds, np.inf

    def record(self, point: Point, predicted_gain: float, smoothing_gap: float) -> Script[None]:
        """For the latest point."""
        run, problem, features = self._run, self._run.problem, self._objective.features
        allowed = max(run.config.tol, _LEAST_TOL) * run.primal / problem.lambda_
        is_near = predicted_gain <= 10 * allowed and smoothing_gap <= allowed
        if self._primal - run.primal > allowed * problem.lambda_:
            self._misses, self._primal = 0, run.primal
        mismatch = problem.regulariser.mismatch(point.w, point.v)
        is_closing, self._mismatch = mismatch < _CLOSING * self._mismatch, mismatch
        self._misses += is_near and not (is_closing and mismatch < _FAR * allowed)
        if self._misses == _PLAIN_TRIES and self._is_narrow:
            pin(features, np.arange(features.width))
        if self._misses > _MAX_MISSES and not run.dual:
            run.stop("stalled", _NO_BOUND)
        if is_due := self._is_due(is_near, mismatch <= _LEEWAY * allowed):
            self._bounded_at = run.rounds
        yield from self._objective.certify(is_due)

    def _is_due(self, is_near: bool, looks_done: bool) -> bool:
        run, problem, every = self._run, self._run.problem, self._run.config.check_every
        if run.must_stop or run.patience.is_stuck or (every and not run.rounds % every):
            return True
        if len(self._objective.features.pinned):
            return is_near or (problem.loss.is_quadratic and run.rounds == 1)
        if not run.problem.has_intercept or problem.loss.has_kink:
            return True
        is_overdue = run.rounds - self._bounded_at >= _MAX_ROUNDS_UNBOUNDED
        return is_overdue or looks_done


class _RareCertificates:
    """With many unpenalised weights, a bound takes hundreds of rounds, and there may be none.

    So it is sought once the later half of the rounds has gained next to nothing.
    """

    def __init__(self, objective: PrimalObjective) -> None:
        self._objective, self._run = objective, objective.run
        self._rounds, self._primals = [self._run.rounds], [self._run.primal]
        self._due_at = self._run.rounds + _LEAST_ROUNDS

    def record(self, point: Point, predicted_gain: float, smoothing_gap: float) -> Script[None]:
        run, first = self._run, self._rounds[0]
        yield from self._objective.certify(with_dual=False)
        self._rounds.append(run.rounds)
        self._primals.append(run.primal)
        if run.must_stop or (run.rounds < self._due_at and not run.patience.is_stalling):
            return
        spent, tol = run.rounds - first, max(run.config.tol, _LEAST_TOL)
        fall = self._primals[bisect_right(self._rounds, first + spent // 2) - 1] - run.primal
        is_late = spent >= _LEAST_ROUNDS_UNPROVED and fall < _PLUNGE * run.primal
        is_small_by_now = fall <= tol * run.history[0].primal or spent >= _MOST_ROUNDS_UNPROVED
        if not (fall <= tol * run.primal or (is_late and is_small_by_now)):
            return
        self._due_at = run.rounds + spent
        if fall <= _MAX_FALL_TO_PROVE * run.primal:
            yield from self._objective.certify()
        if not run.dual and (is_late or run.patience.is_stalling):
            run.stop("stalled", _LEVELLED)
