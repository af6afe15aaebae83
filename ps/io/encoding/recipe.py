"""What all the batches of one table share: the columns' roles, and what one batch cannot tell.

Such a question is settled when it first matters, by reading the table from its start. That
usually ends in the first batch, and gives every worker the same answer.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...data.bins import Edges, by_column
from ...data.schema import CELL_VERSION, Schema
from ...data.spelling import ASSUMED_POINT, find_decimal, is_blank, looks_numeric
from ...errors import InputError
from ..formats.reader import Reader, Share, Wanted
from ..options import ReadOptions
from .cells import Cells, Numbers, Text, Vectors
from .released import values_for
from .roles import Roles, assign_roles, entry_names


class Recipe:
    """The first batch settles it. From then on, several threads may use it."""

    def __init__(self, table: Reader, options: ReadOptions) -> None:
        self.table, self.options, like = table, options, options.like
        self.roles, self.values = assign_roles(table, options), values_for(table, options)
        self.lengths: dict[str, int] = {}
        """Of the vectors in each column that has them."""
        self.units = dict(unit.rpartition("=")[::2] for unit in (like.units if like else ()))
        assert not options.lacks_edges
        known = known_edges(self.roles, options)
        self.edges = {name: known.get(name, ()) for name in self.roles.binned}
        self.lists = set(like.lists if like else ())
        self._schema: Schema | None = None
        self._answers: dict[object, Any] = {"decimal": options.decimal} if options.decimal else {}
        self._lock = threading.Lock()

    def wanted(self, share: Share) -> Wanted:
        roles = self.roles
        numeric = [*roles.numeric, *roles.binned, *filter(None, [roles.weight, roles.offset])]
        as_spelled = [*{*roles.step_columns} - {*roles.binned}, *filter(None, [roles.label])]
        as_spelled += filter(None, [roles.group])
        typed, spelled = ({roles.columns[n] for n in names} for names in (numeric, as_spelled))
        spelled |= set() if roles.id_position is None else {roles.id_position}
        columns = sorted(typed | spelled | set(roles.blank.values()))
        return Wanted(columns, share, typed - spelled, lambda: self._decimal)

    @property
    def _decimal(self) -> str | None:
        mark: str | None = self._answers.get("decimal")
        return "point" if mark == ASSUMED_POINT else mark

    def settle(self, lengths: Mapping[str, int | None]) -> None:
        """From a batch's columns of vectors, with None where it has only empty cells."""
        if self._schema is not None:
            return
        roles, options, like = self.roles, self.options, self.options.like
        self.lengths = {
            name: self._length_elsewhere(name) if length is None else length
            for name, length in lengths.items()
        }
        names: list[str] = []
        starts = {}
        for name in roles.numeric:
            starts[name] = len(names)
            names += entry_names(name, self.lengths[name]) if name in lengths else [name]
        if like and tuple(names) != like.numeric:
            found = f"{self.table.source} makes {len(names):,} numeric features"
            doubt = "its vectors must be as long as those in training"
            raise InputError(f"{found}, but the model has {len(like.numeric):,}; {doubt}")
        self.scalars = [name for name in roles.numeric if name not in lengths]
        self.scalar_places = np.array([starts[name] for name in self.scalars], np.uint32)
        self.vector_starts = {name: starts[name] for name in lengths}
        text_width = self.table.width if self.table.delimiter else 0
        self._schema = Schema(
            **roles.steps(),
            columns=tuple(roles.columns),
            label=roles.label or "",
            weight=roles.weight or "",
            missing=roles.missing,
            numeric=like.numeric if like else tuple(names),
            indicators=(),
            has_header=self.table.names is not None,
            encoding=options.encoding or "",
            offset=roles.offset or "",
            group=roles.group or "",
            cell_version=like.cell_version if like else CELL_VERSION,
            na_values=options.na_values,
            text_width=sum(at < text_width for at in roles.columns.values()),
            quote=options.quote or "",
            optional=tuple(sorted(roles.lacked)),
            bin_edges=tuple(self.edges.values()),
        )

    def schema(self, indicators: tuple[str, ...]) -> Schema:
        """Without indicators it is the same object from batch to batch, which spares work."""
        schema = self._schema
        assert schema is not None
        decimal = self._answers.get("decimal") or ""
        units = tuple(sorted(map("=".join, self.units.copy().items())))
        lists = tuple(sorted(self.lists.copy()))
        if (decimal, units, lists) != (schema.decimal, schema.units, schema.lists):
            self._schema = schema = replace(schema, decimal=decimal, units=units, lists=lists)
        return replace(schema, indicators=indicators) if indicators else schema

    def decimal_for(self, columns: Mapping[str, Cells], others: Iterable[str] = ()) -> str | None:
        """The table's decimal mark, if these cells depend on it. None if it could be either.

        The `others` are columns of numbers too, which may tell.
        """
        names = dict.fromkeys([*others, *columns])
        own = [name for name in names if self.roles.columns[name] < self.table.width]
        depend = (_marked_cells(columns[name]) for name in own if name in columns)
        if "decimal" not in self._answers and not any(depend):
            return "point"
        usual = self.values.usual_decimal(self.options.like or self.options.earlier)
        delimiter = self.table.first_delimiter
        marked = (cell for cells in self.scan(*own) for cell in _marked_cells(cells))
        self._once("decimal", lambda: find_decimal(marked, delimiter, usual))
        return self._decimal

    def has_words(self, name: str) -> bool:
        """Where a format has nulls of its own, NA is a word unless it stands among numbers."""

        def find() -> bool:
            is_text = self.table.delimiter and self.roles.columns[name] < self.table.width
            has_numbers = bool(is_text) or not self.options.needs_labels
            for cells in self.scan(name):
                labels = cells.as_text().values if isinstance(cells, Numbers | Text) else []
                if any(map(self.values.is_word, labels)):
                    return True
                has_numbers |= not all(map(is_blank, labels))
            return not has_numbers

        return bool(self._once(("words", name), find))

    def scan(self, *names: str) -> Iterator[Cells]:
        """Those of each batch, a column at a time."""
        positions = [self.roles.columns[name] for name in names]
        for batch in self.table.scan(positions):
            for at, name in zip(positions, names, strict=True):
                yield self.values.cells(batch, at, name)

    def _length_elsewhere(self, name: str) -> int:
        if like := self.options.like:
            return sum(feature.startswith(f"{name}[") for feature in like.numeric)
        lengths = (cells.length for cells in self.scan(name) if isinstance(cells, Vectors))
        return next((length for length in lengths if length is not None), 0)

    def _once(self, question: object, find: Callable[[], Any]) -> Any:
        with self._lock:
            if question not in self._answers:
                self._answers[question] = find()
            return self._answers[question]


def known_edges(roles: Roles, options: ReadOptions) -> dict[str, Edges]:
    """A model's serve for as many bins as it was asked for."""
    known, counts = dict(options.edges or {}), by_column(roles.binned, roles.bin_counts)
    if model := options.like or options.earlier:
        own = by_column(model.binned, zip(model.bin_counts, model.bin_edges, strict=True))
        known |= {key: edges for key, (count, edges) in own.items() if count == counts.get(key)}
    names = by_column(roles.binned, roles.binned)
    return {name: known[key] for key, name in names.items() if key in known}


def _marked_cells(cells: Cells) -> list[str]:
    """Those that tell the decimal mark, or depend on it."""
    if isinstance(cells, Text):
        return [c for c in cells.values if ("," in c or "." in c) and looks_numeric(c)]
    if not isinstance(cells, Numbers) or cells.written is None:
        return []
    from .arrow import cells_with_a_point

    return cells_with_a_point(cells.written)
