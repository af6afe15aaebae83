"""Checking a worker's report against its order, before a script can act on it."""

from __future__ import annotations

import math

import numpy as np

from ..base.arrays import Array, Vector
from ..base.codes import are_marks, check_codes, count_places
from ..base.limits import MAX_ROWS, MAX_VALUE
from ..errors import ProtocolError
from ..messages import (
    ChooseWeights,
    Correct,
    Dane,
    Describe,
    Description,
    Envelope,
    FeatureProfile,
    Means,
    Message,
    MultiplyHessian,
    Profile,
    Rescale,
    Resync,
    SendClassHessians,
    SendHessian,
    SendLabels,
    SendMaxima,
    SendMeans,
    SendWeights,
    Solve,
    StackClasses,
    Svrg,
    Withhold,
)
from ..methods.core.nodes import Awaited
from ..objective.problem import Problem


class ReportChecks:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._widths: dict[int, int] = {}
        self._pushed: dict[int, int] = {}
        self._chosen: dict[int, Array] = {}

    def check(self, awaited: Awaited, report: Envelope) -> None:
        """Raises `ProtocolError`, naming the field at fault."""
        if (found := len(report.riders)) != (asked := len(awaited.order.riders)):
            raise ProtocolError(f"a report has {found} riders in place of {asked}")
        in_turn = zip(awaited.order.messages, awaited.answers, report.messages, strict=True)
        for order, answer, message in in_turn:
            kind = type(message).__name__
            if type(message) is not answer:
                raise ProtocolError(f"a {kind} came in place of a {answer.__name__}")
            if not 0 <= report.seconds < math.inf:
                raise ProtocolError(f"a {kind} took {report.seconds} seconds")
            if not report.overflowed and (name := message.first_non_finite()):
                raise ProtocolError(f"{kind}.{name} is not finite")
            for name, field in vars(message).items():
                if type(field) is float:
                    continue
                if cause := self._fault(report.node, order, message, name, field):
                    raise ProtocolError(f"{kind}.{name} {cause}")
            if isinstance(message, Means):
                _check_means(message)
            self._note(report.node, order, message)

    def _note(self, node: int, order: Message, report: Message) -> None:
        """What decides the lengths of the node's later vectors."""
        if isinstance(report, Description):
            self._widths[node] = self._pushed[node] = count_places(report.features)
        elif isinstance(order, Withhold):
            width = self._widths.get(node, 0)
            self._pushed[node] = width if order.undo else count_places(order.exchanged)
        elif isinstance(order, ChooseWeights):
            self._chosen[node] = order.places

    def _fault(
        self, node: int, order: Message, report: Message, name: str, field: object
    ) -> str | None:
        if isinstance(field, int):
            return None if 0 <= field <= MAX_ROWS * 10**6 else "is no count"
        if isinstance(field, np.ndarray):
            if isinstance(report, Description):
                return self._features_fault(order, field)
            if isinstance(order, Profile) and name == "counts" and not order.with_counts:
                return None
            is_coded = isinstance(report, FeatureProfile) and name == "squares"
            field = Vector(field, None, getattr(report, "scale", 0.0) if is_coded else 0.0)
        if not isinstance(field, Vector):
            return None
        length = self._length(node, order, name)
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

    def _features_fault(self, order: Message, features: Array) -> str | None:
        problem = self._problem
        width = problem.data.n_samples if problem.by_features else problem.width
        if isinstance(order, StackClasses):
            width *= problem.stacked_classes
        if not are_marks(features):
            return _index_fault(features, width)
        return _marks_fault(features, width) if order == Describe(True) else "must not be uint8"

    def _length(self, node: int, order: Message, name: str) -> int:
        width, chosen = self._widths.get(node, 0), self._chosen.get(node)
        if chosen is not None and isinstance(order, SendHessian | MultiplyHessian):
            width = len(chosen)
        match order:
            case SendClassHessians():
                places = np.arange(width) if chosen is None else chosen
                sizes = np.bincount(places % self._problem.stacked_classes)
                return int((sizes * (sizes + 1) // 2).sum())
            case Solve():
                return self._pushed.get(node, 0)
            case Rescale(with_v=False) | Resync(without_v=True):
                return 0
            case SendHessian(only_diagonal=False):
                return width * (width + 1) // 2
            case Correct(features=features):
                size = len(features)
                return size * (size + 1) // 2 if name == "hessian" else size
            case SendLabels():
                return self._problem.data.n_samples
            case SendMaxima() | SendMeans():
                return self._problem.data.n_features
            case SendWeights():
                return self._problem.width
        return width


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
