"""What `auto` will run: a pure function of the problem and the data's shape."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum

from ... import tuning
from ...objective.algorithms import (
    DAMPED_VECTORS,
    L_BFGS_VECTORS,
    NEWTON_VECTORS,
    STREAM_VECTORS,
    Vectors,
)
from ...objective.problem import Problem
from ..core.costs import Costs, NodeShape


class Method(Enum):
    """The values are what a summary calls them."""

    SDCA = "SDCA with shrinking"
    PROXIMAL_SDCA = "proximal SDCA on a working set"
    COCOA = "sync CoCoA+ with per-feature sigma' and shrinking"
    PROX_COCOA = "sync ProxCoCoA+ with per-feature sigma' and shrinking"
    DAMPED = "sync damped CoCoA+ with shrinking"
    ASYNC_DAMPED = "async damped CoCoA+ with shrinking"
    DENSE_NEWTON = "Newton's method with a dense Hessian"
    CG_NEWTON = "Newton's method by conjugate gradients"
    LIMITED_MEMORY = "L-BFGS"
    FEATURE_NEWTON = "sync Newton's method by coordinate descent on the features, with shrinking"


@dataclass(frozen=True)
class Budget:
    """What dual rounds may spend: as much as Newton's method would need in all.

    Waiting that long wastes at most about as much as switching too early could.
    """

    costs: Costs
    allowed: float
    near_gap: float
    """A run with this relative gap is nearly done, and may spend twice as much."""

    def is_spent(self, rounds: int, passes: float, relative_gap: float) -> bool:
        allowed = self.allowed * (2 if relative_gap <= self.near_gap else 1)
        return self.costs.of_work(rounds, passes) > allowed


@dataclass(frozen=True)
class Course:
    """What has befallen a plan so far."""

    was_damping_lowered: bool = False
    unstable_at: int | None = None
    """The round after which `Plan.if_unstable` took over."""
    slow_at: int | None = None
    """The same for `Plan.if_slow`."""


@dataclass(frozen=True)
class Plan:
    first: Method
    if_unstable: Method | None = None
    """Takes over if lowering the damping does not get the gap to fall again."""
    if_slow: Method | None = None
    """Takes over once the budget is spent."""
    budget: Budget | None = None
    is_async_wanted: bool = False

    def summary(self, course: Course) -> str:
        text = self._name(self.first)
        if self.if_unstable and course.unstable_at is not None:
            text += f"; the gap stopped falling, so after round {course.unstable_at} "
            text += self._name(self.if_unstable)
        elif course.was_damping_lowered:
            text += "; the gap stopped falling, so the damping was lowered"
        if self.if_slow and course.slow_at is not None:
            text += f"; that was slow, so after round {course.slow_at} {self._name(self.if_slow)}"
        return text

    def _name(self, method: Method) -> str:
        is_newton = method in (Method.DENSE_NEWTON, Method.CG_NEWTON, Method.LIMITED_MEMORY)
        return "sync " * (is_newton and self.is_async_wanted) + method.value


def plan(problem: Problem, shape: Sequence[NodeShape], is_dominated: bool = False) -> Plan:
    if problem.by_features:
        return Plan(Method.FEATURE_NEWTON)
    if problem.has_working_set:
        return Plan(Method.PROXIMAL_SDCA)

    config, penalty, costs = problem.config, problem.penalty, Costs.of(shape, problem.width)
    is_alone, is_async = len(shape) == 1, config.mode == "async"
    is_narrow = problem.width <= tuning.MAX_DENSE_HESSIAN_WIDTH
    is_hessian_cheap = costs.dense_system <= tuning.DENSE_HESSIAN_WORTH * costs.system_by_products
    if config.has_prior:  # Its precisions condition the problem, so a few steps do.
        wide = Method.CG_NEWTON if _suits_products(problem) else Method.LIMITED_MEMORY
        is_dense = is_narrow and (is_hessian_cheap or not penalty.is_quadratic)
        return Plan(Method.DENSE_NEWTON if is_dense else wide, is_async_wanted=is_async)
    if is_narrow and _is_newton_plainly_best(problem, costs, is_alone, is_hessian_cheap):
        return Plan(Method.DENSE_NEWTON, is_async_wanted=is_async)

    if problem.has_many_unpenalised:
        return Plan(Method.LIMITED_MEMORY, is_async_wanted=is_async)
    if config.lambda_ == 0:  # Dual rounds lean on a penalty, and the certificate is dense anyway.
        return Plan(Method.DENSE_NEWTON, is_async_wanted=is_async)

    if is_dominated and _may_use_products(problem) and not problem.loss.has_kink:
        return Plan(Method.CG_NEWTON, is_async_wanted=is_async)

    undamped = Method.COCOA if penalty.is_ridge else Method.PROX_COCOA
    if not penalty.strong_convexity:
        # There is no CoCoA+ to fall back on, should stale pushes do harm.
        first, if_unstable = Method.DAMPED, None
    elif is_alone and _suits_sdca(problem) and not is_dominated:
        first, if_unstable = (undamped if config.local_steps else Method.SDCA), None
    else:
        first, if_unstable = (Method.ASYNC_DAMPED if is_async else Method.DAMPED), undamped

    is_dense = is_narrow and (is_hessian_cheap or not penalty.is_quadratic)
    if is_dominated or not (is_dense or _may_use_products(problem)):
        # Conjugate gradients are slow to find which weights are 0 or at a bound, and on kinks.
        return Plan(first, if_unstable, is_async_wanted=is_async)
    budget = Budget(
        costs,
        allowed=costs.of_newton(is_dense, problem.loss),
        near_gap=config.tol**tuning.NEAR_SHARE_OF_DIGITS,
    )
    if_slow = Method.DENSE_NEWTON if is_dense else Method.CG_NEWTON
    return Plan(first, if_unstable, if_slow, budget, is_async)


def most_vectors(problem: Problem) -> Vectors:
    """Of the job's method or, for `auto`, of any that its plan may come to."""
    own = problem.algorithm.vectors
    if problem.config.method != "auto":
        return own
    if problem.needs_limited_memory or (problem.config.has_prior and not _suits_products(problem)):
        return L_BFGS_VECTORS._replace(alphas=own.alphas)
    if problem.config.has_prior:
        return NEWTON_VECTORS
    if problem.loss.stacks_classes:
        return own
    dual = STREAM_VECTORS if problem.config.mode == "async" else DAMPED_VECTORS
    is_narrow = problem.width <= tuning.MAX_DENSE_HESSIAN_WIDTH or problem.config.lambda_ == 0
    if problem.by_features or is_narrow or _may_use_products(problem):
        return NEWTON_VECTORS._replace(held=dual.held)
    return dual


