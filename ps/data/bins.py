"""The bins of a column of numbers: which one a number falls in, and what that is called.

A bin runs from one edge to just below the next. The first and the last have no end.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import TypeVar

import numpy as np

from ..base.arrays import Array, Floats
from ..base.limits import MAX_BINS

Edges = tuple[float, ...]
"""Ascending."""
EdgesByColumn = Mapping[str, Edges]
"""As `by_column` names them."""
Value = TypeVar("Value")


def are_edges(edges: Edges) -> bool:
    ends = pairwise([-np.inf, *edges, np.inf])
    return len(edges) < MAX_BINS and all(low < high for low, high in ends)


def bin_names(edges: Edges) -> list[str]:
    """Such as "(-inf, 1.5)", "[1.5, 3)" and "[3, inf)", and last that of an empty cell."""
    spelled = [repr(edge + 0.0).removesuffix(".0") for edge in edges]
    ranges = zip(["(-inf", *(f"[{edge}" for edge in spelled)], [*spelled, "inf"], strict=True)
    return [*(f"{start}, {end})" for start, end in ranges), "empty"]


def bin_places(edges: Edges, numbers: Floats) -> Array:
    """Among `bin_names`. An empty cell is NaN, which sorts last."""
    return np.searchsorted([*edges, np.nan], numbers, side="right")


def by_column(columns: Sequence[str], values: Iterable[Value]) -> dict[str, Value]:
    """Workers may spell a column in different letter cases, so its name is folded, if it can be."""
    folded = [name.casefold() for name in columns]
    return dict(zip(folded if len({*folded}) == len(folded) else columns, values, strict=True))
