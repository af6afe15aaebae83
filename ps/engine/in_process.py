"""Runs a job without sockets, by handing orders to the nodes in turn."""

from __future__ import annotations

import threading
import time
import warnings
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ..base import interrupts
from ..base.arrays import Floats
from ..base.threads import ThreadTeam, available_cpus
from ..data.record import DataRecord
from ..data.summary import combine
from ..errors import Interrupted
from ..methods.core.run import Run
from ..methods.node.custom_solver import LocalSolver
from ..methods.node.shard import NodeContext
from ..methods.whole_job import make_run
from ..model import Model, model_record
from ..objective.config import JobConfig
from ..objective.problem import Problem
from ..result import Progress, Result
from .alphas import Alphas
from .compaction import Compaction
from .coordinator import CANCEL_GRACE_SECONDS, Coordinator
from .host import Host
from .presolve import Reduction

_PROGRESS_SECONDS = 0.1


@dataclass(frozen=True, kw_only=True)
class LocalResult(Result):
    """It also holds the alphas, for a warm start."""

    _alphas: Alphas = field(repr=False, compare=False)


def train_in_process(
    data: DataRecord,
    config: JobConfig,
    on_progress: Callable[[Progress], None],
    local_solver: LocalSolver | None = None,
    earlier: Result | Model | None = None,
) -> Result:
    """Blocks. The kernels run on another thread, so that Ctrl-C never waits for one."""
    team = ThreadTeam(config.threads or available_cpus())
    try:
        started = time.monotonic()

        def prepare() -> tuple[Compaction, Reduction, Run, Host]:
            compaction = Compaction(data, Problem(config, combine([data.summary()])), team)
            reduction = Reduction(compaction.data, compaction.problem, team)
            run = make_run(reduction.problem, config.nodes or 1)
            run.team = team
            alphas = {} if earlier is None else _warm_start(run, compaction, earlier)
            context, nodes = NodeContext(run.problem, team, local_solver), range(run.nodes.count)
            host = Host(context, reduction.data, nodes, alphas)
            if alphas and run.problem.by_features:  # The intercept moves with the origin.
                run.on_move = lambda: host.start_from(_alphas_of_weights(run))
            return compaction, reduction, run, host

        compaction, reduction, run, host = interrupts.aside(prepare)

        def restore(result: Result) -> Result:
            return compaction.restore(reduction.restore(result))

        result = restore(_train(Coordinator(run, started), host, restore, on_progress))
        return LocalResult(**vars(result), _alphas=Alphas.of("", run.problem, host.gather_alphas()))
    finally:
        team.close()


def _warm_start(run: Run, compaction: Compaction, earlier: Result | Model) -> dict[int, Floats]:
    """Sets the run's first w, and returns the nodes' first alphas."""
    problem, data = run.problem, compaction.data
    model = compaction.narrowed(
        model_record(earlier if isinstance(earlier, Model) else earlier.model)
    )
    run.start_from(model)
    if problem.by_features:
        return _alphas_of_weights(run)
    if not isinstance(earlier, LocalResult):
        return {}
    return earlier._alphas.start_for(problem, data.n_samples)  # noqa: SLF001


def _alphas_of_weights(run: Run) -> dict[int, Floats]:
    """For nodes that hold features."""
    padding = 0, 1 - run.problem.has_intercept
    return {target: -np.pad(w, padding) for target, w in enumerate(run.first_weights)}


def _train(
    coordinator: Coordinator,
    host: Host,
    restore: Callable[[Result], Result],
    on_progress: Callable[[Progress], None],
) -> Result:
    run, lock = coordinator.run, threading.Lock()
    orders = deque(coordinator.start())
    warned: set[str] = set()

    def report_progress() -> None:
        with lock:
            progress = run.progress() if run.is_certified else None
            news = set(run.warnings) - warned
        for warning in news:
            warned.add(warning)
            warnings.warn(warning, stacklevel=5)
        if progress is not None:
            on_progress(progress)

    def drive() -> None:
        while orders:
            if report := host.handle(orders.popleft()):
                with lock:
                    orders.extend(coordinator.receive(report, time.monotonic()))

    with interrupts.held():
        done = interrupts.in_background(drive)
        try:
            while not interrupts.wait(done, _PROGRESS_SECONDS):
                report_progress()
            done.result()
            report_progress()
            interrupts.check()
            return run.result()
        except KeyboardInterrupt:
            coordinator.cancel()
            interrupts.wait(done, CANCEL_GRACE_SECONDS)
            with lock:
                coordinator.abandon()
            if run.is_certified:
                raise Interrupted(restore(run.result())) from None
            raise
