"""What a reader left out or ignored. Notes travel as values, and are summed before they show."""

from __future__ import annotations

import shlex
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

READ, BLANK, LEFT_OUT, EMPTY, TOTALS = "read", "blank", "left-out", "empty", "totals"
INDEX, EXTRA_COLUMN, TWINS, FOLDER = "index", "extra-column", "twins", "folder"
EXTRA_FEATURE, MORE_FEATURES, INDEX_0 = "extra-feature", "more-features", "index-0"
SENTENCES = "sentences"
_LISTED, _SHOWN, _MOST_SENT = 5, 200, 1000


@dataclass(frozen=True)
class Note:
    kind: str
    subject: str = ""
    """A column, a feature or a file."""
    count: int = 1
    """Of rows, for the kinds that count them."""


Notes = tuple[Note, ...]


def summed(notes: Iterable[Note]) -> Notes:
    counts = Counter[tuple[str, str]]()
    for note in notes:
        counts[note.kind, note.subject] += note.count
    return tuple(Note(*about, count) for about, count in counts.items())


def for_sending(notes: Iterable[Note]) -> Notes:
    """Few and short enough for a message. A file's name may hold what UTF-8 cannot."""
    kept, counts = [], Counter[str]()
    for note in notes:
        counts[note.kind] += 1
        if counts[note.kind] <= _MOST_SENT:
            subject = note.subject[:_SHOWN].encode(errors="backslashreplace").decode()
            kept.append(Note(note.kind, subject, note.count))
    return (*kept, *[Note(MORE_FEATURES)] * (counts[EXTRA_FEATURE] > _MOST_SENT))


def warn_of(notes: Iterable[Note]) -> None:
    for message in messages_of(notes):
        warnings.warn(message, stacklevel=3)


def messages_of(notes: Iterable[Note]) -> Iterator[str]:
    of = defaultdict[str, dict[str, int]](dict)
    for note in summed(notes):
        of[note.kind][note.subject[:_SHOWN]] = note.count
    if of[LEFT_OUT]:
        rows = f"{sum(of[LEFT_OUT].values()):,} of {sum(of[READ].values()):,} rows"
        columns = _listed(f"{name!r} ({count:,})" for name, count in sorted(of[EMPTY].items()))
        yield f"left out {rows}, which have an empty cell in {columns}"
    if files := of[TOTALS]:
        yield f"left out the last row of {_listed(files)}: it holds totals; --totals keep reads it"
    if names := of[INDEX]:
        remedy = "to use it as one, call reset_index() before saving"
        yield f"the pandas index {_listed(map(repr, names))} is no feature; {remedy}"
    for name in list(of[FOLDER])[:_LISTED]:
        remedy = f"--drop {shlex.quote(name)} leaves it out"
        yield f"the number {name!r} in the folders' names is a feature; {remedy}"
    if names := of[EXTRA_COLUMN]:
        ignored = f"ignored {len(names):,} column(s) that the model does not have"
        yield f"{ignored}: {_listed(map(repr, names))}"
    if names := of[EXTRA_FEATURE]:
        many = "over " * bool(of[MORE_FEATURES]) + f"{len(names):,}"
        hint = "; the data have index 0, but the model's indices start at 1" * bool(of[INDEX_0])
        yield f"ignored {many} feature(s) that the model does not have: {_listed(names)}{hint}"
    for name in of[SENTENCES]:
        remedy = f"--tokens {shlex.quote(name)} would hash their words"
        yield f"--hash takes each sentence or written list in {name!r} as one value; {remedy}"
    for pair in of[TWINS]:
        yield f"{pair} count as different"


def _listed(names: Iterable[str]) -> str:
    listed = list(names)
    return ", ".join(listed[:_LISTED] + ["..."] * (len(listed) > _LISTED))
