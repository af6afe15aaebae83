"""On a Dask worker: from the partitions that it holds to a `DataRecord`."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..base.arrays import Array, Floats
from ..data.bin_sketch import Sketches, joined_sketches
from ..data.matrices import labels_from_array, weights_from_array
from ..data.record import DataRecord
from ..data.schema import schema_of_frame
from ..errors import InputError
from ..io.matrices import from_arrays
from ..io.options import ReadOptions
from ._collections import check_present, is_pandas, stacked

Outcome = TypeVar("Outcome")
Stretches = list[tuple[Any, int, int]]
"""Blocks of labels or weights, each with the start and the end of the rows to take from it."""


class Partition(NamedTuple):
    """Some of X's rows, with their labels and weights. On the client each block is a future."""

    number: int
    n_rows: int
    blocks: list[Any]
    """From left to right."""
    y: Stretches
    weights: Stretches

    def rows(self) -> Any:
        rows = self.blocks[0] if is_pandas(self.blocks[0]) else stacked(self.blocks, axis=1)
        if rows.shape[0] != self.n_rows:
            cause = f"it had {self.n_rows:,} rows, but {rows.shape[0]:,} when it was computed again"
            raise InputError(f"{cause}; save the data, and train on what was saved")
        return rows

    def labels(self, target: int | None) -> Array:
        """`target` picks a column, if y has them."""
        labels = self._beside_rows(self.y, "y")
        return labels if target is None else labels[:, target]

    def sample_weights(self) -> Floats | None:
        if not self.weights:
            return None
        weights = self._beside_rows(self.weights, "sample_weight")
        return weights_from_array(weights, self.n_rows, "sample_weight")

    def _beside_rows(self, stretches: Stretches, name: str) -> Array:
        pieces = [
            (block.iloc if is_pandas(block) else block)[start:stop]
            for block, start, stop in stretches
        ]
        if self.blocks and is_pandas(self.blocks[0]) and is_pandas(pieces[0]):
            index = pieces[0].index.append([piece.index for piece in pieces[1:]])
            if not index.equals(self.blocks[0].index):
                cause = f"X and {name} have different indexes, so their rows may not match"
                remedy = f"take both from one frame, or match by position with {name}.values"
                raise InputError(f"{cause}; {remedy}")
        for piece in pieces:
            check_present(piece, name)
        return np.concatenate([np.asarray(piece) for piece in pieces])


class Coding(NamedTuple):
    """An estimator's classes, which train as their places, and each one's weight if it has one."""

    classes: Array
    weights: Floats | None


@dataclass(frozen=True, kw_only=True)
class Reading:
    """How partitions become rows to train on. All the workers are given the same."""

    columns: tuple[Any, ...] | None = None
    """Of a frame, as Dask declares them."""
    label: str | None = None
    """The name of y, which a model of named columns remembers."""
    options: ReadOptions | None = None
    """With these a frame is a table, which holds its own labels. Otherwise X is a matrix."""
    target: int | None = None
    coding: Coding | None = None

    def dataset(self, partitions: Sequence[Partition]) -> DataRecord:
        if self.options is not None:
            from ..io.encoding.joining import join

            return join(each_of(self._table, partitions), "the data frame")
        matrices, labels, weights = zip(*each_of(self._arrays, partitions), strict=True)
        all_weights = None if weights[0] is None else np.concatenate(weights)
        try:
            data = from_arrays(
                stacked(matrices, 0), np.concatenate(labels), all_weights, is_borrowed=True
            )
        except InputError:  # Its row numbers would mean nothing to the user.
            list(
                each_of(lambda part: from_arrays(*self._arrays(part), is_borrowed=True), partitions)
            )
            raise
        return data.changed(table=schema_of_frame(self.columns or (), self.label))

    def sketches(self, partitions: Sequence[Partition]) -> Sketches:
        """Of the columns to be binned."""
        from ..io.encoding.sketching import sketch_table
        from ..io.formats.frames import Frame
        from ..io.formats.reader import WHOLE

        def of_one(partition: Partition) -> Sketches:
            assert self.options is not None
            return sketch_table(Frame(self._labelled(partition)), self.options, 1, WHOLE)

        return joined_sketches(each_of(of_one, partitions))

    def _table(self, partition: Partition) -> DataRecord:
        from ..io.matrices import read_frame

        assert self.options is not None
        return read_frame(self._labelled(partition), self.options)

    def _labelled(self, partition: Partition) -> Any:
        assert self.options is not None
        frame = self._frame(partition)
        if partition.y:
            frame = frame.assign(**{str(self.options.label): partition.labels(self.target)})
        if partition.weights:
            frame = frame.assign(**{str(self.options.weight_column): partition.sample_weights()})
        return frame

    def _arrays(self, partition: Partition) -> tuple[Any, Array, Floats | None]:
        X = partition.rows() if self.columns is None else _numbers_of(self._frame(partition))
        labels, weights = partition.labels(self.target), partition.sample_weights()
        labels_from_array(labels, partition.n_rows)  # Beside another's text, NaN would be a name.
        if self.coding is None:
            return X, labels, weights
        codes = self.coding.classes.searchsorted(labels).clip(max=len(self.coding.classes) - 1)
        if (self.coding.classes[codes] != labels).any():
            raise InputError("y had other labels when it was computed again")
        if (of_classes := self.coding.weights) is not None:
            weights = of_classes[codes] * (1.0 if weights is None else weights)
        return X, codes, weights

    def _frame(self, partition: Partition) -> Any:
        """Dask does not check that a partition has the columns that were declared."""
        frame, declared = partition.rows(), list(self.columns or ())
        if list(frame.columns) == declared:
            return frame
        if odd := set(frame.columns).symmetric_difference(declared):
            raise InputError(f"only some partitions have the column {min(odd, key=str)!r}")
        return frame[declared]


def each_of(
    read: Callable[[Partition], Outcome], partitions: Sequence[Partition]
) -> Iterator[Outcome]:
    """An error says which partition it is about."""
    for partition in partitions:
        try:
            yield read(partition)
        except InputError as error:
            raise InputError(f"partition {partition.number}: {error}") from None


def _numbers_of(frame: Any) -> Array:
    is_single = all(dtype == np.float32 for dtype in frame.dtypes)
    numbers = np.empty(frame.shape, np.float32 if is_single else np.float64)
    for at, (name, column) in enumerate(frame.items()):
        check_present(column, f"column {name!r}")
        try:
            if column.dtype.kind in "cM":
                raise TypeError
            column = column.dt.total_seconds() if column.dtype.kind == "m" else column
            numbers[:, at] = column.astype(numbers.dtype)
        except (TypeError, ValueError):
            remedy = "encode it, or give it to ps.dask.train as one_hot, hash or drop"
            raise InputError(f"column {name!r} holds {column.dtype}; {remedy}") from None
        if len(bad := np.flatnonzero(~np.isfinite(numbers[:, at]))):
            cell = f"the cell is {column.iloc[bad[0]]}, and not a finite number"
            raise InputError(f"row {bad[0] + 1:,}, column {name!r}: {cell}")
    return numbers
