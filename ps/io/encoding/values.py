"""The value of each cell in one file or frame, by today's rules or by those of a stored model."""

from __future__ import annotations

from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import numpy as np

from ...base.arrays import Array
from ...data.labels import type_of_labels
from ...data.schema import Schema
from ...data.spelling import (
    blank_words,
    is_blank,
    looks_numeric,
    spell_float,
    usual_category,
    usual_label,
)
from ..arrow_memory import require_pyarrow
from ..formats.reader import Batch, Reader
from ..options import ReadOptions
from .cells import Cells, Numbers, Text

NUMBER, CATEGORY, HASHED, LABEL = range(4)
"""What a column is used as."""


class CellValues:
    """Thread-safe."""

    usual_totals: str | None = None
    """What becomes of a last row of totals, without --totals. None is to tell by its cells."""

    def __init__(self, reader: Reader, options: ReadOptions) -> None:
        self._delimiter, self._width = reader.delimiter, reader.width
        self._blanks = blank_words(options.na_values)
        self._listed = self._blanks if self._delimiter and options.na_values else ()

    def cells(
        self, batch: Batch, at: int, name: str, use: int = NUMBER, length: int | None = None
    ) -> Cells:
        """`length` is what vectors must have, if that is known."""
        column = self.stored(batch, at, use)
        if isinstance(column, np.ndarray) and column.dtype.kind not in "mM":
            return _of_numpy(column)
        if isinstance(column, np.ndarray):
            require_pyarrow(f"{batch.source} has times")
        from .arrow import cells_of, plain

        return cells_of(
            plain(column) if isinstance(column, np.ndarray) else column,
            partial(batch.error, name),
            length,
        )

    def stored(self, batch: Batch, at: int, use: int) -> Any:
        if not self._listed:
            return batch.columns[at]
        from .arrow import emptied

        return emptied(batch.columns[at], self._listed)

    def spelling(self, at: int, use: int) -> Callable[[str], str]:
        """From trimmed text to the value of a category or a label, which is "" if it is empty."""
        blanks, spell = self.blanks(at), usual_label if use == LABEL else usual_category
        return (lambda cell: "" if cell in blanks else spell(cell)) if blanks else spell

    def blanks(self, at: int) -> Collection[str]:
        """Only text files need words for an empty cell."""
        return self._blanks if self._delimiter and at < self._width else ()

    def usual_decimal(self, like: Schema | None) -> str:
        """Between commas, a number with no other sign has a decimal point."""
        return like.decimal if like and (like.decimal, self._delimiter) != ("comma", ",") else ""

    def is_word(self, label: str) -> bool:
        """True, False and "3 days" are, so that predictions spell them so."""
        return not is_blank(label) and (label[-1].isalpha() or not looks_numeric(label))


def _of_numpy(array: Array) -> Numbers | Text:
    """NumPy's files need no pyarrow."""
    if array.dtype.kind not in "biuf":
        return _text_of_numpy(array)
    spell = partial(_text_of_numpy, array)
    return Numbers(array.astype(np.float64), spell, label_type=type_of_labels(array))


def _text_of_numpy(array: Array) -> Text:
    if not array.strides[0]:  # A folder's name, for every row.
        return Text(array[:1].tolist(), np.zeros(len(array), np.intp))
    distinct, codes = np.unique(array, return_inverse=True)
    if array.dtype.kind == "f":
        return Text(list(map(spell_float, distinct)), codes)
    cells = (c.decode(errors="replace") if isinstance(c, bytes) else c for c in distinct.tolist())
    return Text([str(cell).strip() for cell in cells], codes)
