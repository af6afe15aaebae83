"""Learning what the nodes hold, and preparing it for a method."""

from __future__ import annotations

from dataclasses import dataclass

from ..base.arrays import Array, Floats, Vector
from .base import Order, Report


@dataclass(frozen=True)
class Describe(Order):
    """Answered by `Description`."""

    compact: bool = False


@dataclass(frozen=True)
class Description(Report):
    n_samples: int
    n_nonzeros: int
    features: Array


@dataclass(frozen=True)
class Profile(Order):
    """Answered by `FeatureProfile`."""

    with_counts: bool = True
    compact: bool = False


@dataclass(frozen=True)
class FeatureProfile(Report):
    counts: Floats
    squares: Array
    scale: float = 0.0


@dataclass(frozen=True)
class Focus(Order):
    """Start on one class against the rest. Answered by `Ready`."""

    target: int


@dataclass(frozen=True)
class SendMaxima(Order):
    """Answered by `Values`: each feature's largest size."""


@dataclass(frozen=True)
class Scale(Order):
    """Answered by `Ready`."""

    divisors: Floats


@dataclass(frozen=True)
class SendSquares(Order):
    """Answered by `Values`: the node's share of each row's |x|^2."""


@dataclass(frozen=True)
class Normalize(Order):
    """Give each row unit length. Answered by `Ready`."""

    squares: Floats


@dataclass(frozen=True)
class SendMeans(Order):
    """Answered by `Means`."""


@dataclass(frozen=True)
class Means(Report):
    """Sums over a sample of the rows."""

    rows: int
    sums: Vector
    squares: Vector
    label_sum: float
    label_squares: float


@dataclass(frozen=True)
class Centre(Order):
    """Answered by `Ready`."""

    shift: Vector
    label_shift: float
    constant: float = 0.0
