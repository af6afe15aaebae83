"""A user's dense array, used where it lies."""

from __future__ import annotations

from functools import partial
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np

from ...base.arrays import Array, Floats, index_type
from ...base.threads import ThreadTeam
from . import dense_loops as loops
from .sparse import MIN_ENTRIES_PER_THREAD, SparseRows, sum_of_blocks


class DenseRows(NamedTuple):
    """x_ij = values[i, j] - shift[j]. Its methods are those of `SparseRows`."""

    values: Array
    """float32 or float64, in C or Fortran order, and read-only."""
    shift: Floats

    @classmethod
    def of(cls, values: Array) -> DenseRows:
        is_usable = values.flags.aligned and (values.flags.c_contiguous or values.flags.fnc)
        view = (values if is_usable else values.copy("K")).view()
        view.flags.writeable = False
        return cls(view, np.zeros(values.shape[1]))

    @property
    def n_rows(self) -> int:
        return len(self.values)

    @property
    def n_entries(self) -> int:
        return self.values.size

    @property
    def order(self) -> Literal["C", "F"]:
        return "C" if self.values.flags.c_contiguous else "F"

    def is_usable(self) -> bool:
        """Is every value finite, and within the limit?"""
        return not loops.count_unusable(self.values.ravel("K"))

    def times(self, w: Floats, team: ThreadTeam) -> Floats:
        scores = np.empty(self.n_rows)
        team.map(lambda block: loops.multiply(self, w, scores, *block), self.blocks(team))
        return scores

    def weighted_sum(self, weights: Floats, width: int, team: ThreadTeam) -> Floats:
        add = partial(loops.add_rows, False, self, weights)
        return sum_of_blocks(add, (width,), self.blocks(team), team)

    def weighted_squares(self, weights: Floats, width: int, team: ThreadTeam) -> Floats:
        add = partial(loops.add_rows, True, self, weights)
        return sum_of_blocks(add, (width,), self.blocks(team), team)

    def fill(self, chosen: Array, factors: Floats, block: Array) -> None:
        loops.fill(self, chosen, factors, block)

    def take(self, chosen: Array) -> DenseRows:
        return DenseRows.of(self.values[chosen])._replace(shift=self.shift)

    def shifted(self, columns: Array, amounts: Floats) -> DenseRows:
        shift = self.shift.copy()
        shift[columns] += amounts
        return self._replace(shift=shift)

    def row_after_row(self) -> Array:
        """The entries as one vector. It is a copy only if they are shifted or in Fortran order."""
        if self.shift.any():
            return DenseRows.of(np.subtract(self.values, self.shift, order="C")).values.ravel()
        return DenseRows.of(np.ascontiguousarray(self.values)).values.ravel()

    def as_sparse(self) -> SparseRows:
        entries, width = self.row_after_row(), len(self.shift)
        is_stored = (entries != 0).reshape(self.values.shape)
        offsets = np.concatenate([[0], is_stored.sum(axis=1).cumsum()])
        columns = np.broadcast_to(np.arange(width, dtype=index_type(width)), is_stored.shape)
        return SparseRows.from_csr(offsets, columns[is_stored], entries[is_stored.ravel()], width)

    def blocks(self, team: ThreadTeam) -> list[tuple[int, int]]:
        count = max(min(team.size, self.n_entries // (2 * MIN_ENTRIES_PER_THREAD)), 1)
        return list(pairwise(self.n_rows * k // count for k in range(count + 1)))
