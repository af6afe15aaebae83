"""Compiled loops over x_ij = values[i, j] - shift[j], for start <= i < stop.

Each runs along the array's contiguous axis. Numba knows that from the type, and drops the rest.
Rows are taken four at a time, since starting a loop costs as much as a short row does. The
four are far apart, because the processor fetches ahead only along plain runs of memory.
"""

from __future__ import annotations

import numpy as np

from ...base.arrays import Array, Floats
from ...base.jit.compiling import inlined, kernel, relaxed_kernel
from ...base.limits import MAX_VALUE

Dense = tuple[Array, Floats]
"""Values and shift, as `DenseRows` describes them."""

# Down the columns, a vector for this many rows stays in the cache.
_RUN = 2048


@inlined
def _less(value: float, shift: float) -> float:
    """In exact arithmetic, which keeps the shift from being moved out of the sum."""
    return value - shift


@inlined
def _entry(value: float, shift: float, is_squared: bool) -> float:
    x = value - shift
    return x * x if is_squared else x


@relaxed_kernel
def multiply(rows: Dense, w: Floats, scores: Floats, start: int, stop: int) -> None:
    """scores[i] = x_i.w."""
    values, shift = rows
    if values.flags.c_contiguous:
        far = (stop - start) // 4
        for i in range(start, start + far):
            a, b, c, d = values[i], values[i + far], values[i + 2 * far], values[i + 3 * far]
            of_a = of_b = of_c = of_d = 0.0
            for j in range(len(a)):
                of_a += _less(a[j], shift[j]) * w[j]
                of_b += _less(b[j], shift[j]) * w[j]
                of_c += _less(c[j], shift[j]) * w[j]
                of_d += _less(d[j], shift[j]) * w[j]
            scores[i], scores[i + far] = of_a, of_b
            scores[i + 2 * far], scores[i + 3 * far] = of_c, of_d
        for i in range(start + 4 * far, stop):
            row, total = values[i], 0.0
            for j in range(len(row)):
                total += _less(row[j], shift[j]) * w[j]
            scores[i] = total
        return
    for first in range(start, stop, _RUN):
        own = scores[first : min(first + _RUN, stop)]
        own[:] = 0.0
        for j in range(len(shift)):
            column, mean, weight = values[first:stop, j], shift[j], w[j]
            for i in range(len(own) if weight else 0):
                own[i] += _less(column[i], mean) * weight


@relaxed_kernel
def add_rows(
    is_squared: bool, rows: Dense, weights: Floats, total: Floats, start: int, stop: int
) -> None:
    """total[j] += weights[i] x_ij, or the same with x_ij^2."""
    values, shift = rows
    if values.flags.c_contiguous:
        far = (stop - start) // 4
        for i in range(start, start + far):
            a, b, c, d = values[i], values[i + far], values[i + 2 * far], values[i + 3 * far]
            p, q, r, s = weights[i], weights[i + far], weights[i + 2 * far], weights[i + 3 * far]
            for j in range(len(a) if p or q or r or s else 0):
                x, mean = total[j], shift[j]
                x += p * _entry(a[j], mean, is_squared) + q * _entry(b[j], mean, is_squared)
                x += r * _entry(c[j], mean, is_squared) + s * _entry(d[j], mean, is_squared)
                total[j] = x
        for i in range(start + 4 * far, stop):
            for j in range(len(shift)):
                total[j] += weights[i] * _entry(values[i, j], shift[j], is_squared)
        return
    for first in range(start, stop, _RUN):
        own = weights[first : min(first + _RUN, stop)]
        for j in range(len(shift)):
            column, mean, part = values[first:stop, j], shift[j], 0.0
            for i in range(len(own)):
                part += own[i] * _entry(column[i], mean, is_squared)
            total[j] += part


@kernel
def fill(rows: Dense, chosen: Array, factors: Floats, block: Array) -> None:
    """block[k, j] = factors[k] x_ij, where i = chosen[k]. `block` has the order of the values."""
    values, shift = rows
    if values.flags.c_contiguous:
        for k in range(len(chosen)):
            row, line, factor = values[chosen[k]], block[k], factors[k]
            for j in range(len(row)):
                line[j] = factor * (row[j] - shift[j])
        return
    for j in range(len(shift)):
        column, line, mean = values[:, j], block[:, j], shift[j]
        for k in range(len(chosen)):
            line[k] = factors[k] * (column[np.uint64(chosen[k])] - mean)


@kernel
def count_unusable(entries: Array) -> int:
    count = 0
    for k in range(len(entries)):
        count += not abs(entries[k]) <= MAX_VALUE
    return count
