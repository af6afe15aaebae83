"""The sparse matrix that the kernels read."""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Floats, index_type
from ..kernels import matrix
from ..threads import ThreadTeam

# Below this a hand-over to another thread costs more than it saves.
MIN_ENTRIES_PER_THREAD = 200_000


class SparseRows(NamedTuple):
    """Compressed sparse rows, with columns ascending in each row.

    An entry is `values[k] + residuals[k]`, two float32s that together keep 14 digits. Training
    sweeps read the first alone, at half the traffic; certificates and predictions read both.
    """

    offsets: Array
    """int64, shape (rows + 1,)."""
    columns: Array
    """uint16 or uint32."""
    values: Array
    residuals: Array
    """Empty if `values` is exact."""

    @classmethod
    def from_csr(cls, offsets: Array, columns: Array, values: Array, width: int) -> SparseRows:
        narrow = values.astype(np.float32)
        residuals = (values - narrow).astype(np.float32)
        return cls(
            offsets.astype(np.int64),
            columns.astype(index_type(width)),
            narrow,
            residuals if residuals.any() else np.empty(0, np.float32),
        )

    @property
    def n_rows(self) -> int:
        return len(self.offsets) - 1

    def exact_values(self) -> Floats:
        exact = self.values.astype(np.float64)
        if len(self.residuals):
            exact += self.residuals
        return exact

    def times(self, w: Floats, team: ThreadTeam) -> Floats:
        """X w. `w` must cover every column."""
        scores = np.empty(self.n_rows)
        team.map(lambda block: matrix.multiply(self, w, scores, *block), self._blocks(team))
        return scores

    def weighted_sum(self, weights: Floats, width: int, team: ThreadTeam) -> Floats:
        """sum_i weights[i] x_i, shape (width,)."""

        def sum_block(block: tuple[int, int]) -> Floats:
            total = np.zeros(width)
            matrix.add_rows(self, weights, total, *block)
            return total

        # Each thread fills a whole vector, which pays only if it has many more entries than that.
        total, *others = team.map(sum_block, self._blocks(team, 2 * width))
        for other in others:
            total += other
        return total

    def squared_norms(self, feature_scale: Floats, team: ThreadTeam) -> Floats:
        """sum_j feature_scale[j] x_ij^2 for each row. An empty scale means ones."""
        norms = np.empty(self.n_rows)
        team.map(
            lambda block: matrix.squared_norms(self, feature_scale, norms, *block),
            self._blocks(team),
        )
        return norms

    def take(self, chosen: Array) -> SparseRows:
        """A copy of the chosen rows."""
        offsets = np.zeros(len(chosen) + 1, np.int64)
        np.cumsum(self.offsets[chosen + 1] - self.offsets[chosen], out=offsets[1:])

        def copy(entries: Array) -> Array:
            if not len(entries):
                return entries
            copied = np.empty(offsets[-1], entries.dtype)
            matrix.copy_rows(self.offsets, entries, chosen, copied)
            return copied

        return SparseRows(offsets, copy(self.columns), copy(self.values), copy(self.residuals))

    def without_empty_columns(self, width: int) -> tuple[SparseRows, Array]:
        """The same rows on consecutive columns, and the old number of each new column."""
        used = np.zeros(width, np.bool_)
        matrix.mark_columns(self.columns, used)
        kept = np.flatnonzero(used)
        if len(kept) == width:
            return self, kept
        new_number = np.empty(width, np.uint32)
        new_number[kept] = np.arange(len(kept))
        columns = np.empty(len(self.columns), index_type(len(kept)))
        matrix.renumber_columns(self.columns, new_number, columns)
        return self._replace(columns=columns), kept

    def _blocks(self, team: ThreadTeam, min_entries: int = 0) -> list[tuple[int, int]]:
        """Ranges of rows with about equally many entries, one for each thread worth using."""
        entries = len(self.columns)
        count = min(team.size, entries // max(min_entries, MIN_ENTRIES_PER_THREAD))
        cuts = [int(np.searchsorted(self.offsets, entries * i // count)) for i in range(1, count)]
        return list(pairwise([0, *cuts, self.n_rows]))
