"""Which of a table's columns is the label, the weight, the offset, a number or a category."""

from __future__ import annotations

import shlex
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from ...data.notes import EXTRA_COLUMN, INDEX, Note
from ...data.schema import DEFAULT_HASH_BITS, Schema
from ...errors import InputError
from ..formats.reader import Reader, column_name
from ..options import LABEL_NAMES, ReadOptions
from .cells import first_filled_row
from .values import CellValues

# Of a file that is no table, the "names" may be any text.
_LISTED, _SHOWN = 30, 80


@dataclass(frozen=True)
class Roles:
    columns: dict[str, int]
    """Their positions."""
    label: str | None
    weight: str | None
    offset: str | None
    numeric: list[str]
    """Columns of numbers, or of vectors."""
    one_hot: list[str]
    hashed: list[str]
    hash_bits: int
    missing: str
    id_position: int | None
    lacked: list[str]
    """Columns that other files have. Here they are empty."""
    notes: list[Note]
    blank: dict[str, int] = field(default_factory=dict)
    """Columns without a name that were left out as empty, and so must stay empty."""
    flaws: list[str] = field(default_factory=list)
    """To be refused together with those of the cells."""


def entry_names(column: str, length: int) -> list[str]:
    """The features that a column of vectors makes."""
    return [f"{column}[{place}]" for place in range(length)]


def named_columns(table: Reader, options: ReadOptions) -> tuple[dict[str, int], dict[str, int]]:
    """The positions of the columns that count, and of those that are left out.

    A column without a name goes by its number from 1: as "column 1", among named ones. If it starts
    empty it is left out. Without a header that is only the last, from a trailing delimiter.
    """
    given = table.names or [""] * table.width
    names = [name or "column " * bool(table.names) + str(at + 1) for at, name in enumerate(given)]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"{table.source}: two columns are called {repeated[0]!r}")
    unnamed = [at for at, name in enumerate(given) if not name]
    if not table.names:
        unnamed = [] if options.missing == "zero" and not options.like else unnamed[-1:]
    flagged = {
        n.strip() for f in (*options.drop, *options.one_hot, *options.hash) for n in f.split(",")
    }
    doubtful = [at for at in unnamed if names[at] not in flagged]
    blank = {}
    if doubtful:
        first = next(table.scan(doubtful))
        cells = CellValues(table, options).cells
        rows = {at: first_filled_row(cells(first, at, names[at])) for at in doubtful}
        blank = {names[at]: at for at, row in rows.items() if row is None}
    kept = {name: at for at, name in enumerate(names) if name not in blank}
    return kept | table.constant_columns(), blank


def assign_roles(table: Reader, options: ReadOptions) -> Roles:
    if options.like is not None:
        return _as_in_training(table, options, options.like)
    columns, blank = named_columns(table, options)
    finder = _Finder(table.source, list(columns))
    options = _with_earlier_roles(options, options.earlier, finder) if options.earlier else options
    label = finder.one(options.label, "--label")
    weight = finder.one(options.weight_column, "--weight-column")
    offset = finder.one(options.offset_column, "--offset-column")
    lacked = [name for name in table.constant_columns() if table.constants[name] is None]
    folders = {key.casefold() for key in table.folder_keys}
    for name in finder.split(options.drop):
        if name.casefold() not in folders and not finder.one(
            name, "--drop", options.has_other_shards
        ):
            lacked.append(name)
    dropped = finder.all(options.drop, "--drop", lenient=True)
    one_hot = finder.all(options.one_hot, "--one-hot")
    hashed = finder.all(options.hash, "--hash")
    id_position = columns.get(finder.one(options.id_column, "--id-column") or "")
    taken = [*filter(None, (label, weight, offset)), *dropped, *one_hot, *hashed]
    if len(set(taken)) < len(taken):
        raise InputError(f"the column {max(taken, key=taken.count)!r} is given two roles")
    index = [name for name in columns if name in table.index and name not in taken]
    columns = {name: column for name, column in columns.items() if name not in index}
    rest, flaws = [name for name in columns if name not in taken], []
    if not (label := label or finder.usual_label(rest)) and options.needs_labels:
        flaws.append(f"name the target with --label COLUMN; {finder.listing}")
    numeric = [name for name in rest if name != label]
    # Such as the row numbers that pandas and R write.
    given = {*(table.names or ()), *table.constants}
    for name in [name for name in numeric if table.names and name not in given][:_LISTED]:
        remedy = f"name it, or leave it out with --drop {shlex.quote(name)}"
        flaws.append(f"{name} has no name; {remedy}")
    _check_lacked(table, lacked, label, [*numeric, *one_hot, *hashed])
    bits = int(options.hash_bits or DEFAULT_HASH_BITS) if hashed else 0
    notes = [Note(INDEX, name) for name in index if not name.startswith("__")]
    uses = label, weight, offset, numeric, one_hot, hashed, bits, options.missing or ""
    return Roles(columns, *uses, id_position, lacked, notes, blank, flaws)


