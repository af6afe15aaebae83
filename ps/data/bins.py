"""The bins of a column of numbers: which one a number falls in, and what that is called."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from ..base.arrays import Array, Floats
from ..base.limits import MAX_VALUE
from ..base.text import stored_text
from ..errors import InputError

DEFAULT_BINS, MAX_BINS = 16, 1024
EMPTY_BIN = "empty"


@dataclass(frozen=True)
class Bins:
    """A bin runs from one edge to just below the next. The first and the last have no end."""

    column: str
    count: int
    """As many as were asked for. A column with few values has fewer."""
    edges: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        if not 2 <= self.count <= MAX_BINS:
            found = f"--bins {self.column}={self.count}"
            raise InputError(f"{found}: the count must be from 2 to {MAX_BINS:,}")
        are_numbers = all(abs(edge) <= MAX_VALUE for edge in self.edges)
        is_ascending = all(low < high for low, high in pairwise(self.edges))
        if not (are_numbers and is_ascending and len(self.edges) < self.count):
            raise InputError(f"the bins of the column {self.column!r} have impossible edges")

    @property
    def names(self) -> list[str]:
        """Such as "(-inf, 1.5)", "[1.5, 3)" and "[3, inf)", and last that of an empty cell."""
        edges = [repr(edge + 0.0).removesuffix(".0") for edge in self.edges]
        starts = ["(-inf", *(f"[{edge}" for edge in edges)]
        ranges = zip(starts, [*edges, "inf"], strict=True)
        return [*(f"{start}, {end})" for start, end in ranges), EMPTY_BIN]

    def places(self, numbers: Floats) -> Array:
        """Among `names`. NaN is an empty cell."""
        return np.searchsorted([*self.edges, np.nan], numbers, side="right")

    @classmethod
    def from_plain(cls, stored: Mapping[str, Any]) -> Bins:
        edges = tuple(map(float, stored["edges"]))
        return cls(stored_text(stored["column"]), int(stored["count"]), edges)


def bins_of(column: str, known: Sequence[Bins]) -> Bins | None:
    """By its name or, failing that, in another letter case."""
    alike = [bins for bins in known if bins.column.casefold() == column.casefold()]
    return min(alike, key=lambda bins: bins.column != column, default=None)
