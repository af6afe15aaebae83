"""NumPy's .npy and .npz files. Nothing in them is unpickled."""

from __future__ import annotations

import io
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from ...base.arrays import Array, array_from_npy
from ...data.record import DataRecord
from ...errors import InputError
from ..options import LABEL_NAMES, STEP_OPTIONS, ReadOptions
from ..storage.files import ARCHIVE_DAMAGE, MALFORMED
from .reader import Batch, Reader, Wanted, batch_rows, row_place
from .sources import Source
from .unpacking import unzip_arrays

_SPARSE_MEMBERS = {"data", "format", "shape"}


class _Arrays(Reader):
    is_table = True

    def __init__(self, source: str, names: list[str] | None, columns: list[Array]) -> None:
        for array in columns:
            if array.ndim != 1 or array.dtype.kind in "cV":
                raise InputError(f"{source} has a column of {array.dtype} with shape {array.shape}")
        self.source, self.names, self.width, self._columns = source, names, len(columns), columns
        self._n_rows = len(columns[0]) if columns else 0

    def _batches(self, wanted: Wanted) -> Iterator[Callable[[], Batch]]:
        own, step = wanted.share.rows(self._n_rows), batch_rows(self.width)
        for start in range(0, max(len(own), 1), step):
            yield partial(self._batch, own[start : start + step], wanted)

    def _batch(self, rows: range, wanted: Wanted) -> Batch:
        chosen = slice(rows.start, rows.stop, rows.step)
        columns = {at: self._columns[at][chosen] for at in wanted.columns}
        last_rows = () if self._n_rows - 1 in rows else None
        return Batch(self.source, len(rows), columns, lambda row: row_place(rows[row]), last_rows)


class _SparseMatrix(Reader):
    def __init__(self, source: str, data: DataRecord) -> None:
        self.source, self._data, self.is_empty = source, data, not data.n_samples

    def _batches(self, wanted: Wanted) -> Iterator[Callable[[], Batch]]:
        wanted.share.check_needs_no_seeking(self.source)
        rows = self._data.every(wanted.share.index, wanted.share.count)
        yield partial(Batch, self.source, rows.n_samples, rows=rows)


def read_npy(file: Source, _: ReadOptions) -> Reader:
    """A matrix is a table without a header. A structured array names its columns."""
    array = load_array(file.read_all(), file.name)
    if array.dtype.names and array.ndim == 1:
        names = list(array.dtype.names)
        return _Arrays(file.name, names, [array[name] for name in names])
    if array.ndim != 2:
        raise InputError(f"{file.name} holds an array of shape {array.shape}, and not a matrix")
    return _Arrays(file.name, None, list(array.T))


def read_npz(file: Source, options: ReadOptions) -> Reader:
    """Each vector is a named column. A matrix, dense or SciPy's, adds the columns "1", "2", ..."""
    members = unzip_arrays(content := file.read_all(), source := file.name)
    arrays = {name: load_array(member, f"{source}, {name}") for name, member in members.items()}
    if arrays.keys() >= _SPARSE_MEMBERS:
        return _SparseMatrix(source, _sparse_dataset(content, arrays, source, options))
    vectors = {
        name: array.ravel() for name, array in arrays.items() if array.shape[1:] in ((), (1,))
    }
    matrices = [array for name, array in arrays.items() if name not in vectors]
    if len(matrices) > 1 or len({array.shape[:1] for array in arrays.values()}) != 1:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
        raise InputError(f"{source} must hold one matrix, and vectors as long; it has {shapes}")
    named = {str(at + 1): column for matrix in matrices for at, column in enumerate(matrix.T)}
    named |= vectors
    return _Arrays(source, list(named), list(named.values()))


def load_array(content: bytes, source: str) -> Array:
    try:
        return array_from_npy(content)
    except ARCHIVE_DAMAGE as error:
        raise InputError(f"{source} cannot be read as a NumPy array: {error}") from None


def _sparse_dataset(
    content: bytes, arrays: dict[str, Array], source: str, options: ReadOptions
) -> DataRecord:
    from scipy.sparse import load_npz

    if flag := options.first_of("drop", *STEP_OPTIONS):
        raise InputError(f"{source} is a sparse matrix, with no columns to {flag}")
    if flag := options.first_of("offset_column", "group_column"):
        raise InputError(f"{flag} is for tables, but {source} is a sparse matrix")
    wanted = [options.label] if options.label else [n for n in arrays if n.lower() in LABEL_NAMES]
    labels: Any = arrays.get(wanted[0]) if wanted else None
    if labels is None and options.needs_labels:
        raise InputError(
            f"{source} has no array of labels; add one called y, or name it with --label"
        )
    if options.weight_column and options.weight_column not in arrays:
        raise InputError(f"{source} has no array called {options.weight_column!r}")
    try:
        X = load_npz(io.BytesIO(content))
        y = np.zeros(X.shape[0]) if labels is None else labels
        data = DataRecord.of_arrays(X, y, arrays.get(options.weight_column or ""))
    except MALFORMED as error:
        raise InputError(f"{source}: {error}") from None
    return data.changed(has_labels=labels is not None)
