"""Telling a file's format from its first bytes."""

from __future__ import annotations

import re
from pathlib import Path

from ..errors import InputError

_MAGIC = {b"PAR1": "parquet", b"\x93NUMPY": "npy", b"PK\x03\x04": "npz"}
_SPREADSHEETS = (b"[Content_Types].xml", b"xl/", b"_rels/", b"docProps/", b"mimetypeapplication/")
_LINES = 50
_NUMBER = r"[-+]?(?:[0-9.]+(?:e[-+]?[0-9]+)?|nan|inf)"
# A time of day has a second colon, or a delimiter or a date beside it.
_PAIRS = re.compile(rf"{_NUMBER}(?:,{_NUMBER})*(?:\s+(?:qid|-?[0-9]+):[^\s:;]*)+", re.IGNORECASE)


def detect_format(head: bytes, name: str) -> str:
    """A name ending in .csv or .tsv settles only what the content leaves open."""
    for magic, kind in _MAGIC.items():
        if head.startswith(magic):
            if kind == "npz" and any(mark in head[:200] for mark in _SPREADSHEETS):
                raise InputError(f"{name} is a spreadsheet; save it as CSV")
            return kind
    text = head.decode(errors="replace").replace("\ufeff", "")
    lines = [line.partition("#")[0].strip() for line in re.split(r"[\r\n]+", text, maxsplit=500)]
    # The end of a long line may be cut off, and its start tells enough.
    lines = [" ".join(line.split(" ")[:20]) for line in lines[:500] if line][:_LINES]
    with_pairs = [bool(_PAIRS.fullmatch(line)) for line in lines]
    if not lines or with_pairs[0]:
        return "libsvm"
    is_delimited = [bool(re.search(r"[,;\t|]", line)) for line in lines]
    has_header = is_delimited[0] and ":" not in lines[0] and not re.match(_NUMBER, lines[0])
    if 2 * sum(with_pairs) >= len(lines) and not has_header:
        return "libsvm"
    is_named_so = bool({".csv", ".tsv"} & set(Path(name.lower()).suffixes[-2:]))
    is_table = 2 * sum(is_delimited) > len(lines) or (is_named_so and not any(with_pairs))
    return "csv" if is_table else "libsvm"
