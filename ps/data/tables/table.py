"""A table as its file has it, before any column has a role."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...arrays import Array, Floats
from ...errors import InputError


@dataclass(frozen=True)
class Text:
    """A column whose cells are `values[codes]`, trimmed. An empty cell is ""."""

    values: list[str]
    codes: Array

    def first_row(self, is_chosen: Array) -> int | None:
        """Of those whose value is in this mask over `values`."""
        rows = np.flatnonzero(np.asarray(is_chosen, np.bool_)[self.codes])
        return int(rows[0]) if len(rows) else None


Column = Floats | Text
"""Among numbers, an empty cell is NaN."""


@dataclass(frozen=True)
class Table:
    source: str
    names: list[str] | None
    """None without a header."""
    columns: list[Column]
    place: Callable[[int], str] = lambda row: f"row {row + 1:,}"
    has_semicolons: bool = False
    """If so, a lone comma in a number is a decimal one."""

    @property
    def n_rows(self) -> int:
        first = self.columns[0] if self.columns else np.empty(0)
        return len(first.codes if isinstance(first, Text) else first)

    def error(self, row: int, name: str, cause: str) -> InputError:
        return InputError(f"{self.source}, {self.place(row)}, column {name!r}: {cause}")
