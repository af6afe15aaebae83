"""A symmetric matrix as its lower triangle, row by row, which is how a Hessian travels."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from .arrays import Array, Floats


def lower_triangle(matrix: Floats) -> Floats:
    return matrix[_is_lower(len(matrix))]


def add_triangle(lower: Floats, at: Array, entries: Floats) -> None:
    """Add a node's triangle at these ascending rows and columns."""
    own = np.zeros((len(at), len(at)))
    own[_is_lower(len(at))] = entries
    lower[np.ix_(at, at) if len(at) < len(lower) else ...] += own


def mirrored(lower: Floats) -> Floats:
    return np.where(_is_lower(len(lower)), lower, lower.T)


@lru_cache(maxsize=1)  # On small data, making it takes as long as using it.
def _is_lower(width: int) -> Array:
    return np.tri(width, dtype=np.bool_)
