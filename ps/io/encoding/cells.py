"""A batch's column once its cells have their values: numbers, text or vectors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...base.arrays import Array, Floats
from ...data.spelling import read_number


@dataclass(frozen=True)
class Text:
    """A column whose cells are `values[codes]`, trimmed. An empty cell is ""."""

    values: list[str]
    codes: Array

    def as_text(self) -> Text:
        return self

    def is_among(self, test: Callable[[str], object]) -> Array:
        """For each row."""
        return np.array([bool(test(cell)) for cell in self.values], np.bool_)[self.codes]

    def respelled(self, spell: Callable[[str], str]) -> Text:
        return Text(list(map(spell, self.values)), self.codes)


@dataclass(frozen=True)
class Numbers:
    """A column that reads as numbers. An empty cell is NaN."""

    values: Floats
    as_text: Callable[[], Text]
    """For a column of labels or categories."""
    written: Any = None
    """If they were text, in which a point may yet prove to group digits: that, in Arrow."""
    label_type: str = ""
    """Set if they were booleans, or integers or decimals, which float64 may have rounded."""


@dataclass(frozen=True)
class Vectors:
    """A column with a vector in each cell, all of one length, as compressed sparse rows."""

    offsets: Array
    positions: Array
    values: Floats
    """NaN for an entry that is empty."""
    length: int | None
    """None if every cell is empty."""
    is_empty: Array
    """For each cell."""


@dataclass(frozen=True)
class Opaque:
    """A column that can only be dropped."""

    holds: str


Cells = Numbers | Text | Vectors | Opaque


def numbers_in(cells: Cells, count: int, decimal: str) -> Floats:
    """NaN for whatever is no number."""
    if not isinstance(cells, Numbers | Text):
        return np.full(count, np.nan)
    if isinstance(cells, Numbers) and (cells.written is None or decimal == "point"):
        return cells.values
    text = cells.as_text()
    return np.array([read_number(cell, decimal) for cell in text.values], np.float64)[text.codes]


def first_filled_row(cells: Cells) -> int | None:
    if not isinstance(cells, Numbers | Text):
        return 0
    is_filled = cells.is_among(bool) if isinstance(cells, Text) else ~np.isnan(cells.values)
    return int(is_filled.argmax()) if is_filled.any() else None
