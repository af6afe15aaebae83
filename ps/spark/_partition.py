"""On an executor: a partition's Arrow batches become a report, and then a worker's rows."""

from __future__ import annotations

import gc
from collections.abc import Iterable, Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..base.arrays import Array, Floats
from ..base.limits import MAX_INDEX
from ..cluster.embedding.conferring import confer
from ..cluster.embedding.ticket import Ticket
from ..errors import InputError
from ._moments import Block, moments_of
from ._survey import FAULTS, Columns, Report, packed, unpacked

OUTPUT_SCHEMA = "rank int"
_WEIGHT_OF_STAND_IN = 1e-15


class Preparation(NamedTuple):
    """How rows are changed, so that our objective on them is MLlib's on the user's."""

    kept: Array
    """The features that are trained on."""
    divisors: Floats
    """One for each of those."""
    weight_factor: float
    """0 if all rows count alike."""
    absent_classes: tuple[int, ...] = ()
    """Each gets a row of zeros. Without an intercept, no model changes that row's loss."""

    def reply_to(self, rank: int, columns: Array) -> bytes:
        """For `Partition.prepared`. It covers only the columns that the task has reported."""
        own = np.isin(self.kept, columns, assume_unique=True)
        absent = np.array(self.absent_classes if rank == 0 else (), np.float64)
        places, numbers = np.flatnonzero(own), np.array([len(self.kept), self.weight_factor])
        return packed([self.kept[own], places, self.divisors[own], absent, numbers])


def serve_partition(ticket: Ticket, names: Columns, batches: Iterable[Any]) -> Iterator[Any]:
    """For `mapInArrow`. It ends with the fit."""
    from pyspark import TaskContext

    # Imported now, since the job waits only so long for a task that has had its reply.
    from ..cluster.embedding.worker import work
    from ..io.matrices import from_arrays

    task, partition = TaskContext.get(), Partition(names, batches)
    if reply := confer(ticket, rank := task.partitionId(), partition.report().as_bytes()):
        rows = from_arrays(*partition.prepared(reply), is_borrowed=True)
        work(ticket, rank, rows, max(int(task.cpus()), 1))
        del rows
    _spare_later_tasks()
    yield pa.record_batch({"rank": pa.array([task.partitionId()], pa.int32())})


@cache
def _spare_later_tasks() -> None:
    """Spark collects garbage after each task, and would take 0.2 s over all that we have loaded."""
    gc.collect()
    gc.freeze()


