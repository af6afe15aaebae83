"""Cells as people and programs write them: the number that one means, and its usual spelling."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

BLANK_WORDS = frozenset({"", "NA", "N/A", "#N/A", "NaN", "nan", "NULL", "null", "\\N"})
"""In a text file, unless --na-values lists others."""
# Among words these two may well be categories.
_BLANK_NUMBERS = {*map(str.lower, BLANK_WORDS), "none", "?", "nat"}
ASSUMED_POINT = "assumed-point"
"""The decimal mark of a file with only such numbers as 1.250, which other files may belie."""
_MANY_VALUES = 100
TRUTHS = {"true": "1", "false": "0"}
_NUMERIC = re.compile(r"[-+\u2212]?([0-9][0-9.,' \xa0\u202f]*|[.,][0-9]+)([eE][-+]?[0-9]+)?")
_GROUPING = {"point": ",", "comma": "."}
_GROUPED = {
    decimal: re.compile(
        rf"[-+]?[1-9][0-9]{{0,2}}([{other}' \xa0\u202f][0-9]{{3}})+([{mark}][0-9]*)?"
    )
    for decimal, mark, other in (("point", ".", ","), ("comma", ",", "."))
}
_CURRENCY = r"[A-Z]{0,2}\$|[\xa2-\xa5\u0e3f\u20a0-\u20c0]"
_UNIT = re.compile(rf"^([-+\u2212]?)({_CURRENCY})\s*|\s*({_CURRENCY}|%)$")
_CLOCK = r"(\d\d?):(\d\d):(\d\d)(\.\d+)?"
_DURATION = re.compile(rf"(-?\d{{1,9}}) days?(?:,? \+?{_CLOCK})?", re.ASCII)
_TIME = re.compile(
    r"(?:(\d{4}-\d\d-\d\d)[T ])?(\d\d:\d\d:\d\d)(\.\d+)?(Z|[-+]\d\d:?\d\d)?", re.ASCII
)
MONTH = re.compile(r"[12]\d{3}-(0[1-9]|1[0-2])", re.ASCII)
_MINUTE = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d", re.ASCII)
# Without its sign, an exponent may be part of a hexadecimal id.
_EXPONENT = re.compile(r"-?\d(\.\d+)?[eE][-+]\d\d?", re.ASCII)
WHOLE_FLOAT = re.compile(r"-?[0-9]+\.0")
_DAY, _ZONE = r"\d{4}-\d\d-\d\d", r"(Z|[-+]\d\d:?\d\d)?"
RARE_SPELLINGS = {
    "1e-05": _EXPONENT.pattern,
    "3 days": _DURATION.pattern,
    "2026-01-02 12:00": _MINUTE.pattern,
    "2026-01-02T12:00:00": rf"{_DAY}T\d\d:\d\d:\d\d(\.\d+)?{_ZONE}",
    "2026-01-02 00:00:00": rf"{_DAY} 00:00:00",
    "12:00:00.50": rf"({_DAY} )?\d\d:\d\d:\d\d\.\d*0{_ZONE}",
    "12:00:00+01:00": rf"({_DAY} )?\d\d:\d\d:\d\d(\.\d+)?([-+]\d\d:\d\d|\+0000)",
}
"""By an example: what `usual_category` changes, besides truths, whole floats and months."""


def as_number(cell: str | float) -> float | None:
    """As Python spells one."""
    try:
        return None if isinstance(cell, str) and "_" in cell else float(cell)
    except ValueError:
        return None


def blank_words(na_values: Sequence[str]) -> frozenset[str]:
    """Those for an empty cell of a text file. pandas writes -1 as -1.0."""
    as_floats = (f"{word}.0" for word in na_values if WHOLE_FLOAT.fullmatch(f"{word}.0"))
    return frozenset([*na_values, *as_floats]) or BLANK_WORDS


def blank_numbers(na_values: Sequence[str]) -> list[float]:
    return [number for word in na_values if (number := as_number(word)) is not None]


def is_blank(cell: str) -> bool:
    """In a column of numbers."""
    return cell.lower() in _BLANK_NUMBERS


def unit_of(cell: str) -> str:
    found = _UNIT.search(cell)
    return (found[2] or found[3]) if found else ""


def looks_numeric(cell: str) -> bool:
    if _NUMERIC.fullmatch(cell) or cell.lower() in TRUTHS or _DURATION.fullmatch(cell):
        return True
    return bool(_NUMERIC.fullmatch(_UNIT.sub(r"\1", cell, count=1)))


def are_sentences(distinct: Sequence[str], rows: int) -> bool:
    """Whether a column's values have several words, and repeat too seldom to be categories."""
    sample = [cell[:200].split() for cell in distinct[:_MANY_VALUES] if cell]
    words = sum(any(map(str.isalpha, word)) for cell in sample for word in cell)
    return words >= 2 * len(sample) > 0 and len(distinct) > min(rows / 2, _MANY_VALUES)


