"""Runs a job without sockets, by handing orders to the nodes in turn."""

from __future__ import annotations

import threading
import time
import warnings
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, wait
from dataclasses import replace

from ..config import JobConfig
from ..data.dataset import Dataset
from ..data.summary import combine
from ..errors import Interrupted
from ..problem import Problem
from ..result import Progress, Result
from ..solvers.custom import LocalSolver
from ..solvers.shard import Workplace
from ..threads import ThreadTeam, available_cpus
from .coordinator import CANCEL_GRACE_SECONDS, Coordinator
from .host import Host

_PROGRESS_SECONDS = 0.1


def train_in_process(
    data: Dataset,
    config: JobConfig,
    on_progress: Callable[[Progress], None],
    local_solver: LocalSolver | None = None,
) -> Result:
    """Blocks. The kernels run on another thread, so that Ctrl-C never waits for one."""
    problem = Problem(config, combine([data._summary()]))
    coordinator = Coordinator(problem, config.nodes or 1, time.monotonic())
    run, lock = coordinator.run, threading.Lock()
    orders = deque((order, time.monotonic()) for order in coordinator.start())
    for warning in run.warnings:
        warnings.warn(warning, stacklevel=3)
    team = ThreadTeam(config.threads or available_cpus())
    done: Future[None] = Future()

    def drive() -> None:
        try:
            host = Host(Workplace(run.problem, team, local_solver), data, range(run.nodes.count))
            while orders:
                order, arrived = orders.popleft()
                if report := host.handle(order):
                    with lock:
                        now = time.monotonic()
                        replies = coordinator.receive(replace(report, seconds=now - arrived), now)
                    orders.extend((reply, time.monotonic()) for reply in replies)
            done.set_result(None)
        except BaseException as error:
            done.set_exception(error)

    try:
        threading.Thread(target=drive, name="cocoa-train", daemon=True).start()
        while not wait([done], _PROGRESS_SECONDS).done:
            with lock:
                progress = run.progress() if run.history else None
            if progress is not None:
                on_progress(progress)
        done.result()
        on_progress(run.progress())
        return run.result()
    except KeyboardInterrupt:
        coordinator.cancel()
        wait([done], CANCEL_GRACE_SECONDS)
        with lock:
            coordinator.abandon()
        if run.history:
            raise Interrupted(run.result()) from None
        raise
    finally:
        team.close()
