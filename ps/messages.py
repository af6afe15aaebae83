"""The orders that a coordinator gives a node, and the reports that answer them.

Every order gets exactly one report, and a node has at most one order outstanding. Vectors are
indexed by the node's own features. A field is a number, an array or a `Vector`, which is all
that the wire codec needs to know, so a new method may define messages of its own.
"""

from __future__ import annotations

from dataclasses import dataclass

from .arrays import Array, Floats, Vector


@dataclass(frozen=True)
class Message:
    """The base of all orders and reports. On the wire a message goes by its class name."""


@dataclass(frozen=True)
class Envelope:
    """A report repeats its order's generation and sequence, and so counts at most once."""

    node: int
    generation: int
    sequence: int
    message: Message


@dataclass(frozen=True)
class Describe(Message):
    """Answered by `Description`."""


@dataclass(frozen=True)
class Description(Message):
    n_samples: int
    n_nonzeros: int
    features: Array
    """The columns of the whole data set that the node's rows touch, ascending."""


@dataclass(frozen=True)
class Configure(Message):
    """Set the node's subproblem. Answered by `Ready`."""

    sigma: float
    feature_sigma: Floats
    """Multiplies sigma' for each feature; empty for ones."""
    shrinking: bool


@dataclass(frozen=True)
class Ready(Message):
    pass


@dataclass(frozen=True)
class Solve(Message):
    """Improve the subproblem, keeping the change to alpha pending. Answered by `Push`."""

    accepted: float
    """The share of the node's pending change that the coordinator has applied."""
    w: Vector
    """The entries that differ from what the node was last sent."""
    steps: int
    momentum: float = 0.0
    """Start from alpha + momentum (alpha - previous alpha); `w` is extrapolated to match."""
    whole_sweeps: bool = False
    """Finish the sweep in which `steps` is reached, as momentum needs to end feasible."""
    enough_gap: float = 0.0
    """Stop early after a sweep whose `gap_estimate` is below this."""


@dataclass(frozen=True)
class Leap(Message):
    """Propose to repeat alpha's move since the last `Leap`, `reach` times. Answered by `Push`."""

    accepted: float
    reach: float


@dataclass(frozen=True)
class Push(Message):
    delta_v: Vector
    conjugate_change: float
    """What the pending change would add to the node's sum of conjugate losses."""
    gap_estimate: float
    """Roughly the node's share of n (P - D). It only schedules certificates."""
    steps: int


@dataclass(frozen=True)
class Resync(Message):
    """Recompute the node's share of v from its alpha. Answered by `Contribution`."""

    accepted: float


@dataclass(frozen=True)
class Contribution(Message):
    v: Vector
    conjugate_sum: float


@dataclass(frozen=True)
class Evaluate(Message):
    """Answered by `Evaluation`."""

    w: Vector


@dataclass(frozen=True)
class Evaluation(Message):
    loss_sum: float
