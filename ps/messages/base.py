"""What all orders and reports share."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array, Vector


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


@dataclass(frozen=True)
class Order(Message):
    """From the coordinator to a node."""


@dataclass(frozen=True)
class Report(Message):
    """From a node to the coordinator."""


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
