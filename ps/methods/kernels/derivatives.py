"""First and second derivatives of a loss, for the primal methods."""

from __future__ import annotations

from ...base.arrays import Floats
from ...base.jit.compiling import kernel
from ...objective.losses import Loss
from .loss_methods import conjugate_curvature, step

# As q vanishes, a step from anywhere ends at minus the loss's derivative.
_MIN_SMOOTHING = 1e-100


@kernel
def find_alphas(
    loss: Loss, scores: Floats, labels: Floats, centre: Floats, q: float, alpha: Floats
) -> None:
    """alpha[i] = minus the derivative at scores[i] of the loss, smoothed by q about `centre`."""
    for i in range(len(scores)):
        alpha[i] = step(loss, centre[i], scores[i], max(q, _MIN_SMOOTHING), labels[i])


@kernel
def find_curvatures(
    loss: Loss, alpha: Floats, labels: Floats, q: float, curvatures: Floats
) -> None:
    """The second derivatives at the scores that gave `alpha`."""
    for i in range(len(alpha)):
        curvatures[i] = 1.0 / (q + conjugate_curvature(loss, alpha[i], labels[i]))
