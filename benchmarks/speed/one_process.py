"""Threads, reading, memory bandwidth and growth, within one process."""

import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from sklearn.datasets import load_svmlight_file

import ps
from ps.base.arrays import dot
from ps.base.threads import ThreadTeam, available_cpus
from ps.io.dataset import data_record

from .figures import FIT_ALONE, Figure, Inputs, best_in_turn, converged_seconds, seconds_of

_SKLEARN_SAMPLE_BYTES = 100_000_000


def training_timer(data: ps.Dataset, **settings: Any) -> Callable[[], float]:
    ps.train(data, **settings, **FIT_ALONE)
    return lambda: converged_seconds(ps.train(data, **settings, **FIT_ALONE))


def threads(inputs: Inputs) -> Iterator[Figure]:
    for name in inputs.names("zipf", "fashion", "glosses", "reviews"):
        data = inputs.dataset(name)
        for loss in ("hinge", "logistic"):
            timers = {f"{n} thread": training_timer(data, loss=loss, threads=n) for n in (1, 2)}
            times = best_in_turn(timers, repeats=7)
            ratio, target = (
                times["1 thread"] / times["2 thread"],
                1.5 if name in ("zipf", "fashion") else 1,
            )
            yield Figure(f"one thread / two, {name} {loss}", ratio, target, details=times)


def reading(inputs: Inputs) -> Iterator[Figure]:
    for name in inputs.names("glosses", "reviews", "fashion", "zipf"):
        path = inputs.file(name)
        size = path.stat().st_size
        sample = min(size, _SKLEARN_SAMPLE_BYTES)
        readers = {
            "ours": partial(ps.read_data, path),
            "theirs": partial(
                load_svmlight_file, path, n_features=10**8, zero_based=True, length=sample
            ),
        }
        readers["ours"]()
        times = best_in_turn({who: partial(seconds_of, read) for who, read in readers.items()})
        ours, theirs = size / 1e6 / times["ours"], sample / 1e6 / times["theirs"]
        details = {"MB/s": ours, "scikit-learn MB/s": theirs}
        yield Figure(f"reading speed / scikit-learn's, {name}", ours / theirs, 20, details=details)


def pass_seconds(data: ps.Dataset, threads: int) -> float:
    """Of a full pass of logistic SDCA: what 12 passes take more than 4, over the 8."""

    def timer(passes: int) -> float:
        steps = passes * data.n_samples
        settings = {"loss": "logistic", "local_steps": steps, "max_rounds": 1, "threads": threads}
        return ps.train(data, **settings, **FIT_ALONE).train_seconds

    timer(1)
    times = best_in_turn({str(passes): partial(timer, passes) for passes in (4, 12)})
    return (times["12"] - times["4"]) / 8


def bandwidth(inputs: Inputs) -> Iterator[Figure]:
    team = ThreadTeam(available_cpus())
    parts = np.array_split(np.ones(2**27), team.size)
    stream = partial(team.map, lambda part: dot(part, part), parts)
    peak = 2**30 / 1e9 / min(seconds_of(stream) for _ in range(5))
    for name in inputs.names("glosses", "reviews", "fashion", "zipf"):
        data = inputs.dataset(name)
        seconds, rows = pass_seconds(data, team.size), data_record(data).rows
        # Each row also has its offset, alpha, label and curvature.
        speed = (rows.columns.nbytes + rows.values.nbytes + 32 * data.n_samples) / 1e9 / seconds
        details = {
            "GB/s": speed,
            "streaming GB/s": peak,
            "ns a non-zero": 1e9 * seconds / rows.n_entries,
        }
        yield Figure(f"a pass's share of memory bandwidth, {name}", speed / peak, details=details)


def growth(inputs: Inputs) -> Iterator[Figure]:
    (name,) = inputs.names("zipf")
    X, y = inputs.matrix(name)
    tenth = np.arange(0, len(y) - 9, 10)
    seconds, peaks = [], []
    for rows in (tenth, np.arange(10 * len(tenth))):
        data = ps.Dataset(X[rows], y[rows])
        seconds.append(pass_seconds(data, available_cpus()))
        tracemalloc.start()
        ps.train(data, loss="logistic")
        peaks.append(
            tracemalloc.get_traced_memory()[1] + sum(a.nbytes for a in data_record(data).rows)
        )
        tracemalloc.stop()
    yield Figure(f"time per pass with 10x the rows, {name}", seconds[1] / seconds[0], at_most=12)
    yield Figure(f"memory with 10x the rows, {name}", peaks[1] / peaks[0], at_most=12)
