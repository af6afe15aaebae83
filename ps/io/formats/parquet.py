"""A Parquet file as a table. Only the columns and the row groups that are wanted are read."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from ...base.limits import MAX_WORKERS
from ...errors import InputError
from .arrow_types import learn_pandas_types, pandas_index
from .reader import Batch, Reader, Share, Wanted, batch_rows, column_name, row_place
from .sources import Source

# Each column has a buffer. From a store, each filling of one is a request.
_LOCAL_BUFFER_BYTES, _ALL_REMOTE_BUFFER_BYTES = 2**16, 2**25
# Each range reads the whole of its row group. This many are worth that, to share a lone file.
_LEAST_RANGES = 4
_SAMPLE_ROWS, _FEW_ROWS = 16, 1000
_TEXT = pa.string(), pa.large_string(), pa.string_view(), pa.binary()
DELIMITER_KEY = b"cocoa-ps.delimiter"
"""In the metadata of a part that was split from text."""


class ParquetFile(Reader):
    is_table = True

    def __init__(self, file: Source, threads: int) -> None:
        self.source, self._file, self._metadata = file.name, file, None
        # Arrow's threads may hang at exit if they are in a call to a Python file.
        self._uses_threads = threads > 1 and file.path is not None
        with self._opened(1) as opened:
            self._metadata, self._schema = opened.metadata, opened.schema_arrow
            if learn_pandas_types(self._schema, self.source):
                self._schema = opened.schema.to_arrow_schema()
            self._is_nested = any(pa.types.is_nested(field.type) for field in self._schema)
            self.names = list(map(column_name, self._schema.names))
            self.width, self.index = len(self.names), pandas_index(self._schema)
            groups = map(opened.metadata.row_group, range(opened.num_row_groups))
            self._sizes = np.array([group.num_rows for group in groups], np.int64)
        self._starts, self._n_rows = self._sizes.cumsum() - self._sizes, int(self._sizes.sum())
        self.is_empty, ranges = not self._n_rows, round(self._n_rows / self._sizes.max(initial=1))
        self.is_small = self._n_rows < batch_rows(self.width)
        self.most_ranges = min(max(ranges, _LEAST_RANGES), MAX_WORKERS)

    @property
    def first_delimiter(self) -> str:
        stored: Any = self._metadata
        return str((stored.metadata or {}).get(DELIMITER_KEY, b"").decode(errors="replace"))

    @contextmanager
    def _opened(self, columns: int) -> Iterator[Any]:
        path = self._file.path
        size = max(_LOCAL_BUFFER_BYTES, 0 if path else _ALL_REMOTE_BUFFER_BYTES // max(columns, 1))
        try:
            with ExitStack() as stack:
                file = stack.enter_context(pa.OSFile(path) if path else self._file.open())
                yield pyarrow.parquet.ParquetFile(
                    file,
                    metadata=self._metadata,
                    buffer_size=size,
                    pre_buffer=False,
                    page_checksum_verification=True,
                )
        except (OSError, UnicodeError, pa.ArrowException) as error:
            raise InputError(f"{self.source} cannot be read as Parquet: {error}") from None

    def _batches(self, wanted: Wanted) -> Iterator[Callable[[], Batch]]:
        groups, own = _own_groups(self._sizes, wanted.share)
        names = {at: self._schema.field(at).name for at in wanted.columns}
        with self._opened(len(names)) as opened:
            if not groups:
                empty = self._schema.empty_table()
                columns = {at: empty.column(at).combine_chunks() for at in names}
                yield partial(Batch, self.source, 0, columns)
                return
            step, seen = self._batch_rows(opened, groups[0], [*names.values()]), 0
            place, total = partial(self._row_in_file, groups), self._sizes[groups].sum()
            for rows in opened.iter_batches(step, groups, [*names.values()], self._uses_threads):
                here = own[bisect_left(own, seen) : bisect_left(own, seen + rows.num_rows)]
                yield partial(self._batch, rows, names, place, seen, here)
                seen += rows.num_rows
                if own.stop <= seen and own.stop < total:
                    return
        if seen != total:
            raise InputError(f"{self.source} cannot be read as Parquet: some rows are missing")

    def _batch(
        self, rows: Any, names: dict[int, str], place: Callable[[int], int], seen: int, own: range
    ) -> Batch:
        try:
            rows.validate(full=self._is_nested)
            if len(own) < rows.num_rows:
                rows = rows.take(np.arange(own.start, own.stop, own.step) - seen)
            found = dict(zip(rows.schema.names, rows.columns, strict=True))
            columns = {at: found[name] for at, name in names.items()}
        except (KeyError, pa.ArrowException) as error:
            raise InputError(f"{self.source} cannot be read as Parquet: {error}") from None
        last_rows = () if own and place(own[-1]) == self._n_rows - 1 else None
        return Batch(
            self.source, len(own), columns, lambda at: row_place(place(own[at])), last_rows
        )

    def _row_in_file(self, groups: Sequence[int], row: int) -> int:
        ends = self._sizes[groups].cumsum()
        group = groups[turn := int(ends.searchsorted(row, "right"))]
        return int(self._starts[group] + self._sizes[group] - ends[turn] + row)

    def _batch_rows(self, opened: Any, group: int, names: list[str]) -> int:
        """Arrow ends the process if it is asked for a column's metadata, and those are damaged."""
        found = opened.metadata.row_group(group)
        cells = max(len(names), found.total_byte_size / 8 / found.num_rows)
        # Long vectors, and long text that repeats, may be stored in very few bytes. From a store,
        # a sample of text would cost a second download.
        has_text = any(field.type in _TEXT for field in self._schema)
        if self._is_nested or (has_text and self._file.path and self._n_rows > _FEW_ROWS):
            for rows in islice(opened.iter_batches(_SAMPLE_ROWS, [group], names, False), 1):
                cells = max(cells, rows.nbytes / 8 / max(rows.num_rows, 1))
        return batch_rows(cells)


def _own_groups(sizes: Any, share: Share) -> tuple[list[int], range]:
    """A worker's row groups, and which of their rows: with too few, workers share a group."""
    filled = np.flatnonzero(sizes > 0).tolist()
    if share.is_contiguous and filled:
        return _groups_of_range(sizes, share)
    if 0 < len(filled) < share.count:
        turn, own = divmod(share.index, len(filled))
        within = Share(turn, len(range(own, share.count, len(filled))))
        return [filled[own]], within.rows(int(sizes[filled[own]]))
    loads, groups = np.zeros(share.count, np.int64), []
    for group in filled:
        loads[taker := loads.argmin()] += sizes[group]
        groups += [group] * bool(taker == share.index)
    return groups, range(int(loads[share.index]))


def _groups_of_range(sizes: Any, share: Share) -> tuple[list[int], range]:
    """A cut moves to a nearby edge of a group, so that fewer groups are read twice."""
    edges = np.concatenate([[0], sizes.cumsum()])
    total, cuts = int(edges[-1]), []
    for cut in share.bounds(total):
        edge = int(edges[np.abs(edges - cut).argmin()])
        cuts.append(edge if 2 * share.count * abs(edge - cut) <= total else cut)
    start, stop = cuts
    groups = np.flatnonzero(np.maximum(edges[:-1], start) < np.minimum(edges[1:], stop)).tolist()
    first = int(edges[groups[0]]) if groups else start
    return groups, range(start - first, stop - first)
