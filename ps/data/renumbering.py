"""Giving features other numbers: those of a model, or of all the shards together."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from ..base.arrays import Array, index_type
from ..base.threads import ThreadTeam, available_cpus
from .buckets import ABSENT, Buckets
from .rows import SparseRows
from .schema import Schema

_STEP, _MIN_STEPS_PER_THREAD = 2**16, 64


@dataclass(frozen=True)
class Renumbering:
    """Column c becomes `places[c]` or, past their end, c + `shift`.

    With `buckets`, that is a number in a full table, whose buckets that are not among these then
    go. A column that does not end up from 0 to below `width` is left out.
    """

    places: Array
    shift: int
    width: int
    buckets: Buckets | None = None

    @classmethod
    def shifting(cls, shift: int, width: int, buckets: Buckets | None = None) -> Renumbering:
        return cls(np.empty(0, np.intp), shift, width, buckets)

    @classmethod
    def between(cls, old: Schema, new: Schema) -> Renumbering:
        """By name. Hashed features carry over only if both tables hash alike."""
        if old is new:
            return cls.shifting(0, new.width)
        places = np.array(new.places_of(old.spelled_like(new)), np.intp)
        if not old.hashes_like(new):
            return cls(places, new.width, new.width)
        shift = new.named_width - old.named_width
        if old.buckets == new.buckets:
            return cls(places, shift, new.width)
        if old.buckets:
            places = np.concatenate([places, old.feature_numbers()[old.named_width :] + shift])
        return cls(places, shift, new.width, new.buckets)

    @property
    def full(self) -> Renumbering:
        """To the table with every bucket."""
        if not (buckets := self.buckets):
            return self
        return replace(self, width=self.width - len(buckets) + 2**buckets.bits, buckets=None)

    def of(self, columns: Array) -> Array:
        """With -1 for those that are left out."""
        if self.buckets:
            return self._narrow_of(columns).view(np.int32).astype(np.int64)
        new = columns.astype(np.int64) + self.shift
        if len(self.places):
            listed = self.places.take(columns, mode="clip")
            np.copyto(new, listed, where=columns < len(self.places))
        new[(new < 0) | (new >= self.width)] = -1
        return new

    def _narrow_of(self, columns: Array) -> Array:
        """As uint32, with `ABSENT`."""
        if not self.buckets:
            return self.of(columns).astype(np.uint32)
        new = (self.full.of(columns) if len(self.places) or self.shift else columns).astype(
            np.uint32
        )
        self.buckets.renumber(new, self.width - len(self.buckets))
        return new

    def keeps(self, width: int) -> bool:
        """Whether each of that many columns keeps its number."""
        if width > self.width:
            return False
        listed = self.of(np.arange(width)) if self.buckets else self.places[:width]
        is_rest_kept = width <= len(listed) or not self.shift
        return is_rest_kept and bool((listed == np.arange(len(listed))).all())

    def write(self, columns: Array, new: Array) -> Array:
        """Fill `new`, which may be `columns`. Returns the positions of entries to leave out."""

        def write_from(start: int) -> Array:  # In steps, because `of` needs 25 bytes each.
            new[start : start + _STEP] = part = self._narrow_of(columns[start : start + _STEP])
            return start + np.flatnonzero(part == ABSENT)

        starts, team = range(0, len(columns), _STEP), ThreadTeam(available_cpus())
        spans = team.spans(len(starts), _MIN_STEPS_PER_THREAD)
        lost = team.map(lambda span: list(map(write_from, starts[span])), spans)
        return np.concatenate([np.empty(0, np.intp), *chain(*lost)])

    def apply(self, rows: SparseRows, width: int) -> tuple[SparseRows, Array]:
        """The rows, sharing what did not change, and the columns whose entries were left out."""
        if self.keeps(width):
            return rows, np.empty(0, np.intp)
        old = rows.columns
        lost = self.write(old, columns := rows.allocate(len(old), index_type(self.width)))
        rows = rows._replace(columns=columns).without_entries(lost)
        if (np.diff(self.places[self.places >= 0]) < 0).any():
            order = np.argsort(rows.row_numbers() << 32 | rows.columns, kind="stable")
            entries = (part[order] if len(part) else part for part in rows[1:])
            rows = SparseRows(rows.offsets, *entries)
        return rows, np.unique(old[lost])
