"""Runs a job without sockets, by handing orders to the nodes in turn."""

from __future__ import annotations

import threading
import time
import warnings
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, wait
from dataclasses import replace
from typing import TypeVar

from ..config import JobConfig
from ..data.dataset import Dataset
from ..data.summary import combine
from ..errors import Interrupted
from ..methods.run import Run
from ..problem import Problem
from ..result import Progress, Result
from ..solvers.custom import LocalSolver
from ..solvers.shard import Workplace
from ..threads import ThreadTeam, available_cpus
from .coordinator import CANCEL_GRACE_SECONDS, Coordinator
from .host import Host
from .presolve import Reduction

Outcome = TypeVar("Outcome")

_PROGRESS_SECONDS = 0.1


def train_in_process(
    data: Dataset,
    config: JobConfig,
    on_progress: Callable[[Progress], None],
    local_solver: LocalSolver | None = None,
) -> Result:
    """Blocks. The kernels run on another thread, so that Ctrl-C never waits for one."""
    team = ThreadTeam(config.threads or available_cpus())
    try:
        started, problem = time.monotonic(), Problem(config, combine([data._summary()]))
        reduction = _in_background(lambda: Reduction(data, problem, team)).result()
        if reduction.data is not data:
            problem = Problem(config, combine([reduction.data._summary()]))
        coordinator = Coordinator(Run(problem, config.nodes or 1), started)
        return _train(coordinator, Workplace(problem, team, local_solver), reduction, on_progress)
    finally:
        team.close()


def _in_background(work: Callable[[], Outcome]) -> Future[Outcome]:
    done: Future[Outcome] = Future()

    def run() -> None:
        try:
            done.set_result(work())
        except BaseException as error:
            done.set_exception(error)

    threading.Thread(target=run, name="cocoa-train", daemon=True).start()
    return done


def _train(
    coordinator: Coordinator,
    place: Workplace,
    reduction: Reduction,
    on_progress: Callable[[Progress], None],
) -> Result:
    run, lock = coordinator.run, threading.Lock()
    orders = deque((order, time.monotonic()) for order in coordinator.start())
    for warning in run.warnings:
        warnings.warn(warning, stacklevel=4)

    def drive() -> None:
        host = Host(place, reduction.data, range(run.nodes.count))
        while orders:
            order, arrived = orders.popleft()
            if report := host.handle(order):
                with lock:
                    now = time.monotonic()
                    replies = coordinator.receive(replace(report, seconds=now - arrived), now)
                orders.extend((reply, time.monotonic()) for reply in replies)

    done = _in_background(drive)
    try:
        while not wait([done], _PROGRESS_SECONDS).done:
            with lock:
                progress = run.progress() if run.is_certified else None
            if progress is not None:
                on_progress(progress)
        done.result()
        on_progress(run.progress())
        return reduction.restore(run.result())
    except KeyboardInterrupt:
        coordinator.cancel()
        wait([done], CANCEL_GRACE_SECONDS)
        with lock:
            coordinator.abandon()
        if run.is_certified:
            raise Interrupted(reduction.restore(run.result())) from None
        raise
