"""The softmax loss, under which a node has a weight for each pair of a feature and a class."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...base.arrays import Array, Floats
from .base import Order, Ready, Sizes, Values, triangle
from .dual import Contribution
from .setup import Description


@dataclass(frozen=True)
class StackClasses(Order[Description]):
    """From here the node's features are those pairs."""

    def sizes_after(self, sizes: Sizes) -> Sizes:
        whole = sizes.weights * sizes.classes
        return sizes._replace(whole=whole).holding(whole)


@dataclass(frozen=True)
class ChooseWeights(Order[Ready]):
    """Confine the Hessian's orders to these."""

    places: Array

    def sizes_after(self, sizes: Sizes) -> Sizes:
        return sizes._replace(chosen=self.places)


@dataclass(frozen=True)
class SendClassHessians(Order[Values]):
    """Asks for the lower triangle of the Hessian within each class, in turn."""

    def answer_length(self, sizes: Sizes, field: str) -> int:
        if sizes.chosen is None:
            return sizes.classes * triangle(sizes.own // sizes.classes)
        return sum(map(triangle, np.bincount(sizes.chosen % sizes.classes).tolist()))


@dataclass(frozen=True)
class BalanceClasses(Order[Contribution]):
    """Move probability between classes, in a copy of alpha."""

    taken: Floats
    given: Floats
