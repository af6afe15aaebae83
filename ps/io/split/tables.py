"""Dealing the rows of tables into Parquet files, with every column as it was."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from ...data.notes import TOTALS, Note, warn_of
from ...errors import InputError
from ..encoding.arrow import as_strings, emptied, plain
from ..encoding.cells import first_filled_row
from ..encoding.roles import named_columns
from ..encoding.totals import TotalsFinder
from ..encoding.values import CellValues
from ..formats.arrow_types import in_one_piece
from ..formats.parquet import DELIMITER_KEY
from ..formats.reader import Reader
from ..options import ReadOptions

# Rows gather until they make row groups of a useful size.
_GATHERED_BYTES = 2**25


def common_types(tables: Iterable[Reader], options: ReadOptions) -> dict[str, Any]:
    """A column that the files store in different ways becomes text, with the same values."""
    kinds = defaultdict[str, list[Any]](list)
    for table in tables:
        for field in next(_arrow_tables(table, options, [])).schema:
            if field.type not in (pa.null(), *kinds[field.name]):
                kinds[field.name].append(field.type)
    return {name: found[0] if len(found) == 1 else pa.string() for name, found in kinds.items()}


def write_parquet_parts(
    tables: Iterable[Reader],
    outputs: Sequence[IO[bytes]],
    options: ReadOptions,
    kinds: Mapping[str, Any],
) -> int:
    """Returns the number of rows. `kinds` may be empty for one table."""
    writers: list[Any] = []
    gathered: list[Any] = []
    dealt, size, notes, delimiters = 0, 0, list[Note](), set[str]()

    def deal() -> None:
        nonlocal dealt, size
        rows = pa.concat_tables(gathered).combine_chunks()
        gathered.clear()
        for part, writer in enumerate(writers):
            if len(chosen := np.arange((part - dealt) % len(writers), len(rows), len(writers))):
                writer.write_table(rows.take(chosen))
        dealt, size = dealt + len(rows), 0

    with ExitStack() as stack:
        for table in tables:
            delimiters.add(table.first_delimiter)
            for rows in _arrow_tables(table, options, notes):
                rows = _fitted(rows, kinds, table.source) if kinds else rows
                if not writers:
                    start = (pyarrow.parquet.ParquetWriter(file, rows.schema) for file in outputs)
                    writers += map(stack.enter_context, start)
                gathered.append(rows)
                if (size := size + rows.nbytes) > _GATHERED_BYTES:
                    deal()
        if gathered:
            deal()
        for writer in writers if len(delimiters) == 1 else ():
            writer.add_key_value_metadata({DELIMITER_KEY: min(delimiters).encode()})
    warn_of(notes)
    return dealt


def _arrow_tables(table: Reader, options: ReadOptions, notes: list[Note]) -> Iterator[Any]:
    """Without totals, or the traces of trailing delimiters. NA in text becomes Parquet's null."""
    (kept, blank), values = named_columns(table, options), CellValues(table, options)
    totals = TotalsFinder(table, values, kept.values(), next(iter(kept.values()), None))
    # Training refuses a column that has no name, such as row numbers, so it must not gain one.
    unnamed = [at for at in kept.values() if table.names and table.names[at : at + 1] == [""]]
    names = ["" if at in unnamed[:1] else name for name, at in kept.items()]
    pandas = {"pandas": json.dumps({"index_columns": sorted(table.index), "columns": []})}
    for number, whole in enumerate(table.scan(sorted([*kept.values(), *blank.values()]))):
        batch = totals.taken_from(whole, not number, options.totals)
        notes += [Note(TOTALS, table.source)] * (batch.n_rows < whole.n_rows)
        for name, at in blank.items():
            if (row := first_filled_row(values.cells(batch, at, name))) is not None:
                raise batch.error(name, row, "it has no name, and starts empty; name it")
        columns = []
        for name, at in kept.items():
            cells = batch.columns[at]
            if at >= table.width and table.constants[name] is None:
                cells = pa.nulls(batch.n_rows)
            cells = plain(cells) if isinstance(cells, np.ndarray) else cells
            columns.append(emptied(cells, values.blanks(at)))
        yield pa.Table.from_arrays(columns, names, metadata=pandas if table.index else None)


def _fitted(rows: Any, kinds: Mapping[str, Any], source: str) -> Any:
    columns = []
    for name, kind in kinds.items():
        cells = in_one_piece(rows[name]) if name in rows.column_names else pa.nulls(len(rows))
        cells = pa.nulls(len(rows), kind) if cells.type == pa.null() else cells
        try:
            columns.append(cells if cells.type == kind else as_strings(plain(cells)))
        except pa.ArrowException:
            remedy = "give --binary, or give every worker all the files with --split K"
            raise InputError(f"{source} stores {name!r} unlike the other files; {remedy}") from None
    return pa.Table.from_arrays(columns, list(kinds), metadata=rows.schema.metadata)
