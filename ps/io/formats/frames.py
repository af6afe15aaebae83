"""Data frames as tables: pandas, polars, Arrow, and whatever else offers an Arrow stream."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np
import pyarrow as pa

from ...errors import InputError
from .arrow_types import in_one_piece, learn_pandas_types, pandas_index
from .reader import Batch, Reader, Wanted, batch_rows, column_name, row_place

SOURCE = "the data frame"
_LISTS = (list, tuple, set, frozenset, np.ndarray)


class Frame(Reader):
    source, is_table = SOURCE, True

    def __init__(self, frame: Any) -> None:
        pandas = sys.modules.get("pandas")
        if pandas and isinstance(frame, pandas.DataFrame):
            self._open_pandas(frame)
        else:
            self._open_stream(frame)

    def _open_stream(self, frame: Any) -> None:
        try:
            table = pa.RecordBatchReader.from_stream(frame).read_all()
            if learn_pandas_types(table.schema, SOURCE):
                table = pa.RecordBatchReader.from_stream(table).read_all()
        except pa.ArrowException as error:
            raise InputError(f"{SOURCE} cannot be read as a table: {error}") from None
        self.names, self.width = list(map(column_name, table.column_names)), table.num_columns
        self.index, self.n_rows = pandas_index(table.schema), table.num_rows
        self._column: Callable[[int], Any] = table.column

    def _open_pandas(self, frame: Any) -> None:
        """Its stream would convert every column, and fail on one that is to be dropped."""
        labels = list(frame.columns)
        levels = [name for name in frame.index.names if name is not None and name not in labels]
        self.names = list(map(column_name, (*labels, *levels)))
        self.width, self.n_rows = len(self.names), len(frame)
        self.index = frozenset(self.names[len(labels) :])

        def column(at: int) -> Any:
            is_own = at < len(labels)
            cells = (
                frame.iloc[:, at] if is_own else frame.index.to_frame()[levels[at - len(labels)]]
            )
            return _from_pandas(cells)

        self._column = column

    def _batches(self, wanted: Wanted) -> Iterator[Callable[[], Batch]]:
        columns = {at: self._column(at) for at in wanted.columns}
        size = sum(column.nbytes for column in columns.values()) / max(self.n_rows, 1)
        step = batch_rows(max(len(columns), size / 8))
        for start in range(0, max(self.n_rows, 1), step):
            yield partial(self._batch, columns, start, min(step, self.n_rows - start))

    def _batch(self, columns: dict[int, Any], start: int, count: int) -> Batch:
        own = {at: in_one_piece(cells.slice(start, count)) for at, cells in columns.items()}
        last_rows = () if start + count == self.n_rows else None
        return Batch(SOURCE, count, own, lambda row: row_place(start + row), last_rows)


def _from_pandas(cells: Any) -> Any:
    if hasattr(cells, "sparse"):
        cells = cells.sparse.to_dense()
    with suppress(pa.ArrowException, OverflowError, UnicodeError):
        return pa.array(cells, from_pandas=True)
    try:  # Objects of mixed types read as they would from a CSV file.
        return _spelled(cells)
    except UnicodeError as error:
        raise InputError(f"{SOURCE}, column {cells.name!r}: {error}") from None


def _spelled(cells: Any) -> Any:
    is_empty = cells.isna().to_numpy()
    if not any(isinstance(cell, _LISTS) for cell in cells):
        return pa.array(list(map(str, cells)), pa.string(), mask=is_empty)
    lists = [cell if isinstance(cell, _LISTS) else [cell] for cell in cells]
    items = type(cells)([item for own in lists for item in own], dtype=object)
    starts = pa.array(accumulate(map(len, lists), initial=0), pa.int32())
    return pa.ListArray.from_arrays(starts, _spelled(items), mask=pa.array(is_empty))
