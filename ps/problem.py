"""The problem that a job poses on a whole data set.

    P(w)     = (1/n) sum_i loss(x_i.w, y_i) + (lambda/2) |w|^2
    D(alpha) = -(1/n) sum_i loss*(-alpha_i) - (lambda/2) |v|^2,  v = C sum_i alpha_i x_i

with C = 1/(lambda n). D(alpha) <= P(w) for every w and alpha, and at the optimum w = v.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from .arrays import Floats, dot
from .config import JobConfig
from .data.summary import DataSummary
from .errors import InputError
from .losses import Loss, make_loss

# Past these, C |x|^2 and |v|^2 can leave the range of float64.
_MIN_COST, _MAX_COST = 1e-50, 1e50


@dataclass(frozen=True)
class Problem:
    config: JobConfig
    data: DataSummary

    def __post_init__(self) -> None:
        if not self.data.n_samples:
            raise InputError("the data have no rows")
        if not _MIN_COST <= self.cost <= _MAX_COST:
            limits = f"{_MIN_COST:g} and {_MAX_COST:g}"
            raise InputError(f"C = 1/(lambda n) is {self.cost:g}; it must lie between {limits}")
        if self.classes is not None and len(self.classes) != 2:
            listed = ", ".join(f"{label:g}" for label in self.classes)
            found = f"only one class ({listed})"
            if len(self.classes) > 2:
                found = f"more ({listed}, ...); for regression use a loss such as --loss squared"
            raise InputError(
                f"{self.config.loss} loss needs two classes, but the data have {found}"
            )

    @cached_property
    def loss(self) -> Loss:
        return make_loss(self.config.loss, self.config.epsilon)

    @property
    def classes(self) -> tuple[float, ...] | None:
        """The labels that stand for -1 and +1; None for regression."""
        return self.data.labels if self.loss.classifies else None

    @property
    def cost(self) -> float:
        """C."""
        if self.config.lambda_ is not None:
            return 1 / (self.config.lambda_ * self.data.n_samples)
        return self.config.C or 1.0

    @property
    def lambda_(self) -> float:
        return self.config.lambda_ or 1 / (self.cost * self.data.n_samples)

    def primal(self, loss_sum: float, w: Floats) -> float:
        return loss_sum / self.data.n_samples + self.lambda_ / 2 * dot(w, w)

    def dual(self, conjugate_sum: float, v: Floats) -> float:
        return 0.0 - conjugate_sum / self.data.n_samples - self.lambda_ / 2 * dot(v, v)


def relative_gap(primal: float, dual: float) -> float:
    """(P - D)/P. No objective is negative, so P = 0 is optimal."""
    return max(primal - dual, 0.0) / primal if primal > 0 else 0.0
