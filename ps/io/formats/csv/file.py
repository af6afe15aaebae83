"""A CSV file as a table. It is parsed one stretch at a time, and by pyarrow unless it is plain."""

from __future__ import annotations

import codecs
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import chain, count, islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from ....base.limits import MAX_CSV_COLUMNS, MAX_CSV_ROW_BYTES
from ....base.text import decode_text
from ....data.spelling import BLANK_WORDS, read_number
from ....errors import InputError
from ...options import CHOICES, ReadOptions
from ..arrow_types import in_one_piece
from ..reader import FOOTER_ROWS, Batch, Reader, Wanted, column_name
from ..sources import LINE_BREAK, Source, count_breaks
from .cutting import Cutter, Stretch
from .layout import CsvLayout, Record, find_layout, is_aligned, records, with_tabs
from .quoting import TOO_LONG, Quoting
from .scanner import NONE, divide_cells

_HEAD_BYTES, _HEAD_LINES = 2**16, 450
# Of very long lines, fewer will do.
_LONG_HEAD_BYTES, _LONG_HEAD_LINES = 2**21, 25
_EMPTY_NUMBERS = [*BLANK_WORDS, "?", "None", "none", "na", "n/a"]


class CsvFile(Reader):
    is_table = True

    def __init__(self, file: Source, options: ReadOptions, names: Sequence[str] = ()) -> None:
        """`names` are those that its columns are known to have."""
        self.source, self._file, self._options = file.name, file, options
        head, is_whole = _read_head(file)
        lines = head if is_whole else head[: max(head.rfind(b"\n"), head.rfind(b"\r")) + 1]
        known, self._is_aligned = options.expected_names | set(map(str.lower, names)), False
        text, layout = self._find_layout(self._decoded(lines), known)
        if layout.width > MAX_CSV_COLUMNS:
            limit = f"the limit is {MAX_CSV_COLUMNS:,}"
            raise InputError(f"{self.source} has {layout.width:,} columns; {limit}")
        if not layout.delimiter.isascii():
            raise self._unreadable(f"{layout.delimiter!r} cannot divide cells")
        self.names = layout.names and list(map(column_name, layout.names))
        self.width, self.delimiter = layout.width, layout.delimiter
        skipped = count_breaks(text[: layout.start].encode())
        start = len(lines) if layout.start == len(text) else _offset_of_line(lines, skipped)
        quote = "none" if self._is_aligned else options.quote  # Its rows are its lines.
        self._quoting = Quoting(file, start, self.delimiter, self.width, quote)
        self._cutter = Cutter(file, head, start, self._quoting)
        self.is_small = is_whole
        self.is_empty = is_whole and not head[start:].strip(self._cutter.blanks)
        # Spark writes a header for a partition without rows.
        is_header = known & set(map(str.lower, self.names or ())) or (options.label or "").isdigit()
        if self.is_empty and text.strip(self._cutter.blanks.decode()) and not is_header:
            raise InputError(f"{self.source} has text, but no rows; see --no-header and --format")
        self._untyped = frozenset(range(self.width) if options.na_values else ())
        """Columns of numbers that pyarrow cannot read as such."""

    def _find_layout(self, text: str, known: set[str]) -> tuple[str, CsvLayout]:
        find = partial(find_layout, header=self._options.header, known=known)
        is_tsv = self._options.format == "tsv"
        layout = find(text, is_tsv, self._options.quote)
        is_one_known_column = layout.width == 1 and (layout.names or [""])[0].lower() in known
        if is_tsv or is_one_known_column or not is_aligned(text, layout.width > 1):
            return text, layout
        self._is_aligned = True
        return (text := with_tabs(text)), find(text, True, "double")

    def _decoded(self, content: bytes) -> str:
        table = self._options.like or self._options.earlier
        code_page = table.encoding if table else ""
        # The detector would add 33 MB, a tenth, to the peak of training on a 40 MB table.
        text = (
            content.decode() if content.isascii() else decode_text(content, self.source, code_page)
        )
        return text.rstrip("\x1a")

    def _batches(self, wanted: Wanted) -> Iterator[Callable[[], Batch]]:
        found = self._cutter.stretches(wanted.share)
        for stretch in chain([next(found, Stretch(0, b""))], found):
            yield partial(self._batch, stretch, wanted)

    def _batch(self, stretch: Stretch, wanted: Wanted) -> Batch:
        self._cutter.check(stretch)
        text, is_filled = self._cleaned(stretch.text), None
        decimal = wanted.decimal() or ("" if b"." in text else "point")
        typed = set(wanted.numeric) & set(wanted.columns) - self._untyped if decimal else set()
        if (parsed := self._parse_wanted(text, wanted.columns, typed, decimal)) is None:
            parsed, is_filled = self._parse_all(text, stretch)
            self._untyped |= {at for at in typed if _has_odd_numbers(parsed[at], decimal)}
        n_rows, last_rows = len(next(iter(parsed.values()))), None
        if stretch.is_last:
            lines = text.rstrip(self._cutter.blanks)[-_HEAD_BYTES:].splitlines()
            filled = [line for line in lines if line.strip(self._cutter.blanks)][-FOOTER_ROWS:]
            last_rows = [next(self._records(line), Record([], 0, 0, 0)).cells for line in filled]
            is_filled = None if is_filled is None else np.trim_zeros(is_filled, "b")
        columns = {at: parsed[at] for at in wanted.columns}
        return Batch(
            self.source, n_rows, columns, partial(self._place, stretch), last_rows, is_filled
        )

    def _cleaned(self, text: bytes) -> bytes:
        if self._is_aligned:
            text = with_tabs(self._decoded(text)).encode()
        elif not text.isascii():
            text = self._decoded(text).encode()
        text = self._quoting.for_arrow(text).rstrip(b"\x1a")
        return text if text.endswith((b"\n", b"\r")) else text + b"\n"

    def _parse_wanted(
        self, text: bytes, columns: Sequence[int], typed: set[int], decimal: str
    ) -> dict[int, Any] | None:
        """The quick way. None if that fails, or if a row may be empty in every column."""
        kinds = {at: pa.float64() if at in typed else pa.string() for at in columns or [0]}
        try:
            parsed = {} if typed else self._divided(text, list(kinds))
            parsed = parsed or self._parse(text, kinds, "," if decimal == "comma" else ".")
        except pa.ArrowInvalid:
            return None
        if all(parsed[at].null_count for at in kinds if at in typed):
            is_filled = np.zeros(len(parsed[next(iter(kinds))]), np.bool_)
            for at in sorted(kinds, key=lambda at: at not in typed):
                is_filled |= _is_filled(parsed[at])
                if is_filled.all():
                    break
            else:
                return None
        return parsed

    def _divided(self, text: bytes, columns: list[int]) -> dict[int, Any]:
        """As text, in half of pyarrow's time. Empty unless the rows are plain and whole."""
        if self.width == 1 or b'"' in text or b"\r" in text:
            return {}
        raw, wanted = np.frombuffer(text, np.uint8), np.array(columns, np.int64)
        offsets, cells = divide_cells(raw, ord(self.delimiter), self.width, wanted)
        content = pa.py_buffer(cells)
        return {
            at: pa.StringArray.from_buffers(len(own) - 1, pa.py_buffer(own), content)
            for at, own in zip(columns, offsets, strict=False)
        }

    def _parse_all(self, text: bytes, stretch: Stretch) -> tuple[dict[int, Any], Any]:
        """Every column as text, without the rows of empty cells; and which rows remain."""
        short: list[int] = []
        try:
            parsed = self._parse(text, dict.fromkeys(range(self.width), pa.string()), ".", short)
        except pa.ArrowException as error:
            for row in self._records(text):
                if len(row.cells) != self.width and any(row.cells):
                    cause = f"{len(row.cells)} cells, where the table has {self.width} columns"
                    raise self._cutter.error(stretch.offset, cause, row.line - 1) from None
            raise self._unreadable(error) from None
        kept = pa.array(is_filled := np.logical_or.reduce(list(map(_is_filled, parsed.values()))))
        is_filled = np.insert(is_filled, np.array(short, np.intp), False)
        return {at: cells.filter(kept) for at, cells in parsed.items()}, is_filled

    def _parse(
        self, text: bytes, kinds: Mapping[int, Any], point: str, short: list[int] | None = None
    ) -> dict[int, Any]:
        """For each row of too few or too many empty cells, `short` gets how many came before."""
        skipped = count(1)

        def on_ragged_row(row: Any) -> str:
            if row.text.strip(f'" \t\xa0{self.delimiter}'):
                return "error"
            before = row.number - next(skipped)
            if self.delimiter in row.text:
                if short is None:
                    return "error"
                short.append(before)
            return "skip"

        named = {str(at): kind for at, kind in kinds.items()}
        table = pyarrow.csv.read_csv(
            pa.BufferReader(text),
            pyarrow.csv.ReadOptions(
                column_names=list(map(str, range(self.width))),
                block_size=len(text) + 1,
                use_threads=False,
            ),
            pyarrow.csv.ParseOptions(
                delimiter=self.delimiter,
                quote_char='"' if self._has_quotes else False,
                ignore_empty_lines=self.width > 1,
                invalid_row_handler=on_ragged_row,
            ),
            pyarrow.csv.ConvertOptions(
                column_types=named,
                include_columns=list(named),
                null_values=_EMPTY_NUMBERS,
                decimal_point=point,
                check_utf8=False,
            ),
        )
        return dict(zip(kinds, map(in_one_piece, table.columns), strict=True))

    @property
    def _has_quotes(self) -> bool:
        return self._is_aligned or self._quoting.style_for(b"") != NONE

    def _records(self, cleaned: bytes) -> Iterator[Record]:
        quote = CHOICES["quote"][self._has_quotes]
        return records(cleaned.decode(errors="replace"), self.delimiter, quote)

    def _place(self, stretch: Stretch, row: int) -> str:
        """pyarrow does not count lines, so an error pays for a second reading."""
        before = self._file.lines_before(stretch.offset)
        filled = (found for found in self._records(self._cleaned(stretch.text)) if any(found.cells))
        with suppress(StopIteration):
            return f"line {before + next(islice(filled, row, None)).line}"
        return f"row {row + 1:,} from line {before + 1}"

    def _unreadable(self, cause: object) -> InputError:
        return InputError(f"{self.source} cannot be read as CSV: {cause}")


