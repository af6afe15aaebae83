"""Real daemons' peak memory in each kind of job, against what the server counted for it."""

import re
import time
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

import ps
from ps.engine.memory import SERVERS_OWN_BYTES, WORKERS_OWN_BYTES

from .cluster import pool_workers, server
from .figures import Figure, Inputs

_LOGISTIC, _CLASSES = {"loss": "logistic"}, {"data": "classes"}
_SETTINGS = {"data": "two", "intercept": True, "tol": 1e-6, "max_rounds": 16}
_KINDS: dict[str, dict[str, Any]] = {
    "auto": {},
    "async": {"mode": "async"},
    "scaled": _LOGISTIC | {"scale": True},
    "L1": _LOGISTIC | {"l1_ratio": 1},
    "no penalty": {"loss": "squared", "lambda_": 0},
    "cocoa+": {"algorithm": "cocoa+"},
    "owlqn": _LOGISTIC | {"algorithm": "owlqn"},
    "fsvrg": _LOGISTIC | {"algorithm": "fsvrg", "max_rounds": 4},
    "cv": _LOGISTIC | {"values": [0.1, 1], "folds": 3, "max_rounds": 3},
    "softmax": _CLASSES | {"loss": "softmax"},
    "softmax L1": _CLASSES | {"loss": "softmax", "l1_ratio": 1},
    "one-vs-rest, tested": _CLASSES | {"max_rounds": 2, "test": "classes"},
    "dense Hessian": {"data": "narrow", "loss": "logistic", "lambda_": 0, "max_rounds": 2},
}
# The workers, the weights, and the entries for each weight.
_LAYOUTS = ((1, 2**21, 1.0), (2, 2**22, 0.02), (4, 2**20, 4.0), (16, 2**19, 8.0))
_MANY_WORKERS, _KINDS_ON_MANY = 16, ("auto", "async", "softmax")


def job_memory(_: Inputs) -> Iterator[Figure]:
    for workers, weights, density in _LAYOUTS:
        yield from measure(workers, weights, density)


def measure(workers: int, weights: int, density: float) -> Iterator[Figure]:
    with TemporaryDirectory() as root:
        _write(Path(root, "two"), weights, int(density * weights), 2)
        _write(Path(root, "classes"), weights // 8, int(density * weights / 8), 8)
        _write(Path(root, "narrow"), 2000, 100_000, 2)
        flags = "--pool", f"--state-dir={root}/state", "--checkpoint-every=0.5", "--move-after=0"
        flags += ("--memory=4GB",)
        with (
            server(workers, *flags) as (address, pid),
            pool_workers(address, workers, Path(root)) as (client, started),
        ):
            pids, where = [pid, *(process.pid for process in started)], f"{workers} workers"
            for kind in _KINDS_ON_MANY if workers >= _MANY_WORKERS else _KINDS:
                before, settings = _reset(pids), _SETTINGS | _KINDS[kind]
                submit = client.cross_validate if "folds" in settings else client.submit
                (job := submit(**settings)).result()
                yield _figure(f"{kind}, {where}", job, pids, before)
            model = client.submit(**_SETTINGS | {"max_rounds": 1}).result().model
            before = _reset(pids)
            (job := client.evaluate(model, "two")).wait()
            yield _figure(f"evaluate, {where}", job, pids, before, upload=3 * model.coef.nbytes)
            if 1 < workers < _MANY_WORKERS:
                before = _reset(pids)
                job = client.submit(**_SETTINGS | _CLASSES | {"tol": 0, "max_rounds": 30})
                while ((job.status()["progress"] or {}).get("class_number") or 0) < 6:
                    time.sleep(0.01)
                started[-1].kill()
                job.result()
                yield _figure(f"one-vs-rest, losing one of {where}", job, pids[:-1], before)
            left = _reset([pid])[0]
            yield Figure(
                f"MB of the idle server afterwards, {where}",
                left / 1e6,
                None,
                SERVERS_OWN_BYTES / 1e6,
            )


def _figure(name: str, job: ps.Job, pids: list[int], before: list[int], upload: int = 0) -> Figure:
    """A daemon's growth includes any kernels that it loads, which the count leaves out."""
    status, peaks = job.status(), [_bytes(pid, "VmHWM") for pid in pids]
    grown = [peak - rss for peak, rss in zip(peaks, before, strict=False)]
    counts = max(status["server_bytes"], upload), status["worker_bytes"]
    share = max(
        peaks[0] / (counts[0] + SERVERS_OWN_BYTES), max(peaks[1:]) / (counts[1] + WORKERS_OWN_BYTES)
    )
    details = {
        "server MB": f"{grown[0] / 1e6:.0f} of {counts[0] / 1e6:.0f}",
        "worker MB": f"{max(grown[1:]) / 1e6:.0f} of {counts[1] / 1e6:.0f}",
        "before": f"{before[0] / 1e6:.0f} and {max(before[1:]) / 1e6:.0f}",
    }
    return Figure(f"peak / allowed, {name}", share, None, 1, details)


def _write(path: Path, width: int, entries: int, classes: int, rows: int = 4000) -> None:
    random = np.random.default_rng(0)
    with path.open("w") as file:
        for row in range(rows):
            columns = np.unique(random.integers(1, width, max(entries // rows, 1))).tolist()
            file.write(
                f"{row % classes} {':1 '.join(map(str, columns))}:1 {width}:{random.random():.2f}\n"
            )


def _reset(pids: list[int]) -> list[int]:
    """Each process's peak starts again from what it holds now, which is returned."""
    time.sleep(0.3)  # The workers hear of the last job's end a moment after its client.
    for pid in pids:
        Path(f"/proc/{pid}/clear_refs").write_text("5")
    return [_bytes(pid, "VmRSS") for pid in pids]


def _bytes(pid: int, field: str) -> int:
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1])
