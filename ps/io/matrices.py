"""A data frame as a table with raw columns, or as a matrix of features."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..base.arrays import Floats
from ..base.threads import available_cpus
from ..data.bin_sketch import edges_from
from ..data.matrices import csr_for_model
from ..data.record import DataRecord
from ..data.schema import Schema, missing_offset, schema_of_frame
from ..errors import InputError
from .arrow_memory import require_pyarrow
from .options import ReadOptions


def is_frame(given: Any) -> bool:
    """A single column offers an Arrow stream too, but names no columns."""
    kind = type(given)
    is_table = hasattr(kind, "columns") or hasattr(kind, "schema")
    return is_table and (hasattr(kind, "__arrow_c_stream__") or hasattr(kind, "collect_async"))


def collected(X: Any) -> Any:
    """A polars `LazyFrame` is computed. All else stays as it is."""
    return X.collect() if hasattr(type(X), "collect_async") else X


def read_frame(frame: Any, options: ReadOptions) -> DataRecord:
    """With its notes still to be told."""
    require_pyarrow("this is a data frame")
    from .encoding.joining import join
    from .encoding.sketching import sketch_table
    from .encoding.streaming import encode
    from .formats.frames import SOURCE, Frame
    from .formats.reader import WHOLE

    table, threads = Frame(collected(frame)), available_cpus()
    if options.lacks_edges:
        options = replace(options, edges=edges_from([sketch_table(table, options, threads, WHOLE)]))
    return join(encode(table, options, threads, WHOLE), SOURCE)


def from_arrays(X: Any, y: Any, weights: Any = None, is_borrowed: bool = False) -> DataRecord:
    """As `DataRecord.of_arrays`, but X may be a frame, whose cells have the values of a file's."""
    X, names = as_matrix(X)
    data = DataRecord.of_arrays(X, y, weights, is_borrowed)
    data.table = schema_of_frame(names, getattr(y, "name", None))
    return data


def as_matrix(X: Any, table: Schema | None = None) -> tuple[Any, tuple[Any, ...]]:
    """What NumPy can take, and a frame's column names. `table` is a model's, which chooses them."""
    X = collected(X)
    is_arrow = is_frame(X) and not hasattr(type(X), "dtypes")
    if is_arrow:
        require_pyarrow("this is a data frame")
        import pyarrow

        X = pyarrow.RecordBatchReader.from_stream(X).read_all()
    names = tuple(X.column_names if is_arrow else getattr(X, "columns", ()))
    if table and table.has_header and any(isinstance(name, str) for name in names):
        if absent := set(table.features).difference(names):
            remedy = "give it each of `feature_names`, or use ps.read_data(path, like=model)"
            raise InputError(f"X has no column {min(absent)!r}; {remedy}")
        X, names = X.select(table.features) if is_arrow else X[list(table.features)], table.features
    if not is_frame(X) or (not is_arrow and all(map(_is_plain_number, X.dtypes))):
        return X, names
    return _numbers_of(X, names, table), names


def _is_plain_number(dtype: Any) -> bool:
    """Of pandas or polars. Those need no pyarrow, and often no copy."""
    if hasattr(dtype, "is_numeric"):
        return bool(dtype.is_numeric() or str(dtype) == "Boolean")
    return bool(getattr(dtype, "kind", "O") in "biuf")


def _numbers_of(frame: Any, names: tuple[Any, ...], table: Schema | None) -> Floats:
    """NaN for an empty cell. NumPy would give a date, or a duration, as the integer underneath."""
    require_pyarrow("this data frame has columns other than numbers")
    from .encoding.cells import Numbers
    from .encoding.released import values_for
    from .formats.frames import Frame

    reader, blocks = Frame(frame), []
    values = values_for(reader, ReadOptions(like=table))
    for batch in reader.scan(range(len(names))):
        blocks.append(block := np.empty((batch.n_rows, len(names))))
        for at, name in enumerate(names):
            if not isinstance(cells := values.cells(batch, at, str(name)), Numbers):
                remedy = "encode it, or give the frame to ps.train with one_hot, hash or drop"
                raise InputError(f"X must hold numbers, and its column {name!r} does not; {remedy}")
            block[:, at] = cells.values
    return np.concatenate(blocks)


def raw_batches(X: Any, table: Schema | None) -> Iterator[DataRecord] | None:
    """Of a collected frame with the columns of a model's table. None for anything else."""
    if table and table.offset and not (is_frame(X) or isinstance(X, DataRecord)):
        raise missing_offset(table)
    if table is None or not is_frame(X) or (not table.offset and _holds_features(X, table)):
        return None
    require_pyarrow("this is a data frame")
    from .encoding.streaming import encode
    from .formats.frames import Frame
    from .formats.reader import WHOLE

    options = ReadOptions(like=table, needs_labels=False, only_features=True)
    return encode(Frame(X), options, available_cpus(), WHOLE)


def inputs_for_model(X: Any, width: int, table: Schema | None) -> tuple[Any, Floats]:
    """A CSR matrix and any offsets, for a model that is elsewhere. New categories are left out."""
    if batches := raw_batches(data := collected(X), table):
        from .encoding.joining import join
        from .formats.frames import SOURCE

        data = join(batches, SOURCE)
    if not isinstance(data, DataRecord):
        return csr_for_model(as_matrix(data, table)[0], width), np.empty(0)
    return data.aligned_to(table and table.full).matrix(), data.score_offsets


def _holds_features(frame: Any, table: Schema) -> bool:
    """Whether it can be taken for a matrix, by the features' names or by position."""
    names = list(getattr(frame, "columns", ()))
    if not table.has_header:
        return len(names) == table.full_width
    if not hasattr(type(frame), "dtypes") or table.keyed or table.binned:
        return False
    if not any(isinstance(name, str) for name in names):
        are_named = not table.one_hot and set(map(str, names)).issuperset(table.numeric)
        return len(names) == table.width and not are_named
    if len(names) < table.width or not set(names).issuperset(table.features):
        return False
    are_plain = all(map(_is_plain_number, frame[list(table.features)].dtypes))
    are_raw = set(names).issuperset(table.one_hot) and (table.one_hot or table.missing)
    return not are_raw and (are_plain or bool(table.one_hot))
