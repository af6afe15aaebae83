"""Which of a table's columns is the label, the weight, the offset, a number or a category."""

from __future__ import annotations

import shlex
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

from ...base.limits import MAX_BINS
from ...data.notes import EXTRA_COLUMN, FOLDER, INDEX, Note
from ...data.schema import Schema
from ...data.steps import DEFAULT_BINS, DEFAULT_HASH_BITS, Steps
from ...errors import InputError
from ..formats.reader import Reader
from ..options import LABEL_NAMES, ReadOptions, cross_text, quoted
from .cells import first_filled_row
from .column_names import LISTED, Finder
from .values import CellValues


@dataclass(frozen=True, kw_only=True)
class Roles(Steps):
    columns: dict[str, int]
    """Their positions."""
    label: str | None
    weight: str | None
    offset: str | None
    group: str | None = None
    """It may have another role too."""
    numeric: list[str]
    """Columns of numbers, or of vectors."""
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
    flagged = options.flagged_words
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
    table.constants = _with_folders(table, options)
    if options.like is not None:
        return _as_in_training(table, options, options.like)
    columns, blank = named_columns(table, options)
    finder = Finder(table.source, list(columns))
    options = _with_earlier_roles(options, options.earlier, finder) if options.earlier else options
    label = finder.one(options.label, "--label")
    weight = finder.one(options.weight_column, "--weight-column")
    offset = finder.one(options.offset_column, "--offset-column")
    group = finder.one(options.group_column, "--group-column")
    lacked = [name for name in table.constant_columns() if table.constants[name] is None]
    folders = {key.casefold() for key in table.folders}
    for name in finder.split(options.drop):
        if name.casefold() not in folders and not finder.one(
            name, "--drop", options.has_other_shards
        ):
            lacked.append(name)
    dropped = finder.all(options.drop, "--drop", lenient=True)
    steps = _steps(options, finder)
    id_position = columns.get(finder.one(options.id_column, "--id-column") or "")
    singles = [*filter(None, (label, weight, offset))]
    taken = [*singles, *dropped, *steps.own_columns]
    taken += [name for name in steps.crossed if name in singles or name not in taken]
    taken += [group] if group and (group == label or group not in taken) else []
    if len(set(taken)) < len(taken):
        raise InputError(f"the column {max(taken, key=taken.count)!r} is given two roles")
    index = [name for name in columns if name in table.index and name not in taken]
    columns = {name: column for name, column in columns.items() if name not in index}
    rest, flaws = [name for name in columns if name not in taken], []
    if not (label := label or finder.usual_label(rest)) and options.needs_labels:
        for name in (name for name in steps.crossed if name.lower() in LABEL_NAMES):
            flaws.append(f"--cross names {name!r}, which so cannot be the label")
        flaws.append(f"name the target with --label COLUMN; {finder.listing}")
    numeric = [name for name in rest if name != label]
    # Such as the row numbers that pandas and R write.
    given = {*(table.names or ()), *table.constants}
    for name in [name for name in numeric if table.names and name not in given][:LISTED]:
        remedy = f"name it, or leave it out with --drop {shlex.quote(name)}"
        flaws.append(f"{name} has no name; {remedy}")
    _check_lacked(table, lacked, label, [*numeric, *steps.step_columns])
    notes = [Note(INDEX, name) for name in index if not name.startswith("__")]
    known = {*lacked, *(options.earlier.columns if options.earlier else ())}
    notes += [Note(FOLDER, n) for n in table.constant_columns() if n in numeric and n not in known]
    return Roles(
        **steps.steps(),
        columns=columns,
        label=label,
        weight=weight,
        offset=offset,
        group=group,
        numeric=numeric,
        missing=options.missing or "",
        id_position=id_position,
        lacked=lacked,
        notes=notes,
        blank=blank,
        flaws=flaws,
    )


def _with_folders(table: Reader, options: ReadOptions) -> dict[str, str | None]:
    """Any folder on its path gives a column that a flag names, or a model or another file has."""
    model, own = options.like or options.earlier, dict(table.constants)
    asked = [*replace(options, drop=()).column_words, *(model.columns if model else ())]
    wanted = {name.casefold() for name in asked}
    spellings = {key.casefold(): key for key in own}
    for key, cell in table.folders.items():
        name = spellings.get(key.casefold(), key)
        if own.get(name) is None and (name in own or key.casefold() in wanted):
            own[name] = cell
    return own


