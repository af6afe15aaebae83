"""From one batch's cells to a `DataRecord`."""

from __future__ import annotations

import shlex
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from ...base.arrays import Array, Floats
from ...base.limits import MAX_CLASSES, MAX_CROSSED_BYTES, MAX_HASH_BITS, MAX_ROW_HASHES, MAX_VALUE
from ...data.bins import bin_names, bin_places
from ...data.keys import Term, excess_of, terms_of
from ...data.labels import BOOLEANS, MAX_EXACT_INTEGER, is_code, label_text
from ...data.notes import EMPTY, LEFT_OUT, Note
from ...data.record import DataRecord
from ...data.spelling import as_number, is_blank, looks_numeric, read_number, unit_of
from ...errors import InputError
from ..arrow_memory import require_pyarrow
from ..formats.reader import Batch
from . import flaws, loops
from .assembly import addresses, indicator_slots, side_by_side, sparse_rows
from .cells import Cells, Numbers, Opaque, Text, Vectors, first_filled_row
from .flaws import Flaw, FlawsError
from .hashing import HashedRows, Items, hash_rows, key_counts
from .recipe import Recipe
from .values import CATEGORY, HASHED, LABEL, NUMBER

# Crosses and n-grams can make gigabytes of a batch, so one with more keys goes in pieces.
_PIECE_KEYS = 2**21
_GROUP_TERMS = [Term("--group-column", ("",), ("",), 1)]