def _suits_products(problem: Problem) -> bool:
    return problem.penalty.is_quadratic and not problem.has_many_unpenalised


def _may_use_products(problem: Problem) -> bool:
    """May it turn to Newton's method by conjugate gradients, which holds more vectors?"""
    return problem.penalty.is_quadratic and not problem.config.is_lean


def _suits_sdca(problem: Problem) -> bool:
    """Its sweeps go on against one model, at the penalty's least curvature.

    That wastes most of them if many weights sit at a bound, or if the curvatures differ widely.
    """
    if problem.config.positive or problem.config.penalty_factor:
        return False
    return problem.penalty.is_ridge or not problem.loss.is_steep


def _is_newton_plainly_best(
    problem: Problem, costs: Costs, is_alone: bool, is_hessian_cheap: bool
) -> bool:
    """Given that a dense Hessian is small enough."""
    config, loss = problem.config, problem.loss
    if not problem.penalty.strong_convexity:
        return is_hessian_cheap or loss.is_quadratic
    if config.mode == "async" or config.local_steps or config.thread_mode != "auto":
        return False  # Those flags ask for dual rounds.
    newton = costs.of_newton(True, loss)
    if not loss.has_kink:
        # A row's step is shortened by its own curvature, so sweeps slow down as that grows.
        stiffness = problem.cost * problem.mean_weight * problem.mean_squared_norm
        passes = tuning.SWEEPS_IF_EASY * (1 + stiffness * loss.typical_curvature)
        is_tall = problem.data.n_samples > problem.width
        if is_tall and is_alone and costs.hessian_passes <= tuning.CHEAP_HESSIAN_PASSES:
            return True
        if is_tall and newton <= costs.of_work(is_alone * tuning.ORDERS_IF_ALONE, passes):
            return True
    damped = tuning.DAMPED_WORK_IF_KINKED if loss.has_kink else tuning.DAMPED_WORK_IF_SMOOTH
    is_tall = problem.data.n_samples >= tuning.TALL_ROWS_PER_FEATURE * problem.width
    return not is_alone and is_hessian_cheap and is_tall and newton <= costs.of_work(*damped)
