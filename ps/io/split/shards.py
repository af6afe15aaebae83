"""Dealing rows, or their features, into binary shards. The input may exceed memory."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO

import numpy as np

from ...base.arrays import Array
from ...data.labels import SHOWN_LABELS
from ...data.notes import warn_of
from ...data.record import DataRecord
from ...data.renumbering import Renumbering
from ...data.rows import SparseRows
from ...data.summary import DataSummary
from ...errors import InputError
from ..encoding.joining import Joiner
from ..formats.shard_file import Contents, per_row_arrays, write_shard
from ..formats.weight_file import read_weights

_PER_ROW = ("labels", "weights", "score_offsets", "qids")


def write_shards(
    batches: Iterable[DataRecord],
    outputs: Sequence[IO[bytes]],
    by_features: bool,
    weight_file: str | None,
    folder: Path,
    source: str,
) -> int:
    """Returns the number of rows. Their entries wait in `folder`, and only the rest in memory."""
    joiner, parts, dealt = Joiner(source), len(outputs), 0
    spools = [_Spool(folder / str(part)) for part in range(parts)]
    for batch in batches:
        if weight_file is not None and batch.index_base is not None:
            raise InputError("shards of LIBSVM text hold no weights: give --weight-file to train")
        rows = joiner.add(batch).spelled_out()
        for part, spool in enumerate(spools):
            own = np.arange((part - dealt) % parts, rows.n_rows, parts)
            spool.add(rows.every_column(part, parts) if by_features else rows.take(own))
        dealt += rows.n_rows
    rest, renumbering = joiner.finish()
    warn_of(rest.notes)
    if weight_file is not None:
        rest.weights = read_weights(weight_file, dealt)
    for part, (spool, output) in enumerate(zip(spools, outputs, strict=True)):
        chosen = slice(None) if by_features else slice(part, None, parts)
        per_row = {name: at[chosen] for name in _PER_ROW if (at := getattr(rest, name)) is not None}
        feature_part = (part, parts) if by_features else (0, 0)
        spool.write(output, renumbering, rest.changed(feature_part=feature_part, **per_row))
    return dealt


class _Spool:
    def __init__(self, path: Path) -> None:
        self._path, self._pieces, self._entries = path, 0, 0
        self._squares, self._has_residuals = 0.0, False
        path.touch()

    def add(self, rows: SparseRows) -> None:
        residuals = rows.residuals if len(rows.residuals) else np.zeros_like(rows.values)
        columns = rows.columns.astype(np.uint32)
        with self._path.open("ab") as file:
            for array in (rows.offsets[1:] + self._entries, columns, rows.values, residuals):
                np.save(file, array)
        self._pieces += 1
        self._entries += len(columns)
        self._squares += float(np.square(rows.values, dtype=np.float64).sum())
        self._has_residuals |= bool(residuals.any())

    def write(self, file: IO[bytes], renumbering: Renumbering, rest: DataRecord) -> None:
        """`rest` has all but the rows."""
        summary = DataSummary(
            n_samples=len(rest.labels),
            n_features=renumbering.width,
            n_nonzeros=self._entries,
            index_base=rest.index_base,
            labels=tuple(np.unique(rest.labels)[:SHOWN_LABELS].tolist()),
            mean_squared_norm=self._squares / max(len(rest.labels), 1),
            feature_part=rest.feature_part[0],
            feature_parts=rest.feature_part[1],
        )
        given = per_row_arrays(rest) | {"offsets": np.zeros(1, np.int64)}
        contents = Contents.of(given, self._has_residuals)
        write_shard(file, summary, self._read_back(renumbering, given), contents)
        self._path.unlink()

    def _read_back(
        self, renumbering: Renumbering, given: dict[str, Array]
    ) -> Iterator[dict[str, Array]]:
        yield given
        with self._path.open("rb") as file:
            for _ in range(self._pieces):
                piece = {name: np.load(file) for name in SparseRows._fields}
                renumbering.write(piece["columns"], piece["columns"])
                yield piece
