"""Runs a job without sockets, by handing orders to the nodes in turn."""

from __future__ import annotations

import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ..base import interrupts
from ..base.arrays import Floats
from ..base.threads import ThreadTeam, available_cpus
from ..data.record import DataRecord
from ..data.summary import DataSummary, combine
from ..errors import Interrupted
from ..methods.core.run import Run
from ..methods.node.custom_solver import LocalSolver
from ..methods.node.shard import NodeContext
from ..methods.whole_job import make_run
from ..model import Model, ModelRecord, model_record
from ..model.prior import problem_for
from ..objective.config import JobConfig
from ..objective.problem import Problem
from ..result import Progress, Result
from .alphas import Alphas
from .compaction import Compaction, Renumbered
from .coordinator import CANCEL_GRACE_SECONDS, Coordinator
from .host import Host
from .least_squares_start import least_squares_start
from .presolve import Reduction

_PROGRESS_SECONDS = 0.1
# After a fit as short as this, starting a thread would be a good part of the next.
_QUICK_SECONDS = 0.02


@dataclass(frozen=True, kw_only=True)
class LocalResult(Result):
    """It also holds the alphas, for a warm start."""

    _alphas: Alphas = field(repr=False, compare=False)


class _Loaded(NamedTuple):
    compaction: Compaction
    reduction: Reduction
    host: Host
    run: Run

    def result(self, team: ThreadTeam | None = None) -> Result:
        """Without a `team`, it makes no further pass over the rows."""
        team = team if self.run.has_settled else None
        return self.compaction.restore(self.reduction.restore(self.run.result(), team))

    def serves(self, problem: Problem) -> bool:
        """Are the rows as it would prepare them? It differs from the last in its strength."""
        last, is_reduced = self.run.problem, self.reduction.data is not self.compaction.data
        if problem.by_features or (is_reduced and not problem.penalty.is_ridge):
            return False
        is_as_free = (problem.config.lambda_ == 0) == (last.config.lambda_ == 0)
        return is_as_free and problem.constant_feature == last.constant_feature


class LocalTrainer:
    """Each fit starts from the last, and may differ from it only in its strength and its limits.

    So along a path of C, the rows are prepared once, and Newton's method keeps its Hessian.
    """

    def __init__(
        self,
        data: DataRecord,
        earlier: Result | Model | None = None,
        local_solver: LocalSolver | None = None,
        prior: ModelRecord | None = None,
    ) -> None:
        self._prior = prior
        self._data, self._earlier, self._local_solver = data, earlier, local_solver
        self._loaded: _Loaded | None = None

    def train(
        self, settings: Mapping[str, Any], on_progress: Callable[[Progress], None] = lambda _: None
    ) -> Result:
        """With the keywords of `ps.train`, for a point of a path, which needs no precisions."""
        own = {"warm_start": self._earlier is not None, "skip_precision": True}
        return self.run(JobConfig.from_keywords({**settings, **own}), on_progress)

    def run(self, config: JobConfig, on_progress: Callable[[Progress], None]) -> Result:
        """Blocks."""
        team, last = ThreadTeam(config.threads or available_cpus()), self._loaded
        self._loaded = None  # If this fit is cut off, its nodes may still be busy.
        try:
            is_quick = last is not None and last.run.seconds < _QUICK_SECONDS
            loaded = _drive(partial(self._prepare, config, team, last), on_progress, is_quick)
            result = loaded.result(team)
        finally:
            team.close()
        alphas = Alphas.of("", loaded.run.problem, loaded.host.gather_alphas())
        self._earlier = result = LocalResult(**vars(result), _alphas=alphas)
        self._loaded = loaded
        return result

    @cached_property
    def _summary(self) -> DataSummary:
        return combine([self._data.summary()])

    def _prepare(self, config: JobConfig, team: ThreadTeam, last: _Loaded | None) -> _Loaded:
        whole = problem_for(config, self._summary, self._prior)
        if last is not None and isinstance(self._earlier, LocalResult):
            old = last.run.problem
            problem = replace(old, config=whole.config) if isinstance(old, Renumbered) else whole
            if last.serves(problem):
                run, context = self._begin(problem, team)
                run.follow(last.run)
                last.host.turn_to(context, _alphas_after(self._earlier, problem, self._data))
                return last._replace(run=run)
        # A prior may widen the table, and on features each alpha is a weight of the model.
        data = self._data.aligned_to(whole.data.table) if whole.by_features else self._data
        compaction = Compaction(data, whole, team)
        reduction = Reduction(compaction.data, compaction.problem, team)
        run, context = self._begin(reduction.problem, team)
        alphas = {} if self._earlier is None else _warm_start(run, compaction, self._earlier)
        run.w = least_squares_start(reduction.data, run.problem, team, run.w)
        host = Host(context, reduction.data, range(run.nodes.count), alphas)
        if alphas and run.problem.by_features:  # The intercept moves with the origin.
            run.on_move = lambda: host.start_from(_alphas_of_weights(run))
        return _Loaded(compaction, reduction, host, run)

    def _begin(self, problem: Problem, team: ThreadTeam) -> tuple[Run, NodeContext]:
        run = make_run(problem, problem.config.nodes or 1)
        run.team = team
        return run, NodeContext(problem, team, self._local_solver, owns_alpha=True)


