"""What a pool's cache, moves and shared folds are worth. Times are those that a client sees."""

import os
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any

import ps
from ps.engine.supervision.lost_workers import Timeouts

from .cluster import pool_of
from .figures import SEEDS, Figure, Inputs, converged_seconds, seconds_of

_VALUES, _FOLDS = (0.01, 0.04, 0.16, 0.64), 5


def pool(inputs: Inputs) -> Iterator[Figure]:
    for name in inputs.names("glosses", "zipf"):
        with TemporaryDirectory() as root:
            (file := Path(root, name)).write_bytes(inputs.file(name).read_bytes())
            with pool_of(2, file.parent) as (client, _):
                _job_seconds(client, name)
                yield _second_job(client, name)
                yield _search(client, file)
                jobs = [_job_seconds(client, name, seed=seed) for seed in SEEDS]
                reading = median(_cold_seconds(client, file, seed=s) - jobs[s] for s in SEEDS)
            yield _loss(file, median(jobs), reading)


def _job_seconds(client: ps.Client, name: str, **settings: Any) -> float:
    return seconds_of(lambda: converged_seconds(client.submit(name, **settings).result()))


def _cold_seconds(client: ps.Client, file: Path, **settings: Any) -> float:
    """A new version of the file is in no worker's cache. The kernels stay loaded."""
    os.utime(file)
    return _job_seconds(client, file.name, **settings)


def _second_job(client: ps.Client, name: str) -> Figure:
    def until_certified() -> float:
        start, job = time.perf_counter(), client.submit(name)
        while job.status()["progress"] is None:
            time.sleep(0.01)
        waited = time.perf_counter() - start
        job.result()
        return waited

    seconds = median(until_certified() for _ in SEEDS)
    return Figure(f"seconds to a second job's first certificate, {name}", seconds, None, 1)


def _search(client: ps.Client, file: Path) -> Figure:
    """The search is cold too. Each separate job has a file of its own rows, four fifths of all."""
    lines = file.read_bytes().splitlines(keepends=True)
    rest = file.with_name("rest")
    rest.write_bytes(b"".join(line for at, line in enumerate(lines) if at % _FOLDS))
    os.utime(file)
    start, job = time.perf_counter(), client.cross_validate(file.name, values=_VALUES, folds=_FOLDS)
    converged_seconds(job.result())
    search, best = time.perf_counter() - start, job.status()["config"]["C"]
    folds = sum(_cold_seconds(client, rest, C=C, seed=s) for C in _VALUES for s in range(_FOLDS))
    times = {"cv": search, "separate": folds + _cold_seconds(client, file, C=best)}
    name = f"cv / its fits as cold jobs, {file.name}"
    return Figure(name, search / times["separate"], None, 0.5, times)


def _loss(file: Path, on_two: float, reading: float) -> Figure:
    """`reading` is what two workers take for all the parts. The lost one had a third of them."""
    runs = [_seconds_with_loss(file, seed) for seed in SEEDS]
    times = {"lost one": median(runs), "on two": on_two, "reload": reading / 3}
    allowed = 2 * on_two + Timeouts().grace + times["reload"]
    name = f"losing one of three / what that may take, {file.name}"
    return Figure(name, times["lost one"] / allowed, None, 1, times)


def _seconds_with_loss(file: Path, seed: int) -> float:
    with pool_of(3, file.parent) as (client, workers):
        midway = client.submit(file.name, seed=seed).result().rounds / 2
        start, job = time.perf_counter(), client.submit(file.name, seed=seed)
        while (progress := job.status()["progress"]) is None or progress["round"] < midway:
            time.sleep(0.01)
        workers[0].kill()
        converged_seconds(result := job.result())
        if not result.resumptions:
            raise SystemExit("the job ended before it had lost its worker")
        return time.perf_counter() - start
