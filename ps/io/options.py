"""How to read data. Each field is the flag, and the keyword, of the same name."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterable, Mapping, MutableMapping
from dataclasses import dataclass, fields, replace
from itertools import takewhile
from numbers import Integral
from typing import Any

from ..base.limits import MAX_HASH_BITS, MAX_ROW_HASHES
from ..data.bins import EdgesByColumn
from ..data.schema import MISSING_RULES, Schema
from ..errors import InputError

CHOICES = {
    "format": ("libsvm", "csv", "tsv", "parquet", "npy", "npz"),
    "missing": MISSING_RULES,
    "decimal": ("point", "comma"),
    "quote": ("none", "double", "backslash"),
    "totals": ("keep", "drop"),
}
STEP_OPTIONS = ("one_hot", "hash", "tokens", "cross", "bins")
_COLUMN_OPTIONS = ("label", "weight_column", "offset_column", "group_column")
ROLE_OPTIONS = (*_COLUMN_OPTIONS, "drop", *STEP_OPTIONS)
FILE_OPTIONS = ("zero_based", "format", "header", "encoding", "quote", "na_values")
LABEL_NAMES = ("label", "target", "class", "y")


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    label: str | None = None
    weight_column: str | None = None
    offset_column: str | None = None
    group_column: str | None = None
    drop: tuple[str, ...] = ()
    one_hot: tuple[str, ...] = ()
    hash: tuple[str, ...] = ()
    tokens: tuple[str, ...] = ()
    ngrams: int | None = None
    cross: tuple[str, ...] = ()
    """As A:B. Here and in `bins`, a name may be `quoted`."""
    bins: tuple[str, ...] = ()
    """As COLUMN or COLUMN=COUNT."""
    hash_bits: int | None = None
    missing: str | None = None
    totals: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    quote: str | None = None
    na_values: tuple[str, ...] = ()
    zero_based: bool | None = None
    format: str | None = None
    weight_file: str | None = None
    header: bool | None = None
    # The rest are no flags.
    like: Schema | None = None
    """The table that a model was trained on, which decides the columns."""
    earlier: Schema | None = None
    """That of a model to start from. A column keeps its role there, unless a flag names it."""
    edges: EdgesByColumn | None = None
    """Of the bins that neither of those has, once all the rows have been sketched."""
    needs_labels: bool = True
    only_features: bool = False
    """For a caller that needs a score for every row, and nothing else."""
    id_column: str | None = None
    """A column whose cells each batch carries as text, whatever else it is."""
    has_other_shards: bool = False
    """They may have a column that these files lack."""
    on_hashed: Callable[[Any], None] | None = None
    """It is shown each batch's `HashedRows`, from any thread."""

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if (value := getattr(self, name)) is not None and value not in choices:
                raise InputError(f"--{name} must be one of {', '.join(choices)}, not {value!r}")
        if self.weight_column and self.weight_file:
            raise InputError("give --weight-column or --weight-file, not both")
        _check_count("--hash-bits", self.hash_bits, MAX_HASH_BITS)
        _check_count("--ngrams", self.ngrams, MAX_ROW_HASHES)
        if self.hash_bits and not (self.hash or self.tokens or self.cross):
            raise InputError("--hash-bits needs --hash, --tokens or --cross beside it")
        if self.ngrams and not self.tokens:
            raise InputError("--ngrams needs --tokens COLUMN beside it")

    @classmethod
    def pop_from(cls, keywords: MutableMapping[str, Any]) -> ReadOptions:
        """Takes its own out of the keywords. None means the default."""
        given = {name: value for name in FLAGS if (value := keywords.pop(name, None)) is not None}
        if isinstance(bins := given.get("bins"), Mapping):
            given["bins"] = [f"{quoted(name)}={count}" for name, count in bins.items()]
        for name in given.keys() & {"drop", "na_values", *STEP_OPTIONS}:
            names = given[name] if _is_several(given[name]) else [given[name]]
            given[name] = tuple(map(cross_text if name == "cross" else str, names))
        if "na_values" in given:
            given["na_values"] = tuple(map(str.strip, ",".join(given["na_values"]).split(",")))
        for name in given.keys() & {*_COLUMN_OPTIONS, "weight_file"}:
            given[name] = os.fspath(given[name]) if name == "weight_file" else str(given[name])
        return cls(**given)

    @property
    def expects_table(self) -> bool:
        return bool(self.first_of(*ROLE_OPTIONS, "id_column", "like", "earlier"))

    @property
    def lacks_edges(self) -> bool:
        return bool(self.bins) and self.edges is None and self.like is None

    @property
    def expected_names(self) -> set[str]:
        """Words that would show a row to be the header, in lower case."""
        names = {name for name in (*LABEL_NAMES, *self.column_words) if name and not name.isdigit()}
        table = self.like or self.earlier
        names |= set(table.columns if table and table.has_header else ())
        return {name.lower() for name in names}

    @property
    def column_words(self) -> set[str]:
        """`flagged_words`, and those of the flags that name one column."""
        singles = (getattr(self, name) for name in (*_COLUMN_OPTIONS, "id_column"))
        return {*filter(None, singles), *self.flagged_words}

    @property
    def flagged_words(self) -> set[str]:
        """All that may name a column to drop, or for a step, before the columns are known."""
        given = [text for name in ("drop", *STEP_OPTIONS) for text in getattr(self, name)]
        parts = [part for text in given for part in text.split(",")]
        parts += [part for text in self.cross + self.bins for part in re.split('[:=,"]', text)]
        return {*given, *map(str.strip, parts)}

    def first_of(self, *names: str) -> str:
        """The flag of the first that was given, or ""."""
        return next(("--" + name.replace("_", "-") for name in names if getattr(self, name)), "")

    def as_flags(self) -> list[str]:
        flags = []
        for name in FLAGS:
            value, flag = getattr(self, name), "--" + name.replace("_", "-")
            if isinstance(value, bool):
                flags.append(flag if value else {"header": "--no-header"}.get(name, "--one-based"))
            elif isinstance(value, tuple):
                items = [",".join(value)] if name == "na_values" and value else value
                flags += [f"{flag}={item}" for item in items]
            elif value is not None:
                flags.append(f"{flag}={value}")
        return flags

    def without_roles(self) -> ReadOptions:
        """For a second table, whose columns take their roles from the first."""
        unset: Any = {name: getattr(ReadOptions, name) for name in ROLE_OPTIONS}
        return replace(self, weight_file=None, ngrams=None, hash_bits=None, earlier=None, **unset)

    def for_model(self, table: Schema | None, needs_labels: bool) -> ReadOptions:
        options = self.with_flags_of(table) if table else self
        return replace(options, like=table, needs_labels=needs_labels)

    def with_flags_of(self, table: Schema) -> ReadOptions:
        """Those that a model remembers of its files, unless they are given anew."""
        quote, missing = self.quote or table.quote or None, self.missing or table.missing or None
        return replace(
            self, quote=quote, missing=missing, na_values=self.na_values or table.na_values
        )


def quoted(column: object) -> str:
    """As in CSV, so that no colon, comma or equals sign in the name is taken for a separator."""
    return '"' + str(column).replace('"', '""') + '"'


def cross_text(cross: Any) -> str:
    return ":".join(map(quoted, cross)) if _is_several(cross) else str(cross)


def _is_several(given: Any) -> bool:
    return isinstance(given, Iterable) and not isinstance(given, str)


def _check_count(flag: str, count: Any, most: int) -> None:
    is_whole = isinstance(count, Integral) and not isinstance(count, bool)
    if count is not None and not (is_whole and 1 <= count <= most):
        raise InputError(f"{flag} must be from 1 to {most:,}, not {count!r}")


FLAGS = tuple(takewhile("like".__ne__, (field.name for field in fields(ReadOptions))))
