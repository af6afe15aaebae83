"""One refusal for all that is wrong with a table's columns, with the flags that would mend it."""

from __future__ import annotations

import re
import shlex
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ...data.spelling import are_sentences, is_blank, looks_numeric
from ...errors import InputError
from .cells import Text, first_filled_row
from .hashing import Items
from .recipe import Recipe

EMPTY, WORD, OTHER = range(3)
# With fewer rows than this, a column of categories may well repeat no value.
_MIN_ROWS_OF_IDS = 20
# More values than this in one batch promise very many in the whole table.
_MAX_FEW_VALUES = 1000
_LISTED, _SAMPLE_ROWS = 8, 200
_SEPARATOR, _WRITTEN_LIST = re.compile(b"[ ,]"), re.compile(rb"(?s)\[.*\]")


@dataclass(frozen=True)
class Flaw:
    kind: int
    column: str
    describe: Callable[[], str]
    """Where and what. Finding a line means reading the file again."""
    words: Text | None = None
    """The batch's cells, if one is a word in a feature."""


class FlawsError(Exception):
    def __init__(self, flaws: list[Flaw]) -> None:
        self.flaws = flaws


def refusal(recipe: Recipe, flaws: Iterable[Flaw]) -> InputError:
    first: dict[tuple[int, str], Flaw] = {}
    for flaw in flaws:
        first.setdefault((flaw.kind, flaw.column), flaw)
    words = {f.column: f for f in first.values() if f.kind == WORD}
    texts = {name: text for name, f in words.items() if (text := _as_text(recipe, name, f.words))}
    strays = [name for name in words if name not in texts]
    stray = ", unlike most of its column; correct or empty it"
    stray = ", as this column's cells were in training" if recipe.options.like else stray
    parts = [f"{recipe.table.source}: {cause}" for cause in recipe.roles.flaws]
    parts += [f.describe() for f in [f for f in first.values() if f.kind == OTHER][:_LISTED]]
    parts += [words[name].describe() + stray for name in strays[:_LISTED]]
    if empty := [f for f in first.values() if f.kind == EMPTY]:
        parts.append(empty[0].describe() + _remedy_for_empty(recipe, [f.column for f in empty]))
    if texts:
        parts.append(words[next(iter(texts))].describe() + _remedy_for_text(texts))
    source = recipe.table.source
    later = [part.removeprefix(source).lstrip(":, ") for part in parts[1:]]
    return InputError(". Also, ".join([parts[0], *later]))


def _remedy_for_empty(recipe: Recipe, names: list[str]) -> str:
    roles = recipe.roles
    others = ", ".join([*map(repr, names[1:_LISTED]), *["..."] * (len(names) > _LISTED)])
    others = others and f", as are cells of {others}"
    if recipe.options.only_features:
        return f"{others}; fill it, or leave its row out"
    if {roles.label, roles.weight, roles.offset, roles.group} & set(names):
        return f"{others}; give --missing drop-row"
    return (
        f"{others}; give --missing drop-row|zero, or {' '.join(_flags('--drop', names[:_LISTED]))}"
    )


def _as_text(recipe: Recipe, name: str, here: Text | None) -> Text | None:
    """None if its words are strays among numbers, which --one-hot would hide."""
    if recipe.options.like or here is None:
        return None
    # A short last batch says little, and so does a column that starts empty.
    samples = [c for c in (next(recipe.scan(name)), here) if first_filled_row(c) is not None]
    if not isinstance(column := samples[0], Text):
        return None
    is_word = ~column.is_among(looks_numeric)[~column.is_among(is_blank)]
    if 2 * np.count_nonzero(is_word) < len(is_word):
        return None
    return max(column, here, key=lambda text: len(text.values))


def _remedy_for_text(columns: Mapping[str, Text]) -> str:
    prose = [name for name, text in columns.items() if are_sentences(text.values, len(text.codes))]
    ids = [name for name, text in columns.items() if _repeats_nothing(text) and name not in prose]
    kept = [name for name in columns if name not in ids and name not in prose]
    few = [name for name in kept if len(columns[name].values) <= _MAX_FEW_VALUES]
    many = [name for name in kept if name not in few]
    uses = {"--one-hot": few, "--hash": many, "--tokens": prose, "--drop": ids}
    flags = " ".join(spelled for flag, names in uses.items() for spelled in _flags(flag, names))
    pairs = "; --ngrams 2 adds pairs of words" * bool(prose)
    if len(columns) > 1:
        return f"; {len(columns):,} columns hold text, so give {flags}{pairs}"
    others = "".join(f" or {flag}" for flag in _flags("--drop", kept + prose))
    return f"; give {flags}{others}{pairs}"


def holds_sentences(items: Items) -> bool:
    """Whether its first values are lists written as text, or sentences that seldom repeat."""
    offsets = items.offsets[: _SAMPLE_ROWS + 1]
    if not _SEPARATOR.search(items.text[offsets[0] : offsets[-1]].tobytes()):
        return False
    ends = pairwise(offsets.tolist())
    values = [items.text[start:stop].tobytes() for start, stop in ends if stop > start]
    if all(map(_WRITTEN_LIST.fullmatch, values)):
        return True
    distinct = [value[:200].decode(errors="replace") for value in set(values)]
    is_varied = len(distinct) >= max(0.9 * len(values), _MIN_ROWS_OF_IDS)
    return is_varied and are_sentences(distinct, len(values))


def _repeats_nothing(column: Text) -> bool:
    return len(column.values) == len(column.codes) >= _MIN_ROWS_OF_IDS


def _flags(flag: str, names: Iterable[str]) -> list[str]:
    return [f"{flag} {shlex.quote(name)}" for name in names]
