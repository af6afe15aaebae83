"""What Python knows of Unicode, written out for RE2, whose own tables may be of another version."""

from __future__ import annotations

import sys
from collections import defaultdict
from collections.abc import Iterable
from functools import cache
from itertools import accumulate, groupby
from unicodedata import category, combining, is_normalized, normalize

from ..data.keys import in_a_word

# For a pattern of many times this length RE2 has no room, and logs an error for every cell.
_LONG = 5000


def ranges(characters: Iterable[str]) -> str:
    """For the inside of brackets."""
    runs = groupby(enumerate(sorted(map(ord, characters))), lambda entry: entry[1] - entry[0])
    ends = ([point for _, point in run] for _, run in runs)
    return "".join("-".join(map(_literal, sorted({run[0], run[-1]}))) for run in ends)


def literal(text: str) -> str:
    return "".join(map(_literal, map(ord, text)))


def _literal(code: int) -> str:
    return rf"\x{code:02x}" if code < 0x80 else chr(code)


@cache
def spaces() -> str:
    return ranges(filter(str.isspace, _assigned()))


@cache
def in_words() -> str:
    return ranges(_as_words())


@cache
def lowered() -> dict[str, str]:
    return {it: lower for it, lower in _as_words().items() if it != lower}


@cache
def not_nfc() -> list[str]:
    """One is found in all text that is not in NFC, and otherwise only in odd heaps of accents."""
    split = {it: parts for it in _assigned() if (parts := normalize("NFD", it)) != it}
    never = {it for it in split if not is_normalized("NFC", it)}
    composed = {it: parts for it, parts in split.items() if it not in never}
    marks = defaultdict(list)
    for mark in filter(combining, _assigned()):
        marks[combining(mark)].append(mark)
    found = [f"[{ranges(never)}]"]
    for order, own in marks.items():
        if later := [mark for other in marks if other > order for mark in marks[other]]:
            found.append(f"[{ranges(later)}][{ranges(own)}]")
    # A whole Hangul syllable takes nothing more, and they are most of what is composed.
    firsts = {*(it for it, parts in composed.items() if not "\u11a8" <= parts[-1] <= "\u11c2")}
    firsts.update(parts[0] for parts in composed.values())
    seconds = {it for parts in composed.values() for it in parts[1:]}
    seconds.update(it for it, parts in composed.items() if parts[0] in seconds)
    joining = defaultdict(list)
    for second in sorted(seconds):
        own = [first for first in firsts if not is_normalized("NFC", first + second)]
        joining[ranges(own), combining(second)].append(second)
    for (starts, order), own in joining.items():
        earlier = ranges(mark for other in marks if other < order for mark in marks[other])
        found += [f"[{starts}]{earlier and f'[{earlier}]*'}[{ranges(own)}]"] * bool(starts)
    groups = groupby(
        zip(accumulate(map(len, found)), found, strict=True), lambda it: it[0] // _LONG
    )
    return ["|".join(pattern for _, pattern in group) for _, group in groups]


@cache
def _as_words() -> dict[str, str]:
    """Each character that may be in a word, with what it becomes there."""
    return {it: own for it in _assigned() if (own := chr(in_a_word(ord(it)))) != " "}


@cache
def _assigned() -> list[str]:
    unused = {"Cn", "Co", "Cs"}
    return [it for it in map(chr, range(sys.maxunicode + 1)) if category(it) not in unused]
