"""The primal methods, in which a node's alphas are the negated derivatives of its losses."""

from __future__ import annotations

from dataclasses import dataclass

from ...base.arrays import Floats, Vector
from .base import Order, Report, Sizes, Values, triangle


@dataclass(frozen=True)
class Linearization(Report):
    loss_sum: float
    smoothed_sum: float
    v: Vector
    conjugate_sum: float
    positive_sum: float
    negative_sum: float


@dataclass(frozen=True)
class Linearize(Order[Linearization]):
    """Make `w` the point that later orders refer to."""

    w: Vector
    smoothing: float
    recentre: bool
    without_conjugates: bool = False


@dataclass(frozen=True)
class SendHessian(Order[Values]):
    """Asks for the Hessian's lower triangle, or just its diagonal."""

    only_diagonal: bool
    one_in: int = 0

    def answer_length(self, sizes: Sizes, field: str) -> int:
        return sizes.in_hessian if self.only_diagonal else triangle(sizes.in_hessian)


@dataclass(frozen=True)
class MultiplyHessian(Order[Values]):
    direction: Vector
    corrected: bool = False
    """By the Hessian of the last `Correct`, in its features. The vector is then dense."""

    def answer_length(self, sizes: Sizes, field: str) -> int:
        return len(self.direction.values) if self.corrected else sizes.in_hessian


@dataclass(frozen=True)
class SendCurvatures(Order[Values]):
    """Asks for the diagonal of the summed loss's Hessian, after any method."""

    weights: Vector
    target: int

    def answer_length(self, sizes: Sizes, field: str) -> int:
        return sizes.own * sizes.classes


@dataclass(frozen=True)
class Svrg(Order[Values]):
    """Take variance-reduced steps from w. Asks for the change in w."""

    gradient: Floats
    feature_scale: Floats
    step_size: float
    samples: int


@dataclass(frozen=True)
class Dane(Order[Values]):
    """Minimise DANE's local objective. Asks for the change in w."""

    gradient: Floats
    mu: float


@dataclass(frozen=True)
class Sample(Order[Values]):
    """Asks for the node's share of v, estimated from `count` of its rows at `w`."""

    w: Vector
    count: int
