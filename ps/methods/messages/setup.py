"""Learning what the nodes hold, and preparing it for a method."""

from __future__ import annotations

from dataclasses import dataclass

from ...base.arrays import Array, Floats, Vector
from .base import Order, Ready, Report, Sizes, Values


@dataclass(frozen=True)
class Description(Report):
    n_samples: int
    n_nonzeros: int
    features: Array


@dataclass(frozen=True)
class FeatureProfile(Report):
    counts: Floats
    squares: Array
    scale: float = 0.0


@dataclass(frozen=True)
class Means(Report):
    """Sums over a sample of the rows."""

    rows: int
    sums: Vector
    squares: Vector
    label_sum: float
    label_squares: float


@dataclass(frozen=True)
class Describe(Order[Description]):
    compact: bool = False

    def sizes_after(self, sizes: Sizes) -> Sizes:
        return sizes.holding(sizes.whole)


@dataclass(frozen=True)
class Profile(Order[FeatureProfile]):
    with_counts: bool = True
    compact: bool = False


@dataclass(frozen=True)
class Focus(Order[Ready]):
    """Start on one class against the rest."""

    target: int


@dataclass(frozen=True)
class SendMaxima(Order[Values]):
    """Asks for each feature's largest size."""

    def answer_length(self, sizes: Sizes, field: str) -> int:
        return sizes.columns


@dataclass(frozen=True)
class Scale(Order[Ready]):
    divisors: Floats


@dataclass(frozen=True)
class SendSquares(Order[Values]):
    """Asks for the node's share of each row's |x|^2."""


@dataclass(frozen=True)
class Normalize(Order[Ready]):
    """Give each row unit length."""

    squares: Floats


@dataclass(frozen=True)
class SendMeans(Order[Means]):
    """Asks for what centring goes by."""

    def answer_length(self, sizes: Sizes, field: str) -> int:
        return sizes.columns


@dataclass(frozen=True)
class Centre(Order[Ready]):
    shift: Vector
    label_shift: float
    constant: float = 0.0
