"""LIBSVM text as batches of rows, and saying what is wrong with a bad line."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ....base.limits import MAX_INDEX, MAX_VALUE
from ....data.record import DataRecord
from ....data.rows import SparseRows
from ..reader import Batch, Reader, Wanted
from ..sources import Source
from .chunks import Chunk, read_chunks
from .scanner import Fault, ParsedArrays, count_breaks_and_colons, parse

_TOKEN = re.compile(rb"[^ \t\r\n]{1,40}")
_NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity)", re.IGNORECASE)
# The first line of a part that `cocoa split --by features` wrote, with any kind of spaces.
_FEATURE_PART = re.compile(
    rb"(?:\s|\xef\xbb\xbf)*"
    + rb"# cocoa-ps feature part ([0-9]{1,6}) of ([0-9]{1,6})".replace(b" ", rb"[\s\xc2\xa0]+")
)


class LibsvmFile(Reader):
    has_indices = True

    def __init__(self, file: Source, zero_based: bool | None) -> None:
        self.source, self._file, self._zero_based = file.name, file, zero_based
        if found := _FEATURE_PART.match(file.head):
            self.feature_part = int(found[1]), int(found[2])
        self.is_empty = not file.head.strip(b"\xef\xbb\xbf \t\r\n")

    def lacks_features(self) -> bool:
        if self.is_empty or self.feature_part[1] or b":" in self._file.head:
            return False
        with self._file.open() as file:
            return not any(b":" in block for block in iter(partial(file.read, 2**20), b""))

    def _batches(self, wanted: Wanted) -> Iterator[Callable[[], Batch]]:
        for chunk in read_chunks(self._file, wanted.share):
            yield partial(self._batch, chunk)

    def _batch(self, chunk: Chunk) -> Batch:
        parsed = _parsed(chunk)
        if parsed.columns.min(initial=1) == 0 and self._zero_based is False:
            row = np.searchsorted(parsed.row_ends, np.argmin(parsed.columns), side="right")
            raise chunk.error(int(parsed.row_lines[row]), "index 0 in data declared one-based")
        base = 0 if self._zero_based else int(parsed.columns.min(initial=1) > 0)
        columns = np.subtract(parsed.columns, np.uint32(base), out=parsed.columns)
        residuals = parsed.residuals if parsed.residuals.any() else parsed.residuals[:0]
        rows = DataRecord(
            stored=SparseRows(np.append(0, parsed.row_ends), columns, parsed.values, residuals),
            labels=parsed.labels + 0.0,  # -0 is 0
            n_features=int(columns.max()) + 1 if len(columns) else 0,
            index_base=base,
            qids=parsed.qids if parsed.qids.any() else None,
            feature_part=self.feature_part,
        )
        return Batch(self.source, rows.n_samples, rows=rows, text=(chunk.text, parsed.row_lines))


def _parsed(chunk: Chunk) -> ParsedArrays:
    raw = np.frombuffer(chunk.text, np.uint8)
    max_rows, max_entries = count_breaks_and_colons(raw)
    per_row = [np.empty(max_rows, t) for t in (np.float64, np.uint64, np.int64, np.int64)]
    per_entry = [np.empty(max_entries, t) for t in (np.uint32, np.float32, np.float32)]
    fault, position, lines, rows, ascending = parse(raw, ParsedArrays(*per_row, *per_entry))
    if fault != Fault.NONE:
        raise chunk.error(lines, _explain(fault, chunk.text, position))
    entries = per_row[2][rows - 1] if rows else 0
    parsed = ParsedArrays(*(a[:rows] for a in per_row), *(a[:entries] for a in per_entry))
    return parsed if ascending else _with_sorted_columns(parsed, chunk)


def _with_sorted_columns(parsed: ParsedArrays, chunk: Chunk) -> ParsedArrays:
    row_of = np.repeat(np.arange(len(parsed.row_ends)), np.diff(parsed.row_ends, prepend=0))
    keys = row_of << 32 | parsed.columns
    order = np.argsort(keys, kind="stable")
    repeats = order[1:][np.diff(keys[order]) == 0]
    if len(repeats):
        line, index = parsed.row_lines[row_of[repeats[0]]], parsed.columns[repeats[0]]
        raise chunk.error(int(line), f"index {index} is repeated")
    return parsed._replace(
        columns=parsed.columns[order],
        values=parsed.values[order],
        residuals=parsed.residuals[order],
    )


def _explain(fault: Fault, text: bytes, position: int) -> str:
    found = _TOKEN.match(text, position)
    token = found.group().decode(errors="replace") if found else ""
    index, colon, value = token.partition(":")
    if fault == Fault.INDEX_TOO_LARGE:
        return f"index {index} is above the limit of {MAX_INDEX:,}"
    if fault == Fault.VALUE_TOO_LARGE:
        return f"{token!r} overflows: numbers may be at most {MAX_VALUE:g} in size"
    if fault == Fault.QID and index == "qid":
        return f"{token!r} is not a qid with a 64-bit integer"
    if _NOT_FINITE.fullmatch(value if colon else token):
        return f"{token!r} is not a finite number: NaN and infinity cannot be trained on"
    if fault == Fault.LABEL:
        if colon:
            return f"the row starts with {token!r} and has no label"
        if re.fullmatch(r"[-+\d.]+(,[-+\d.]*)+", token):
            return f"{token!r} is not one number: multi-label rows are not supported"
        return f"the label {token!r} is not a number; expected `label index:value ...`"
    if re.fullmatch(r"-\d+", index) and colon:
        return f"index {index} is negative"
    if not re.fullmatch(r"[0-9]+", index):
        return f"{token!r} is not an index:value pair with a whole-number index"
    if not value:
        return f"the pair {token!r} is cut off: expected index:value"
    return f"the value in {token!r} is not a number"