def _with_earlier_roles(options: ReadOptions, earlier: Schema, finder: _Finder) -> ReadOptions:
    given = [options.label, options.weight_column, options.offset_column]
    flagged = (*filter(None, given), *options.drop, *options.one_hot, *options.hash)
    named = finder.all(flagged, "", lenient=True)

    def unnamed(names: Iterable[str]) -> tuple[str, ...]:
        return tuple(
            found for name in names if (found := finder.match(name)) and found not in named
        )

    weight = None if options.weight_file else next(iter(unnamed([earlier.weight])), None)
    singles = {
        "label": options.label or next(iter(unnamed([earlier.label])), None),
        "weight_column": options.weight_column or weight,
        "offset_column": options.offset_column or earlier.offset or None,
    }
    used = unnamed([*earlier.numeric_columns(), *earlier.one_hot, *earlier.hashed])
    taken = {*used, *(finder.match(name) for name in singles.values() if name)}
    hashed = options.hash + unnamed(earlier.hashed)
    roles: Any = singles | {
        "drop": options.drop + tuple(n for n in unnamed(earlier.columns) if n not in taken),
        "one_hot": options.one_hot + unnamed(earlier.one_hot),
        "hash": hashed,
        "hash_bits": (options.hash_bits or earlier.hash_bits or None) if hashed else None,
    }
    return replace(options, **roles)


def _check_lacked(table: Reader, lacked: list[str], label: str | None, features: list[str]) -> None:
    """--missing would hide that the file is something else, such as old predictions."""
    if label in lacked or (features and set(features) <= set(lacked)):
        name = label if label in lacked else features[0]
        cause = f"has no column {name!r}, which the other files have"
        raise InputError(f"{table.source} {cause}; leave the file out")


def _as_in_training(table: Reader, options: ReadOptions, like: Schema) -> Roles:
    if (options.missing or like.missing) and table.names:
        table.constants = {**dict.fromkeys(like.optional), **table.constants}
    (columns, _), numeric = named_columns(table, options), list(like.numeric_columns())
    needed = [*numeric, *like.one_hot, *like.hashed]
    if table.names is None or not like.has_header:
        columns = _named_by_position(like, table, columns)
    finder = _Finder(table.source, list(columns))
    found = {name: finder.match(name) for name in (*like.columns, *needed, like.label)}
    if absent := [name for name in needed if found[name] is None]:
        raise InputError(f"{table.source} has no column {absent[0]!r}; {finder.listing}")
    label = finder.one(options.label, "--label") or found.get(like.label)
    if label is None and options.needs_labels:
        cause = f"has no column {like.label!r} for the labels" if like.label else "needs --label"
        raise InputError(f"{table.source} {cause}; {finder.listing}")
    weight = finder.one(options.weight_column, "--weight-column") or found.get(like.weight)
    offset = _offset_as_in_training(table.source, finder, options, like)
    id_position = columns.get((id_name := finder.one(options.id_column, "--id-column")) or "")
    expected = {*found.values(), label, weight, offset, id_name}
    expected.update(finder.all(options.drop, "--drop", lenient=True))
    extra = [name for name in columns if name not in expected and name not in table.index]
    label, extra = (None, []) if options.only_features else (label, extra)
    lacked = [name for name in table.constant_columns() if table.constants[name] is None]
    _check_lacked(table, lacked, label if options.needs_labels else None, needed)
    columns |= {name: columns[own] for name, own in found.items() if own}
    missing, weight = options.missing or like.missing, weight if options.needs_labels else None
    one_hot, hashed, bits = list(like.one_hot), list(like.hashed), like.hash_bits
    uses = label, weight, offset, numeric, one_hot, hashed, bits, missing
    return Roles(columns, *uses, id_position, lacked, [Note(EXTRA_COLUMN, name) for name in extra])


