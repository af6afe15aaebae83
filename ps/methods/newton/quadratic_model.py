"""Minimising Newton's quadratic model of the losses, plus the exact penalty.

The gradient and the Hessian already hold the penalty's strongly convex part, mu |w|^2 / 2.
"""

from __future__ import annotations

import math

import numpy as np

from ...base.arrays import Array, Floats, dot
from ...objective.regulariser import Regulariser
from ..core.nodes import Script
from ..primal.line_search import shorter_steps
from ..primal.orthants import L1Term
from .hessians import DenseHessian, RemoteHessian

_MAX_FACES, _MAX_PROXIMAL_STEPS = 200, 2000
# The share of the gradient that may remain: if the model is only near the losses, or is exact.
_ROUGH, _FINE = 0.01, 1e-6
# With a Hessian that stays with the nodes, each product is a round.
_REMOTE_ACCURACY, _MAX_REMOTE_FACES, _MAX_SOLVES = 0.1, 3, 4
# On one face, which may prove to be the wrong one. Without a limit, pure L1 on correlated features
# took 1.4 times the rounds.
_MAX_PRODUCTS = 30
_LEAST_SHARE = 0.2


class OrthantModel:
    """For an L1 term, or a bound at 0. It solves exactly on one face of an orthant at a time."""

    def __init__(self, l1: L1Term, accuracy: float) -> None:
        self._l1, self._accuracy = l1, accuracy

    def change(self, w: Floats, gradient: Floats, target: Floats) -> float:
        """From w to `target`, by the gradient and the exact penalty."""
        return dot(gradient, target - w) + self._l1.change(w, target)

    def minimise(self, hessian: DenseHessian, w: Floats, gradient: Floats) -> Floats:
        l1 = self._l1
        if not l1.is_present:
            return w + hessian.solve(np.ones(len(w), np.bool_), -gradient)
        has_corner, first_size, may_enter = l1.has_corner, 0.0, True
        for _ in range(_MAX_FACES):
            subgradient = l1.least_subgradient(w, gradient)
            size = dot(subgradient, subgradient / hessian.diagonal)
            first_size = first_size or size
            if size <= self._accuracy**2 * first_size:
                break
            at_zero = has_corner & (w == 0)
            entering = at_zero & (subgradient != 0) & may_enter
            direction = _direction(hessian, subgradient, ~at_zero, entering)
            is_shrinking = has_corner & (direction * w < 0)
            step_to_zero = np.divide(-w, direction, np.full(len(w), np.inf), where=is_shrinking)
            safe_step = float(step_to_zero.min(initial=1.0))
            for step in [*(step for step in shorter_steps() if step > safe_step), safe_step]:
                target = l1.within_orthant(w + step * direction, w, subgradient)
                target[step_to_zero <= step] = 0.0
                bend = hessian.times(target - w)
                if self.change(w, gradient + bend / 2, target) < 0:
                    break
            else:
                if safe_step == 1:  # Only rounding is left.
                    break
            # Weights that enter before the face is solved would leave again, and zigzag.
            w, gradient, may_enter = target, gradient + bend, safe_step == 1
        return w


