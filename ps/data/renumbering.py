"""Giving features other numbers: those of a model, or of all the shards together."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array, index_type
from .rows import SparseRows
from .schema import Schema

_STEP = 2**18


@dataclass(frozen=True)
class Renumbering:
    """Column c becomes `places[c]` or, past their end, c + `shift`.

    A column that does not end up from 0 to below `width` is left out.
    """

    places: Array
    shift: int
    width: int

    @classmethod
    def shifting(cls, shift: int, width: int) -> Renumbering:
        return cls(np.empty(0, np.intp), shift, width)

    @classmethod
    def between(cls, old: Schema, new: Schema) -> Renumbering:
        """By name. Hashed features carry over only if both tables hash alike."""
        if old is new:
            return cls.shifting(0, new.width)
        shift = new.named_width - old.named_width if old.hashes_like(new) else new.width
        return cls(np.array(new.places_of(old.spelled_like(new)), np.intp), shift, new.width)

    def of(self, columns: Array) -> Array:
        """With -1 for those that are left out."""
        new = columns.astype(np.int64) + self.shift
        if len(self.places):
            listed = self.places.take(columns, mode="clip")
            np.copyto(new, listed, where=columns < len(self.places))
        new[(new < 0) | (new >= self.width)] = -1
        return new

    def keeps(self, width: int) -> bool:
        """Whether each of that many columns keeps its number."""
        listed = self.places[:width]
        is_rest_kept = width <= len(listed) or not self.shift
        return width <= self.width and is_rest_kept and (listed == np.arange(len(listed))).all()

    def write(self, columns: Array, new: Array) -> Array:
        """Fill `new`, which may be `columns`. Returns the positions of entries to leave out."""
        lost = [np.empty(0, np.intp)]
        for start in range(0, len(columns), _STEP):  # In steps, because `of` needs 25 bytes each.
            part = self.of(columns[start : start + _STEP])
            lost.append(start + np.flatnonzero(part < 0))
            new[start : start + _STEP] = part
        return np.concatenate(lost)

    def apply(self, rows: SparseRows, width: int) -> tuple[SparseRows, Array]:
        """The rows, sharing what did not change, and the columns whose entries were left out."""
        if self.keeps(width):
            return rows, np.empty(0, np.intp)
        offsets, old, values, residuals = rows
        lost = self.write(old, columns := rows.allocate(len(old), index_type(self.width)))
        if len(lost):
            offsets = offsets - lost.searchsorted(offsets)
            columns, values = np.delete(columns, lost), np.delete(values, lost)
            residuals = np.delete(residuals, lost) if len(residuals) else residuals
        rows = SparseRows(offsets, columns, values, residuals)
        if (np.diff(self.places[self.places >= 0]) < 0).any():
            order = np.argsort(rows.row_numbers() << 32 | columns, kind="stable")
            rows = SparseRows(offsets, *(part[order] if len(part) else part for part in rows[1:]))
        return rows, np.unique(old[lost])
