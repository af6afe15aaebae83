"""The sparse matrix that the kernels read."""

from __future__ import annotations

import math
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from ...base.arrays import Array, Floats, index_type
from ...base.platform import reserve_disk
from ...base.threads import ThreadTeam
from . import loops

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Below this a hand-over to another thread costs more than it saves.
MIN_ENTRIES_PER_THREAD = 200_000
_BANDS = 6
_FIRST_MARKED = 2**17
_ENTRIES_AT_ONCE = 2**18
_MIN_MAPPED_BYTES = 2**24


class SparseRows(NamedTuple):
    """Compressed sparse rows, with columns ascending in each row.

    An entry is `values[k] + residuals[k]`, two float32s that together keep 14 digits. Training
    sweeps read the first alone, at half the traffic; certificates and predictions read both.

    Rows of ones store no values, and a count of n is then its column n times over. A copy that
    gives them values may keep those repeats, with the count at the last of each and 0 before it.
    """

    offsets: Array
    """int64, shape (rows + 1,)."""
    columns: Array
    """uint16 or uint32."""
    values: Array
    """Empty for ones."""
    residuals: Array
    """Empty if `values` is exact."""

    @classmethod
    def from_csr(cls, offsets: Array, columns: Array, values: Array, width: int) -> SparseRows:
        values = values[:0] if (values[:1] == 1).all() and (values == 1).all() else values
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

    @property
    def n_entries(self) -> int:
        return len(self.columns)

    @property
    def has_only_ones(self) -> bool:
        return len(self.values) < len(self.columns)

    @property
    def is_mapped(self) -> bool:
        return isinstance(self.values, np.memmap)

    def exact_values(self) -> Floats:
        """One for each of `columns`."""
        exact = self.allocate(len(self.columns), np.float64)
        exact[:] = self._each_value()
        if len(self.residuals):
            exact += self.residuals
        return exact

    def _each_value(self) -> Array:
        if not self.has_only_ones:
            return self.values
        values, repeats = np.ones(len(self.columns), np.float32), self.repeats()
        lasts = np.flatnonzero(np.diff(repeats, append=-1) != 1)
        values[repeats], values[repeats[lasts] + 1] = 0.0, 1 + np.diff(lasts, prepend=-1)
        return values

    def repeats(self) -> Array:
        """The positions of the entries whose column comes again in their row."""
        offsets, found = self.offsets, [np.empty(0, np.intp)]
        for first in range(0, len(self.columns), _ENTRIES_AT_ONCE):
            columns = self.columns[first : first + _ENTRIES_AT_ONCE + 1]
            later = first + 1 + np.flatnonzero(columns[1:] == columns[:-1])
            found.append(later[offsets[offsets.searchsorted(later)] != later] - 1)
        return np.concatenate(found)

    def spelled_out(self) -> SparseRows:
        """With a value for each entry, and each column once in a row. It may be a copy."""
        return self._replace(values=self._each_value()).without_entries(self.repeats())

    def without_entries(self, positions: Array) -> SparseRows:
        """They must ascend. It is a copy, unless there are none."""
        if not len(positions):
            return self
        entries = (np.delete(part, positions) if len(part) else part for part in self[1:])
        return SparseRows(self.offsets - positions.searchsorted(self.offsets), *entries)

    def between(self, start: int, stop: int) -> SparseRows:
        """Those rows, which share their entries with these."""
        first, end = self.offsets[start], self.offsets[stop]
        entries = (part[first:end] for part in self[1:])
        return SparseRows(self.offsets[start : stop + 1] - first, *entries)

    def pieces(self) -> Iterator[SparseRows]:
        """The rows in turn, few enough at a time for copies of them to be small."""
        cuts = self.offsets.searchsorted(range(0, len(self.columns), _ENTRIES_AT_ONCE))
        return (self.between(*span) for span in pairwise([0, *np.unique(cuts[1:]), self.n_rows]))

    def as_stored(self) -> Iterator[dict[str, Array]]:
        """Pieces that continue the arrays of a binary shard, which has a value for each entry."""
        yield {"offsets": np.zeros(1, np.int64)}
        entries = 0
        for piece in self.pieces():
            piece = piece.spelled_out() if piece.has_only_ones else piece
            yield piece._asdict() | {"offsets": piece.offsets[1:] + entries}
            entries += piece.n_entries

    def to_scipy(self, width: int) -> csr_array[np.float64]:
        from scipy.sparse import csr_array

        rows = self.spelled_out()
        # What scikit-learn accepts.
        narrow = np.int32 if max(len(rows.columns), width) < 2**31 else np.int64
        arrays: Any = (
            np.asarray(rows.exact_values()),
            rows.columns.astype(narrow),
            rows.offsets.astype(narrow),
        )
        return csr_array(arrays, shape=(self.n_rows, width))

    def every_column(self, first: int, step: int) -> SparseRows:
        """A copy with only the columns that are `first` modulo `step`."""
        kept = np.flatnonzero(self.columns % np.uint32(step) == first)
        entries = (part[kept] if len(part) else part for part in self[1:])
        return SparseRows(np.searchsorted(kept, self.offsets), *entries)

    def times(self, w: Floats, team: ThreadTeam) -> Floats:
        """X w. `w` must cover every column."""
        scores = np.empty(self.n_rows)
        team.map(lambda block: loops.multiply(self, w, scores, *block), self.blocks(team))
        return scores

    def weighted_sum(self, weights: Floats, width: int, team: ThreadTeam) -> Floats:
        """sum_i weights[i] x_i, shape (width,)."""
        return self._accumulate(loops.add_rows, weights, (width,), team)

    def weighted_squares(self, weights: Floats, width: int, team: ThreadTeam) -> Floats:
        """The diagonal of `weighted_gram`."""
        return self._accumulate(loops.add_squares, weights, (width,), team)

    def weighted_gram(self, weights: Floats, width: int, team: ThreadTeam) -> Floats:
        """The lower triangle of sum_i weights[i] x_i x_i^T, shape (width, width)."""
        return self._accumulate(loops.add_outer_products, weights, (width, width), team)

    def fill(self, chosen: Array, factors: Floats, block: Array) -> None:
        """Row k of the dense `block` becomes factors[k] times row chosen[k]."""
        block[:] = 0.0
        loops.scatter_rows(self, chosen, factors, block)

    def shifted(self, columns: Array, amounts: Floats) -> SparseRows:
        """A copy with these ascending columns lowered, in the rows that lack them too."""
        offsets = np.zeros_like(self.offsets)
        loops.count_united(self, columns, offsets)
        entries, width = offsets[-1], max(int(self.columns.max(initial=0)), int(columns[-1])) + 1
        moved = SparseRows(
            offsets,
            self.allocate(entries, np.promote_types(self.columns.dtype, index_type(width))),
            self.allocate(entries, self.values.dtype),
            self.allocate(entries * (self.values.dtype == np.float32), np.float32),
        )
        loops.subtract_columns(self, columns, amounts, moved)
        return moved

    def column_counts(self, width: int) -> Array:
        """Repeats count too."""
        counts = np.zeros(width, np.int64)
        loops.count_columns(self.columns, counts)
        return counts

    def transposed(self, width: int, team: ThreadTeam) -> SparseRows:
        offsets = np.concatenate([[0], np.cumsum(self.column_counts(width))])
        columns = self.allocate(len(self.columns), index_type(self.n_rows))
        parts = (self.allocate(len(part), part.dtype) for part in (self.values, self.residuals))
        flipped = SparseRows(offsets, columns, *parts)
        next_free = offsets.copy()

        def fill(block: tuple[int, int]) -> None:
            # A band of columns at a time, so that the scattered writes stay in the cache.
            cursors = self.offsets.copy()
            shares = np.linspace(offsets[block[0]], offsets[block[1]], _BANDS + 1)[1:-1]
            for band in pairwise(
                [block[0], *offsets.searchsorted(shares).clip(*block).tolist(), block[1]]
            ):
                loops.transpose(self, cursors, next_free, flipped, *band)

        team.map(fill, flipped.blocks(team))
        return flipped

    def with_constant_column(self, width: int, value: float) -> SparseRows:
        """A copy with one more column. `value` must be exact in float32."""

        def ending_in(last: float, entries: Array, dtype: DTypeLike) -> Array:
            longer = self.allocate(len(entries) + self.n_rows, dtype)
            loops.append_to_rows(self.offsets, entries, float(last), longer)
            return longer

        return SparseRows(
            self.offsets + np.arange(len(self.offsets)),
            ending_in(width, self.columns, index_type(width + 1)),
            ending_in(value, self._each_value(), self.values.dtype),
            ending_in(0, self.residuals, np.float32) if len(self.residuals) else self.residuals,
        )

    def squared_norms(self, feature_scale: Floats, team: ThreadTeam) -> Floats:
        """sum_j feature_scale[j] x_ij^2 for each row. An empty scale means ones."""
        norms = np.empty(self.n_rows)
        team.map(
            lambda block: loops.squared_norms(self, feature_scale, norms, *block),
            self.blocks(team),
        )
        return norms

    def row_numbers(self) -> Array:
        """The row of each entry."""
        return np.repeat(np.arange(self.n_rows), np.diff(self.offsets))

    def with_values(self, exact: Floats) -> SparseRows:
        narrow = exact.astype(np.float32)
        return self._replace(values=narrow, residuals=(exact - narrow).astype(np.float32))

    def take(self, chosen: Array) -> SparseRows:
        """A copy of the chosen rows."""
        offsets = np.zeros(len(chosen) + 1, np.int64)
        np.cumsum(self.offsets[chosen + 1] - self.offsets[chosen], out=offsets[1:])

        def copy(entries: Array) -> Array:
            if not len(entries):
                return entries
            copied = self.allocate(offsets[-1], entries.dtype)
            loops.copy_rows(self.offsets, entries, chosen, copied)
            return copied

        return SparseRows(offsets, copy(self.columns), copy(self.values), copy(self.residuals))

    def without_empty_columns(
        self, width: int, max_used_share: float = 1.0, team: ThreadTeam | None = None
    ) -> tuple[SparseRows, Array | None]:
        """The same rows on consecutive columns, and the old number of each new column.

        These very rows, and None, if every column is in use or more than that share of them.
        """
        team, most = team or ThreadTeam(1), min(max_used_share * width, width - 1)
        # A bit for each column, because the width may be far above the number of entries.
        marks, old = np.zeros(-(-width // 64), np.uint64), self.columns
        first, size = 0, width // 4 + _FIRST_MARKED
        while True:  # Tall data show every column early on.
            _mark(old[first : first + size], marks, team)
            if (counts := np.bitwise_count(marks)).sum() > most:
                return self, None
            if (first := first + size) >= len(old):
                break
            size += size // 2
        before, words = np.cumsum(counts, dtype=np.uint32) - counts, np.flatnonzero(marks)
        bits = np.unpackbits(marks[words].astype("<u8").view(np.uint8), bitorder="little")
        kept = np.flatnonzero(bits.view(np.bool_))
        if len(words) < len(marks):
            kept += np.repeat(64 * (words - np.arange(len(words))), counts[words])
        columns = self.allocate(len(old), index_type(len(kept)))
        team.map(
            lambda at: loops.renumber_columns(old[at], marks, before, columns[at]),
            team.spans(len(old), MIN_ENTRIES_PER_THREAD),
        )
        return self._replace(columns=columns), kept

    def read_only(self) -> SparseRows:
        """As mapped rows are. To Numba that is another type, which it would compile for again."""
        views = [part.view() for part in self]
        for view in views:
            view.flags.writeable = False
        return SparseRows(*views)

    def allocate(self, length: int, dtype: DTypeLike) -> Array:
        """A large copy of mapped rows is mapped too, from a temporary file."""
        size = int(length) * np.dtype(dtype).itemsize
        if size < _MIN_MAPPED_BYTES or not self.is_mapped:
            return np.empty(length, dtype)
        with tempfile.TemporaryFile() as file:
            reserve_disk(file, size)
            return np.memmap(file, dtype, "r+", shape=(int(length),))

    def _accumulate(
        self, add: Callable[..., None], weights: Floats, shape: tuple[int, ...], team: ThreadTeam
    ) -> Floats:
        # Each thread fills a whole total, which pays only if it has many more entries than that.
        blocks = self.blocks(team, 2 * math.prod(shape))
        return sum_of_blocks(partial(add, self, weights), shape, blocks, team)

    def blocks(self, team: ThreadTeam, min_entries: int = 0) -> list[tuple[int, int]]:
        """Ranges of rows with about equally many entries, one for each thread worth using."""
        entries = len(self.columns)
        count = min(team.size, entries // max(min_entries, MIN_ENTRIES_PER_THREAD))
        cuts = [int(np.searchsorted(self.offsets, entries * i // count)) for i in range(1, count)]
        return list(pairwise([0, *cuts, self.n_rows]))


def _mark(columns: Array, marks: Array, team: ThreadTeam) -> None:
    """Each further thread has marks of its own, so it must have many more entries than words."""
    spans = team.spans(len(columns), max(MIN_ENTRIES_PER_THREAD, 8 * len(marks)))
    parts = [(at, np.zeros_like(marks) if at.start else marks) for at in spans]
    team.map(lambda part: loops.mark_columns(columns[part[0]], part[1]), parts)
    for _, own in parts[1:]:
        marks |= own


def sum_of_blocks(
    add: Callable[[Floats, int, int], None],
    shape: tuple[int, ...],
    blocks: list[tuple[int, int]],
    team: ThreadTeam,
) -> Floats:
    """add(total, start, stop) for each range of rows, on a thread and a total of its own."""

    def sum_block(block: tuple[int, int]) -> Floats:
        add(total := np.zeros(shape), *block)
        return total

    total, *others = team.map(sum_block, blocks)
    for other in others:
        total += other
    return total
