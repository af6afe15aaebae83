"""A worker's end of its jobs, without I/O. It carries alpha from one start to the next.

Alpha is kept for each part and fold, so a worker that gains or loses a part keeps the rest of it.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...base.arrays import Floats
from ...base.threads import ThreadTeam
from ...data.concatenation import Parts, concatenate
from ...data.folds import Fold
from ...data.record import DataRecord
from ...methods.messages import Envelope
from ...methods.node.custom_solver import LocalSolver
from ...methods.node.shard import NodeContext
from ...objective.problem import Problem
from ..alphas import Alphas, count_alphas
from ..host import Host
from .connections import OWN, Start
from .margins import alphas_from_margins

_Kept = dict[tuple[str, Fold | None], Alphas]


@dataclass(frozen=True)
class _Present:
    start: Start
    problem: Problem
    host: Host
    places: dict[str, slice]
    """Where each part's alphas lie among the host's."""
    folds: dict[str, Fold]

    def alphas(self) -> _Kept:
        job_id, whole = self.start.job_id, self.host.gather_alphas()
        return {
            (key, self.folds.get(key)): Alphas.of(
                job_id, self.problem, {target: alpha[place] for target, alpha in whole.items()}
            )
            for key, place in self.places.items()
        }


class Participant:
    """Its methods block, and share one thread. `alphas` may be called from another."""

    def __init__(
        self,
        own: DataRecord | None,
        kept: Alphas | None = None,
        local_solver: LocalSolver | None = None,
        is_ranked: bool = False,
    ) -> None:
        """Without rows of its `own`, each `begin` brings some: a pool's parts, or a shard."""
        self._is_ranked = is_ranked or own is not None
        self._own, self._local_solver = {} if own is None else {OWN: own}, local_solver
        self._kept: _Kept = {} if kept is None else {(OWN, None): kept}
        self._present: _Present | None = None
        self._joined: tuple[object, DataRecord] | None = None

    @property
    def kept_bytes(self) -> int:
        """Of the alphas that no method is working on."""
        return sum(alpha.nbytes for kept in self._kept.values() for alpha in kept.values.values())

    def for_another_job(self) -> Participant | None:
        """None with a shard of its own, which has one alpha and so serves one job at a time."""
        return None if self._is_ranked else Participant(None, None, self._local_solver)

    def begin(self, start: Start, team: ThreadTeam, loaded: Parts | None = None) -> bool:
        """True if it has an alpha to start from. What the server has not accepted is dropped."""
        self.rest()
        problem = Problem(start.config, start.data)
        held, keys = self._own or loaded or {}, start.parts or [OWN] * self._is_ranked
        data = self._join(held, keys, start)
        parts = {key: held[key] for key in keys}
        places = _places(parts, problem)
        if folds := _folds(parts, start.fold):
            weights = np.concatenate([folds[key].weights(part) for key, part in parts.items()])
            data = data.changed(weights=weights)
        self._kept = {
            (key, of): alphas
            for (key, of), alphas in self._kept.items()
            if key in places and (folds or not of)
        }
        alphas = self._first_alphas(start, problem, data, places, folds)
        nodes = range(start.first_node, start.first_node + start.node_count)
        host = Host(NodeContext(problem, team, self._local_solver), data, nodes, alphas)
        self._present = _Present(start, problem, host, places, folds)
        return bool(alphas)

    def handle(self, job_id: str, order: Envelope) -> Envelope | None:
        """The report, or None for an order that is repeated or outdated."""
        if (present := self._present) is None:
            return None
        if job_id != present.start.job_id or order.generation < present.start.generation:
            return None
        report = present.host.handle(order)
        if report and any(message.first_non_finite() for message in report.messages):
            return replace(report, overflowed=True)
        return report

    def rest(self) -> None:
        """Free everything but alpha and the joined rows, which the job's next start needs."""
        if self._present is not None:
            self._kept = self._kept | self._present.alphas()
        self._present = None

    def free_rows(self) -> None:
        """Keep only alpha."""
        self.rest()
        self._joined = None

    def alphas(self) -> Alphas | None:
        """Of its own shard, with no fold left out."""
        if (present := self._present) is None or present.start.fold:
            return self._kept.get((OWN, None))
        return present.alphas().get((OWN, None))

    def _join(self, parts: Parts, keys: Sequence[str], start: Start) -> DataRecord:
        whole = start.data
        identity = start.job_id, [*keys], whole.table, whole.label_names
        if self._joined is None or self._joined[0] != identity:
            self._joined = None  # The old copy goes before the new one comes.
            self._joined = identity, concatenate(parts, keys, whole)
        return self._joined[1]

    def _first_alphas(
        self,
        start: Start,
        problem: Problem,
        data: DataRecord,
        places: Mapping[str, slice],
        folds: Mapping[str, Fold],
    ) -> dict[int, Floats]:
        size, lacks_some = count_alphas(problem, data), False
        alphas = defaultdict[int, Floats](lambda: np.full(size, np.nan))
        for key, place in places.items():
            kept, count = self._kept.get((key, folds.get(key))), len(range(size)[place])
            is_wanted = kept and (kept.job_id == start.job_id or start.config.warm_start)
            own = kept.start_for(problem, count) if kept and is_wanted else {}
            lacks_some |= count > 0 and not own
            for target, alpha in own.items():
                alphas[target][place] = alpha
        if lacks_some and start.model is not None:
            for target, guess in alphas_from_margins(start.model, problem, data, alphas).items():
                if len(guess) == size:
                    np.copyto(alphas[target], guess, where=np.isnan(alphas[target]))
        return {target: np.nan_to_num(alpha, copy=False) for target, alpha in alphas.items()}


def _folds(parts: Mapping[str, DataRecord], fold: Fold | None) -> dict[str, Fold]:
    """Each part's own, which stays the same when the worker gains or loses another part."""
    if fold is None:
        return {}
    return {key: fold.for_parts([number]) for key, number in zip(parts, fold.parts, strict=True)}


def _places(parts: Mapping[str, DataRecord], problem: Problem) -> dict[str, slice]:
    if problem.by_features:  # Then alpha is the weights, which belong to all the parts together.
        return {" ".join(parts): slice(None)}
    ends = np.cumsum([part.n_samples for part in parts.values()]).tolist()
    return dict(zip(parts, map(slice, [0, *ends], ends), strict=False))
