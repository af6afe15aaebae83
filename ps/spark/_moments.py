"""The weighted moments of columns: found for each partition, and then joined."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array, Floats


class Block(NamedTuple):
    """Some rows. If all are full, `values` has two dimensions, and there are no `columns`."""

    values: Floats
    weights: Floats
    lengths: Array = np.empty(0, np.int64)
    columns: Array = np.empty(0, np.int32)

    @property
    def is_full(self) -> bool:
        return self.values.ndim == 2


class Moments(NamedTuple):
    """Of the stored entries, in each column that has some."""

    columns: Array
    counts: Array
    weights: Floats
    means: Floats
    squares: Floats
    """The weighted sum of squared deviations. Exactly 0 if all entries are the same."""


def moments_of(blocks: Sequence[Block], width: int, is_weighted: bool) -> Moments:
    # Sums about one of a column's own entries lose few digits, however far from 0 it lies.
    origin = np.zeros(width)
    for block in blocks:
        if block.is_full:
            origin[:] = block.values[0]
        else:
            origin[block.columns] = block.values
    counts, (weights, sums, squares) = np.zeros(width, np.int64), np.zeros((3, width))
    for block in blocks:
        if block.is_full:
            deviations = block.values - origin
            counts += len(deviations)
            weights += block.weights.sum()
            sums += np.einsum("i,ij->j", block.weights, deviations)
            squares += np.einsum("i,ij,ij->j", block.weights, deviations, deviations)
            continue
        at = block.columns.astype(np.intp)
        shares = deviations = block.values - origin[at]
        np.add.at(counts, at, 1)
        if is_weighted:
            np.add.at(weights, at, of_entries := block.weights.repeat(block.lengths))
            shares = deviations * of_entries
        np.add.at(sums, at, shares)
        np.add.at(squares, at, shares * deviations)
    held = np.flatnonzero(counts)
    weights = weights[held] if is_weighted else counts[held].astype(np.float64)
    shifts = sums[held] / weights
    squares = np.maximum(squares[held] - shifts * sums[held], 0.0)
    return Moments(held.astype(np.int32), counts[held], weights, origin[held] + shifts, squares)


def join(parts: Sequence[Moments], width: int, rows: int, weight: float) -> tuple[Floats, Floats]:
    """Each column's mean and `squares`, over all the rows. Entries that are not stored are 0."""
    counts, (weights, means, squares) = np.zeros(width, np.int64), np.zeros((3, width))

    def add(part: Moments) -> None:
        """By the formula of Chan, Golub and LeVeque."""
        at = part.columns
        before, difference = weights[at], part.means - means[at]
        share = part.weights / (before + part.weights)
        counts[at] += part.counts
        weights[at] += part.weights
        means[at] += difference * share
        squares[at] += part.squares + before * share * difference * difference

    for part in parts:
        add(part)
    gapped = np.flatnonzero((counts > 0) & (counts < rows))
    zeros = np.zeros(len(gapped))
    add(Moments(gapped, rows - counts[gapped], (weight - weights[gapped]).clip(0), zeros, zeros))
    return means, squares
