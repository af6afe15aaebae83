"""How a table's columns became features. A model keeps this, to read later tables alike."""

from __future__ import annotations

import re
from bisect import bisect_left
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from itertools import islice, pairwise
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np

from ..base.arrays import Array
from ..base.limits import MAX_INDEX, MAX_TABLE_FEATURES
from ..base.text import is_text, stored_text
from ..errors import InputError, NewerFormatError
from .bins import are_edges
from .buckets import Buckets
from .labels import twins_in
from .notes import TWINS, Note, Notes
from .spelling import ASSUMED_POINT
from .steps import Steps

MISSING_RULES = ("drop-row", "zero")
CELL_VERSION = 1
_ENTRY = re.compile(r"(?s)(.*)\[[0-9]+\]")


@dataclass(frozen=True, kw_only=True)
class Schema(Steps):
    columns: tuple[str, ...]
    """All of the table's, in order. Without a header they are "1", "2", ..."""
    label: str
    weight: str
    missing: str
    """One of `MISSING_RULES`, or empty to refuse an empty cell."""
    numeric: tuple[str, ...]
    """The first features."""
    indicators: tuple[str, ...]
    """The next features, as "column=value", sorted."""
    has_header: bool = True
    decimal: str = ""
    """This and the encoding settle what a later file leaves open."""
    encoding: str = ""
    offset: str = ""
    """The column that is added to each score, or empty."""
    group: str = ""
    """The column that gave the training rows their qids, or empty."""
    cell_version: int = CELL_VERSION
    """Which rules gave the cells their values."""
    na_values: tuple[str, ...] = ()
    text_width: int = field(default=0, compare=False)
    """How many of the first `columns` came from a text file, which has words for an empty cell."""
    quote: str = ""
    units: tuple[str, ...] = ()
    """As "column=$", for each column whose numbers had a currency or a percent sign."""
    optional: tuple[str, ...] = ()
    """The columns that some of the files lacked."""
    lists: tuple[str, ...] = ()
    """Those of the `keyed` columns that held lists."""
    bin_edges: tuple[tuple[float, ...], ...] = ()
    """Ascending, for each binned column."""
    buckets: Buckets | None = None
    """The last features: the buckets in use. None for all, as in a batch or an earlier release."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.named_width > MAX_TABLE_FEATURES:
            found = f"the table makes {self.named_width:,} features"
            raise InputError(f"{found}; the limit is {MAX_TABLE_FEATURES:,}")
        if len({*self.numeric, *self.indicators}) < self.named_width:
            raise InputError("two of the table's features have the same name")
        if self.missing not in ("", *MISSING_RULES):
            raise InputError(f"--missing must be {' or '.join(MISSING_RULES)}")
        if len(self.bin_edges) != len(self.binned) or not all(map(are_edges, self.bin_edges)):
            raise InputError("the edges of each column's bins must be ascending numbers")
        if self.cell_version > CELL_VERSION:
            raise NewerFormatError("the table was read by a later release; upgrade cocoa-ps")
        for one, other in pairwise(sorted(unit.rpartition("=") for unit in self.units)):
            if one[0] == other[0]:
                raise InputError(
                    f"the column {one[0]!r} mixes {one[2]} and {other[2]}; convert one"
                )

    @property
    def named_width(self) -> int:
        return len(self.numeric) + len(self.indicators)

    @property
    def width(self) -> int:
        return self.named_width + len(self.buckets) if self.buckets else self.full_width

    @property
    def full_width(self) -> int:
        """With every bucket. Users and clients number the features so."""
        return self.named_width + (1 << self.hash_bits if self.hash_bits else 0)

    @property
    def full(self) -> Schema:
        return replace(self, buckets=None) if self.buckets else self

    def feature_numbers(self) -> Array:
        """The place of each feature in the `full` table."""
        numbers = np.arange(self.width)
        if self.buckets:
            numbers[self.named_width :] = self.buckets.unpacked()
            numbers[self.named_width :] += self.named_width
        return numbers

    def bucket_of(self, feature: int) -> int:
        place = feature - self.named_width
        return int(self.buckets.numbers[place]) if self.buckets else place

    @property
    def features(self) -> tuple[str, ...]:
        """The names of all but the hashed ones."""
        return self.numeric + self.indicators

    def numeric_columns(self) -> dict[str, int]:
        """Those from which the numeric features came, each with how many it made."""
        columns = set(self.columns)
        return Counter(
            name if name in columns or not (entry := _ENTRY.fullmatch(name)) else entry[1]
            for name in self.numeric
        )

    def used_columns(self) -> list[str]:
        """Those from which any feature came."""
        return [*self.numeric_columns(), *self.step_columns]

    def text_columns(self) -> set[str]:
        """The others came from a folder's name, or from a format with nulls of its own."""
        return {*self.columns[: self.text_width], *self.optional} if self.text_width else set()

    def edges_of(self, column: str) -> tuple[float, ...] | None:
        return dict(zip(self.binned, self.bin_edges, strict=False)).get(column)

    def name_of(self, feature: int) -> str:
        if feature >= self.named_width:
            return f"hash[{self.bucket_of(feature)}]"
        first = len(self.numeric)
        return self.numeric[feature] if feature < first else self.indicators[feature - first]

    def all_names(self) -> tuple[str, ...]:
        """Those of the `full` table."""
        self.check_fillable("feature_names")
        count = self.full_width - self.named_width
        return self.features + tuple(f"hash[{bucket}]" for bucket in range(count))

    def check_fillable(self, name: str) -> None:
        """A mere look at an attribute, as by a debugger, must not take gigabytes."""
        if self.full_width > MAX_INDEX:
            cause = f"{name} would have {self.full_width:,} entries, and the limit is {MAX_INDEX:,}"
            raise InputError(f"{cause}; a model's in_use({name!r}) has only the features in use")

    def is_sorted(self) -> bool:
        """`places_of` relies on it, so a stored table is checked."""
        return list(self.indicators) == sorted(self.indicators)

    def places_of(self, other: Schema) -> list[int]:
        """For each named feature of the other table, its number here, or -1."""
        if other.numeric != self.numeric or 8 * len(other.indicators) > self.named_width:
            own = {name: place for place, name in enumerate(self.features)}
            return [own.get(name, -1) for name in other.features]
        # A batch has few of a model's indicators, which are not worth a dictionary of them all.
        first, names = len(self.numeric), self.indicators
        found = ((name, bisect_left(names, name)) for name in other.indicators)
        return [
            *range(first),
            *(first + at if name in names[at : at + 1] else -1 for name, at in found),
        ]

    def spelled_like(self, other: Schema) -> Schema:
        """With the other's names where only the letter case differs, but for hashed columns."""
        if self.columns == other.columns:
            return self
        theirs = {name.casefold(): name for name in set(other.columns) - set(self.columns)}
        own = set(self.columns) - {*other.columns, *self.keyed}
        if not (
            new := {name: theirs[name.casefold()] for name in own if name.casefold() in theirs}
        ):
            return self
        column = re.compile(rf"\A(?:{'|'.join(map(re.escape, new))})(?=\Z|=|\[[0-9])")
        respell = partial(column.sub, lambda found: new[found[0]])
        lists = ("columns", "one_hot", "binned", "numeric", "indicators", "units", "optional")
        changed: Any = {name: tuple(map(respell, getattr(self, name))) for name in lists}
        return replace(self, **changed)

    def twins(self) -> Notes:
        """For each one-hot column, two values that may be spellings of one."""
        return tuple(
            Note(TWINS, f"column {column!r}: {one[:60]!r} and {other[:60]!r}")
            for column in self.one_hot
            for own in [(name for name in self.indicators if name.startswith(f"{column}="))]
            for one, other in islice(twins_in(name[len(column) + 1 :] for name in own), 1)
        )

    def to_plain(self) -> dict[str, Any]:
        """For JSON, and so without the buckets, of which there may be millions."""
        return {it.name: getattr(self, it.name) for it in fields(self) if it.name != "buckets"}

    @classmethod
    def from_plain(cls, stored: Mapping[str, Any], buckets: Array | bytes | None = None) -> Schema:
        """Raises `ValueError` if a field is missing, or of the wrong kind."""
        kinds = {name: kind for name, kind in get_type_hints(cls).items() if name != "buckets"}
        given = {name: _of_kind(stored.get(name), kind, name) for name, kind in kinds.items()}
        return cls(
            **given,
            buckets=None if buckets is None else Buckets.checked(buckets, given["hash_bits"]),
        )

    def pickled(self) -> dict[str, Any]:
        """Plain values, since a pickle names no internal class."""
        return self.to_plain() | {"buckets": self.buckets and self.buckets.packed}

    @classmethod
    def unpickled(cls, state: Mapping[str, Any]) -> Schema:
        packed = state.get("buckets")
        buckets: Any = None if packed is None else Buckets(state["hash_bits"], packed)
        return cls(**{**state, "buckets": buckets})


