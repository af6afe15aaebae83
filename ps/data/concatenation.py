"""A worker's parts as one data set, with the labels of the whole job, and no second copy."""

from __future__ import annotations

import mmap
import weakref
from collections.abc import MutableMapping, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
from numpy.typing import DTypeLike

from ..base.arrays import Array, Floats, index_type, weighted
from ..base.platform import grow_memory, private_memory, release_pages
from .buckets import Buckets
from .record import DataRecord
from .renumbering import Renumbering
from .rows import SparseRows
from .schema import Schema
from .summary import DataSummary, column_shift

Parts = MutableMapping[str, DataRecord]


def concatenate(parts: Parts, keys: Sequence[str], whole: DataSummary) -> DataRecord:
    """Those parts' rows in turn. Of the job's table they get only the features that they have.

    Each of several is replaced, as soon as it is copied, by an equal one that lies in the result.
    """
    keys = [key for key in keys if parts[key].n_samples] or keys[:1]
    table = whole.table and _only_features_of([parts[key].table for key in keys], whole.table)
    if len(keys) == 1 and column_shift(parts[keys[0]].index_base, whole.index_base) >= 0:
        return parts[keys[0]].aligned_to(table)
    width = table.width if table else whole.n_features
    rows, filled = _move_rows(parts, keys, table, whole.index_base, width), [parts[k] for k in keys]
    is_weighted = any(len(part.weights) for part in filled)
    weights = [weighted(np.ones(part.n_samples), part.weights) for part in filled if is_weighted]
    qids: list[Array] = [part.qids for part in filled if part.qids is not None]
    return DataRecord(
        stored=rows,
        n_features=width,
        index_base=whole.index_base,
        table=table,
        labels=np.concatenate([_labels(part, whole.label_names) for part in filled]),
        label_names=whole.label_names,
        label_type=whole.label_type,
        weights=np.concatenate(weights) if is_weighted else np.empty(0),
        score_offsets=np.concatenate([part.score_offsets for part in filled]),
        qids=np.concatenate(qids) if len(qids) == len(filled) else None,
    )


def _only_features_of(tables: Sequence[Schema | None], whole: Schema) -> Schema:
    """Without the indicators and buckets that none of them has."""
    # The last place stands for the features that `whole` lacks.
    is_held = np.zeros((whole.width if whole.buckets else whole.named_width) + 1, np.bool_)
    for table in filter(None, tables):
        count = table.width if whole.buckets else table.named_width
        is_held[Renumbering.between(table, whole).of(np.arange(count))] = True
    indicators = tuple(compress(whole.indicators, is_held[len(whole.numeric) :]))
    if buckets := whole.buckets:
        buckets = Buckets.of(buckets.numbers[is_held[whole.named_width : -1]], buckets.bits)
    return replace(whole, indicators=indicators, buckets=buckets)


def _move_rows(
    parts: Parts, keys: Sequence[str], table: Schema | None, base: int | None, width: int
) -> SparseRows:
    room = sum(parts[key].rows.n_entries for key in keys)
    has_values = any(len(parts[key].rows.values) for key in keys)
    has_residuals = any(len(parts[key].rows.residuals) for key in keys)
    arrays = (
        _SharedArray(room, index_type(width)),
        _SharedArray(room * has_values, np.float32),
        _SharedArray(room * has_residuals, np.float32),
    )
    offsets, first = np.zeros(1 + sum(parts[key].n_samples for key in keys), np.int64), 0
    for key in keys:
        part = parts[key].aligned_to(table)
        shift = column_shift(part.index_base, base)
        rows, _ = Renumbering.shifting(shift, width).apply(part.rows, part.n_features)
        rows = rows.spelled_out() if has_values and rows.has_only_ones else rows
        offsets[first : first + len(rows.offsets)] = offsets[first] + rows.offsets
        first += rows.n_rows
        entries = (
            shared.add(own, rows.n_entries) for shared, own in zip(arrays, rows[1:], strict=True)
        )
        parts[key] = part.changed(
            stored=SparseRows(rows.offsets, *entries),
            n_features=part.n_features and part.n_features + shift,
            index_base=base if shift else part.index_base,
        )
    return SparseRows(offsets, *(shared.finish() for shared in arrays))


class _SharedArray:
    """The parts' entries in turn. A part's pages go back once it and the whole are gone."""

    def __init__(self, room: int, dtype: DTypeLike) -> None:
        self._dtype, self._room, self._length = np.dtype(dtype), room, 0
        size = max(room * self._dtype.itemsize, mmap.PAGESIZE)
        self._memory = grow_memory(private_memory(mmap.PAGESIZE), size, 0)
        self._parts: list[Array] = []

    def add(self, items: Array, count: int) -> Array:
        """That many, which are zeros if `items` is empty. None are kept if there is no room."""
        start = self._length * self._dtype.itemsize
        own = np.frombuffer(self._memory, self._dtype, count if self._room else 0, start)
        own[: len(items)] = items
        weakref.finalize(own, release_pages, self._memory, start, start + own.nbytes).atexit = False
        self._parts.append(own)
        self._length += len(own)
        return own

    def finish(self) -> Array:
        whole = np.frombuffer(self._memory, self._dtype, self._length)
        weakref.finalize(whole, self._parts.clear).atexit = False  # So it keeps them alive.
        return whole


def _labels(part: DataRecord, names: tuple[str, ...]) -> Floats:
    """Only a row that weighs nothing can have a name that is not among these."""
    if not names:
        return part.label_numbers()
    return np.maximum(part.class_of_rows(names), 0.0, dtype=np.float64)
