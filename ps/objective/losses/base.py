"""What a loss provides: its formulas, its link, its parameter, its valid labels and its measure."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from ...base.arrays import Array, Floats
from ...errors import InputError

VANISHING_Q = 1e-100
"""With this q, a step from anywhere ends at minus the loss's slope."""

AddNode = Callable[..., str]
"""Adds an ONNX operator with its operands, as in `node("Add", z, 1.0)`, and names its result."""


@dataclass(frozen=True)
class Link:
    """What a model makes of its scores, in NumPy and in ONNX."""

    apply: Callable[[Floats], Floats]
    apply_in_onnx: Callable[[AddNode, str], str]


IDENTITY = Link(lambda scores: scores, lambda node, scores: scores)
LOG = Link(np.exp, lambda node, scores: node("Exp", scores))


@dataclass(frozen=True)
class Labels:
    """The labels that a regression takes."""

    noun: str
    rule: str
    """With the noun it makes a phrase, as in "counts of 0 or more"."""
    allows: Callable[[Floats], Array]
    examples: tuple[float, float]
    """Two valid ones. The first stands in for an invalid label, which a weightless row may have."""
    ends: tuple[float, ...] = ()
    """The valid labels that no estimate reaches. Such a row's alpha has only one sign."""

    def check(self, loss: str, labels: ArrayLike, prefix: str = "") -> None:
        numbers = np.asarray(labels, np.float64)
        if len(invalid := numbers[~self.allows(numbers)]):
            needs = f"{loss} loss needs {self.noun}s {self.rule}"
            raise InputError(f"{prefix}{needs}, but a label is {invalid.min():g}")

    def made_valid(self, labels: Floats) -> Floats:
        is_valid = self.allows(labels)
        return labels if is_valid.all() else np.where(is_valid, labels, self.examples[0])


ANY_LABELS = Labels("label", "of any size", lambda y: np.ones(len(y), np.bool_), (-1.0, 1.0))


@dataclass(frozen=True)
class Measure:
    """A regression's mean loss as it is reported, and as cross-validation lowers it."""

    name: str
    title: str
    factor: float = 1.0
    """What it is in units of the loss."""
    label_term: Callable[[Floats], Floats] | None = None
    """For a deviance: the f for which the loss of an estimate m is f(y) - f(m) - f'(m) (y - m).

    It tells what the best constant would score. Any other measure needs `Loss.best_constant`.
    """


class _Fields(NamedTuple):
    parameter: float


class Loss(_Fields):
    """A loss(z, y) of a score z = x.w and a label y: convex in z, and never negative.

    It is a tuple, so that kernels can take it. Numba compiles the four methods that every loss must
    write, so they may use only `math`, builtins, constant numbers and `self.parameter`. A member
    whose default does not fit is set in the class's body, or is a property if it varies.
    """

    def __new__(cls, parameter: float | None = None) -> Self:
        return super().__new__(cls, cls.default if parameter is None else float(parameter))

    def value(self, z: float, y: float) -> float:
        """loss(z, y). A `measure` runs it in Python, where no z may raise an OverflowError."""
        raise NotImplementedError

    def conjugate(self, alpha: float, y: float) -> float:
        """loss*(-alpha) = sup_z (-alpha z - loss(z, y)); infinite where alpha is infeasible."""
        raise NotImplementedError

    def conjugate_curvature(self, alpha: float, y: float) -> float:
        """The second derivative of `conjugate`; infinite at its bounds and kinks."""
        raise NotImplementedError

    def step(self, alpha: float, z: float, q: float, y: float) -> float:
        """The a that minimises conjugate(a, y) + (a - alpha) z + q (a - alpha)^2 / 2, for q > 0.

        The answer is feasible even if `alpha` is not. q may be as small as 1e-100, where the
        answer is minus the loss's slope at z.
        """
        raise NotImplementedError

    def rough_step(self, alpha: float, z: float, q: float, y: float) -> float:
        """A feasible a whose distance from `step`'s is a small share of the move, or else NaN.

        The sweeps of `auto` try it first. It is compiled too, and is for a `step` with a loop.
        """
        return math.nan

    def slope(self, z: float, y: float) -> float:
        """The derivative in z. Where `step` has a loop, a formula here is faster. Compiled too."""
        return -self.step(0.0, z, VANISHING_Q, y)

    # Its shape.

    @property
    def has_kink(self) -> bool:
        """True if its slope in z jumps anywhere."""
        return False

    @property
    def max_curvature(self) -> float:
        """The largest second derivative in z. It is infinite at a kink, and for exp(z) too."""
        return math.inf

    @property
    def max_slope(self) -> float:
        """The largest size of its slope in z, and so of a feasible alpha."""
        return math.inf

    is_quadratic: ClassVar[bool] = False
    """It has the same curvature everywhere."""

    # Its parameter.

    setting: ClassVar[str | None] = None
    """The field of `JobConfig` that gives `parameter`, if it has one."""
    default: ClassVar[float] = 0.0

    def fault(self) -> str | None:
        """Why it cannot have this parameter."""
        return None

    # For a classifier.

    classifies: ClassVar[bool] = False
    """True if y is -1 or +1."""
    probabilities: ClassVar[Link | None] = None
    """From a column of scores for each class, the logarithms of chances that need not add to 1."""
    stacks_classes: ClassVar[bool] = False
    """All the classes make one problem, and even two have a score each."""

    # For a regression.

    link: ClassVar[Link] = IDENTITY
    """From scores to estimates."""
    labels: ClassVar[Labels] = ANY_LABELS
    is_of_residual: ClassVar[bool] = False
    """It depends on z - y alone. So labels may be centred, and an offset is taken from them."""

    @property
    def exposure_power(self) -> float | None:
        """The k for which loss(z + o, y) = exp(k o) loss(z, y exp(-o)), which lets in offsets."""
        return None

    @property
    def measure(self) -> Measure | None:
        """Without one, its models are judged by their squared error alone."""
        return None

    def best_constant(self, labels: Floats, weights: Floats) -> float:
        """The score with the least total loss on these ascending labels. See `Measure`."""
        raise NotImplementedError

    # These follow from the above.

    @property
    def has_bounded_curvature(self) -> bool:
        return self.max_curvature < math.inf

    @property
    def has_bounded_slope(self) -> bool:
        return self.max_slope < math.inf

    @property
    def is_steep(self) -> bool:
        """Smooth, but with no bound on its curvature, which so differs widely between rows."""
        return not (self.has_kink or self.has_bounded_curvature)

    @property
    def typical_curvature(self) -> float:
        """For first guesses at step sizes, where no bound is needed."""
        return self.max_curvature if self.has_bounded_curvature else 1.0

    @property
    def needs_sketch_of_labels(self) -> bool:
        """To find what the best constant scores by its measure."""
        return self.measure is not None and self.measure.label_term is None
