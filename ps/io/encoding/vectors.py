"""Arrow columns that hold a vector in each cell: lists of numbers, and Spark ML's vectors."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...base.arrays import Array
from ...base.limits import MAX_TABLE_FEATURES
from ...errors import InputError
from .cells import Vectors

Complain = Callable[[int, str], InputError]
"""From a row and a cause to the error."""

_SPARSE, _DENSE = 0, 1


def is_number(kind: Any) -> bool:
    is_fraction = pa.types.is_floating(kind) or pa.types.is_decimal(kind)
    return bool(is_fraction or pa.types.is_integer(kind) or pa.types.is_boolean(kind))


def holds_vectors(kind: Any) -> bool:
    if not pa.types.is_struct(kind):
        return _is_list_of_numbers(kind)
    parts = {field.name: field.type for field in kind}
    return (
        parts.keys() == {"type", "size", "indices", "values"}
        and all(pa.types.is_integer(parts[name]) for name in ("type", "size"))
        and all(_is_list_of_numbers(parts[name]) for name in ("indices", "values"))
    )


def read_vectors(
    column: Any, complain: Complain, length: int | None, limit: int = MAX_TABLE_FEATURES
) -> Vectors:
    """`length` is that of the table's first vector, if an earlier batch had one."""

    def check(is_bad: Array, cause: Callable[[int], str]) -> None:
        if (is_bad := is_bad & ~is_empty).any():
            row = int(is_bad.argmax())
            raise complain(row, f"the vector does not fit: {cause(row)}")

    is_empty = column.is_null().to_numpy(zero_copy_only=False)
    is_spark = pa.types.is_struct(column.type)
    lists = pc.struct_field(column, "values") if is_spark else column
    counts, values = list_lengths(lists), _flat(lists)
    sizes, is_sparse = counts, np.zeros(len(counts), np.bool_)
    if is_spark:
        kinds, indices = _whole(pc.struct_field(column, "type")), pc.struct_field(column, "indices")
        check((kinds != _SPARSE) & (kinds != _DENSE), lambda _: "its type is not 0 or 1")
        is_sparse, index_counts = (kinds == _SPARSE) & ~is_empty, list_lengths(indices)
        check(is_sparse & (index_counts != counts), lambda _: "it needs one index for each value")
        sizes = np.where(is_sparse, _whole(pc.struct_field(column, "size")), counts)
        check(sizes < 0, lambda _: "it is sparse, and has no size")

    width = int(sizes[~is_empty][:1].sum()) if length is None else length
    check(sizes != width, lambda row: f"it has {sizes[row]:,} entries, and the first has {width:,}")
    check(
        sizes > limit,
        lambda _: f"it has {width:,} entries; the limit is {limit:,} features",
    )
    offsets = np.concatenate([np.zeros(1, np.int64), np.cumsum(counts)])
    positions = np.tile(np.arange(width, dtype=np.uint32), np.count_nonzero(~is_empty & ~is_sparse))
    if is_sparse.any():
        given = _positions(indices if is_sparse.all() else indices.filter(is_sparse), width)
        if len(given) == len(values):
            positions = given
        else:
            dense, is_given = positions, np.repeat(is_sparse, counts)
            positions = np.empty(len(values), np.uint32)
            positions[is_given], positions[~is_given] = given, dense
        check(
            _is_astray(positions, offsets, width),
            lambda _: f"its indices must ascend, from 0 to below {width:,}",
        )
    return Vectors(offsets, positions, values, None if is_empty.all() else width, is_empty)


def stand_in(lists: Any) -> Vectors:
    """Zeros as long as the first, so that the other columns can still be checked."""
    offsets, length = np.zeros(len(lists) + 1, np.int64), list_lengths(lists.drop_null())[0]
    length = int(length) if length <= MAX_TABLE_FEATURES else 0
    return Vectors(offsets, np.empty(0, np.uint32), np.empty(0), length, offsets[1:] > 0)


def _positions(lists: Any, width: int) -> Array:
    """At least `width` for an index that is null or out of range."""
    given = pc.list_flatten(lists)
    if given.type == pa.int32() and not given.null_count:  # As Spark's are.
        return np.array(given).view(np.uint32)
    whole = _whole(given)
    return np.where(whole < 0, width, whole.clip(max=width)).astype(np.uint32)


def _is_astray(positions: Array, offsets: Array, width: int) -> Array:
    """For each row."""
    is_bad = np.zeros(len(positions) + 1, np.bool_)
    is_bad[1:-1] = positions[1:] <= positions[:-1]
    is_bad[offsets] = False
    rows = offsets.searchsorted(np.flatnonzero(is_bad[:-1] | (positions >= width)), "right") - 1
    return np.bincount(rows, minlength=len(offsets) - 1) > 0


def is_list(kind: Any) -> bool:
    views = (pa.ListViewType, pa.LargeListViewType)
    kinds = (pa.ListType, pa.LargeListType, pa.FixedSizeListType, *views)
    return isinstance(kind, kinds) and not pa.types.is_map(kind)


def holds_items(kind: Any) -> bool:
    return is_list(kind) and not pa.types.is_nested(kind.value_type)


def _is_list_of_numbers(kind: Any) -> bool:
    return is_list(kind) and is_number(kind.value_type)


def list_lengths(lists: Any) -> Array:
    counts: Array = _whole(pc.list_value_length(lists)).clip(min=0)
    return counts


def _whole(column: Any) -> Array:
    """-1 for a null."""
    return np.asarray(column.cast(pa.int64()).fill_null(-1).to_numpy())


def _flat(lists: Any) -> Array:
    """NaN for a null entry. A null list has no entries."""
    return np.array(pc.list_flatten(lists).cast(pa.float64(), safe=False), np.float64)