def _of_kind(stored: Any, kind: Any, name: str) -> Any:
    if get_origin(kind) is tuple and isinstance(stored, list | tuple):
        own = get_args(kind)[0]
        return tuple(_of_kind(item, own, name) for item in stored)
    if type(stored) is not kind and not (kind is str and isinstance(stored, str)):
        raise ValueError(f"its field {name!r} is missing, or of the wrong kind")
    return stored_text(stored) if kind is str else stored


def schema_of_frame(names: Sequence[Any], label: Any) -> Schema | None:
    """Of a frame that is used as a matrix. None unless its columns have distinct names."""
    if not (all(map(is_text, names)) and 0 < len(set(names)) == len(names) <= MAX_TABLE_FEATURES):
        return None
    label, names = str(label) if is_text(label) and label not in names else "", tuple(names)
    return Schema(columns=names, label=label, weight="", missing="", numeric=names, indicators=())


def missing_offset(table: Schema) -> InputError:
    cause = f"the model adds the column {table.offset!r} to each score (--offset-column)"
    return InputError(f"{cause}, and these rows lack it; give a table or a data frame that has it")


def merged(first: Schema, other: Schema) -> Schema:
    """`first`, with what the other has shown. Raises `InputError` unless they make one data set."""
    _check_alike(first, other)
    facts: Any = {
        name: tuple(sorted({*getattr(first, name), *getattr(other, name)}))
        for name in ("units", "optional", "lists")
    }
    facts["cell_version"] = max(first.cell_version, other.cell_version)
    if {first.decimal, other.decimal} == {"comma", ASSUMED_POINT}:
        cause = "one file has decimal commas, and in another a number such as 1.250 may be 1250"
        raise InputError(f"{cause}; say with --decimal comma|point")
    # The first may have had only whole numbers.
    is_comma = other.decimal == "comma" and other.columns == first.columns
    facts["decimal"] = "comma" if is_comma else first.decimal or other.decimal
    is_same = all(getattr(first, name) == fact for name, fact in facts.items())
    return first if is_same else replace(first, **facts)


