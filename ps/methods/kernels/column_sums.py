"""Sums down the columns that are exact enough to tell a v_j of 0 from rounding."""

from __future__ import annotations

from ...base.arrays import Array, Floats
from ...base.jit.compiling import kernel
from ...base.jit.row_ops import value_of


@kernel
def add_columns(
    offsets: Array, columns: Array, values: Array, factors: Floats, sums: Floats
) -> None:
    """To sums[j], add sum_i factors[i] x_ij, what rounding lost, the terms' sizes and squares."""
    for i in range(len(factors)):
        start, stop = offsets[i], offsets[i + 1]
        for k in range(start, stop):
            j, term = columns[k], factors[i] * value_of(columns, (values,), start, stop, k)
            grown = sums[j, 0] + term
            taken = grown - sums[j, 0]
            sums[j, 1] += (sums[j, 0] - (grown - taken)) + (term - taken)  # Knuth's two-sum.
            sums[j, 0] = grown
            sums[j, 2] += abs(term)
            sums[j, 3] += term * term
