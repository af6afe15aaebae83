"""Checking the rows, and the statistics that MLlib's objectives rest on.

Each task makes a `Report` of its partition as that loads, and the driver joins them in a `Survey`.
"""

from __future__ import annotations

import io
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array, Floats
from ..base.limits import MAX_CLASSES, MAX_VALUE
from ..errors import InputError
from ._moments import Moments, join

FAULTS = (
    "the features column {0.features!r} is null",
    "the label column {0.label!r} is null or NaN",
    f"the label column {{0.label!r}} is infinite or above {MAX_VALUE:g} in size",
    "the weight column {0.weight!r} is null or NaN",
    f"the weight column {{0.weight!r}} is negative, infinite or above {MAX_VALUE:g}",
    f"the label column {{0.label!r}} is not a whole number from 0 to {MAX_CLASSES - 1}",
)
NO_ROWS = "the data have no rows"


@dataclass(frozen=True)
class Columns:
    """The user's names for them."""

    features: str
    label: str
    weight: str | None
    has_classes: bool

    def of(self, dataset: Any) -> Any:
        """As the columns x, y and perhaps w, which Arrow can carry."""
        from pyspark.sql import functions as F

        columns = [
            F.unwrap_udt(F.col(self.features)).alias("x"),
            F.col(self.label).cast("double").alias("y"),
        ]
        columns += [F.col(self.weight).cast("double").alias("w")] if self.weight else []
        return dataset.select(*columns)

    def count_faults(self, lacks_features: Array, y: Floats, w: Floats) -> Array:
        """How many rows have each of `FAULTS` as their first. A null number comes as NaN."""
        is_no_class = self.has_classes & ((y < 0) | (y >= MAX_CLASSES) | (y != np.rint(y)))
        has_fault = [lacks_features, np.isnan(y), np.abs(y) > MAX_VALUE]
        has_fault += [np.isnan(w), (w < 0) | (w > MAX_VALUE), is_no_class]
        first = np.select(has_fault, range(len(FAULTS)), len(FAULTS))
        return np.bincount(first, minlength=len(FAULTS) + 1)[:-1]


class Report(NamedTuple):
    """After `widths`, it covers the rows whose weight is above 0, unless some row is faulty."""

    faults: Array
    widths: Array
    """The distinct ones."""
    totals: Floats
    """The rows, their weight, and the sum of their squared weights."""
    classes: Array
    label: Moments
    features: Moments

    def as_bytes(self) -> bytes:
        return packed([*self[:-2], *self.label, *self.features])

    @classmethod
    def from_bytes(cls, content: bytes) -> Report:
        faults, widths, totals, classes, *rest = unpacked(content)
        half = len(rest) // 2
        return cls(faults, widths, totals, classes, Moments(*rest[:half]), Moments(*rest[half:]))


@dataclass(frozen=True)
class Survey:
    """Of the rows whose weight is above 0."""

    rows: int
    weight: float
    spreads: Floats
    """Each feature's weighted sample standard deviation. Exactly 0 if it is constant."""
    to_population: float
    """What a sample standard deviation is multiplied by to give the population's."""
    classes: tuple[int, ...]
    """Those that occur; none in a regression."""
    label_mean: float
    label_spread: float


def survey(reports: Sequence[Report], names: Columns) -> Survey:
    width = _checked_width(reports, names)
    count, weight, squared_weights = np.sum([report.totals for report in reports], axis=0).tolist()
    if not (rows := int(count)):
        raise InputError("every row's weight is zero")
    # One row has no sample deviation, and MLlib takes it to be 0.
    freedom = max(weight - squared_weights / weight, 0.0)

    def mean_and_spread(parts: list[Moments], width: int) -> tuple[Floats, Floats]:
        with np.errstate(all="ignore"):
            means, squares = join(parts, width, rows, weight)
            return means, np.sqrt(squares / (freedom or math.inf))

    means, spreads = mean_and_spread([report.features for report in reports], width)
    if len(bad := np.flatnonzero(~(np.isfinite(means) & np.isfinite(spreads)))):
        raise InputError(f"feature {bad[0]} in {names.features!r} is NaN or infinite in some row")
    (label_mean,), (label_spread,) = mean_and_spread([report.label for report in reports], 1)
    return Survey(
        rows=rows,
        weight=weight,
        spreads=spreads,
        to_population=math.sqrt(freedom / weight),
        classes=tuple(sorted({int(label) for report in reports for label in report.classes})),
        label_mean=float(label_mean),
        label_spread=float(label_spread),
    )


def _checked_width(reports: Sequence[Report], names: Columns) -> int:
    faults = np.sum([report.faults for report in reports], axis=0)
    if len(found := np.flatnonzero(faults)):
        raise InputError(f"{FAULTS[found[-1]].format(names)} in {faults[found[-1]]:,} row(s)")
    if not (widths := sorted({int(width) for report in reports for width in report.widths})):
        raise InputError(NO_ROWS)
    if len(widths) > 1:
        sizes = f"{widths[0]:,} and {widths[-1]:,}"
        raise InputError(f"the vectors in {names.features!r} differ in size: {sizes}")
    return widths[0]


def packed(arrays: Iterable[Array]) -> bytes:
    file = io.BytesIO()
    for array in arrays:
        np.save(file, array, allow_pickle=False)
    return file.getvalue()


def unpacked(content: bytes) -> Iterator[Array]:
    file = io.BytesIO(content)
    while file.tell() < len(content):
        yield np.load(file, allow_pickle=False)
