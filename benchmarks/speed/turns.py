"""What it costs a job to share a pool. Times are those that a client sees."""

import math
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any

import ps

from .cluster import cluster, pool_of
from .figures import SEEDS, Figure, Inputs, seconds_of

# Its rounds are full sweeps, and it never converges.
_STEADY = {"algorithm": "cocoa", "tol": 0, "gamma": 1e-6}
_ENDLESS = _STEADY | {"max_rounds": 10**9}
_LONG_SECONDS = 6


def turns(inputs: Inputs) -> Iterator[Figure]:
    for name in inputs.names("glosses", "zipf"):
        with TemporaryDirectory() as root:
            for copy in "ab":
                Path(root, copy).write_bytes(inputs.file(name).read_bytes())
            with pool_of(2, Path(root)) as (client, _):
                _seconds(client, "ab", max_rounds=3)
                per_second = (
                    20 / client.submit("a", **_STEADY, max_rounds=20).result().train_seconds
                )
                short, long = (math.ceil(per_second * s) for s in (1, _LONG_SECONDS))
                yield _behind(client, name, short)
                yield _together(client, name, long)
                in_pool = median(_seconds(client, "a", max_rounds=long) for _ in SEEDS)
            with cluster(inputs.file(name), [1, 1]) as client:
                _seconds(client, [None], max_rounds=3)
                ranked = median(_seconds(client, [None], max_rounds=long) for _ in SEEDS)
            times = {"pool": in_pool, "ranked": ranked}
            yield Figure(
                f"a job alone / on ranked workers, {name}", in_pool / ranked, None, 1.05, times
            )
            with pool_of(2, Path(root), _memory_for_one(Path(root))) as (client, _):
                _seconds(client, "ab", max_rounds=3)
                yield _together(client, f"{name}, room for one", long)


def _seconds(client: ps.Client, files: Any, **settings: Any) -> float:
    """Until a job on each file has ended. They are submitted together."""

    def run() -> None:
        for job in [client.submit(file, **_STEADY | settings) for file in files]:
            if (result := job.result()).status != "max-rounds":
                raise SystemExit(result.message)

    return seconds_of(run)


def _behind(client: ps.Client, name: str, rounds: int) -> Figure:
    alone = median(_seconds(client, "b", max_rounds=rounds) for _ in SEEDS)
    endless, runs = client.submit("a", **_ENDLESS), []
    for _ in range(7):
        time.sleep(1.7)  # So that the jobs arrive at all points of a cycle of slices.
        runs.append(_seconds(client, "b", max_rounds=rounds))
    endless.cancel()
    times = {"alone": alone, "median": median(runs)}
    return Figure(
        f"most seconds of a short job behind an endless, {name}", max(runs), None, 5, times
    )


def _together(client: ps.Client, name: str, rounds: int) -> Figure:
    apart, together = [], []
    for _ in SEEDS:
        apart.append(sum(_seconds(client, file, max_rounds=rounds) for file in "ab"))
        together.append(_seconds(client, "ab", max_rounds=rounds))
    times = {"together": median(together), "sum": median(apart)}
    return Figure(
        f"two jobs together / their sum, {name}", times["together"] / times["sum"], None, 1.2, times
    )


def _memory_for_one(root: Path) -> str:
    """The smallest of these budgets in which a job fits. Each is less than twice the one before."""
    size = (root / "a").stat().st_size
    while True:
        with pool_of(2, root, flag := f"--memory={size}") as (client, _):
            try:
                _seconds(client, "a", max_rounds=1)
            except ps.InputError:
                size = int(1.6 * size)
            else:
                return flag