def _offset_as_in_training(
    source: str, finder: _Finder, options: ReadOptions, like: Schema
) -> str | None:
    if not like.offset:
        if options.offset_column is not None:
            raise InputError("the model was trained without --offset-column, so it adds none")
        return None
    if options.offset_column is not None:
        return finder.one(options.offset_column, "--offset-column")
    if finder.match(like.offset) is None:
        cause = f"has no column {like.offset!r}, which the model adds to each score"
        raise InputError(f"{source} {cause}; {finder.listing}")
    return like.offset


def _named_by_position(like: Schema, table: Reader, named: dict[str, int]) -> dict[str, int]:
    """The columns of training, less the label, those that were dropped, or both."""
    used = {*like.numeric_columns(), *like.one_hot, *like.hashed, like.label, like.offset}
    partition = table.constant_columns()
    layouts = {
        tuple(name for name in like.columns if name not in left_out and name not in partition)
        for dropped in (set(), set(like.columns) - used)
        for left_out in (dropped, dropped | {like.label})
    }
    filled = [at for name, at in named.items() if name not in partition]
    for columns in (list(range(table.width)), filled):
        if len(fitting := [names for names in layouts if len(names) == len(columns)]) == 1:
            return dict(zip(fitting[0], columns, strict=True)) | partition
        if fitting:
            doubt = f"they may lack the label {like.label!r}, or a dropped column"
            raise InputError(
                f"{table.source} needs a header for its {len(columns)} columns: {doubt}"
            )
    if table.names is not None:
        return named
    counts = f"{table.width} columns, where the model's table had {len(like.columns)}"
    raise InputError(f"{table.source} has no header, and {counts}")


class _Finder:
    def __init__(self, source: str, names: Sequence[str]) -> None:
        self._source, self._names = source, names
        folded = Counter(name.casefold() for name in names)
        self._by_name = {name.casefold(): name for name in names if folded[name.casefold()] == 1}
        self._by_name |= {name: name for name in names}

    @property
    def listing(self) -> str:
        shown = [shlex.quote(name[:_SHOWN]) for name in self._names[:_LISTED]]
        shown += ["..."] * (len(self._names) > _LISTED)
        return f"its {len(self._names):,} columns are {', '.join(shown)}"

    def match(self, name: str) -> str | None:
        return self._by_name.get(name := column_name(name)) or self._by_name.get(name.casefold())

    def one(self, wanted: str | None, flag: str, lenient: bool = False) -> str | None:
        """By name in any letter case, or else by number from 1."""
        if wanted is None or (found := self.match(wanted)):
            return wanted and found
        if wanted.isascii() and wanted.isdigit() and 0 < int(wanted[:9]) <= len(self._names):
            return self._names[int(wanted) - 1]
        if lenient:
            return None
        raise InputError(f"{self._source} has no column {wanted!r} for {flag}; {self.listing}")

    def split(self, wanted: Iterable[str]) -> list[str]:
        """Each may list several, with commas."""
        return [part.strip() for w in wanted for part in ([w] if self.match(w) else w.split(","))]

    def all(self, wanted: Iterable[str], flag: str, lenient: bool = False) -> list[str]:
        found = [self.one(name, flag, lenient) for name in self.split(wanted)]
        return [name for name in self._names if name in found]

    def usual_label(self, names: Sequence[str]) -> str | None:
        found = [name for name in names if name.lower() in LABEL_NAMES]
        found = [name for name in found if name.lower() != "y"] or found  # It may be x's partner.
        if len(found) > 1:
            raise InputError(f"{self._source}: is the label {' or '.join(found)}? Say with --label")
        return found[0] if found else None
