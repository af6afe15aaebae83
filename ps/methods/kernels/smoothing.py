"""Losses as the primal methods see them: with two derivatives, smoothed if they have a kink."""

from __future__ import annotations

import numpy as np

from ...base.arrays import Floats, dot, weighted
from ...objective.losses.base import Loss
from .derivatives import find_alphas, find_curvatures
from .sums import sum_conjugates, sum_losses

_MEMORY = 0.5


class SmoothedLoss:
    """sum_i s_i max_a [-loss*(-a) - a z_i - q (a - centre_i)^2 / 2]: the loss sum if q = 0.

    Its derivative in z_i is -s_i times the best a, which is a feasible alpha. Minimising it and
    then moving the centre to those alphas is the augmented Lagrangian method, which reaches the
    optimum of the true loss without q having to vanish.
    """

    def __init__(self, loss: Loss, labels: Floats, weights: Floats) -> None:
        self.loss, self.labels, self.weights = loss, labels, weights
        self.q, self.centre = 0.0, np.zeros(len(labels))
        self._last_step: tuple[Floats, Floats, Floats] | None = None

    @property
    def typical_curvature(self) -> float:
        return 1 / self.q if self.q else self.loss.typical_curvature

    def weighted(self, per_row: Floats) -> Floats:
        """Alphas and curvatures come without their rows' weights."""
        return weighted(per_row, self.weights)

    def recentre(self, alpha: Floats) -> None:
        self.centre = alpha

    def alphas(self, scores: Floats) -> Floats:
        alpha = np.empty(len(scores))
        find_alphas(self.loss, scores, self.labels, self.centre, self.q, alpha)
        return alpha

    def model_curvatures(self, scores: Floats, alpha: Floats) -> Floats:
        """The second derivatives for Newton's next step, which starts from `scores`.

        A smoothed kink is narrow, and a step overshoots the rows that lie just outside theirs. So
        a row that has lately been in its kink, or across it, keeps some of that curvature.
        Huber's loss is such a smoothed kink by itself.
        """
        is_narrow = self.q > 0 or (self.loss.has_bounded_slope and not self.loss.classifies)
        curvatures = np.empty(len(alpha))
        find_curvatures(self.loss, alpha, self.labels, self.q, curvatures)
        if is_narrow and self._last_step is not None:
            old_scores, old_alpha, old_curvatures = self._last_step
            moved = np.maximum(np.abs(scores - old_scores), 1e-300)
            secants = np.minimum(np.abs(alpha - old_alpha) / moved, self.typical_curvature)
            curvatures = np.maximum.reduce([curvatures, secants, _MEMORY * old_curvatures])
        self._last_step = (scores, alpha, curvatures) if is_narrow else None
        return curvatures

    def true_sum(self, scores: Floats) -> float:
        return sum_losses(self.loss, scores, self.labels, self.weights)

    def conjugate_sum(self, alpha: Floats) -> float:
        return sum_conjugates(self.loss, alpha, self.labels, self.weights)

    def smoothed_sum(self, scores: Floats) -> float:
        if not self.q:
            return self.true_sum(scores)
        alpha = self.alphas(scores)
        shift = alpha - self.centre
        pull = self.q / 2 * dot(self.weighted(shift), shift)
        return -self.conjugate_sum(alpha) - dot(self.weighted(alpha), scores) - pull
