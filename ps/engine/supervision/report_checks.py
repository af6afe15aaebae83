"""Checking a worker's report against its order, before a script can act on it."""

from __future__ import annotations

import math
from collections import defaultdict

import numpy as np

from ...base.arrays import Array, Vector
from ...base.codes import are_marks, check_codes, count_places
from ...base.limits import MAX_ROWS, MAX_VALUE
from ...errors import ProtocolError
from ...methods.core.nodes import Awaited
from ...methods.messages import (
    Dane,
    Describe,
    Description,
    Envelope,
    FeatureProfile,
    Means,
    Message,
    Order,
    Profile,
    Report,
    SendLabels,
    Sizes,
    Svrg,
)
from ...objective.problem import Problem

# A float64 and a uint32 index, which is the longest form. Marks are filled up to a whole word.
_BYTES_PER_ENTRY, _BYTES_OF_PADDING = 12, 8


class ReportChecks:
    def __init__(self, problem: Problem) -> None:
        data = problem.data
        whole = data.n_samples if problem.by_features else problem.width
        shape = data.n_samples, data.n_features, problem.width, problem.stacked_classes
        first = Sizes(*shape, whole=whole, own=whole, pushed=whole)
        self._sizes = defaultdict[int, Sizes](lambda: first)

    def answer_bytes(self, envelope: Envelope) -> int:
        """The most that the arrays can take, in the report on an order that is now being sent."""
        sizes, total = self._sizes[envelope.node], 0
        for order in envelope.messages:
            assert isinstance(order, Order)
            sizes = order.sizes_after(sizes)
            for name in order.answer_type().array_fields():
                total += _BYTES_PER_ENTRY * order.answer_length(sizes, name) + _BYTES_OF_PADDING
        return total

    def check(self, awaited: Awaited, report: Envelope) -> None:
        """Raises `ProtocolError`, naming the field at fault."""
        if (found := len(report.riders)) != (asked := len(awaited.order.riders)):
            raise ProtocolError(f"a report has {found} riders in place of {asked}")
        sizes = self._sizes[report.node]
        for order, message in zip(awaited.order.messages, report.messages, strict=True):
            assert isinstance(order, Order)
            kind, sizes = type(message).__name__, order.sizes_after(sizes)
            if type(message) is not order.answer_type():
                raise ProtocolError(f"a {kind} came in place of a {order.answer_type().__name__}")
            if not 0 <= report.seconds < math.inf:
                raise ProtocolError(f"a {kind} took {report.seconds} seconds")
            if not report.overflowed and (name := message.first_non_finite()):
                raise ProtocolError(f"{kind}.{name} is not finite")
            for name, field in vars(message).items():
                if type(field) is float:
                    continue
                if cause := _fault(order, sizes, message, name, field):
                    raise ProtocolError(f"{kind}.{name} {cause}")
            if isinstance(message, Means):
                _check_means(message)
            if isinstance(message, Description):
                sizes = sizes.holding(count_places(message.features))
        self._sizes[report.node] = sizes


def _fault(
    order: Order[Report], sizes: Sizes, report: Message, name: str, field: object
) -> str | None:
    if isinstance(field, int):
        return None if 0 <= field <= MAX_ROWS * 10**6 else "is no count"
    if isinstance(field, np.ndarray):
        if isinstance(report, Description):
            return _features_fault(order, field, order.answer_length(sizes, name))
        if isinstance(order, Profile) and name == "counts" and not order.with_counts:
            return None
        is_coded = isinstance(report, FeatureProfile) and name == "squares"
        field = Vector(field, None, getattr(report, "scale", 0.0) if is_coded else 0.0)
    if not isinstance(field, Vector):
        return None
    length = order.answer_length(sizes, name)
    if field.scale:
        check_codes(field.values, field.scale)
        if not (getattr(order, "leave_out", 0) or getattr(order, "compact", False)):
            return "holds codes, which its order did not allow"
    elif field.values.dtype.kind != "f":
        return "must hold floats"
    if field.indices is None:
        found = len(field.values)
        return None if found == length else f"has {found:,} values in place of {length:,}"
    if isinstance(order, SendLabels | Svrg | Dane):
        return "must be dense"
    if field.scale and are_marks(field.indices):
        return _marks_fault(field.indices, length)
    return _index_fault(field.indices, length)


def _features_fault(order: Message, features: Array, size: int) -> str | None:
    if not are_marks(features):
        return _index_fault(features, size)
    return _marks_fault(features, size) if order == Describe(True) else "must not be uint8"


def _index_fault(indices: Array, size: int) -> str | None:
    if indices.dtype.kind != "u" or not (indices[1:] > indices[:-1]).all():
        return "must have unsigned indices that ascend"
    if len(indices) and indices[-1] >= size:
        return f"has index {indices[-1]:,}, but there are only {size:,} positions"
    return None


def _marks_fault(marks: Array, size: int) -> str | None:
    if len(marks) % 8:
        return "must have marks in whole words of 8 bytes"
    if int.from_bytes(marks[size // 8 :].tobytes(), "little") >> size % 8:
        return f"has a mark past its {size:,} positions"
    return None


def _check_means(means: Means) -> None:
    if len(means.sums.values) != len(means.squares.values):
        raise ProtocolError("Means.sums and Means.squares differ in length")
    if np.abs(means.sums.values).max(initial=0.0) > 2 * MAX_VALUE * means.rows:
        raise ProtocolError("Means.sums are larger than those rows can have")
