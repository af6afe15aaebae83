"""What all orders and reports share."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache
from typing import Generic, NamedTuple, TypeVar, get_args, get_type_hints

import numpy as np

from ...base.arrays import Array, Vector


@dataclass(frozen=True)
class Message:
    """A field is a bool, an int, a float, an array or a `Vector`."""

    def first_non_finite(self) -> str | None:
        """The name of a field with a NaN or an infinity. An estimate may be unknown."""
        for name, field in vars(self).items():
            numbers = field.values if isinstance(field, Vector) else field
            is_exempt = name == "gap_estimate" or isinstance(field, int)
            if not is_exempt and not _is_finite(numbers):
                return name
        return None


def _is_finite(numbers: Array | float) -> bool:
    if isinstance(numbers, np.ndarray):
        return numbers.dtype.kind != "f" or bool(np.isfinite(numbers).all())
    return math.isfinite(numbers)


class Sizes(NamedTuple):
    """What the lengths of one node's reports follow from."""

    rows: int
    columns: int
    """Both of the whole data set."""
    weights: int
    """Of one class, with the intercept."""
    classes: int
    """That are stacked."""
    whole: int
    """The length of the coordinator's vectors."""
    own: int
    """The node's features. Until it has described them, they may be all."""
    pushed: int
    """Those of them that travel in a round."""
    chosen: Array | None = None
    """Those of them that the Hessian is confined to."""

    @property
    def in_hessian(self) -> int:
        return self.own if self.chosen is None else len(self.chosen)

    def holding(self, own: int) -> Sizes:
        return self._replace(own=own, pushed=own, chosen=None)


def triangle(width: int) -> int:
    """The entries in the lower triangle of a square matrix."""
    return width * (width + 1) // 2


Answer = TypeVar("Answer", bound="Report", covariant=True)


@dataclass(frozen=True)
class Order(Message, Generic[Answer]):
    """From the coordinator to a node. It declares the type and the size of its answer.

    A server takes in no more bytes than that size allows, and then checks the report against it.
    """

    @classmethod
    @cache
    def answer_type(cls) -> type[Report]:
        """X, for a subclass of `Order[X]`."""
        kind: type[Report] = get_args(vars(cls)["__orig_bases__"][0])[0]
        return kind

    def answer_length(self, sizes: Sizes, field: str) -> int:
        """Of one of the answer's arrays or vectors, when it is dense."""
        return sizes.own

    def sizes_after(self, sizes: Sizes) -> Sizes:
        """Those that hold from this order on."""
        return sizes


@dataclass(frozen=True)
class Report(Message):
    """From a node to the coordinator."""

    @classmethod
    @cache
    def array_fields(cls) -> list[str]:
        """Those that hold an array or a `Vector`."""
        hints = get_type_hints(cls)
        return [name for name in hints if hints[name] not in (bool, int, float)]


@dataclass(frozen=True)
class Envelope:
    """A report repeats its order's generation and sequence, and so counts at most once."""

    node: int
    generation: int
    sequence: int
    message: Message
    seconds: float = 0.0
    """On a report, how long the node worked on the order; 0 if unknown."""
    overflowed: bool = False
    """On a report: its numbers are not all finite, because the method took too long a step."""
    riders: tuple[Message, ...] = ()
    """Orders to carry out first, which saves them an exchange; on a report, their answers."""

    @property
    def messages(self) -> tuple[Message, ...]:
        return *self.riders, self.message


@dataclass(frozen=True)
class Ready(Report):
    """Answers an order that asks for nothing back."""


@dataclass(frozen=True)
class Values(Report):
    """Answers an order that asks for one vector."""

    vector: Vector
