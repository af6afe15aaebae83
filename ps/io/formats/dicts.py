"""One row that came as a dict, as a table. Its names can be read without pyarrow."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from ...errors import InputError
from ..arrow_memory import require_pyarrow
from .reader import Batch, Reader, Wanted, column_name, row_place

LISTS = (list, tuple, set, frozenset, np.ndarray)


class DictRow(Reader):
    is_table = True

    def __init__(self, row: Mapping[Any, Any], source: str = "the dict", at: int = 0) -> None:
        self.source, self._cells, self._place = source, list(row.values()), row_place(at)
        self.names, self.width = list(map(column_name, row)), len(row)

    @property
    def first_delimiter(self) -> str:
        """As in a CSV file, 1.250 has a decimal point unless the model knows better.

        A frame would refuse it until some other row settled that.
        """
        return ","

    def _batches(self, wanted: Wanted) -> Iterator[Callable[[], Batch]]:
        yield partial(self.batch, *wanted.columns)

    def batch(self, *positions: int) -> Batch:
        require_pyarrow(f"{self.source} has a cell that is no plain number or text")
        try:
            columns = {at: _as_column(self._cells[at]) for at in positions}
        except UnicodeError as error:
            raise InputError(f"{self.source}: {error}") from None
        return Batch(self.source, 1, columns, lambda _: self._place, last_rows=())


def _as_column(cell: Any) -> Any:
    import pyarrow as pa

    is_pandas = type(cell).__module__.partition(".")[0] == "pandas"  # Arrow would lose its unit.
    if isinstance(cell, np.datetime64 | np.timedelta64):
        return np.array([cell])
    with suppress(pa.ArrowException, OverflowError, TypeError, ValueError):
        return pa.array(
            sys.modules["pandas"].Series([cell]) if is_pandas else [cell], from_pandas=True
        )
    # As in a frame, other objects read as they would from a CSV file.
    if isinstance(cell, LISTS) and getattr(cell, "shape", None) != ():
        return pa.array([[None if item is None else str(item) for item in cell]])
    return pa.array([str(cell)])
