"""What data hold, as a whole and in each column of a table, found without keeping their rows."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.threads import available_cpus
from ..data.bin_sketch import hashes_of
from ..data.notes import warn_of
from ..data.spelling import are_sentences, as_number, is_blank, looks_numeric
from ..errors import InputError
from .binning import with_edges
from .encoding.cells import Numbers, Opaque, Text, Vectors
from .encoding.joining import Joiner
from .encoding.roles import named_columns
from .encoding.values import CellValues
from .formats.opening import open_reader
from .formats.reader import Batch
from .formats.weight_file import read_weights
from .options import ReadOptions
from .reading import Files, check_has_rows, names_of, read_batches
from .storage.input_file import InputFile

# Distinct values are counted exactly up to this many, shared among the columns.
_EXACT_VALUES, _LEAST_EXACT_VALUES = 2**22, 2**8


def describe_data(files: Files, options: ReadOptions) -> dict[str, Any]:
    """As training would read them."""
    joiner, entries, extremes = Joiner(names_of(files)), 0, []
    with with_edges(files, options) as (files, options):
        for rows in read_batches(files, options, available_cpus()):
            entries += len(values := joiner.add(rows).spelled_out().values)
            extremes += [float(values.min()), float(values.max())] if len(values) else []
    data = joiner.finish()[0]
    warn_of(data.notes)
    check_has_rows(names_of(files), count := len(data.labels))
    if options.weight_file is not None:
        data.weights = read_weights(options.weight_file, count)
    labels = data.label_summary()
    totals = zip(labels["label_names"] or labels["labels"], labels["label_weights"], strict=False)
    label_range = [float(np.min(data.labels)), float(np.max(data.labels))]
    offsets = data.score_offsets
    return {
        "n_samples": count,
        "n_features": data.full_width,
        "n_nonzeros": entries,
        "index_base": data.index_base,
        "value_range": [min(extremes), max(extremes)] if extremes else None,
        "label_range": None if data.label_names else label_range,
        "mean_weight": labels["mean_weight"],
        "offset_range": [float(offsets.min()), float(offsets.max())] if len(offsets) else None,
        "feature_part": list(data.feature_part) if data.feature_part[1] else None,
        "labels": None
        if labels["has_more_labels"]
        else [{"label": label, "rows": int(n) if n % 1 == 0 else n} for label, n in totals],
    }


def describe_columns(files: Iterable[InputFile], options: ReadOptions) -> tuple[int, list[Any]]:
    """The number of rows, and the facts of each column. Only tables have any."""
    counts: dict[str, _Count] = {}
    rows = 0
    for file in files:
        with open_reader(file, options) as table:
            if not table.is_table:
                continue
            positions, values = named_columns(table, options)[0], CellValues(table, options)
            most = max(_EXACT_VALUES // max(len(positions), 1), _LEAST_EXACT_VALUES)
            counts |= {name: _Count(most) for name in positions if name not in counts}
            for batch in table.scan(list(positions.values())):
                rows += batch.n_rows
                for name, position in positions.items():
                    counts[name].add(values, batch, position, name)
    return rows, [{"column": name} | count.facts() for name, count in counts.items()]


class _Count:
    def __init__(self, most: int) -> None:
        self._most, self._empty, self._holds = most, 0, "numbers"
        self._opaque: Opaque | None = None
        self._has_vectors, self._length = False, 0
        self._lowest = np.empty(0, np.uint64)
        """The lowest hashes of its values. How low they are tells how many values there are."""
        self._waiting: list[Array] = []

    def add(self, values: CellValues, batch: Batch, position: int, name: str) -> None:
        try:
            cells = values.cells(batch, position, name, length=self._length or None)
        except InputError:
            cells = Opaque("vectors that do not fit")
        if isinstance(cells, Opaque):
            self._opaque = cells
        elif isinstance(cells, Vectors):
            self._has_vectors, self._length = True, cells.length or self._length
            self._empty += int(cells.is_empty.sum())
        elif isinstance(cells, Numbers):
            self._empty += int((is_empty := np.isnan(cells.values)).sum())
            self._note(hashes_of(cells.values[~is_empty]))
        else:
            self._add_text(cells, {"", *values.blanks(position)})

    def _add_text(self, cells: Text, blanks: set[str]) -> None:
        if all(is_blank(cell) or looks_numeric(cell) for cell in cells.values):
            blanks.update(filter(is_blank, cells.values))
        self._empty += int(cells.is_among(blanks.__contains__).sum())
        filled = [cell for cell in cells.values if cell not in blanks]
        if not all(map(looks_numeric, filled)):
            is_prose = self._holds == "sentences" or are_sentences(filled, len(cells.codes))
            self._holds = "sentences" if is_prose else "text"
        # In another batch, the same cells may have been read as numbers.
        numbers = {
            c: x for c in filled if c[0] in "+-.0123456789" and (x := as_number(c)) is not None
        }
        self._note(hashes_of(np.array(list(numbers.values()), np.float64)))
        self._note(
            np.array([hash(c) for c in filled if c not in numbers], np.int64).view(np.uint64)
        )

    def _note(self, hashes: Array) -> None:
        is_full = len(self._lowest) > self._most
        self._waiting.append(hashes[hashes < self._lowest[-1]] if is_full else hashes)
        if sum(map(len, self._waiting)) > self._most or len(self._waiting) > 100:
            self._merge()

    def _merge(self) -> None:
        ordered = np.sort(np.concatenate([self._lowest, *self._waiting]))
        is_new = np.concatenate([np.ones(min(len(ordered), 1), np.bool_), np.diff(ordered) != 0])
        self._lowest, self._waiting = ordered[is_new][: self._most + 1].copy(), []

    def facts(self) -> dict[str, Any]:
        if self._opaque:
            return {"holds": self._opaque.holds, "empty": None, "distinct": None}
        if self._has_vectors:
            return {"holds": f"vectors of {self._length:,}", "empty": self._empty, "distinct": None}
        self._merge()
        if (distinct := len(self._lowest)) > self._most:
            distinct = int(float(f"{self._most * 2**64 / int(self._lowest[-1]):.2g}"))
        return {"holds": self._holds, "empty": self._empty, "distinct": distinct}
