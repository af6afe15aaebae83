"""The text that `cocoa predict` writes."""

from __future__ import annotations

import re

import numpy as np

from ..base.arrays import Array, Floats
from ..data.labels import Label, label_text
from ..errors import CocoaError
from ..model import ModelRecord
from ..model.links import check_has_probabilities, estimates_of
from .logs import printable

_FORMULA = re.compile(r"[\t\r]|\s*[=+@-]")
_NUMBER = re.compile(r" *[-+]?([0-9]+([.,][0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)? *")
_NEEDS_QUOTES = re.compile(r'[,;"\t\r\n]')


class PredictionLines:
    def __init__(
        self,
        model: ModelRecord,
        probability: bool,
        is_csv: bool,
        id_column: str = "",
        has_header: bool = False,
    ) -> None:
        """An id column makes it CSV with a header. Several probabilities always have a header."""
        if probability:
            check_has_probabilities(model.loss)
        is_csv, has_header = is_csv or bool(id_column), has_header or bool(id_column)
        self._model, self._probability = model, probability
        classes = [] if model.classes is None else model.classes.tolist()
        self._spelled = [_as_cell(c) if is_csv else printable(label_text(c)) for c in classes]
        # Readers of CSV skip an empty line, but not a row of empty cells.
        self._blank = '""' if is_csv and not id_column else ""
        names = ["probability" if probability else "prediction"] * has_header
        if probability and len(classes) > 2:
            names, self._blank = list(map(_as_cell, classes)), "," * (len(classes) - 1)
        names = [_as_cell(id_column), *names] if id_column else names
        self.header = (",".join(names) + "\n").encode() if names else b""
        self.count = 0
        """The lines so far, without the header."""

    def check_count(self, rows_read: int, source: str) -> None:
        if self.count != rows_read:
            counts = f"{rows_read:,} rows were read, but {self.count:,} predictions made"
            raise CocoaError(f"{source}: {counts}, so none is written; please report this")

    def of(self, scores: Floats, is_kept: Array | None, ids: list[str] | None = None) -> bytes:
        """A row that was left out keeps its place."""
        lines = self._lines(scores)
        if is_kept is not None:
            kept = iter(lines)
            lines = [next(kept) if is_here else self._blank for is_here in is_kept.tolist()]
        if ids is not None:
            lines = [f"{_as_id(cell)},{line}" for cell, line in zip(ids, lines, strict=True)]
        self.count += len(lines)
        return "\n".join([*lines, ""]).encode()

    def _lines(self, scores: Floats) -> list[str]:
        model = self._model
        if self._probability:
            chances = np.exp(model.log_probabilities(scores))[:, len(self._spelled) == 2 :]
            return [",".join(map(label_text, row.tolist())) for row in chances]
        if self._spelled:
            return [self._spelled[place] for place in model.winners(scores).tolist()]
        return list(map(label_text, estimates_of(model.loss, scores).tolist()))


def _as_cell(label: Label) -> str:
    """A spreadsheet would run text that starts like a formula, unless an apostrophe leads."""
    if not isinstance(label, str):
        return label_text(label)
    return _quoted("'" + label if _FORMULA.match(label) else label) or '""'


def _as_id(cell: str) -> str:
    """A number with a sign is no formula, and must still match its row in the input."""
    return _quoted("'" + cell if _FORMULA.match(cell) and not _NUMBER.fullmatch(cell) else cell)


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
