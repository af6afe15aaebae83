"""Runs a job without sockets, by handing orders to the nodes in turn."""

from __future__ import annotations

import threading
import time
import warnings
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, wait

from ..config import JobConfig
from ..data.dataset import Dataset
from ..data.partition import partition
from ..errors import Interrupted
from ..problem import Problem
from ..result import Progress, Result
from ..threads import ThreadTeam, available_cpus
from .coordinator import CANCEL_GRACE_SECONDS, Coordinator
from .host import Host

_PROGRESS_SECONDS = 0.1


def train_in_process(
    data: Dataset, config: JobConfig, on_progress: Callable[[Progress], None]
) -> Result:
    """Blocks. The kernels run on another thread, so that Ctrl-C never waits for one."""
    coordinator = Coordinator(Problem(config, data._summary()), config.nodes or 1, time.monotonic())
    run, lock = coordinator.run, threading.Lock()
    orders = deque(coordinator.start())
    for warning in run.warnings:
        warnings.warn(warning, stacklevel=3)
    team = ThreadTeam(config.threads or available_cpus())
    done: Future[None] = Future()

    def drive() -> None:
        try:
            shards = partition(data, run.nodes.count, config.partition, config.seed)
            host = Host(run.problem, dict(enumerate(shards)), team)
            del shards
            while orders and (report := host.handle(orders.popleft())):
                with lock:
                    orders.extend(coordinator.receive(report, time.monotonic()))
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
