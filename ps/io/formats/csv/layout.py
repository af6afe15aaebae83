"""Finding a CSV file's delimiter, title and header from its first rows. pyarrow parses it.

Columns that are set apart by spaces are first given tabs.
"""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import islice, pairwise
from typing import Any

from ....base.limits import MAX_CSV_ROW_BYTES
from ....data.spelling import is_blank, looks_numeric

# A tie goes to the first, because a comma may be a decimal one.
_DELIMITERS = "\t;|,"
_SAMPLED_ROWS, _MAX_TITLES = 200, 20
_EXCEL_HINT = re.compile(r"\s*\"?sep=(.)\"?\s*$", re.IGNORECASE | re.MULTILINE)
_DIALECTS: dict[str, Any] = {
    "double": {},
    "backslash": {"escapechar": "\\", "doublequote": False},
    "none": {"quoting": csv.QUOTE_NONE},
}
# Python has one limit for the whole process. A head may be twice as long as a row, and then some.
csv.field_size_limit(max(csv.field_size_limit(), 4 * MAX_CSV_ROW_BYTES))
_SAMPLED_LINES = 50
_CELL = re.compile(r'"[^"\r\n]*"|\S+')
_QUOTED_OR_GAP = re.compile(r'(?m)("[^"\r\n]*")|^[ \t]+|[ \t]+(?=[\r\n]|\Z)|([ \t]+)')
_WIDE_GAP = re.compile(r"[0-9.] {2,}[-+.]?[0-9]")


@dataclass(frozen=True)
class Record:
    cells: list[str]
    start: int
    end: int
    """These two are places in the text."""
    line: int


@dataclass(frozen=True)
class CsvLayout:
    delimiter: str
    width: int
    names: list[str] | None
    start: int
    """Where in the text the data begin."""


def records(text: str, delimiter: str, quote: str) -> Iterator[Record]:
    """All but empty lines."""
    stream, start, line = io.StringIO(text, newline=""), 0, 1
    how = {"delimiter": delimiter, "skipinitialspace": True} | _DIALECTS[quote]
    reader = csv.reader(iter(stream.readline, ""), **how)
    for cells in reader:
        if cells:
            yield Record([cell.strip() for cell in cells], start, stream.tell(), line)
        start, line = stream.tell(), reader.line_num + 1


def find_layout(
    text: str, is_tsv: bool, quote: str | None, header: bool | None, known: Collection[str]
) -> CsvLayout:
    """`known` holds column names to expect, in lower case."""
    hint = _EXCEL_HINT.match(text)
    candidates = "\t" if is_tsv else hint[1] if hint else _delimiters_in(text)
    samples = {mark: _sample(text, mark, quote, hint.end() if hint else 0) for mark in candidates}
    delimiter = max(samples, key=lambda mark: _usual_width(samples[mark])[1])
    rows, width = samples[delimiter], _usual_width(samples[delimiter])[0]
    start = _header_place(rows, width, known) if header is not False else None
    if start is None and header and rows:
        start = _after_titles(rows, width)
    if start is None:  # Then only a lone word is a title: any other row may be data.
        data = (
            row for row in rows if not len(row.cells) == 1 < width or looks_numeric(row.cells[0])
        )
        return CsvLayout(delimiter, width, None, next(data).start if rows else len(text))
    names = _padded(rows[start].cells, rows[start + 1 :], width)
    return CsvLayout(delimiter, len(names), names, rows[start].end)


def _delimiters_in(text: str) -> str:
    """Any mark reads a lone column."""
    return "".join(mark for mark in _DELIMITERS if mark in text or mark == _DELIMITERS[0])


def _header_place(rows: list[Record], width: int, known: Collection[str]) -> int | None:
    """The first row that has a known name, or else the first after any titles, if it will do."""

    def is_header(place: int, needs_name: bool) -> bool:
        later = rows[place + 1 :]
        cells, columns = _padded(rows[place].cells, later, width), _columns(later, width)
        if not needs_name:
            return _is_header(cells, columns)
        is_full = len(cells) == width and sum(map(bool, cells)) >= min(width, 2)
        has_name = is_full and _has_known_name(cells, columns, known)
        # Only strong evidence may turn the rows above into titles.
        is_above_numbers = any(map(_holds_numbers, columns)) and not any(map(looks_numeric, cells))
        return has_name and (place <= first or is_above_numbers)

    if not rows:
        return None
    first, places = _after_titles(rows, width), range(min(len(rows), _MAX_TITLES))
    named = next((place for place in places if is_header(place, needs_name=True)), None)
    return first if named is None and is_header(first, needs_name=False) else named


def _has_known_name(row: list[str], columns: list[tuple[str, ...]], known: Collection[str]) -> bool:
    """A number is a name only among other known ones, and "y" may be a label."""
    numbers = list(filter(looks_numeric, row))
    if len(set(row)) == len(row) > 1 and all(cell.lower() in known for cell in row if cell):
        return True
    is_counting = numbers == [str(number) for number in range(len(numbers))] and len(numbers) != 1
    return any(
        cell.lower() in known
        and cell not in (*below, *numbers)
        and (len(cell) > 1 or is_counting or _holds_numbers(below))
        for cell, below in zip(row, columns, strict=True)
    )