class Partition:
    """The rows whose weight is above 0. It holds none once it has met a faulty one."""

    def __init__(self, names: Columns, batches: Iterable[Any]) -> None:
        self._names, self._faults = names, np.zeros(len(FAULTS), np.int64)
        self._widths: set[int] = set()
        self._blocks: list[Block] = []
        self._labels: list[Floats] = []
        for batch in batches:
            self._add(batch)

    def report(self) -> Report:
        blocks, is_weighted = self._blocks, bool(self._names.weight)
        labels = [Block(y[:, None], it.weights) for y, it in zip(self._labels, blocks, strict=True)]
        weights = _joined([block.weights for block in blocks])
        with np.errstate(all="ignore"):  # The driver names a feature that is not finite.
            return Report(
                self._faults,
                np.array(sorted(self._widths), np.int64),
                np.array([len(weights), weights.sum(), (weights * weights).sum()]),
                np.unique(_joined(self._labels if self._names.has_classes else [])),
                moments_of(labels, 1, is_weighted),
                moments_of(blocks, self._width, is_weighted),
            )

    def prepared(self, reply: bytes) -> tuple[Any, Floats, Floats | None]:
        """X, y and the weights, which take the place of the rows held here."""
        kept, places, divisors, absent, (width, weight_factor) = unpacked(reply)
        weights = _joined([block.weights for block in self._blocks]) * (weight_factor or 1.0)
        weights = np.append(weights, np.full(len(absent), _WEIGHT_OF_STAND_IN))
        shape = len(weights), int(width)
        if self._blocks and all(block.is_full for block in self._blocks):
            X = self._as_array(shape, kept, divisors)
        else:
            X = self._as_sparse(shape, kept, places, divisors)
        return X, _joined([*self._labels, absent]), weights if weight_factor else None

    @property
    def _width(self) -> int:
        return min(self._widths) if self._blocks else 0

    def _add(self, batch: Any) -> None:
        x, y = batch.column("x"), _numbers(batch.column("y"))
        w = _numbers(batch.column("w")) if self._names.weight else np.ones(len(y))
        self._faults += self._names.count_faults(_flags(x.is_null()), y, w)
        lengths = pc.list_value_length(pc.struct_field(x, "values"))
        widths = pc.coalesce(pc.struct_field(x, "size"), lengths)
        self._widths.update(pc.unique(widths).drop_null().to_pylist())
        if self._faults.any() or len(self._widths) > 1:
            self._blocks, self._labels = [], []
        elif (counts := w > 0).any():
            x = x if counts.all() else x.filter(counts)
            self._blocks.append(_block_of(x, w[counts], min(self._widths)))
            self._labels.append(y[counts])

    def _handed_over(self) -> Iterator[Block]:
        """One by one, so that the rows are never held twice."""
        self._blocks.reverse()
        while self._blocks:
            yield self._blocks.pop()

    def _as_array(self, shape: tuple[int, int], kept: Array, divisors: Floats) -> Floats:
        X, start = np.zeros(shape), 0
        for block in self._handed_over():
            values = block.values if len(kept) == block.values.shape[1] else block.values[:, kept]
            np.divide(values, divisors, X[start : (start := start + len(values))])
        return X

    def _as_sparse(
        self, shape: tuple[int, int], kept: Array, places: Array, divisors: Floats
    ) -> Any:
        from scipy import sparse

        place_of, divisor_of = np.full(self._width, -1, np.int32), np.ones(self._width)
        place_of[kept], divisor_of[kept] = places, divisors
        most = sum(block.values.size for block in self._blocks)
        columns, values = np.empty(most, np.int32), np.empty(most)
        offsets, row, start = np.zeros(shape[0] + 1, np.int32 if most < 2**31 else np.int64), 1, 0
        for block in map(_with_columns, self._handed_over()):
            at, ends = block.columns.astype(np.intp), block.lengths.cumsum()
            own, scaled = place_of[at], block.values / divisor_of[at]
            if len(dropped := np.flatnonzero(own < 0)):
                own, scaled = np.delete(own, dropped), np.delete(scaled, dropped)
                ends -= dropped.searchsorted(ends)
            offsets[row : (row := row + len(ends))] = start + ends
            columns[start : start + len(own)], values[start : start + len(own)] = own, scaled
            start += len(own)
        offsets[row:] = start
        return sparse.csr_array((values[:start], columns[:start], offsets), shape)


def _block_of(column: Any, weights: Floats, width: int) -> Block:
    from ..io.encoding.vectors import read_vectors

    vectors = read_vectors(column, lambda _, cause: InputError(cause), width, MAX_INDEX)
    if len(vectors.values) == len(column) * width:
        return Block(vectors.values.reshape(len(column), width), weights)
    return Block(
        vectors.values, weights, np.diff(vectors.offsets), vectors.positions.view(np.int32)
    )


def _with_columns(block: Block) -> Block:
    if not block.is_full:
        return block
    rows, width = block.values.shape
    columns = np.tile(np.arange(width, dtype=np.int32), rows)
    return Block(block.values.ravel(), block.weights, np.full(rows, width), columns)


def _numbers(column: Any) -> Floats:
    """NaN for a null."""
    return np.asarray(column.to_numpy(zero_copy_only=False), np.float64)


def _flags(column: Any) -> Array:
    return np.asarray(column.to_numpy(zero_copy_only=False))


def _joined(arrays: list[Floats]) -> Floats:
    return np.concatenate([np.empty(0), *arrays])