def read_number(cell: str, decimal: str) -> float | None:
    """`decimal` is "point" or "comma". None if the cell is no number when written that way."""
    if duration := _DURATION.fullmatch(cell):
        days, hours, minutes, seconds, fraction = duration.groups("0")
        whole = ((int(days) * 24 + int(hours)) * 60 + int(minutes)) * 60 + int(seconds)
        return (whole * 10**9 + round(float(fraction) * 10**9)) / 10**9
    is_percent, cell = cell.endswith("%"), _UNIT.sub(r"\1", cell, count=1)
    cell = TRUTHS.get(cell.lower(), cell).replace("\u2212", "-")
    if _GROUPED[decimal].fullmatch(cell):
        cell = re.sub(rf"[{_GROUPING[decimal]}' \xa0\u202f]", "", cell)
    elif _GROUPING[decimal] in cell:
        return None
    return as_number(cell.replace(",", ".") + "e-2" * is_percent)


def find_decimal(cells: Iterable[str], delimiter: str, usual: str) -> str | None:
    """As the first cell that can be read in only one way has it; or else `usual`, if that is set.

    None if a cell such as 1,234 or 1.234 could be either.
    """
    marks = set()
    for cell in cells:
        point, comma = read_number(cell, "point"), read_number(cell, "comma")
        if (point is None) != (comma is None):
            return "comma" if point is None else "point"
        marks |= {"," if "," in cell else "."} if point != comma else set()
    # Semicolons go with decimal commas. Typed text, which has no delimiter, may come from either.
    if "," in marks and delimiter == ";":
        return "comma"
    is_open = "," in marks or (marks and delimiter in (";", ""))
    return usual or (None if is_open else ASSUMED_POINT if marks and delimiter != "," else "point")


def whole_below(kind: np.dtype[Any]) -> float:
    """Past this, a whole float is spelled with zeros in place of the digits that it never had."""
    return 2.0**64 if kind.itemsize >= 8 else 2.0 ** (np.finfo(kind).nmant + 1)


def spell_float(number: Any) -> str:
    """The shortest that gives it back in its own precision, with every digit of a whole one."""
    if np.isnan(number):
        return ""
    is_whole = number == np.trunc(number) and abs(float(number)) < whole_below(
        np.result_type(number)
    )
    return str(int(number)) if is_whole else np.format_float_positional(number, trim="-")


def without_zeros(decimal: str) -> str:
    return decimal.rstrip("0").rstrip(".") if "." in decimal else decimal


def usual_time(cell: str) -> str:
    """pandas, polars and Arrow each write their own form. pandas holds a date as its midnight."""
    if not (time := _TIME.fullmatch(cell)):
        return cell
    day, clock, fraction, zone = time.groups("")
    clock += fraction.rstrip("0").rstrip(".") + zone.replace(":", "").replace("+0000", "Z")
    return day if day and clock == "00:00:00" else f"{day} {clock}".lstrip()


def usual_label(cell: str) -> str:
    """Predictions give it back, so little changes."""
    return usual_time(unicodedata.normalize("NFC", cell))


def usual_category(cell: str) -> str:
    """`loops.mark_cells` must send here every cell that this would change."""
    cell = cell if cell.isascii() else unicodedata.normalize("NFC", cell)
    if cell.isalnum() or not (cell[:1].isdigit() or cell.startswith("-")):
        return cell.title() if cell.lower() in TRUTHS else cell
    # pandas writes 1 so, in a column with an empty cell.
    if cell[-2:] == ".0" and WHOLE_FLOAT.fullmatch(cell):
        return "0" if cell == "-0.0" else cell[:-2]
    if cell.replace(".", "").isdigit():  # No pattern below fits, and they are slow.
        return cell
    if _EXPONENT.fullmatch(cell) or _DURATION.fullmatch(cell):
        return spell_float(read_number(cell, "point"))
    # A period is the time at which it starts.
    return usual_time(
        cell + "-01" * bool(MONTH.fullmatch(cell)) + ":00" * bool(_MINUTE.fullmatch(cell))
    )