def _read_head(file: Source) -> tuple[bytes, bool]:
    """Enough to find the layout, and whether that is all."""
    head, block = b"", file.head[:_HEAD_BYTES]
    with file.open(len(block)) as opened:
        while block:
            lines = count_breaks((head := head + block).strip(b"\r\n"))
            if lines >= (_LONG_HEAD_LINES if len(head) >= _LONG_HEAD_BYTES else _HEAD_LINES):
                return head, False
            if len(head) > MAX_CSV_ROW_BYTES:
                if lines > 1:
                    return head, False
                raise InputError(f"{file.name}, line {lines + 1}: {TOO_LONG}")
            block = opened.read(max(len(head), _HEAD_BYTES))
    return head, True


def _offset_of_line(text: bytes, line: int) -> int:
    """Counted from 0."""
    if line:
        return next(islice(LINE_BREAK.finditer(text), line - 1, None)).end()
    return len(codecs.BOM_UTF8) * text.startswith(codecs.BOM_UTF8)


def _is_filled(cells: Any) -> Any:
    if not pa.types.is_string(cells.type):
        return cells.is_valid().to_numpy(zero_copy_only=False)
    return pc.binary_length(pc.utf8_trim_whitespace(cells)).to_numpy() > 0


def _has_odd_numbers(cells: Any, decimal: str) -> bool:
    """Such as true, or digits in groups. Only the first few are tried."""
    mark = "," if decimal == "comma" else "."
    plain = re.compile(rf"\s*[-+]?[0-9]*[{mark}]?[0-9]*([eE][-+]?[0-9]+)?\s*")
    sample = cells[:100].to_pylist()
    return any(
        not plain.fullmatch(c) and read_number(c.strip(), decimal) is not None for c in sample
    )
