"""From one raw row to its numbers and keys, in microseconds.

A batch has an overhead of milliseconds, so this works on Python's own objects. A rare kind of cell
gets its value from `CellValues`, and a bad row its refusal from the batches' `encode`.
"""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import date
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from ...base.limits import MAX_CROSSED_BYTES, MAX_ROW_HASHES, MAX_VALUE
from ...data.bins import bin_names
from ...data.keys import excess_of, terms_of, words_of
from ...data.schema import Schema
from ...data.spelling import (
    as_number,
    blank_numbers,
    blank_words,
    find_decimal,
    is_blank,
    looks_numeric,
    read_number,
    spell_float,
    unit_of,
)
from ...errors import InputError
from ..formats.dicts import LISTS, DictRow
from ..formats.reader import WHOLE, column_name
from ..options import ReadOptions
from .cells import Cells, Numbers, Text, Vectors
from .released import values_for
from .roles import assign_roles
from .values import CATEGORY, HASHED, NUMBER

Row = Mapping[Any, Any]

_DICT = "the dict"
_PLAIN_ENTRIES = {float, int, type(None)}
_INTEGERS, _REALS = (int, np.integer), (float, int, np.floating, np.bool_)


class Encoded(NamedTuple):
    numbers: list[float]
    """The first features."""
    indicators: list[str]
    keys: list[str]
    offset: float


class _BadRowError(Exception):
    pass


def spelling_for(table: Schema, use: int) -> Callable[[str], str]:
    """As in a frame. It knows nothing of a text file's words for an empty cell."""
    return values_for(DictRow({}), ReadOptions(like=table)).spelling(0, use)