def _warm_start(run: Run, compaction: Compaction, earlier: Result | Model) -> dict[int, Floats]:
    """Sets the run's first w, and returns the nodes' first alphas."""
    problem, data = run.problem, compaction.data
    model = compaction.narrowed(
        model_record(earlier if isinstance(earlier, Model) else earlier.model)
    )
    run.start_from(model)
    if problem.by_features:
        return _alphas_of_weights(run)
    return _alphas_after(earlier, problem, data) if isinstance(earlier, LocalResult) else {}


def _alphas_after(earlier: LocalResult, problem: Problem, data: DataRecord) -> dict[int, Floats]:
    return earlier._alphas.start_for(problem, data.n_samples)  # noqa: SLF001


def _alphas_of_weights(run: Run) -> dict[int, Floats]:
    """For nodes that hold features."""
    padding = 0, 1 - run.problem.has_intercept
    return {target: -np.pad(w, padding) for target, w in enumerate(run.first_weights)}


def _drive(
    prepare: Callable[[], _Loaded], on_progress: Callable[[Progress], None], is_quick: bool
) -> _Loaded:
    """On another thread, so that Ctrl-C waits for no kernel, unless the run should be quick."""
    started, lock, warned = time.monotonic(), threading.Lock(), set[str]()
    begun: list[tuple[_Loaded, Coordinator]] = []
    is_interrupted = False

    def work() -> _Loaded:
        loaded = prepare()
        with lock:
            begun.append((loaded, coordinator := Coordinator(loaded.run, started)))
            orders = deque(() if is_interrupted else coordinator.start())
        while orders:
            interrupts.check()
            if report := loaded.host.handle(orders.popleft()):
                with lock:
                    orders.extend(coordinator.receive(report, time.monotonic()))
        return loaded

    def report_progress() -> None:
        if not begun:
            return
        with lock:
            progress = run.progress() if (run := begun[0][0].run).is_certified else None
            news = set(run.warnings) - warned
        for warning in news:
            warned.add(warning)
            warnings.warn(warning, stacklevel=5)
        if progress is not None:
            on_progress(progress)

    with interrupts.held():
        if is_quick:
            loaded = work()
            report_progress()
            return loaded
        done = interrupts.in_background(work)
        try:
            while not interrupts.wait(done, _PROGRESS_SECONDS):
                report_progress()
            loaded = done.result()
            report_progress()
            interrupts.check()
            return loaded
        except KeyboardInterrupt:
            is_interrupted = True
            if not begun:
                raise
            loaded, coordinator = begun[0]
            coordinator.cancel()
            interrupts.wait(done, CANCEL_GRACE_SECONDS)
            with lock:
                coordinator.abandon()
            if loaded.run.is_certified:
                raise Interrupted(loaded.result()) from None
            raise