class Converter:
    """It goes on past a bad cell, so that one `FlawsError` has every column's."""

    def __init__(self, batch: Batch, recipe: Recipe) -> None:
        self._batch, self._recipe, self._roles = batch, recipe, recipe.roles
        self._columns: dict[str, Numbers | Text] = {}
        self._vectors: dict[str, Vectors] = {}
        self._is_kept = np.ones(batch.n_rows, np.bool_)
        self._flaws: list[Flaw] = []
        self._notes: list[Note] = []
        self.terms = terms_of(self._roles)
        self.items: dict[str, Items] = {}
        """For each column that goes into keys."""

    def pieces(self) -> list[slice]:
        """Reads the cells, and says of which rows to ask for each `dataset`."""
        roles, recipe = self._roles, self._recipe
        self._convert_used_columns()
        with_numbers = {n: c for n, c in self._columns.items() if n not in roles.one_hot}
        self._decimal = recipe.decimal_for(with_numbers)
        recipe.settle({name: vectors.length for name, vectors in self._vectors.items()})

        self._scalars, self._entries = self._scalar_features(), self._vector_features()
        categories = {name: self._categories(name) for name in sorted(roles.one_hot)}
        categories |= {name: self._bins(name) for name in roles.binned}
        for name in roles.keyed:
            self._read_items(name, categories)
        self._targets = self._labels(), self._weights(), self._filled_numbers(roles.offset)
        self._qids = self._group_numbers(roles.group) if roles.group else None
        if self._flaws or roles.flaws:
            raise FlawsError(self._flaws)

        first = len(recipe.schema(()).numeric)
        indicators, self._slots = indicator_slots(categories, self._is_kept, roles.binned, first)
        self._schema, self._key_counts = recipe.schema(indicators), self._checked_key_counts()
        if left_out := np.count_nonzero(~self._is_kept):
            self._notes.append(Note(LEFT_OUT, count=int(left_out)))
        cuts = np.flatnonzero(np.diff(self._key_counts.cumsum() // _PIECE_KEYS)) + 1
        return [slice(*ends) for ends in pairwise([0, *cuts.tolist(), self._batch.n_rows])]

    def dataset(self, piece: slice) -> DataRecord:
        """Thread-safe. The first piece has the notes of them all."""
        kept, schema = piece.start + np.flatnonzero(is_kept := self._is_kept[piece]), self._schema
        found = hash_rows(self.terms, self.items, kept, self._key_counts[kept], schema.hash_bits)
        if on_hashed := self._recipe.options.on_hashed:
            on_hashed(HashedRows(self.terms, self.items, kept, *found))
        columns = self._scalars, self._recipe.scalar_places, self._entries, self._slots
        (labels, names, label_type), weights, offsets = self._targets
        return DataRecord(
            stored=sparse_rows(kept, *columns, (*found, schema.named_width)),
            n_features=schema.width,
            table=schema,
            labels=np.zeros(len(kept)) if labels is None else labels[kept] + 0.0,
            label_names=names,
            label_type=label_type,
            has_labels=labels is not None,
            weights=weights[kept] if len(weights) else weights,
            score_offsets=offsets[kept] + 0.0 if len(offsets) else offsets,
            qids=None if self._qids is None else self._qids[kept],
            is_kept=is_kept if len(kept) < len(is_kept) else None,
            notes=() if piece.start else tuple(self._notes),
        )

    def _cells(self, name: str, use: int) -> Cells:
        at, length = self._roles.columns[name], self._recipe.lengths.get(name)
        try:
            return self._recipe.values.cells(self._batch, at, name, use, length)
        except InputError as error:  # Its vectors do not fit.
            if self._recipe.options.like or not self._holds_lists(name):
                raise
            if name not in self._roles.numeric:
                return Opaque("lists")
            text = f"{error}; if these are lists of ids, {_hash_it(name)}"
        from .vectors import stand_in

        self._flaws.append(Flaw(flaws.OTHER, name, lambda: text))
        return stand_in(self._batch.columns[at])

    def _holds_lists(self, name: str) -> bool:
        from .vectors import holds_items

        return holds_items(getattr(self._batch.columns[self._roles.columns[name]], "type", None))

    def _refuse(
        self, name: str, row: Any, cause: str, kind: int = flaws.OTHER, words: Text | None = None
    ) -> None:
        where = partial(self._batch.where, name, int(row))
        self._flaws.append(Flaw(kind, name, lambda: f"{where()}: {cause}", words))

    def _convert_used_columns(self) -> None:
        roles = self._roles
        for name, at in roles.blank.items():
            if (
                row := first_filled_row(self._recipe.values.cells(self._batch, at, name))
            ) is not None:
                remedy = f"name it, or give --drop {shlex.quote(name)}"
                self._refuse(name, row, f"it has no name, and starts empty; {remedy}")
        flags = dict.fromkeys(roles.numeric, "") | dict.fromkeys(roles.one_hot, "--one-hot")
        flags |= dict.fromkeys(roles.binned, "--bins")
        singles = {roles.label: "a label", roles.weight: "a weight", roles.offset: "an offset"}
        flags |= {name: flag for name, flag in singles.items() if name}
        for name, flag in flags.items():
            cells = self._cells(name, CATEGORY if flag == "--one-hot" else NUMBER)
            if isinstance(cells, Numbers | Text):
                self._columns[name] = cells
            elif isinstance(cells, Vectors) and not flag:
                self._vectors[name] = cells
            else:
                self._refuse_column(name, cells, flag)
                self._columns[name] = Text(["0"], np.zeros(self._batch.n_rows, np.intp))

    def _refuse_column(self, name: str, cells: Cells, use: str) -> None:
        cause = f"holds vectors, which make features as they are, and is no column for {use}"
        if isinstance(cells, Opaque):
            cause = f"holds {cells.holds}; give --drop {shlex.quote(name)}"
        if use in ("", "--one-hot", "--tokens", "--bins") and self._holds_lists(name):
            cause = "holds lists" + f", and is no column for {use}" * bool(use)
            cause += "" if self._recipe.options.like else f"; {_hash_it(name)}"
        text = f"{self._batch.source}, column {name!r} {cause}"
        self._flaws.append(Flaw(flaws.OTHER, name, lambda: text))

    def _scalar_features(self) -> list[Floats]:
        """With 0 for an empty cell. Arrow's own arrays serve, unless they have one."""
        numbers = [np.ascontiguousarray(self._numbers(name)) for name in self._recipe.scalars]
        if not loops.are_in_range(addresses(numbers), self._batch.n_rows):
            for at, name in enumerate(self._recipe.scalars):
                is_empty = np.isnan(self._check_sizes(name, numbers[at]))
                self._handle_empty(name, is_empty, is_feature=True)
                numbers[at] = np.where(is_empty, 0.0, numbers[at])
        return numbers

    def _vector_features(self) -> tuple[Array, Array, Floats]:
        """As one sparse matrix, on the features' own numbers."""
        parts = []
        for name, vectors in self._vectors.items():
            values, is_empty = vectors.values, vectors.is_empty.copy()
            if not _are_in_range(values):
                rows = np.repeat(np.arange(len(is_empty)), np.diff(vectors.offsets))
                self._check_sizes(name, values, rows)
                is_empty[rows[np.isnan(values)]] = True
                values = np.nan_to_num(values)
            self._handle_empty(name, is_empty, is_feature=True)
            columns = vectors.positions + np.uint32(self._recipe.vector_starts[name])
            parts.append((vectors.offsets, columns, values))
        return side_by_side(parts, self._batch.n_rows)

    def _check_sizes(self, name: str, numbers: Floats, rows: Array | None = None) -> Floats:
        if len(huge := np.flatnonzero(np.abs(numbers) > MAX_VALUE)):
            cause = f"{numbers[huge[0]]} is not a finite number of at most {MAX_VALUE:g} in size"
            self._refuse(name, huge[0] if rows is None else rows[huge[0]], cause)
        return numbers

    def _numbers(self, name: str, more: str = "") -> Floats:
        """With NaN for an empty cell. `more` would follow a complaint about a word."""
        column, is_own = self._columns[name], self._roles.columns[name] < self._recipe.table.width
        decimal = self._decimal if is_own else "point"
        if isinstance(column, Numbers) and (column.written is None or decimal == "point"):
            return column.values
        text = column.as_text()
        read = [np.nan if is_blank(cell) else _number(cell, decimal) for cell in text.values]
        is_word = np.array([number is None for number in read], np.bool_)
        if is_word.any():
            self._refuse_word(name, text, int(is_word[text.codes].argmax()), more)
            # Among categories, "none" is no empty cell.
            spell = self._recipe.values.spelling(self._roles.columns[name], CATEGORY)
            return np.where(text.is_among(spell), 0.0, np.nan)
        units = text.respelled(unit_of)
        for unit in filter(None, dict.fromkeys(units.values)):
            if (usual := self._recipe.units.setdefault(name, unit)) != unit:
                cause = f"the column mixes {usual} and {unit}; convert one"
                self._refuse(name, units.is_among(unit.__eq__).argmax(), cause)
        return np.array(read, np.float64)[text.codes]

    def _refuse_word(self, name: str, text: Text, row: int, more: str) -> None:
        cell, other = text.values[text.codes[row]], "point" if self._decimal == "comma" else "comma"
        if looks_numeric(cell) and not self._decimal:
            mark = "comma" if "," in cell else "point"
            cause = f"the {mark} in {cell!r} may be decimal or not; say with --decimal comma|point"
            self._refuse(name, row, cause)
        elif read_number(cell, other) is not None:
            cause = f"{cell[:40]!r} is no number with a decimal {self._decimal}, as the others have"
            self._refuse(name, row, cause)
        else:
            kind = flaws.WORD if name in self._recipe.scalars else flaws.OTHER
            self._refuse(name, row, f"{cell[:40]!r} is not a number{more}", kind, text)

    def _handle_empty(self, name: str, is_empty: Array, is_feature: bool) -> None:
        rule = self._roles.missing
        if (is_feature and rule == "zero") or not is_empty.any():
            return
        if rule == "drop-row" and not self._recipe.options.only_features:
            self._is_kept &= ~is_empty
            self._notes.append(Note(EMPTY, name, int(is_empty.sum())))
        elif name in self._roles.lacked:
            text = f"{self._batch.source} has no column {name!r}, so its cells are empty"
            self._flaws.append(Flaw(flaws.EMPTY, name, lambda: text))
        else:
            self._refuse(name, is_empty.argmax(), "the cell is empty or NaN", flaws.EMPTY)

    def _spelled(self, name: str, use: int) -> Text:
        spell = self._recipe.values.spelling(self._roles.columns[name], use)
        return self._columns[name].as_text().respelled(spell)

    def _categories(self, name: str) -> Text:
        column = self._spelled(name, CATEGORY)
        self._handle_empty(name, ~column.is_among(bool), is_feature=True)
        return column

    def _bins(self, name: str) -> Text:
        edges, numbers = self._recipe.edges[name], self._check_sizes(name, self._numbers(name))
        return Text(bin_names(edges), bin_places(edges, numbers))

    def _read_items(self, name: str, categories: dict[str, Text]) -> None:
        roles, values, at = self._roles, self._recipe.values, self._roles.columns[name]
        flag = "--tokens" if name in roles.tokens else "--cross"
        flag = "--hash" if name in roles.hashed else flag
        require_pyarrow(f"{flag} is given")
        from . import items

        column = values.stored(self._batch, at, HASHED)
        try:
            if name in roles.binned:
                self.items[name] = items.text_items(categories[name])
            elif name in roles.tokens:
                self.items[name] = items.word_items(column, values.blanks(at))
            else:
                spell = values.spelling(at, HASHED)
                self.items[name], is_empty, are_lists = items.value_items(column, spell)
                if are_lists:
                    self._recipe.lists.add(name)
                if name not in categories:
                    self._handle_empty(name, is_empty, is_feature=True)
        except items.NO_TEXT:
            self._refuse_column(name, self._cells(name, HASHED), flag)

    def _group_numbers(self, name: str) -> Array | None:
        """Hashes of the cells' values, so that any reader of any row finds the same."""
        require_pyarrow("--group-column is given")
        from . import items

        values, at, rows = self._recipe.values, self._roles.columns[name], self._batch.n_rows
        column, spell = values.stored(self._batch, at, HASHED), values.spelling(at, HASHED)
        with suppress(*items.NO_TEXT):
            cells, is_empty, are_lists = items.value_items(column, spell)
            if not are_lists:
                self._handle_empty(name, is_empty, is_feature=False)
                qids, filled = np.zeros(rows, np.uint64), np.flatnonzero(~is_empty)
                found = _GROUP_TERMS, {"": cells}, filled, np.ones(len(filled)), MAX_HASH_BITS
                qids[filled] = hash_rows(*found)[1]
                return qids
        self._refuse(name, 0, "--group-column needs one number or text in each cell")
        return None

    def _checked_key_counts(self) -> Array:
        counts = key_counts(self.terms, self.items, self._batch.n_rows)
        counts[~self._is_kept] = 0
        lengths = {name: self.items[name].lengths() for name in self._roles.crossed}
        may_be_long = counts * sum(lengths.values(), 0.0) > MAX_CROSSED_BYTES
        for row in np.flatnonzero((counts > MAX_ROW_HASHES) | may_be_long).tolist():
            sizes = {name: int(own.sizes[row]) for name, own in self.items.items()}
            own_lengths = {name: int(own[row]) for name, own in lengths.items()}
            if cause := excess_of(self.terms, sizes, own_lengths):
                raise InputError(f"{self._batch.source}, {self._batch.place(row)}: {cause}")
        return counts

    def _labels(self) -> tuple[Floats | None, tuple[str, ...], str]:
        """As numbers; the names that those count, if any; and the type that those had."""
        if (name := self._roles.label) is None:
            return None, (), ""
        column, names = self._columns[name], list[str]()
        if isinstance(column, Text) or _may_be_names(column):
            names = sorted(self._class_names(name, text := self._spelled(name, LABEL)))
        if 0 < len(names) <= MAX_CLASSES:
            self._refuse_a_second_header(name, text)
            places = {label: place for place, label in enumerate(names)}
            labels = np.array([places.get(cell, np.nan) for cell in text.values])[text.codes]
        else:
            too_many = f", and there are over {MAX_CLASSES:,} different labels" * bool(names)
            labels, names = self._check_sizes(name, self._numbers(name, too_many)), []
        if not self._recipe.options.needs_labels and np.isnan(labels[self._is_kept]).any():
            return None, (), ""
        self._handle_empty(name, np.isnan(labels), is_feature=False)
        return (
            labels,
            tuple(names),
            column.label_type if names and isinstance(column, Numbers) else "",
        )

    def _class_names(self, name: str, labels: Text) -> set[str]:
        """Empty if the labels are numbers.

        Beside words in any batch, "None" is no empty cell, and 2.5 and 2.50 are two classes.
        """
        cells = set(labels.values) - {""}
        filled = {cell for cell in cells if not is_blank(cell)}
        is_open = filled != cells or (len(cells) <= MAX_CLASSES and _lose_spelling(filled))
        if any(map(self._recipe.values.is_word, cells)) or (
            is_open and self._recipe.has_words(name)
        ):
            return cells
        are_codes = is_open and any(map(is_code, filled)) and None not in map(as_number, filled)
        return filled if are_codes else set()

    def _refuse_a_second_header(self, name: str, labels: Text) -> None:
        """From files joined end to end. Without a column of numbers, it would become a class."""
        if name not in labels.values or not (others := self._roles.one_hot + self._roles.keyed):
            return
        is_header = labels.is_among(name.__eq__)
        for other in others:
            cells = self._cells(other, CATEGORY)
            is_header &= isinstance(cells, Text) and cells.is_among(other.__eq__)
        if is_header.any():
            self._refuse(name, is_header.argmax(), "the row repeats the header; remove it")

    def _filled_numbers(self, name: str | None) -> Floats:
        """Of a column that is no feature, so that 0 cannot stand for an empty cell."""
        if name is None:
            return np.empty(0)
        numbers = self._check_sizes(name, self._numbers(name))
        self._handle_empty(name, np.isnan(numbers), is_feature=False)
        return numbers

    def _weights(self) -> Floats:
        weights = self._filled_numbers(name := self._roles.weight)
        if name is not None and (weights < 0).any():
            self._refuse(name, (weights < 0).argmax(), "the weight is negative")
        return weights


def _hash_it(name: str) -> str:
    return f"give --hash {shlex.quote(name)} or --drop {shlex.quote(name)}"


def _number(cell: str, decimal: str | None) -> float | None:
    """With no known mark, only a cell that needs none."""
    number = read_number(cell, decimal or "point")
    return number if decimal or number == read_number(cell, "comma") else None


def _may_be_names(labels: Numbers) -> bool:
    if labels.written is not None:
        distinct = labels.written.unique()
        return len(distinct) <= MAX_CLASSES and _lose_spelling(distinct.to_pylist())
    is_rounded = labels.label_type and (np.abs(labels.values) >= MAX_EXACT_INTEGER).any()
    return labels.label_type == BOOLEANS or bool(is_rounded)


def _lose_spelling(cells: Iterable[str]) -> bool:
    """Whether, as numbers, two would merge, or one would lose more than a plus or a final .0."""
    plain = [cell.removeprefix("+").removesuffix(".0") for cell in cells if not is_blank(cell)]
    spelled = [None if (x := as_number(cell)) is None else label_text(x) for cell in plain]
    return spelled != plain or len(set(plain)) < len(plain) or any(map(is_code, plain))


def _are_in_range(numbers: Floats) -> bool:
    """False also for NaN."""
    return bool(numbers.min(initial=0.0) >= -MAX_VALUE and numbers.max(initial=0.0) <= MAX_VALUE)
