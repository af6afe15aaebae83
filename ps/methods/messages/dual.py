"""The rounds and certificates of the methods whose nodes own alpha."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ...base.arrays import Array, Vector
from ...base.codes import count_places
from .base import Order, Ready, Report, Sizes, Values


@dataclass(frozen=True)
class Push(Report):
    delta_v: Vector
    conjugate_change: float
    gap_estimate: float
    steps: int
    sweep_length: int = 0
    objective: float = 0.0
    squared_move: float = 0.0
    common_squared_move: float = 0.0
    centre_move: float = 0.0


@dataclass(frozen=True)
class Contribution(Report):
    v: Vector
    conjugate_sum: float
    positive_sum: float
    negative_sum: float


@dataclass(frozen=True)
class Evaluation(Report):
    loss_sum: float
    largest_score: float


@dataclass(frozen=True)
class Solution(Report):
    weights: Vector
    steps: int


@dataclass(frozen=True)
class Configure(Order[Ready]):
    """Set the node's subproblem."""

    sigma: float
    feature_sigma: Array
    shrinking: bool
    minibatch: bool = False
    damped: bool = False
    scale: float = 0.0
    common: Array = field(default_factory=lambda: np.empty(0, np.uint32))
    moves_centre: bool = False


@dataclass(frozen=True)
class Solve(Order[Push]):
    """Improve the subproblem, keeping the change to alpha pending."""

    accepted: float
    w: Vector
    steps: int
    whole_sweeps: bool = False
    enough_gap: float = 0.0
    enough_decay: float = 0.0
    momentum: bool = False
    narrow: bool = False
    leave_out: float = 0.0
    review: bool = False

    def answer_length(self, sizes: Sizes, field: str) -> int:
        return sizes.pushed


@dataclass(frozen=True)
class SolveAlone(Order[Solution]):
    """Improve alpha and the last `Evaluate`'s weights, on a node that has all the rows."""

    sweeps: int
    enough_gap: float


@dataclass(frozen=True)
class Extrapolate(Order[Push]):
    """Propose `reach` times alpha's move since the last such order."""

    accepted: float
    reach: float


@dataclass(frozen=True)
class Resync(Order[Contribution]):
    """Recompute the node's share of v from its alpha."""

    accepted: float
    without_v: bool = False

    def answer_length(self, sizes: Sizes, field: str) -> int:
        return 0 if self.without_v else sizes.own


@dataclass(frozen=True)
class Rescale(Order[Contribution]):
    """As `Resync`, for the last dual point with its positive and its negative alphas scaled."""

    positive: float
    negative: float
    with_v: bool
    corrected: bool = False

    def answer_length(self, sizes: Sizes, field: str) -> int:
        return sizes.own if self.with_v else 0


@dataclass(frozen=True)
class Evaluate(Order[Evaluation]):
    w: Vector
    only_looks: bool = False


@dataclass(frozen=True)
class SendStrengths(Order[Values]):
    """Asks for a vector that is over 1 for each feature that may pass the L1 term."""


@dataclass(frozen=True)
class Withhold(Order[Ready]):
    """Keep some features out of the rounds."""

    exchanged: Array
    own: Array
    undo: bool = False

    def sizes_after(self, sizes: Sizes) -> Sizes:
        return sizes._replace(pushed=sizes.own if self.undo else count_places(self.exchanged))


@dataclass(frozen=True)
class SendLabels(Order[Values]):
    """Asks for every row's label, or its weight."""

    weights: bool = False

    def answer_length(self, sizes: Sizes, field: str) -> int:
        return sizes.rows


@dataclass(frozen=True)
class SendWeights(Order[Values]):
    """Asks for the model's weights that only this node has."""

    def answer_length(self, sizes: Sizes, field: str) -> int:
        return sizes.weights


@dataclass(frozen=True)
class Project(Order[Values]):
    """Asks for a change to the last `Evaluate`'s vector, to bring v within limits."""

    slack: float
