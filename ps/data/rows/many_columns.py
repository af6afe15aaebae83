"""A `Matrix`'s products with a column of weights for each class, in one pass over its rows."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...base.arrays import Array, Floats
from ...base.blas import blas_threads
from ...base.jit.compiling import kernel, relaxed_kernel
from ...base.jit.row_ops import value_of
from ...base.threads import ThreadTeam
from .dense import DenseRows
from .loops import Csr, bounds_of, entries_of
from .matrix import Matrix
from .sparse import sum_of_blocks

_BLOCK_ENTRIES, _MIN_BLOCK_ROWS = 2**16, 64


def times(matrix: Matrix, w: Floats, team: ThreadTeam) -> Floats:
    """X w, from shape (width, classes) to (rows, classes)."""
    rows, scores = matrix.stored, np.empty((matrix.stored.n_rows, w.shape[1]))
    base = matrix.constant * w[-1] if matrix.constant else np.zeros(w.shape[1])

    def fill(span: tuple[int, int]) -> None:
        if not isinstance(rows, DenseRows):
            return _multiply(rows, w, base, scores, *span)
        for at, block in _blocks(rows, *span):
            np.add(np.matmul(block, w[: block.shape[1]], scores[at]), base, scores[at])
        return None

    with blas_threads(1):
        team.map(fill, rows.blocks(team))
    return scores


def weighted_sum(matrix: Matrix, factors: Floats, squared: bool, team: ThreadTeam) -> Floats:
    """X^T factors, or the same with each x_ij squared. Shape (width, classes)."""
    rows = matrix.stored

    def add(total: Floats, start: int, stop: int) -> None:
        if not isinstance(rows, DenseRows):
            return _add_rows(rows, factors, squared, total, start, stop)
        for at, block in _blocks(rows, start, stop, squared):
            total[: block.shape[1]] += (factors[at].T @ (block**2 if squared else block)).T
        return None

    spans = rows.blocks(team) if isinstance(rows, DenseRows) else rows.blocks(team, matrix.width)
    with blas_threads(1):
        total = sum_of_blocks(add, (matrix.width, factors.shape[1]), spans, team)
    if matrix.constant:
        total[-1] = matrix.constant ** (1 + squared) * np.einsum("ik->k", factors)
    return total


def dense_columns(matrix: Matrix, columns: Array, span: slice, step: int) -> Iterator[Floats]:
    """Those ascending columns, `step` rows at a time, each time with shape (columns, rows)."""
    rows, own = matrix.stored, columns[columns < matrix.width - bool(matrix.constant)]
    places = np.full(matrix.width, -1, np.int32)
    places[own] = np.arange(len(own))
    for start in range(span.start, span.stop, step):
        stop = min(start + step, span.stop)
        block = np.zeros((len(columns), stop - start))
        block[len(own) :] = matrix.constant
        if isinstance(rows, DenseRows):
            np.subtract(rows.values[start:stop, own].T, rows.shift[own, None], block[: len(own)])
        else:
            _copy_columns(rows, places, start, block)
        yield block


def _blocks(
    rows: DenseRows, start: int, stop: int, is_copied: bool = False
) -> Iterator[tuple[slice, Floats]]:
    """In float64, and small enough to stay in the cache if that, or the caller, makes a copy.

    Otherwise it is one block, since threads that take turns at short ones gain nothing.
    """
    step = max(_BLOCK_ENTRIES // max(len(rows.shift), 1), _MIN_BLOCK_ROWS)
    is_ready = rows.values.dtype == np.float64 and not rows.shift.any()
    step = max(stop - start, 1) if is_ready and not is_copied else step
    for first in range(start, stop, step):
        at = slice(first, min(first + step, stop))
        yield at, rows.values[at] if is_ready else rows.values[at] - rows.shift


@relaxed_kernel
def _multiply(rows: Csr, w: Floats, base: Floats, scores: Floats, start: int, stop: int) -> None:
    offsets, columns, values, residuals = rows
    for i in range(start, stop):
        for k in range(len(base)):
            scores[i, k] = base[k]
        first, end = bounds_of(offsets, i)
        for entry in entries_of(offsets, i):
            x = value_of(columns, (values, residuals), first, end, entry)
            j = columns[entry]
            for k in range(len(base)):
                scores[i, k] += x * w[j, k]


@relaxed_kernel
def _add_rows(
    rows: Csr, factors: Floats, squared: bool, total: Floats, start: int, stop: int
) -> None:
    offsets, columns, values, residuals = rows
    for i in range(start, stop):
        first, end = bounds_of(offsets, i)
        for entry in entries_of(offsets, i):
            x = value_of(columns, (values, residuals), first, end, entry)
            j, x = columns[entry], x * x if squared else x
            for k in range(factors.shape[1]):
                total[j, k] += x * factors[i, k]


@kernel
def _copy_columns(rows: Csr, places: Array, start: int, block: Floats) -> None:
    offsets, columns, values, residuals = rows
    for i in range(block.shape[1]):
        first, end = bounds_of(offsets, start + i)
        for entry in entries_of(offsets, start + i):
            if places[columns[entry]] >= 0:
                x = value_of(columns, (values, residuals), first, end, entry)
                block[places[columns[entry]], i] = x
