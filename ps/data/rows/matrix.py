"""The matrix that a node multiplies by."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ... import tuning
from ...base.arrays import Array, Floats
from ...base.blas import blas_threads
from ...base.threads import ThreadTeam
from .dense import DenseRows
from .sparse import SparseRows

# A block for BLAS stays in the cache, but has enough rows to pay for adding up its product.
_BLOCK_ENTRIES, _MIN_BLOCK_ROWS = 2**16, 1024
_MIN_PRODUCTS_PER_THREAD = 16_000_000


@dataclass(frozen=True)
class Matrix:
    """Sparse or dense rows, and after their columns perhaps an intercept's, which is not stored."""

    stored: SparseRows | DenseRows
    width: int
    """With that column."""
    constant: float = 0.0
    """Its value, which is exact in float32; 0 if there is none."""

    @property
    def n_entries(self) -> int:
        return self.stored.n_entries + self.stored.n_rows * bool(self.constant)

    def entry_counts(self) -> Floats:
        """Of each column. In dense rows the zeros count too."""
        counts = np.full(self.width, float(self.stored.n_rows))
        if isinstance(self.stored, SparseRows):
            stored = self.width - bool(self.constant)
            counts[:stored] = self.stored.column_counts(stored)
            np.subtract.at(counts, self.stored.columns[self.stored.repeats()], 1.0)
        return counts

    def times(self, w: Floats, team: ThreadTeam) -> Floats:
        scores = self.stored.times(w, team)
        if self.constant:
            scores += self.constant * w[-1]
        return scores

    def weighted_sum(self, weights: Floats, team: ThreadTeam) -> Floats:
        """sum_i weights[i] x_i."""
        total = self.stored.weighted_sum(weights, self.width, team)
        if self.constant:
            total[-1] = self.constant * weights.sum()
        return total

    def weighted_squares(self, weights: Floats, team: ThreadTeam) -> Floats:
        """The diagonal of `weighted_gram`."""
        total = self.stored.weighted_squares(weights, self.width, team)
        if self.constant:
            total[-1] = self.constant**2 * weights.sum()
        return total

    def weighted_gram(self, weights: Floats, team: ThreadTeam) -> Floats:
        """At least the lower triangle of sum_i weights[i] x_i x_i^T. No weight is negative."""
        stored, per_row = self.stored, self.n_entries / max(self.stored.n_rows, 1)
        by_pairs = tuning.OUTER_PRODUCT_COST * per_row**2
        if isinstance(stored, DenseRows) or tuning.blas_cost(self.width) < by_pairs:
            return self._gram_by_blas(weights, team)
        gram = stored.weighted_gram(weights, self.width, team)
        if self.constant:
            gram[-1] = self.constant * self.weighted_sum(weights, team)
        return gram

    def block(self, chosen: Array, factors: Floats, space: Array) -> Array:
        """The chosen rows, each times its factor, as a dense array at the start of `space`."""
        order = self.stored.order if isinstance(self.stored, DenseRows) else "C"
        block = space[: len(chosen) * self.width].reshape((len(chosen), self.width), order=order)
        self.stored.fill(chosen, factors, block)
        if self.constant:
            block[:, -1] = self.constant * factors
        return block

    def as_sparse(self) -> SparseRows:
        """With every entry stored, which may take a copy."""
        rows = self.stored.as_sparse() if isinstance(self.stored, DenseRows) else self.stored
        return rows.with_constant_column(self.width - 1, self.constant) if self.constant else rows

    def _gram_by_blas(self, weights: Floats, team: ThreadTeam) -> Floats:
        used = np.flatnonzero(weights != 0)
        step = max(_BLOCK_ENTRIES // max(self.width, 1), _MIN_BLOCK_ROWS)

        def sum_span(span: slice) -> Floats:
            rows, total = used[span], np.zeros((self.width, self.width))
            space = np.empty(min(step, len(rows)) * self.width)
            for start in range(0, len(rows), step):
                chosen = rows[start : start + step]
                block = self.block(chosen, np.sqrt(weights[chosen]), space)
                total += block.T @ block
            return total

        least = 1 + _MIN_PRODUCTS_PER_THREAD // max(self.width, 32) ** 2
        with blas_threads(1):
            total, *others = team.map(sum_span, team.spans(len(used), least))
        return sum(others, total)