def _columns(rows: list[Record], width: int) -> list[tuple[str, ...]]:
    whole = [row.cells for row in rows if len(row.cells) == width]
    return list(zip(*whole, strict=True)) or [()] * width


def _padded(names: list[str], later: list[Record], width: int) -> list[str]:
    if len(names) == width - 1:  # R writes no name for its row numbers.
        return ["", *names] if any(_columns(later, width)[-1]) else [*names, ""]
    return names if any(names[width:]) or len(names) < width else names[:width]


def _after_titles(rows: list[Record], width: int) -> int:
    pairs = enumerate(pairwise(rows))
    return next(
        (at for at, (a, b) in pairs if not _is_title(a.cells, b.cells, width)), len(rows) - 1
    )


def _sample(text: str, delimiter: str, quote: str | None, start: int) -> list[Record]:
    """Without --quote, as the quoting has it that leaves the fewest rows ragged."""
    end = 0
    for found in islice(re.finditer(r"[^\r\n][\r\n]", text), 2 * _SAMPLED_ROWS):
        end = found.end()
    head = text[:end] if text.count("\n", end) or text.count("\r", end) else text
    others = ["backslash"] * ('\\"' in head) + ["none"] * (delimiter == "\t" and '"' in head)
    samples = []
    for style in [quote] if quote else ["double", *others]:
        rows = records(head, delimiter, style)
        samples.append(
            [*islice((r for r in rows if any(r.cells) and r.start >= start), _SAMPLED_ROWS)]
        )
    return max(samples, key=lambda rows: _usual_width(rows)[1] / max(len(rows), 1))


def _usual_width(rows: list[Record]) -> tuple[int, int]:
    """The commonest number of cells, and the rows that have it; 0 for rows that are not divided."""
    counts = Counter(len(row.cells) for row in reversed(rows))
    width, count = counts.most_common(1)[0] if rows else (1, 0)
    return width, count if width > 1 else 0


def _is_title(cells: list[str], following: list[str], width: int) -> bool:
    filled = [cell for cell in cells if cell]
    if looks_numeric(filled[0]):
        return len(cells) == 1 < width
    if len(cells) != width:
        return len(filled) == 1 or len(filled) < width - 1 or not any(map(looks_numeric, following))
    return len(filled) == 1 < width and (width > 2 or not any(map(looks_numeric, following)))


def _is_header(first: list[str], columns: list[tuple[str, ...]]) -> bool:
    pairs, named = list(zip(first, columns, strict=False)), first[not first[0] :]
    if len(named) > 2 and named == [str(number) for number in range(len(named))]:  # pandas
        return True
    if not (above_numbers := [cell for cell, below in pairs if _holds_numbers(below)]):
        is_data = [looks_numeric(cell) or cell in below for cell, below in pairs]
        return 2 * sum(is_data) < len(pairs)
    words = [cell for cell in above_numbers if not (looks_numeric(cell) or is_blank(cell))]
    return 2 * len(words) >= len(above_numbers) or _names_a_series(above_numbers, pairs)


def _names_a_series(numbers: list[str], pairs: list[tuple[str, tuple[str, ...]]]) -> bool:
    """Rising years or wavelengths, beside a word that is none of its column's few values."""
    series = [int(cell) for cell in numbers if cell.isascii() and cell.isdigit() and len(cell) < 19]
    is_rising = len(series) == len(numbers) > 1 and series == sorted(set(series))
    words = [(cell, below) for cell, below in pairs if not looks_numeric(cell)]
    return is_rising and any(
        c not in below and 4 * len(set(below)) <= len(below) for c, below in words
    )


def _holds_numbers(cells: tuple[str, ...]) -> bool:
    filled = [cell for cell in cells if not is_blank(cell)]
    return 2 * sum(map(looks_numeric, filled)) > len(filled)


def is_aligned(text: str, is_delimited: bool) -> bool:
    """`is_delimited` says that some other mark seems to divide the lines, as decimal commas do."""
    lines = [found[0] for found in islice(re.finditer(r"\S[^\r\n]*", text), _SAMPLED_LINES)]
    rows = [_CELL.findall(line) for line in lines]
    width, count = Counter(map(len, reversed(rows))).most_common(1)[0] if rows else (0, 0)
    with_numbers = sum(len(row) == width and any(map(looks_numeric, row)) for row in rows)
    if width < 2 or 2 * count <= len(rows) or 2 * with_numbers < count:
        return False
    return not is_delimited or 2 * sum(bool(_WIDE_GAP.search(line)) for line in lines) >= count


def with_tabs(text: str) -> str:
    """The same lines, with one tab between cells."""
    return _QUOTED_OR_GAP.sub(lambda found: found[1] or ("\t" if found[2] else ""), text)