class RemoteOrthantModel:
    """As `OrthantModel`, but it solves on each face only roughly, by conjugate gradients."""

    def __init__(self, hessian: RemoteHessian, l1: L1Term) -> None:
        self._hessian, self._l1 = hessian, l1
        self.share_done = 1.0
        """Of the digits that `minimise` aimed for."""

    def minimise(self, w: Floats, gradient: Floats) -> Script[Floats]:
        if not self._l1.is_present:
            return w + (yield from self._hessian.solve(-gradient))
        subgradient, first_size = self._slope(w, gradient)
        size = first_size
        for _ in range(_MAX_REMOTE_FACES):
            if size <= _REMOTE_ACCURACY**2 * first_size:
                return w
            if (found := (yield from self._descend(w, gradient, subgradient))) is None:
                break
            target, bend = found
            w, gradient = target, gradient + bend
            subgradient, size = self._slope(w, gradient)
        if size > _REMOTE_ACCURACY**2 * first_size:
            self.share_done = max(math.log(size / first_size, _REMOTE_ACCURACY**2), _LEAST_SHARE)
        return w

    def _slope(self, w: Floats, gradient: Floats) -> tuple[Floats, float]:
        """The least subgradient, and its squared size."""
        subgradient = self._l1.least_subgradient(w, gradient)
        return subgradient, dot(subgradient, subgradient / self._hessian.diagonal)

    def _descend(
        self, w: Floats, gradient: Floats, subgradient: Floats
    ) -> Script[tuple[Floats, Floats] | None]:
        """A lower point of the model in w's orthant, and the change in the gradient there."""
        hessian, l1 = self._hessian, self._l1

        def is_lower(target: Floats, bend: Floats) -> bool:
            return dot(gradient + bend / 2, target - w) + l1.change(w, target) < 0

        # Stopping some weights at 0 spoils the moves of the others, which are then solved again.
        face = (w != 0) | (subgradient != 0) | ~l1.has_corner
        target, residual, moves = w, -subgradient, []
        for _ in range(_MAX_SOLVES):
            moves.append((yield from hessian.solve(residual, face, _MAX_PRODUCTS)))
            target = l1.within_orthant(target + moves[-1], w, subgradient)
            if hessian.run.must_stop:
                return None
            if is_lower(target, bend := (yield from hessian.times(target - w))):
                return target, bend
            face, residual = face & ((target != 0) | ~l1.has_corner), -subgradient - bend
        for step in shorter_steps():
            if hessian.run.must_stop:
                break
            target = l1.within_orthant(w + step / 2 * moves[0], w, subgradient)
            if is_lower(target, bend := (yield from hessian.times(target - w))):
                return target, bend
        return None


class ProximalModel:
    """For any penalty. It takes accelerated proximal gradient steps (FISTA, with restarts)."""

    def __init__(self, regulariser: Regulariser, width: int) -> None:
        self._regulariser = regulariser
        self._mu = regulariser.penalty.strong_convexity * regulariser.mask(width)

    def change(self, w: Floats, gradient: Floats, target: Floats) -> float:
        value, move = self._regulariser.value, target - w
        return dot(gradient - self._mu * (w + move / 2), move) + value(target) - value(w)

    def minimise(self, hessian: DenseHessian, w: Floats, gradient: Floats) -> Floats:
        bound = hessian.diagonal_bound()
        best, ahead, run_length, first_size = w, w, 0, 0.0
        for _ in range(_MAX_PROXIMAL_STEPS):
            pull = bound * ahead - gradient - hessian.times(ahead - w)
            previous, best = best, self._regulariser.prox(pull, bound - self._mu)
            step = best - ahead
            first_size = first_size or dot(step, bound * step)
            # Short steps may still be far from the minimum, so ask more of them than of exact ones.
            if dot(step, bound * step) <= _ROUGH**4 * first_size:
                break
            run_length = run_length + 1 if dot(bound * step, best - previous) > 0 else 0
            ahead = best + run_length / (run_length + 3) * (best - previous)
        return best


def model_for(
    regulariser: Regulariser, width: int, is_exact: bool = False
) -> OrthantModel | ProximalModel:
    if regulariser.penalty.terms(regulariser.size) is None:
        return ProximalModel(regulariser, width)
    return OrthantModel(L1Term(regulariser, width), _FINE if is_exact else _ROUGH)


def _direction(hessian: DenseHessian, subgradient: Floats, free: Array, entering: Array) -> Floats:
    """Newton's, solved again without each entering weight that it would move uphill."""
    while True:
        direction = hessian.solve(free | entering, -subgradient)
        if not (uphill := entering & (direction * subgradient > 0)).any():
            return direction
        entering = entering & ~uphill