def _steps(options: ReadOptions, finder: Finder) -> Steps:
    hashed, tokens = finder.all(options.hash, "--hash"), finder.all(options.tokens, "--tokens")
    crosses = {
        tuple(sorted(str(finder.one(part, "--cross")) for part in parts))
        for parts in finder.groups(options.cross, ":")
    }
    bins = _bin_counts(options, finder)
    return Steps(
        one_hot=tuple(finder.all(options.one_hot, "--one-hot")),
        hashed=tuple(hashed),
        tokens=tuple(tokens),
        binned=tuple(bins),
        crosses=tuple(sorted(crosses)),
        ngrams=int(options.ngrams or 1) if tokens else 0,
        bin_counts=tuple(bins.values()),
        hash_bits=int(options.hash_bits or DEFAULT_HASH_BITS) if hashed or tokens or crosses else 0,
    )


def _bin_counts(options: ReadOptions, finder: Finder) -> dict[str, int]:
    counts: dict[str, int] = {}
    for column, *rest in finder.groups(options.bins, "="):
        name, text = str(finder.one(column, "--bins")), "=".join(rest or [str(DEFAULT_BINS)])
        if not (text.isdecimal() and 2 <= (count := int(text[:9])) <= MAX_BINS):
            wanted = f"a count from 2 to {MAX_BINS:,}"
            raise InputError(f"--bins needs {wanted} for {name!r}, not {text[:40]!r}")
        if counts.setdefault(name, count) != count:
            raise InputError(f"--bins gives the column {name!r} two counts")
    return dict(sorted(counts.items()))


def _with_earlier_roles(options: ReadOptions, earlier: Schema, finder: Finder) -> ReadOptions:
    given = [options.label, options.weight_column, options.offset_column]
    unused = finder.all((*filter(None, given), *options.drop), "", lenient=True)
    named = unused + finder.all(options.one_hot + options.hash + options.tokens, "", lenient=True)
    named += _bin_counts(options, finder)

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
    used = unnamed([*earlier.numeric_columns(), *earlier.own_columns])
    taken = {*used, *(finder.match(name) for name in singles.values() if name)}
    usable = {name for name in earlier.crossed if finder.match(name) not in (None, *unused)}
    cross = options.cross + tuple(map(cross_text, filter(usable.issuperset, earlier.crosses)))
    hashed, tokens = (
        options.hash + unnamed(earlier.hashed),
        options.tokens + unnamed(earlier.tokens),
    )
    counts = zip(earlier.binned, earlier.bin_counts, strict=True)
    bins = tuple(f"{quoted(own)}={count}" for name, count in counts for own in unnamed([name]))
    bits = options.hash_bits or earlier.hash_bits or None
    roles: Any = singles | {
        "drop": options.drop + tuple(n for n in unnamed(earlier.columns) if n not in taken),
        "one_hot": options.one_hot + unnamed(earlier.one_hot),
        "hash": hashed,
        "tokens": tokens,
        "cross": cross,
        "bins": options.bins + bins,
        "ngrams": (options.ngrams or earlier.ngrams or None) if tokens else None,
        "hash_bits": bits if hashed or tokens or cross else None,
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
    needed = like.used_columns()
    if table.names is None or not like.has_header:
        columns = _named_by_position(like, table, columns)
    finder = Finder(table.source, list(columns))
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
    expected.update(name for name in table.constant_columns() if name in table.folders)
    expected.update(finder.all(options.drop, "--drop", lenient=True))
    extra = [name for name in columns if name not in expected and name not in table.index]
    label, extra = (None, []) if options.only_features else (label, extra)
    lacked = [name for name in table.constant_columns() if table.constants[name] is None]
    _check_lacked(table, lacked, label if options.needs_labels else None, needed)
    columns |= {name: columns[own] for name, own in found.items() if own}
    return Roles(
        **like.steps(),
        columns=columns,
        label=label,
        weight=weight if options.needs_labels else None,
        offset=offset,
        numeric=numeric,
        missing=options.missing or like.missing,
        id_position=id_position,
        lacked=lacked,
        notes=[Note(EXTRA_COLUMN, name) for name in extra],
    )


def _offset_as_in_training(
    source: str, finder: Finder, options: ReadOptions, like: Schema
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
    used = {*like.used_columns(), like.label, like.offset}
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
