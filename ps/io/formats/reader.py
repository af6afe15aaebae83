"""What every format and every frame is opened as, and the batches that it gives."""

from __future__ import annotations

import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from ...base.arrays import Array
from ...base.limits import MAX_WORKERS
from ...data.record import DataRecord
from ...errors import InputError

# A batch of this many cells stays in the processor's cache, and still hides Python's overhead.
_BATCH_CELLS = 2**19
# That overhead is for each column, so a wide table gets more rows, up to a limit on memory.
_LEAST_BATCH_ROWS, _MAX_BATCH_CELLS = 1000, 2**21


@dataclass(frozen=True)
class Share:
    """The `index`-th of `count` parts. Together the parts hold every row once."""

    index: int = 0
    count: int = 1
    is_contiguous: bool = False
    """The parts follow each other in the file, rather than take turns along it."""

    def bounds(self, size: int) -> tuple[int, int]:
        return size * self.index // self.count, size * (self.index + 1) // self.count

    def turns(self, each: int) -> range:
        """Its own, of `each` stretches for every share."""
        if self.is_contiguous:
            return range(self.index * each, (self.index + 1) * each)
        return range(self.index, self.count * each, self.count)

    def rows(self, count: int) -> range:
        if self.is_contiguous:
            return range(*self.bounds(count))
        return range(self.index, count, self.count)

    def check_needs_no_seeking(self, source: str) -> None:
        if self.is_contiguous and self.count > 1:
            raise InputError(f"{source} cannot be read in ranges")


WHOLE = Share()


def row_place(row: int) -> str:
    return f"row {row + 1:,}"


FOOTER_ROWS = 5
"""How many of a table's last rows may be totals and notes."""


@dataclass(frozen=True)
class Batch:
    """Some of the rows of a file or a frame."""

    source: str
    n_rows: int
    columns: Mapping[int, Any] = field(default_factory=dict)
    """The cells that were wanted, by position, as Arrow or NumPy arrays."""
    place: Callable[[int], str] = row_place
    """Says where one of these rows is in the whole."""
    last_rows: Sequence[Sequence[str]] | None = None
    """Set if the table ends here: to the last few rows' cells, where they are text and at hand."""
    is_filled: Array | None = None
    """If rows of empty cells were passed over: for each row, whether it is here."""
    rows: DataRecord | None = None
    """In place of columns, from a format that holds features and labels."""
    text: tuple[bytes, Array] | None = None
    """LIBSVM text as it was spelled, and each row's line in it."""

    def where(self, name: str, row: int) -> str:
        return f"{self.source}, {self.place(row)}, column {name!r}"

    def error(self, name: str, row: int, cause: str) -> InputError:
        return InputError(f"{self.where(name, row)}: {cause}")


@dataclass(frozen=True)
class Wanted:
    columns: Sequence[int] = ()
    """By position."""
    share: Share = WHOLE
    numeric: Collection[int] = ()
    """A parser may make these float64 at once."""
    decimal: Callable[[], str | None] = lambda: None
    """The decimal mark, as soon as it is known."""


class Reader(ABC):
    """A table can be read any number of times, and by several threads at once."""

    source: str
    is_table = False
    """Its batches have columns, and not rows."""
    has_indices = False
    """Its features are numbered as in LIBSVM text."""
    is_empty = False
    """It is known to have no rows."""
    feature_part = (0, 0)
    """Which of how many, if it is from a split by features."""
    most_ranges = MAX_WORKERS
    """Into how many it can be cut if it can seek, each read at about its share of the cost."""
    mapped: DataRecord | None = None
    """All its rows, if they can be used where they lie."""

    names: list[str] | None = None
    """None without a header."""
    width = 0
    delimiter = ""
    """Empty unless it is text."""
    is_small = False
    """Reading it again costs little."""
    index: frozenset[str] = frozenset()
    """The columns that hold a pandas index."""
    constants: Mapping[str, str | None] = {}
    """More columns, as in `InputFile.cells`."""
    folders: Mapping[str, str] = {}
    """The cells of all the key=value folders above it, also those that give it no column."""

    @property
    def first_delimiter(self) -> str:
        """That of the text from which its cells came, which hints at their decimal mark."""
        return self.delimiter

    def lacks_features(self) -> bool:
        """Whether its rows have only a label. Not for a pipe."""
        return False

    @abstractmethod
    def _batches(self, wanted: Wanted) -> Iterator[Callable[[], Batch]]:
        """As `batches`, for the columns that are in the file."""

    def batches(self, wanted: Wanted) -> Iterator[Callable[[], Batch]]:
        """In order, and of a table at least one. The calls may run on other threads."""
        cells = {at: self.constants[key] or "" for key, at in self.constant_columns().items()}

        def with_constants(read: Callable[[], Batch]) -> Batch:
            count = (batch := read()).n_rows
            more = {at: np.broadcast_to(np.str_(cell), count) for at, cell in cells.items()}
            return replace(batch, columns={**batch.columns, **more})

        own = [at for at in wanted.columns if at not in cells]
        found = self._batches(replace(wanted, columns=own))
        return (partial(with_constants, read) for read in found) if cells else found

    def scan(self, columns: Sequence[int]) -> Iterator[Batch]:
        """From the very first row, so that all workers come to the same conclusion."""
        return (read() for read in self.batches(Wanted(columns)))

    def constant_columns(self) -> dict[str, int]:
        """With positions after the file's own. Some writers put them in the file as well."""
        own = {name.casefold() for name in self.names or ()}
        keys = [key for key in self.constants if key.casefold() not in own]
        return {key: self.width + number for number, key in enumerate(keys)}


def batch_rows(cells_per_row: float) -> int:
    cells = max(cells_per_row, 4)
    return int(max(_BATCH_CELLS / cells, min(_LEAST_BATCH_ROWS, _MAX_BATCH_CELLS / cells), 1))


def column_name(given: object) -> str:
    return unicodedata.normalize("NFC", str(given)).strip()
