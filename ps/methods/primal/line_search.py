"""Backtracking: the steps to try, and when one is good enough."""

from __future__ import annotations

from collections.abc import Iterator

from ...objective.losses.base import Loss

_ARMIJO = 1e-2
# On unscaled data the gradient, and so the gap, still falls after the objective has stopped.
_ROUNDING = 1e-13


def shorter_steps() -> Iterator[float]:
    return (0.5**halvings for halvings in range(40))


def newton_steps(loss: Loss) -> Iterator[float]:
    """Where the curvature has no bound, a whole step can be too long by a label's size."""
    if not loss.is_steep:
        return shorter_steps()
    return (0.5 ** max(tries, 4 * tries - 12) for tries in range(40))


def is_enough_decrease(start: float, reached: float, predicted_gain: float) -> bool:
    return reached <= start - _ARMIJO * predicted_gain + _ROUNDING * abs(start)
