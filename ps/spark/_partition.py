"""On an executor: a partition's Arrow batches become a worker's rows."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark import TaskContext

from ..base.arrays import Array, Floats
from ..base.limits import MAX_INDEX
from ..cluster.embedding.ticket import Ticket
from ..errors import InputError

OUTPUT_SCHEMA = "rank int"
_WEIGHT_OF_STAND_IN = 1e-15


@dataclass(frozen=True)
class Preparation:
    """How rows are changed, so that our objective on them is MLlib's on the user's."""

    width: int
    kept: Array
    """The features that are trained on."""
    divisors: Floats
    """One for each of those."""
    weight_factor: float | None
    """None if all rows count alike."""
    absent_classes: tuple[int, ...] = ()
    """Each gets a row of zeros. Without an intercept, no model changes that row's loss."""


def serve_partition(ticket: Ticket, how: Preparation, batches: Iterable[Any]) -> Iterator[Any]:
    """For `mapInArrow`. It ends with the fit."""
    from ..cluster.embedding.worker import work
    from ..io.matrices import from_arrays

    task = TaskContext.get()
    rank = task.partitionId()
    X, y, weights = _read(batches, how, how.absent_classes if rank == 0 else ())
    rows = from_arrays(X, y, weights, is_borrowed=True)
    del X, y, weights
    work(ticket, rank, rows, max(int(task.cpus()), 1))
    yield pa.record_batch({"rank": pa.array([rank], pa.int32())})


def _read(batches: Iterable[Any], how: Preparation, absent: tuple[int, ...]) -> tuple[Any, ...]:
    from scipy import sparse

    blocks: list[Any] = [np.zeros((len(absent), len(how.kept)))]
    labels, weights = [np.array(absent, np.float64)], [np.full(len(absent), _WEIGHT_OF_STAND_IN)]
    for batch in batches:
        blocks.append(_features(batch.column("x"), how))
        labels.append(batch.column("y").to_numpy(zero_copy_only=False).copy())
        weights.append(batch.column("w").to_numpy(zero_copy_only=False) * (how.weight_factor or 1))
    if any(map(sparse.issparse, blocks)):
        X: Any = sparse.vstack(list(map(sparse.csr_array, blocks)), format="csr")
    else:
        X = np.concatenate(blocks)
    return X, np.concatenate(labels), np.concatenate(weights) if how.weight_factor else None


def _features(column: Any, how: Preparation) -> Any:
    """An array if every vector is full, and otherwise a sparse matrix."""
    from scipy import sparse

    from ..io.encoding.vectors import read_vectors

    vectors = read_vectors(column, lambda _, cause: InputError(cause), how.width, MAX_INDEX)
    shape = len(column), how.width
    if len(vectors.values) == shape[0] * shape[1]:
        return vectors.values.reshape(shape)[:, how.kept] / how.divisors
    places = vectors.positions.view(np.int32), vectors.offsets.astype(np.int32)
    block: Any = sparse.csr_array((vectors.values, *places), shape)
    block = block if len(how.kept) == how.width else block[:, how.kept]
    block.data /= how.divisors[block.indices]
    return block
