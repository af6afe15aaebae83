"""Finding a CSV file's delimiter, title and header from its first rows. pyarrow parses it."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import islice

from .numbers import is_blank, looks_numeric

# A tie goes to the first, because a comma may be a decimal one.
_DELIMITERS = "\t;|,"
_SAMPLED_ROWS = 200
_EXCEL_HINT = re.compile(r"\s*\"?sep=(.)\"?\s*$", re.IGNORECASE | re.MULTILINE)


@dataclass(frozen=True)
class Record:
    cells: list[str]
    start: int
    """Its first character's place in the text."""
    line: int


@dataclass(frozen=True)
class Layout:
    delimiter: str
    width: int
    names: list[str] | None
    start: int
    """Where in the text the data begin."""


def records(text: str, delimiter: str) -> Iterator[Record]:
    """All but empty lines."""
    stream, start, line = io.StringIO(text, newline=""), 0, 1
    reader = csv.reader(iter(stream.readline, ""), delimiter=delimiter)
    for cells in reader:
        if cells:
            yield Record([cell.strip().strip('"').strip() for cell in cells], start, line)
        start, line = stream.tell(), reader.line_num + 1


def find_layout(text: str, is_tsv: bool, header: bool | None, known: Collection[str]) -> Layout:
    """`known` holds column names to expect, in lower case."""
    hint = _EXCEL_HINT.match(text)
    candidates = "\t" if is_tsv else hint[1] if hint else _DELIMITERS
    samples = {mark: _sample(text, mark, hint.end() if hint else 0) for mark in candidates}
    delimiter = max(samples, key=lambda mark: _usual_width(samples[mark])[1])
    rows, width = samples[delimiter], _usual_width(samples[delimiter])[0]
    while len(rows) > 1 and _is_title(rows[0].cells, rows[1].cells, width):
        del rows[0]
    if not rows:
        return Layout(delimiter, width, None, len(text))
    first, later = rows[0].cells, [row.cells for row in rows[1:] if len(row.cells) == width]
    if len(first) == width - 1:  # R writes no name for its row numbers.
        first = ["", *first] if any(cells[-1] for cells in later) else [*first, ""]
    if not (_is_header(first, later, known) if header is None else header):
        return Layout(delimiter, width, None, rows[0].start)
    names = (first + [""] * width)[:width] if not any(first[width:]) else first
    return Layout(delimiter, len(names), names, rows[1].start if len(rows) > 1 else len(text))


def _sample(text: str, delimiter: str, start: int) -> list[Record]:
    end = 0
    for found in islice(re.finditer(r"[^\r\n][\r\n]", text), 2 * _SAMPLED_ROWS):
        end = found.end()
    head = text[:end] if text.count("\n", end) or text.count("\r", end) else text
    filled = (row for row in records(head, delimiter) if any(row.cells) and row.start >= start)
    try:
        return list(islice(filled, _SAMPLED_ROWS))
    except csv.Error:  # With the wrong delimiter, a long row is one huge cell.
        return []


def _usual_width(rows: list[Record]) -> tuple[int, int]:
    """The commonest number of cells, and the rows that have it; 0 for rows that are not divided."""
    counts = Counter(len(row.cells) for row in reversed(rows))
    width, count = counts.most_common(1)[0] if rows else (1, 0)
    return width, count if width > 1 else 0


def _is_title(cells: list[str], following: list[str], width: int) -> bool:
    filled = [cell for cell in cells if cell]
    if looks_numeric(filled[0]):
        return False
    if len(cells) != width:
        return len(filled) == 1 or len(filled) < width - 1 or not any(map(looks_numeric, following))
    return len(filled) == 1 < width and (width > 2 or not any(map(looks_numeric, following)))


def _is_header(first: list[str], later: list[list[str]], known: Collection[str]) -> bool:
    columns = list(zip(*later, strict=True)) or [()] * len(first)
    pairs = list(zip(first, columns, strict=False))
    if any(cell.lower() in known and cell not in below for cell, below in pairs):
        return True
    if len(first) > 2 and first == [str(number) for number in range(len(first))]:  # pandas
        return True
    above_numbers = [cell for cell, below in pairs if _holds_numbers(below)] or first
    words = [cell for cell in above_numbers if not (looks_numeric(cell) or is_blank(cell))]
    return 2 * len(words) >= len(above_numbers) and (
        bool(later) or len(words) > 1 or len(first) == 1
    )


def _holds_numbers(cells: tuple[str, ...]) -> bool:
    filled = [cell for cell in cells if not is_blank(cell)]
    return 2 * sum(map(looks_numeric, filled)) > len(filled)
