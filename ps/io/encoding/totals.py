"""Last rows that sum up the others, as spreadsheets and reports have, are no data."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

import numpy as np

from ...base.arrays import Floats
from ...base.limits import MAX_VALUE
from ...data.spelling import find_decimal, spell_float
from ...errors import InputError
from ..formats.reader import FOOTER_ROWS, Batch, Reader
from .cells import Cells, Opaque, Text, numbers_in
from .values import CellValues

_MARKER = re.compile(
    r"(?i)(?:(?:grand|sub)[ -]?)?(?:totals?|totaal|totale|sum|summe|somme|gesamt|mean|average|avg)"
    r"(?:\W?|(?P<more>\W.+))"
)
_MOST_COLUMNS = 32
# With fewer rows above, an unmarked row may be their sum, or their mean, by chance.
_LEAST_FOR_SUM, _LEAST_FOR_MEAN = 4, 10
# Fewer rows than this say little of what a usual one is.
_SAMPLE_ROWS = 400
# The rows above may have been rounded after they were summed.
_NEARLY = 0.005


class TotalsFinder:
    """For one table. Every worker judges its last row by all the rows, and so alike."""

    def __init__(
        self,
        reader: Reader,
        values: CellValues,
        numeric: Iterable[int],
        label: int | None,
        is_known: Callable[[int, str], bool] = lambda *_: False,
    ) -> None:
        """`numeric` would be summed. `is_known` says if a model has a word in a column as data."""
        self._reader, self._values, self._label, self._is_known = reader, values, label, is_known
        columns = dict.fromkeys([*([] if label is None else [label]), *numeric])
        self.summed = [at for at in columns if at < reader.width][:_MOST_COLUMNS]
        """The columns by which it judges."""
        self._decimal = "point"

    def taken_from(self, batch: Batch, is_whole: bool, choice: str | None) -> Batch:
        """The batch without such rows. Raises if it ends in one that only looks the part."""
        if choice == "keep" or batch.last_rows is None or not batch.n_rows:
            return batch
        start = self._start_of_footer(batch)
        first = _rows_of(batch, start, start + 1)
        markers, figures = self._markers(batch, start), self._figures(first)
        is_cheap = is_whole or self._reader.is_small
        if not markers and (len(figures) < 2 or not (is_cheap or self._stand_out(batch, figures))):
            return batch
        has_all = is_whole and markers.keys() <= batch.columns.keys()
        batches = [batch] if has_all else self._reader.scan([*{*figures, *markers}])
        footer = _rows_of(batch, start, batch.n_rows)
        if (above := self._above(batches, footer, figures, markers)) is None:
            return batch
        # "Total Recall" is a title, unless several figures bear it out.
        plain = [word for word in markers.values() if _is_plain(word) or choice == "drop"]
        if not self._fit(figures, above, bool(plain or (markers and len(figures) > 1))):
            if not (plain or self._fit(figures, above, False, _NEARLY)):
                return batch
            if choice != "drop":
                says = f"says {min(plain)!r}, but is not" if plain else "is nearly, but not quite,"
                cause = f"the last row {says} the sum or mean of those above"
                where = f"{batch.source}, {batch.place(start)}"
                raise InputError(f"{where}: {cause}; give --totals keep|drop")
        return _rows_of(batch, 0, start)

    def _start_of_footer(self, batch: Batch) -> int:
        """The highest marked row that only marked rows and notes follow; or else the last row."""
        start = batch.n_rows - 1
        for row in range(start, max(start - FOOTER_ROWS, -1), -1):
            if any(map(_is_plain, self._markers(batch, row).values())):
                start = row
            elif self._figures(_rows_of(batch, row, row + 1)):
                break
        return start

    def _markers(self, batch: Batch, row: int) -> dict[int, str]:
        written, own = batch.last_rows or (), _rows_of(batch, row, row + 1)
        from_end = batch.n_rows - row
        words = dict(enumerate(written[-from_end])) if from_end <= len(written) else {}
        for at in () if words else own.columns:
            is_number = getattr(own.columns[at], "type", None) == "double"
            if not is_number and isinstance(cells := self._cells(own, at), Text):
                words[at] = cells.values[0]
        found = ((at, word) for at, word in words.items() if _MARKER.fullmatch(word))
        return {at: w for at, w in found if at < self._reader.width and not self._is_known(at, w)}

    def _figures(self, last: Batch) -> dict[int, float]:
        cells = {at: self._cells(last, at) for at in self.summed}
        written = [each.values[0] for each in cells.values() if isinstance(each, Text)]
        is_comma = find_decimal(written, self._reader.delimiter, "") == "comma"
        self._decimal = "comma" if is_comma else "point"
        figures = {at: float(self._numbers(last, at)[0]) for at in cells}
        return {at: figure for at, figure in figures.items() if np.isfinite(figure)}

    def _stand_out(self, batch: Batch, figures: Mapping[int, float]) -> bool:
        """Whether half lie far from the others, or in their very middle. It spares a reading."""
        sample = batch if batch.n_rows >= _SAMPLE_ROWS else next(self._reader.scan([*figures]))
        odd = 0
        for at, figure in figures.items():
            if len(x := (x := self._numbers(sample, at))[np.abs(x) <= MAX_VALUE][:-1]):
                distance, spread = abs(figure - x.mean()), x.std()
                odd += distance < 2 * spread / len(x) ** 0.5 or distance > 4 * spread
        return 2 * odd >= len(figures)

    def _above(
        self,
        batches: Iterable[Batch],
        footer: Batch,
        figures: Mapping[int, float],
        markers: Mapping[int, str],
    ) -> Floats | None:
        """For each figure: how many are above it, their sum, and how many are lower and higher.

        None if there are no rows above, or they have the marker too, as a category.
        """
        above, rows, uses = -self._facts(footer, figures), -footer.n_rows, Counter[int]()
        for batch in batches:
            rows += batch.n_rows
            for at, word in markers.items():
                if isinstance(cells := self._cells(batch, at), Text):
                    uses[at] += int(cells.is_among(word.__eq__).sum())
            if markers and all(uses[at] > 1 for at in markers):
                return None
            above += self._facts(batch, figures)
        return above if rows > 0 else None

    def _facts(self, batch: Batch, figures: Mapping[int, float]) -> Floats:
        facts = np.zeros((len(figures), 4))
        for own, (at, figure) in zip(facts, figures.items(), strict=True):
            x = (x := self._numbers(batch, at))[np.abs(x) <= MAX_VALUE]
            own[:] = len(x), x.sum(), (x < figure).sum(), (x > figure).sum()
        return facts

    def _fit(
        self, figures: Mapping[int, float], above: Floats, is_marked: bool, share: float = 1e-6
    ) -> bool:
        given, (count, total, lower, higher) = np.array(list(figures.values())), above.T
        slack = np.full(len(given), 1e-9)
        if is_marked:  # It may show fewer digits than the true figures have.
            slack += [0.5 / 10 ** len(spell_float(x).partition(".")[2]) for x in given]
        is_sum = np.abs(given - total) <= slack + share * np.abs(given)
        is_mean = np.abs(given - total / np.maximum(count, 1)) <= slack + 1e-6 * np.abs(given)
        # A column that numbers the rows just goes on.
        counts = (is_sum | is_mean) | (total != count * (given - (count + 1) / 2))
        if not (counts.any() and (is_sum | is_mean)[counts].all() and count.max() > 1):
            return False
        is_beyond = np.maximum(lower, higher) == count
        has_sums = (is_sum & is_beyond & (count >= _LEAST_FOR_SUM)).any()
        has_means = self._label in figures and count.min() >= _LEAST_FOR_MEAN and (given % 1).any()
        varied = np.count_nonzero((lower + higher)[counts])
        return is_marked or bool(varied >= 2 and (has_sums or has_means))

    def _cells(self, batch: Batch, at: int) -> Cells:
        try:
            return self._values.cells(batch, at, "")
        except InputError:  # Vectors that do not fit. Whoever uses them says so, by name.
            return Opaque("vectors")

    def _numbers(self, batch: Batch, at: int) -> Floats:
        return numbers_in(self._cells(batch, at), batch.n_rows, self._decimal)


def _is_plain(marker: str) -> bool:
    found = _MARKER.fullmatch(marker)
    return bool(found and not found["more"])


def _rows_of(batch: Batch, start: int, stop: int) -> Batch:
    columns = {at: cells[start:stop] for at, cells in batch.columns.items()}
    return replace(batch, n_rows=stop - start, columns=columns)
