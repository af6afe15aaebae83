"""What a run reports while it trains, and when it ends."""

from dataclasses import dataclass, field, fields
from typing import Any

from . import migrations
from .model import Model


@dataclass(frozen=True, kw_only=True)
class Progress:
    """The work done so far, and the best certificate so far."""

    __module__ = "ps"  # A pickle names it so, and must outlive the names of modules.

    round: int
    seconds: float
    epochs: float
    """Coordinate steps, divided by the number of rows."""
    bytes_sent: int
    primal: float
    dual: float
    relative_gap: float
    class_label: str | None = None
    """In one-vs-rest, the class in training, as text of up to 60 characters.

    The figures above are still for all the classes together.
    """
    class_number: int = 0
    """Its place in the model's `classes`, from 1."""
    class_count: int = 0


@dataclass(frozen=True, kw_only=True)
class Snapshot:
    """A job's best model at one moment."""

    __module__ = "ps"

    model: Model
    version: int
    """It grows each time that the job finds a better model."""
    progress: Progress
    """The model's certificate."""


@dataclass(frozen=True, kw_only=True)
class CoveredShard:
    """A worker's share of the data that a certificate is for."""

    rank: int
    n_samples: int
    fingerprint: str
    """A checksum of its content."""


@dataclass(frozen=True, kw_only=True)
class ClassOutcome:
    """The certificate and the work of one class against the rest."""

    primal: float
    dual: float
    rounds: int
    epochs: float


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """Everything about a finished run but its model and history."""

    converged: bool
    status: str
    """converged, max-rounds, max-seconds, cancelled, diverged, stalled, worker-lost or failed."""
    message: str
    primal: float
    """The objective of the model."""
    dual: float
    """A lower bound on the objective of every model."""
    relative_gap: float
    rounds: int
    epochs: float
    train_seconds: float
    bytes_sent: int
    """Between server and workers, in both directions; 0 in process."""
    n_samples: int
    n_features: int
    algorithm: str
    method: str
    """What the algorithm ran, in words."""
    max_staleness: int
    """The most pushes by which a node led the slowest when its update arrived."""
    mean_staleness: float
    max_delay: int
    """The most updates by other nodes between a node's read and its update."""
    mean_delay: float
    shards: tuple[CoveredShard, ...] = ()
    """The workers' data that the certificate covers. Empty in process."""
    resumptions: int = 0
    """How often the job went on after a crash or a change of workers."""
    model_version: int = 0
    """Counts the times that the run found a better model."""
    per_class: tuple[ClassOutcome, ...] = ()
    """In one-vs-rest, where `primal` and `dual` are the sums of these."""
    has_intercept: bool = False


@dataclass(frozen=True, kw_only=True)
class Result(Outcome):
    """The best model of a run, with its certificate."""

    __module__ = "ps"

    model: Model = field(repr=False)
    history: tuple[Progress, ...] = field(repr=False)
    """One entry for each certificate, evenly thinned in a very long run."""
    warnings: tuple[str, ...] = field(default=(), repr=False, compare=False)
    """Those of a job on a server, such as that its shards changed."""
    test: dict[str, float] | None = field(default=None, repr=False, compare=False)
    """For a job on a server that names test data: the model's measures on them, by name."""
    _damping: float = field(default=0.0, repr=False, compare=False)
    """For a server to go on with, after a fault."""

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        """Without a subclass's alphas, which tell each row's label and how well it is fitted."""
        state = {field.name.lstrip("_"): getattr(self, field.name) for field in fields(Result)}
        state |= {name: list(map(vars, state[name])) for name in ("shards", "per_class")}
        return object.__new__, (Result,), migrations.stamped(state)

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = migrations.pickled_result(state)
        state["shards"] = tuple(CoveredShard(**shard) for shard in state["shards"])
        state["per_class"] = tuple(ClassOutcome(**part) for part in state["per_class"])
        vars(self).update({field.name: state[field.name.lstrip("_")] for field in fields(self)})


def progress_of(result: Result) -> Progress:
    shared = ("epochs", "bytes_sent", "primal", "dual", "relative_gap")
    figures = {name: getattr(result, name) for name in shared}
    return Progress(round=result.rounds, seconds=result.train_seconds, **figures)
