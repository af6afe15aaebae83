"""The certificate of a job whose features are unpenalised, or very large."""

from __future__ import annotations

from dataclasses import dataclass

from ...base.arrays import Array, Floats, Vector
from .base import Order, Report, Sizes, triangle


@dataclass(frozen=True)
class Correction(Report):
    v: Floats
    sizes: Floats
    norms: Floats
    hessian: Floats


@dataclass(frozen=True)
class Errors(Report):
    count: int


@dataclass(frozen=True)
class Correct(Order[Correction]):
    """Move a copy of the last dual point, to set v in `features`."""

    features: Array
    move: Floats
    """Empty to start again from the dual point itself."""
    negligible: float
    only_diagonal: bool = False

    def answer_length(self, sizes: Sizes, field: str) -> int:
        is_square = field == "hessian" and not self.only_diagonal
        return triangle(len(self.features)) if is_square else len(self.features)


@dataclass(frozen=True)
class CountErrors(Order[Errors]):
    weights: Vector
