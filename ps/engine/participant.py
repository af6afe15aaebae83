"""A worker's end of its jobs, without I/O. It carries alpha from one start to the next."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats
from ..data.dataset import Dataset
from ..messages import Envelope
from ..problem import Problem
from ..solvers.custom import LocalSolver
from ..solvers.shard import Workplace
from ..threads import ThreadTeam
from .host import Host, count_alphas
from .seats import Start


@dataclass(frozen=True, eq=False)
class Alphas:
    """All that a worker must remember. Any feasible value is a valid state of the job."""

    job_id: str
    meaning: str
    """The loss, the classes and the layout: what the values are dual to."""
    cost: float
    values: Floats


class Participant:
    """`begin` and `handle` block, and share one thread. `alphas` may be called from another."""

    def __init__(
        self, data: Dataset, kept: Alphas | None = None, local_solver: LocalSolver | None = None
    ) -> None:
        self._data, self._local_solver = data, local_solver
        self._kept = kept
        self._present: tuple[Start, Problem, Host] | None = None

    def begin(self, start: Start, team: ThreadTeam) -> bool:
        """True if it has an alpha to start from. What the server has not accepted is dropped."""
        self.rest()
        problem = Problem(start.config, start.data)
        nodes = range(start.first_node, start.first_node + start.node_count)
        place = Workplace(problem, team, self._local_solver)
        alpha = self._first_alpha(start, problem)
        self._present = start, problem, Host(place, self._data, nodes, alpha)
        return alpha is not None and bool(alpha.any())

    def handle(self, job_id: str, order: Envelope) -> Envelope | None:
        """The report, or None for an order that is repeated or outdated."""
        if self._present is None:
            return None
        start, _, host = self._present
        if job_id != start.job_id or order.generation < start.generation:
            return None
        if (report := host.handle(order)) and report.message.first_non_finite():
            return replace(report, overflowed=True)
        return report

    def rest(self) -> None:
        """Free everything but alpha."""
        self._kept = self.alphas()
        self._present = None

    def alphas(self) -> Alphas | None:
        if (present := self._present) is None:
            return self._kept
        start, problem, host = present
        return Alphas(start.job_id, _meaning(problem), problem.cost, host.gather_alpha())

    def _first_alpha(self, start: Start, problem: Problem) -> Floats | None:
        kept = self._kept
        if kept is None or not (kept.job_id == start.job_id or start.config.warm_start):
            return None
        fits = len(kept.values) == count_alphas(problem, self._data)
        if not fits or kept.meaning != _meaning(problem) or not np.isfinite(kept.values).all():
            return None
        # On rows w is C times a sum of alphas, so this keeps w when C grows.
        return kept.values * (1.0 if problem.by_features else min(1.0, kept.cost / problem.cost))


def _meaning(problem: Problem) -> str:
    layout = "features" if problem.by_features else "rows"
    return f"{problem.config.loss} {problem.classes} on {layout}"