def _check_alike(first: Schema, other: Schema) -> None:
    if first.offset != other.offset:
        column = first.offset or other.offset
        raise InputError(f"only some of the tables are read with --offset-column {column}")
    if first.group.casefold() != other.group.casefold():
        column = first.group or other.group
        raise InputError(f"only some of the tables are read with --group-column {column}")
    if first.cell_version != other.cell_version and (first.one_hot or first.keyed):
        cause = (
            "some of the rows were read by an earlier release, which spelled categories otherwise"
        )
        raise InputError(f"{cause}; upgrade every worker, and make any binary shards again")
    is_alike = first.bin_edges == other.bin_edges and first.steps() == other.steps()
    if is_alike and first.numeric == other.numeric:
        return
    used = ({*table.numeric, *table.step_columns} for table in (first, other))
    if odd := set.symmetric_difference(*used):
        remedy = "give --missing zero, or --drop it"
        raise InputError(f"only some of the tables have the column {min(odd)!r}; {remedy}")
    for (flag, ours), theirs in zip(first.flags().items(), other.flags().values(), strict=True):
        if ours and theirs and ours != theirs and flag in ("--ngrams", "--hash-bits"):
            counts = f"{ours[0]}, and others with {theirs[0]}"
            raise InputError(f"some of the tables are read with {flag} {counts}")
        if odd := set(ours) ^ set(theirs):
            raise InputError(f"only some of the tables are read with {flag} {min(odd)}")
    for column in (c for c in first.binned if first.edges_of(c) != other.edges_of(c)):
        cause = f"the shards have unlike bins of the column {column!r}"
        raise InputError(f"{cause}; make them all with one `cocoa split`")


def unite(schemas: Sequence[Schema]) -> Schema:
    """For all the shards together. Each may have met only some of the columns and values."""
    whole, indicators = schemas[0], set[str]()
    for shard in schemas:
        shard = shard.spelled_like(whole)
        if shard.missing == whole.missing == "zero":
            whole, shard = _widened(whole, shard), _widened(shard, whole)
        columns = tuple(dict.fromkeys(whole.columns + shard.columns))
        whole = merged(whole, shard)
        whole = whole if columns == whole.columns else replace(whole, columns=columns)
        indicators.update(shard.indicators)
    known = {name.casefold() for name in whole.columns}
    for name in (name for name in whole.optional if name.casefold() not in known):
        raise InputError(f"no shard has a column {name!r} for --drop")
    sets = [shard.buckets for shard in schemas if shard.buckets]
    buckets = Buckets.united(sets) if len(sets) == len(schemas) else None
    return replace(whole, indicators=tuple(sorted(indicators)), buckets=buckets)


def _widened(table: Schema, other: Schema) -> Schema:
    """With the other's numeric and one-hot columns that it lacks, whose cells are then zeros."""
    if not (lacked := set(other.columns).difference(table.columns)):
        return table
    return replace(
        table,
        numeric=table.numeric + tuple(name for name in other.numeric if name in lacked),
        one_hot=table.one_hot + tuple(name for name in other.one_hot if name in lacked),
        optional=(*table.optional, *sorted(lacked)),
    )
