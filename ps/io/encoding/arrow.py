"""The values in a typed Arrow column. Features, categories, hashes and labels all start here."""

from __future__ import annotations

from collections.abc import Collection
from contextlib import suppress
from functools import partial
from typing import Any
from uuid import UUID

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...base.arrays import Array, Floats
from ...data.labels import BOOLEANS, INTEGERS
from ...data.spelling import spell_float, whole_below, without_zeros
from .cells import Cells, Numbers, Opaque, Text
from .vectors import Complain, holds_items, holds_vectors, is_number, read_vectors

# With a decimal comma, this would be a whole number.
_MAY_BE_GROUPED = r"^[-+]?[1-9][0-9]{0,2}\.[0-9]{3}$"
_FLOAT64, _STRING = pa.float64().id, pa.string().id


def cells_of(column: Any, complain: Complain, length: int | None) -> Cells:
    """`length` is what vectors must have, if that is known."""
    # The commonest case. `to_numpy` would hand over the GIL, for each column of each batch.
    if column.type.id == _FLOAT64 and (count := len(column)) and not column.null_count:
        numbers = np.frombuffer(column.buffers()[1], np.float64, count, 8 * column.offset)
        return Numbers(numbers, lambda: _text(as_strings(column)))
    with suppress(UnicodeError, pa.ArrowException):
        kind = (column := plain(column)).type
        if is_number(kind):
            is_exact = not pa.types.is_floating(kind)
            label_type = BOOLEANS if pa.types.is_boolean(kind) else INTEGERS * is_exact
            numbers = column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
            return Numbers(numbers, lambda: _text(as_strings(column)), label_type=label_type)
        if holds_vectors(kind):
            return read_vectors(column, complain, length)
        if not pa.types.is_nested(kind):
            return _numbers_or_text(pc.utf8_trim_whitespace(as_strings(column)))
    if holds_items(kind := column.type):
        return Opaque("lists")
    return Opaque(str(kind) if pa.types.is_nested(kind) else f"{kind} that is no text")


def plain(column: Any) -> Any:
    """Without the types that only say how a value is stored. A duration becomes its seconds."""
    if isinstance(column, np.ndarray) and column.dtype.kind in "US":
        return pa.array(column.tolist(), pa.string())
    if isinstance(column, np.ndarray):
        is_time = column.dtype.kind in "mM" and np.datetime_data(column.dtype)[0] != "ns"
        column = column.astype(f"{column.dtype.kind}8[us]") if is_time else column
        return plain(pa.array(column.astype(column.dtype.newbyteorder("=")), from_pandas=True))
    if (kind := column.type).id == _STRING:
        return column
    if isinstance(kind, pa.BaseExtensionType):
        if kind.extension_name.startswith("pandas."):  # Periods and intervals, as in its CSV.
            cells = column.to_pandas().astype(object)
            return pa.array(list(map(str, cells)), pa.string(), mask=cells.isna().to_numpy())
        if kind.extension_name == "arrow.uuid":
            ids = column.storage.to_pylist()
            return pa.array([cell and str(UUID(bytes=cell)) for cell in ids], pa.string())
        return plain(column.storage)
    if pa.types.is_dictionary(kind):
        return plain(column.dictionary).take(column.indices)
    if pa.types.is_duration(kind):
        return pa.array(_seconds(column.to_numpy(zero_copy_only=False)))
    return column.cast(pa.string()) if pa.types.is_string_view(kind) else column


def as_strings(column: Any) -> Any:
    """Of a plain column: each value in its shortest exact spelling, or "" for a null."""
    if (kind := column.type).id == _STRING and not column.null_count:
        return column
    if pa.types.is_floating(kind):
        return _spelled_floats(column.to_numpy(zero_copy_only=False))
    if pa.types.is_decimal(kind) and kind.scale:
        spelled = (x is not None and f"{x:f}" for x in column.to_pylist())
        return pa.array([without_zeros(x) if x else "" for x in spelled], pa.string())
    strings = column.cast(pa.string())
    strings = pc.ascii_capitalize(strings) if pa.types.is_boolean(kind) else strings
    return strings.fill_null("") if strings.null_count else strings


def exact_strings(column: Any) -> list[str] | None:
    """Neither trimmed nor respelled. Bytes of a fixed length are given in hexadecimal."""
    with suppress(UnicodeError, pa.ArrowException):
        if pa.types.is_fixed_size_binary((column := plain(column)).type):
            return [(cell or b"").hex() for cell in column.to_pylist()]
        return list(column.cast(pa.string()).fill_null("").to_pylist())
    return None


def emptied(column: Any, words: Collection[str]) -> Any:
    """Of text: with a null for each of these."""
    if not (words and isinstance(column, pa.Array) and pa.types.is_string(column.type)):
        return column
    return pc.if_else(pc.is_in(pc.utf8_trim_whitespace(column), pa.array([*words])), None, column)


def cells_with_a_point(written: Any) -> list[str]:
    """Of numbers: one if there is any, and if possible one in which it cannot group digits."""
    with_point = written.filter(pc.match_substring(written, "."))
    sure = with_point.filter(pc.invert(pc.match_substring_regex(with_point, _MAY_BE_GROUPED)))
    return list((sure if len(sure) else with_point)[:1].to_pylist())


def _seconds(durations: Array) -> Floats:
    """Past 104 days a float64 cannot hold nanoseconds, and would differ from the other units."""
    is_coarse = durations == (coarse := durations.astype("m8[us]"))
    second = np.timedelta64(1, "s")
    return np.where(is_coarse, coarse / second, durations / second)


def _spelled_floats(numbers: Array) -> Any:
    """Whole ones are quick, since pandas keeps ids as floats in a column that has an empty cell."""
    most = np.float64(min(whole_below(numbers.dtype), 2**63))
    is_whole = (numbers == np.trunc(numbers)) & (np.abs(numbers) < most)
    whole = as_strings(pa.array(np.where(is_whole, numbers, 0).astype(np.int64), mask=~is_whole))
    if not (is_other := ~is_whole & ~np.isnan(numbers)).any():
        return whole
    distinct, codes = np.unique(numbers[is_other], return_inverse=True)
    return pc.replace_with_mask(whole, is_other, pa.array(map(spell_float, distinct)).take(codes))


def _numbers_or_text(cells: Any) -> Numbers | Text:
    # Arrow is slow to fail on a long column of words, so a few cells are tried first.
    with suppress(pa.ArrowInvalid):
        for part in (cells[:16], cells):
            numbers = pc.if_else(pc.equal(part, ""), None, part).cast(pa.float64())
        return Numbers(numbers.to_numpy(zero_copy_only=False), partial(_text, cells), cells)
    return _text(cells)


def _text(cells: Any) -> Text:
    encoded = cells.dictionary_encode()
    return Text(encoded.dictionary.to_pylist(), encoded.indices.to_numpy())
