"""The keys that are hashed, as docs/data.md defines them.

This spells them out for one row. For a batch, `ps.io.encoding.hashing` hashes the same keys from
the same terms without building them.
"""

from __future__ import annotations

import math
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..base.limits import MAX_CROSSED_BYTES, MAX_ROW_HASHES
from ..base.sizes import size_text
from .steps import Steps


def in_a_word(code: int) -> int:
    """The code point in lower case, or a space if it is no letter, mark, digit or underscore."""
    is_part = (char := chr(code)).isalnum() or char == "_" or unicodedata.category(char)[0] == "M"
    return ord(char.lower()[0] if is_part else " ")  # Only the Turkish dotted I lowers to two.


class _InWords(dict[int, int]):
    def __missing__(self, code: int) -> int:
        return self.setdefault(code, in_a_word(code))


_IN_WORDS = _InWords()


def words_of(cell: str) -> list[str]:
    return unicodedata.normalize("NFC", cell).translate(_IN_WORDS).split()


class Term(NamedTuple):
    """The keys that one flag makes of a row's *items*: a column's value, list, words or bin."""

    flag: str
    columns: tuple[str, ...]
    prefixes: tuple[str, ...]
    """What comes before each column's item."""
    ngrams: int

    def keys(self, items: Mapping[str, Sequence[str]]) -> list[str]:
        prefix, own = self.prefixes[0], items[self.columns[0]]
        if not all(map(items.get, self.columns)):  # No limit holds for the other parts then.
            return []
        if self.ngrams == 1:
            keys = [prefix + item for item in own]
            for at in range(1, len(self.columns)):
                between, later = self.prefixes[at], items[self.columns[at]]
                keys = [f"{key}{between}{item}" for key in keys for item in later]
            return keys
        return [
            prefix + " ".join(own[start : last + 1])
            for start in range(len(own))
            for last in range(start, min(start + self.ngrams, len(own)))
        ]

    def count(self, sizes: Mapping[str, Any]) -> Any:
        """Of its keys, from each column's number of items in one row, or in each of several."""
        count = math.prod(sizes[name] for name in self.columns)
        if self.ngrams == 1:
            return count
        longest = np.minimum(count, self.ngrams)
        return longest * count - longest * (longest - 1) // 2

    def crossed_bytes(self, sizes: Mapping[str, int], lengths: Mapping[str, int]) -> int:
        """Of the items in a cross's keys. `lengths` are the bytes of all of each column's items."""
        if len(self.columns) == 1 or not (count := self.count(sizes)):
            return 0
        return sum(count // sizes[name] * lengths[name] for name in self.columns)


def terms_of(steps: Steps) -> list[Term]:
    def term(flag: str, columns: tuple[str, ...], ngrams: int = 1) -> Term:
        prefixes = (" & " * bool(at) + f"{name}=" for at, name in enumerate(columns))
        normal = tuple(unicodedata.normalize("NFC", prefix) for prefix in prefixes)
        flag += f" {':'.join(columns)}" + f" --ngrams {ngrams}" * (ngrams > 1)
        return Term(flag, columns, normal, ngrams)

    return [
        *(term("--hash", (name,)) for name in steps.hashed),
        *(term("--tokens", (name,), steps.ngrams) for name in steps.tokens),
        *(term("--cross", cross) for cross in steps.crosses),
    ]


def excess_of(terms: Sequence[Term], sizes: Mapping[str, int], lengths: Mapping[str, int]) -> str:
    """Why a row with those numbers and bytes of items is refused, or "" if it is not."""

    def excess(amounts: list[int], limit: int, what: str, spell: Callable[[int], str]) -> str:
        if (total := sum(amounts)) <= limit:
            return ""
        most = max(amounts)
        found = f"{terms[amounts.index(most)].flag} would make {spell(most)} {what} of this row"
        found += f", and all the flags {spell(total)}" * (total > most)
        return f"{found}; the limit is {spell(limit)}"

    counts = [int(term.count(sizes)) for term in terms]
    return excess(counts, MAX_ROW_HASHES, "hashed values", "{:,}".format) or excess(
        [term.crossed_bytes(sizes, lengths) for term in terms],
        MAX_CROSSED_BYTES,
        "of text",
        size_text,
    )
