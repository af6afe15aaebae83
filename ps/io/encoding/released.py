"""The values that cells had for a model of `cell_version` 0, so that it predicts as it did.

Nothing else reads by these rules, and they must never change.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable
from typing import Any

import numpy as np

from ...data.labels import label_text
from ...data.schema import Schema
from ...data.spelling import BLANK_WORDS, unit_of, usual_time
from ..formats.reader import Batch, Reader
from ..options import ReadOptions
from .values import CATEGORY, HASHED, LABEL, CellValues


def values_for(reader: Reader, options: ReadOptions) -> CellValues:
    is_old = options.like is not None and not options.like.cell_version
    return (_ReleasedValues if is_old else CellValues)(reader, options)


class _ReleasedValues(CellValues):
    usual_totals = "keep"

    def stored(self, batch: Batch, at: int, use: int) -> Any:
        """A duration or a period was the integer that stores it, and floats were spelled so."""
        if isinstance(column := super().stored(batch, at, use), np.ndarray):
            is_spelled = column.dtype.kind == "f" and use in (CATEGORY, HASHED)
            return np.array(_floats(column.astype(np.float64), use)) if is_spelled else column
        import pyarrow as pa

        if pa.types.is_dictionary(column.type) and column.type.value_type != pa.string_view():
            column = column.dictionary.take(column.indices)
        column = column.storage if isinstance(column.type, pa.BaseExtensionType) else column
        if pa.types.is_duration(kind := column.type):
            return column.cast(pa.int64())
        if use == HASHED and pa.types.is_decimal(kind):
            return column.cast(pa.string())
        if use in (CATEGORY, HASHED) and (pa.types.is_floating(kind) or pa.types.is_decimal(kind)):
            column = column if use == HASHED else column.cast(pa.float64(), safe=False)
            return pa.array(_floats(column.to_numpy(zero_copy_only=False), use), pa.string())
        return column

    def spelling(self, at: int, use: int) -> Callable[[str], str]:
        """NA was empty in any format, and only a hashed time or truth had one spelling."""

        def spell(cell: str) -> str:
            if use == HASHED or (self._delimiter and at < self._width):
                cell = unicodedata.normalize("NFC", cell)
            if use != LABEL and re.fullmatch(r"-?[0-9]+\.0", cell):
                return cell[:-2]
            if use == HASHED:
                cell = cell.title() if cell.lower() in ("true", "false") else usual_time(cell)
            return "" if cell in BLANK_WORDS else cell

        return spell

    def usual_decimal(self, like: Schema | None) -> str:
        return (self._delimiter and super().usual_decimal(like)) or "point"

    def is_word(self, label: str) -> bool:
        return super().is_word(label) or bool(unit_of(label))


def _floats(numbers: Any, use: int) -> list[str]:
    def hashed(number: Any) -> str:
        is_whole = number == np.trunc(number) and abs(float(number)) < 2**63
        return str(int(number) if is_whole else number)

    distinct, codes = np.unique(numbers, return_inverse=True)
    spelled = [hashed(x) if use == HASHED else label_text(x + 0.0) for x in distinct]
    return [spelled[code] for code in codes.tolist()]
