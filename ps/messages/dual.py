"""The rounds and certificates of the methods whose nodes own alpha."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ..base.arrays import Array, Vector
from .base import Order, Report


@dataclass(frozen=True)
class Configure(Order):
    """Set the node's subproblem. Answered by `Ready`."""

    sigma: float
    feature_sigma: Array
    shrinking: bool
    minibatch: bool = False
    damped: bool = False
    scale: float = 0.0
    common: Array = field(default_factory=lambda: np.empty(0, np.uint32))


@dataclass(frozen=True)
class Solve(Order):
    """Improve the subproblem, keeping the change to alpha pending. Answered by `Push`."""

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


@dataclass(frozen=True)
class Extrapolate(Order):
    """Propose `reach` times alpha's move since the last such order. Answered by `Push`."""

    accepted: float
    reach: float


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


@dataclass(frozen=True)
class Resync(Order):
    """Recompute the node's share of v from its alpha. Answered by `Contribution`."""

    accepted: float
    without_v: bool = False


@dataclass(frozen=True)
class Rescale(Order):
    """As `Resync`, for the last dual point with its positive and its negative alphas scaled."""

    positive: float
    negative: float
    with_v: bool
    corrected: bool = False


@dataclass(frozen=True)
class Contribution(Report):
    v: Vector
    conjugate_sum: float
    positive_sum: float
    negative_sum: float


@dataclass(frozen=True)
class Evaluate(Order):
    """Answered by `Evaluation`."""

    w: Vector
    only_looks: bool = False


@dataclass(frozen=True)
class Evaluation(Report):
    loss_sum: float
    largest_score: float


@dataclass(frozen=True)
class SendStrengths(Order):
    """Answered by `Values`: over 1 for each feature that may pass the L1 term."""


@dataclass(frozen=True)
class Withhold(Order):
    """Keep some features out of the rounds. Answered by `Ready`."""

    exchanged: Array
    own: Array
    undo: bool = False


@dataclass(frozen=True)
class SendLabels(Order):
    """Answered by `Values`: every row's label, or its weight."""

    weights: bool = False


@dataclass(frozen=True)
class SendWeights(Order):
    """Answered by `Values`: the model's weights that only this node has."""


@dataclass(frozen=True)
class Project(Order):
    """Answered by `Values`: a change to the last `Evaluate`'s vector, to bring v within limits."""

    slack: float
