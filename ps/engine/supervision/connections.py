"""What a server and a worker tell each other before the first order."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

from ...base.limits import MAX_NAME_BYTES
from ...data.folds import Fold
from ...data.summary import DataSummary, combine
from ...errors import InputError
from ...model import ModelRecord
from ...model.prior import problem_for
from ...objective.config import JobConfig
from ...objective.problem import Problem
from ...result import CoveredShard
from .capabilities import BUILT_IN, Capabilities

OWN = ""
"""The key of the one part that a ranked worker arrives with. Its number is the rank."""


@dataclass(frozen=True)
class HeldPart:
    number: int
    key: str
    summary: DataSummary
    fingerprint: str


@dataclass(frozen=True, eq=False)
class Connection:
    """A worker with its parts. One that connects again, or whose parts change, has a new one."""

    parts: tuple[HeldPart, ...]
    capabilities: Capabilities = BUILT_IN

    @classmethod
    def ranked(
        cls, rank: int, shard: DataSummary, fingerprint: str, able: Capabilities = BUILT_IN
    ) -> Connection:
        return cls((HeldPart(rank, OWN, shard, fingerprint),), able)

    @property
    def own(self) -> HeldPart | None:
        """None in a pool."""
        return next((part for part in self.parts if part.key == OWN), None)


def parts_of(connections: Iterable[Connection | None]) -> list[HeldPart]:
    """By number, so that the problem is the same wherever they are."""
    parts = (part for connection in connections if connection for part in connection.parts)
    return sorted(parts, key=lambda part: part.number)


def covered_by(connections: Iterable[Connection | None]) -> tuple[CoveredShard, ...]:
    return tuple(
        CoveredShard(rank=p.number, n_samples=p.summary.n_samples, fingerprint=p.fingerprint)
        for p in parts_of(connections)
    )


@dataclass(frozen=True)
class Start:
    """Poses a job's problem to a worker, and does so again whenever the workers change."""

    job_id: str
    generation: int
    """Orders and reports from before this one are outdated."""
    config: JobConfig
    data: DataSummary
    first_node: int
    node_count: int
    parts: tuple[str, ...] = ()
    """Their keys, in a pool."""
    fold: Fold | None = None
    model: ModelRecord | None = None
    """The job's best so far, for parts that have no alpha."""


def pose(
    config: JobConfig,
    connections: Mapping[int, Connection],
    may_lack_parts: bool = False,
    instead: Mapping[int, DataSummary] | None = None,
    prior: ModelRecord | None = None,
) -> Problem:
    """The problem on these workers' parts. Raises `InputError` if they could not solve it.

    `instead` holds summaries that replace the parts' own, by number.
    """
    parts = [(instead or {}).get(p.number, p.summary) for p in parts_of(connections.values())]
    data = replace(combine(parts, may_lack_parts), shards=len(connections))
    problem = problem_for(config, data, prior)
    check_name_bytes(problem.data)
    check_capabilities(connections, config, problem)
    return problem


def check_name_bytes(data: DataSummary) -> None:
    """Raises `InputError` if the summary is too long to travel."""
    names = data.label_names
    if table := data.table:
        names += (*table.columns, table.label, table.weight, *table.own_columns)
        names += tuple(name for cross in table.crosses for name in cross)
        names += table.features
    if (size := len("".join(names).encode())) > MAX_NAME_BYTES:
        found = f"the names of the columns, categories and classes take {size:,} bytes"
        raise InputError(f"{found}; with workers the limit is {MAX_NAME_BYTES:,}, so shorten them")


def check_capabilities(
    connections: Mapping[int, Connection], config: JobConfig, problem: Problem | None
) -> None:
    """Raises `InputError` with what the lowest unfit rank lacks, and who else lacks the same."""
    lacks = {
        rank: ", ".join(connections[rank].capabilities.lacks(config, problem))
        for rank in sorted(connections)
    }
    if first := next(filter(None, lacks.values()), None):
        workers = name_workers(rank for rank in lacks if lacks[rank] == first)
        raise InputError(f"{workers} cannot run a job with {first}")


def name_workers(ranks: Iterable[int]) -> str:
    """As in "worker 1" or "workers 0, 2 and 5"."""
    names = [str(rank) for rank in sorted(ranks)]
    if len(names) > 10:
        names[9:] = [f"{len(names) - 9} more"]
    if len(names) == 1:
        return f"worker {names[0]}"
    return f"workers {', '.join(names[:-1])} and {names[-1]}"