class RowEncoder:
    """Thread-safe."""

    def __init__(self, table: Schema) -> None:
        # A dict's keys have no order, so they are names even if the model's table had none.
        self._table = like = table if table.has_header else replace(table, has_header=True)
        self._options = ReadOptions(like=like, needs_labels=False, only_features=True)
        self._values = values_for(DictRow({}), self._options)
        self._decimal = self._values.usual_decimal(table)
        self._units = dict(unit.rpartition("=")[::2] for unit in table.units)
        self._names = [*table.used_columns(), *filter(None, [table.offset])]
        self._places_among = lru_cache(256)(self._matched)
        self._blanks = blank_words(table.na_values)
        self._blank_numbers = blank_numbers(table.na_values)
        # Among numbers, the usual words are empty anyway.
        affected = self._names if table.na_values else table.step_columns
        self._with_blanks = [*table.text_columns().intersection(affected)]

        scalars, widths = set(table.numeric), table.numeric_columns()
        self._lengths = {name: width for name, width in widths.items() if name not in scalars}
        self._singles = [n for n in self._names if n not in self._lengths and n not in table.lists]
        self._with_numbers = [*widths, *table.binned, *filter(None, [table.offset])]
        self._bins = {
            name: (edges, bin_names(edges))
            for name, edges in zip(table.binned, table.bin_edges, strict=True)
        }
        others = {*table.one_hot, *table.tokens, *table.binned}
        self._crossed_values = [name for name in table.crossed if name not in others]
        self._spell = {use: self._values.spelling(0, use) for use in (CATEGORY, HASHED)}
        terms, count = terms_of(table), len(table.hashed)
        self._prefixes = [(term.columns[0], term.prefixes[0]) for term in terms[:count]]
        self._other_terms = terms[count:]
        self._ngrams = sum(term.ngrams for term in self._other_terms)

    def encode(self, row: Row, at: int | None = None) -> Encoded:
        """`at` is its place, if it is in a list."""
        try:
            if type(row) is not dict:  # A defaultdict would make up what it lacks.
                row = dict(row)
            cells = {name: row[name] for name in self._names}
        except KeyError:
            cells = self._cells_by_other_keys(row, _DICT if at is None else f"row {at + 1:,}")
        if at is None and self._singles and isinstance(cells[self._singles[0]], LISTS):
            self._refuse_columns(cells)
        self._clear_blanks(cells)
        try:
            return self._encoded(cells)
        except _BadRowError:
            raise self._refusal(cells, _DICT if at is None else "the list", at or 0) from None

    def _clear_blanks(self, cells: dict[str, Any]) -> None:
        """What meant an empty cell in training still does."""
        words, numbers = self._blanks, self._blank_numbers
        for name in self._with_blanks:
            if isinstance(cell := cells[name], str):
                if cell.strip() in words:
                    cells[name] = None
            elif numbers and _is_number(cell) and cell in numbers:
                cells[name] = None

    def _cells_by_other_keys(self, row: Row, source: str) -> dict[str, Any]:
        try:
            places = self._places_among(tuple(map(str, row)))
        except InputError as error:
            raise InputError(f"{source}{error}") from None
        given = list(row.values())
        return {name: given[at] if at < len(given) else None for name, at in places.items()}

    def _matched(self, keys: tuple[str, ...]) -> dict[str, int]:
        """Each column's place among the keys, or past them if a row may lack it.

        All rows with those keys share the answer, so an error leaves out the name of its source.
        """
        if not keys:
            raise InputError(" has no columns")
        reader = DictRow(dict.fromkeys(range(len(keys))), "")
        # A column without a name would be read, to see whether it is empty.
        reader.names = [column_name(key) or f"column {at + 1}" for at, key in enumerate(keys)]
        columns = assign_roles(reader, self._options).columns
        return {name: columns[name] for name in self._names}

    def _refuse_columns(self, cells: dict[str, Any]) -> None:
        """Hashed columns would take them for one row's lists."""
        if all(isinstance(cell, LISTS) for cell in cells.values()):
            cause = (
                f"{_DICT} has a list in {self._singles[0]!r}, which held single values in training"
            )
            raise InputError(f"{cause}; give a dict for each row, or a data frame")

    def _encoded(self, cells: dict[str, Any]) -> Encoded:
        table, items = self._table, dict[str, list[str]]()
        numbers = self._numbers(cells) if self._with_numbers else []
        offset = numbers.pop() if table.offset else 0.0
        for name, (edges, names) in reversed(self._bins.items()):
            number = numbers.pop()
            items[name] = [names[-1 if math.isnan(number) else bisect_right(edges, number)]]
        for name in table.one_hot:
            items[name] = self._category(cells[name], CATEGORY)
        indicators = [f"{name}={item}" for name, own in items.items() for item in own]
        for name in self._crossed_values:
            items[name] = self._items(cells[name])
        for name in table.tokens:
            items[name] = words_of(self._text(cells[name], HASHED))
        return Encoded(numbers, indicators, self._keys(cells, items), offset)

    def _keys(self, cells: dict[str, Any], items: dict[str, list[str]]) -> list[str]:
        keys, spell = [], self._spell[HASHED]
        for name, prefix in self._prefixes:  # Most of the work, so the usual cells go first.
            if type(cell := cells[name]) is str and (value := spell(cell.strip())):
                keys.append(prefix + value)
            elif type(cell) is int:
                keys.append(f"{prefix}{cell}")
            else:
                keys += [prefix + item for item in self._items(cell)]
        self._check_limits(items, MAX_ROW_HASHES - len(keys))
        for term in self._other_terms:
            keys += term.keys(items)
        return keys

    def _check_limits(self, items: dict[str, list[str]], room: int) -> None:
        """Before the keys are made. A rough bound settles it for a usual row."""
        most = self._ngrams * math.prod(filter(None, map(len, items.values())))
        characters = sum(map(len, map("".join, items.values())))
        if most <= room and 4 * characters * most <= MAX_CROSSED_BYTES:
            return
        sizes, terms = {name: len(own) for name, own in items.items()}, self._other_terms
        lengths = {name: len("".join(own).encode(errors="replace")) for name, own in items.items()}
        if sum(term.count(sizes) for term in terms) > room or excess_of(terms, sizes, lengths):
            raise _BadRowError

    def _category(self, cell: Any, use: int) -> list[str]:
        text = cell if type(cell) is str else self._text(cell, use)
        if value := self._spell[use](text.strip()):
            return [value]
        if self._table.missing != "zero":
            raise _BadRowError
        return []

    def _items(self, cell: Any) -> list[str]:
        if not isinstance(cell, LISTS):
            return self._category(cell, HASHED)
        if isinstance(cell, np.ndarray) and cell.ndim != 1:
            raise _BadRowError
        spell = self._spell[HASHED]
        return [value for item in cell if (value := spell(self._text(item, HASHED).strip()))]

    def _text(self, cell: Any, use: int) -> str:
        if isinstance(cell, str):
            return cell
        if cell is None or isinstance(cell, bool):
            return "" if cell is None else str(cell)
        if _is_integer(cell) or (isinstance(cell, float) and abs(cell) < 2**53 and not cell % 1):
            return str(int(cell))
        if self._table.cell_version and isinstance(cell, float | date):
            text = "" if cell != cell else str(cell)
            return spell_float(cell) if "e" in text else text
        if not isinstance(rare := self._rare(cell, use), Numbers | Text):
            raise _BadRowError
        return rare.as_text().values[0]

    def _rare(self, cell: Any, use: int, length: int | None = None) -> Cells:
        try:
            return self._values.cells(DictRow({"": cell}).batch(0), 0, "", use, length)
        except InputError:
            raise _BadRowError from None

    def _numbers(self, cells: dict[str, Any]) -> list[float]:
        """The numeric features, the binned columns' cells, and any offset."""
        numbers: list[float] = []
        written: dict[int, tuple[str, str]] = {}
        for name in self._with_numbers:
            cell = cells[name]
            if name in self._lengths:
                numbers += self._vector(cell, self._lengths[name])
            elif type(cell) is float:
                numbers.append(cell)
            elif isinstance(cell, str) or isinstance(cell := self._number_or_text(cell), str):
                written[len(numbers)] = name, cell.strip()
                numbers.append(0.0)
            else:
                numbers.append(cell)
        if written:
            for at, number in zip(written, self._read([*written.values()]), strict=True):
                numbers[at] = number
        return numbers if sum(map(abs, numbers)) <= MAX_VALUE else self._checked(numbers)

    def _number_or_text(self, cell: Any) -> float | str:
        if cell is None:
            return math.nan
        if isinstance(cell, _REALS) or _is_integer(cell):
            try:
                return float(cell)
            except OverflowError:
                return math.inf
        if isinstance(rare := self._rare(cell, NUMBER), Numbers) and rare.written is None:
            return float(rare.values[0])
        return self._text(cell, NUMBER)

    def _vector(self, cell: Any, length: int) -> Sequence[Any]:
        entries = cell.tolist() if isinstance(cell, np.ndarray) and cell.dtype.kind == "f" else cell
        fits = type(entries) in (list, tuple) and len(entries) == length
        if fits and (kinds := {*map(type, entries)}) <= _PLAIN_ENTRIES:
            return entries if kinds == {float} else [*map(self._number_or_text, entries)]
        if isinstance(rare := self._rare(cell, NUMBER, length), Vectors):
            dense = np.full(length, np.nan if rare.is_empty[0] else 0.0)
            dense[rare.positions] = rare.values
            return list(dense.tolist())
        if self._text(cell, NUMBER):
            raise _BadRowError
        return [math.nan] * length

    def _read(self, written: list[tuple[str, str]]) -> list[Any]:
        """The numbers in these columns' text."""
        numbers = [math.nan if is_blank(text) else as_number(text) for _, text in written]
        if None not in numbers and self._decimal != "comma":
            return numbers
        marked = (t for _, t in written if ("," in t or "." in t) and looks_numeric(t))
        mark = find_decimal(marked, DictRow({}).first_delimiter, self._decimal)
        read = partial(read_number, decimal="comma" if mark == "comma" else "point")
        numbers = [math.nan if is_blank(text) else read(text) for _, text in written]
        units = ((name, unit_of(text)) for name, text in written)
        if not mark or None in numbers or any(u and self._units.get(n, u) != u for n, u in units):
            raise _BadRowError
        return numbers

    def _checked(self, numbers: list[float]) -> list[float]:
        """With 0 for an empty feature. Only a binned cell stays NaN."""
        count, is_zero = len(self._table.numeric), self._table.missing == "zero"
        filled = numbers[: 0 if is_zero else count] + numbers[count + len(self._bins) :]
        if any(abs(number) > MAX_VALUE for number in numbers) or any(map(math.isnan, filled)):
            raise _BadRowError
        return [0.0 if math.isnan(it) else it for it in numbers[:count]] + numbers[count:]

    def _refusal(self, cells: dict[str, Any], source: str, at: int) -> InputError:
        from .streaming import encode

        # Arrow cannot tell that a null is a vector.
        empty = {n: np.full(size, np.nan) for n, size in self._lengths.items() if cells[n] is None}
        try:
            list(encode(DictRow(cells | empty, source, at), self._options, 1, WHOLE))
        except InputError as error:
            return error
        return InputError(f"{source} has a cell of another kind than its column had in training")


def _is_number(cell: Any) -> bool:
    return isinstance(cell, float | np.floating) or (_is_integer(cell) and type(cell) is not bool)


def _is_integer(cell: Any) -> bool:
    """NumPy counts a duration as one."""
    return isinstance(cell, _INTEGERS) and not isinstance(cell, np.timedelta64)
