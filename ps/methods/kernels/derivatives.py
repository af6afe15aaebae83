"""First and second derivatives of a loss, for the primal methods."""

from __future__ import annotations

from ...base.arrays import Floats
from ...base.jit.compiling import kernel
from ...objective.losses.base import VANISHING_Q, Loss
from .loss_methods import conjugate_curvature, slope, step


@kernel
def find_alphas(
    loss: Loss, scores: Floats, labels: Floats, centre: Floats, q: float, alpha: Floats
) -> None:
    """alpha[i] = minus the derivative at scores[i] of the loss, smoothed by q about `centre`."""
    if q > VANISHING_Q:
        for i in range(len(scores)):
            alpha[i] = step(loss, centre[i], scores[i], q, labels[i])
    else:
        for i in range(len(scores)):
            alpha[i] = -slope(loss, scores[i], labels[i])


@kernel
def find_curvatures(
    loss: Loss, alpha: Floats, labels: Floats, q: float, curvatures: Floats
) -> None:
    """The second derivatives at the scores that gave `alpha`."""
    for i in range(len(alpha)):
        curvatures[i] = 1.0 / (q + conjugate_curvature(loss, alpha[i], labels[i]))
