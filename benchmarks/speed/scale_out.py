"""Time against the number of real workers, each on its own share of a core; and slow links."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import psutil

import ps

from .cluster import server, start_worker
from .figures import FIT_ALONE, SEEDS, Figure, Inputs, converged_seconds
from .quotas import Quotas
from .slow_link import slow_link

WORKERS = (1, 2, 4, 8, 16)
# Seventeen such shares fit in two cores. Times are multiplied by it.
_SHARE = 0.1
_ROUND_TRIP = 0.2
_GIGABITS = 10


class Case(NamedTuple):
    title: str
    settings: dict[str, Any]
    least_speed_up: float
    most_megabytes: float
    most_server_megabytes: float | None = None


CASES = {
    "clicks": [Case("logistic", {"loss": "logistic", "C": 0.1, "intercept": True}, 4, 300, 400)],
    "zipf": [
        Case("logistic", {"loss": "logistic"}, 4, 25),
        Case("hinge", {"loss": "hinge"}, 1.5, 130),
    ],
}


def scale_out(inputs: Inputs) -> Iterator[Figure]:
    try:
        with Quotas() as quotas:
            quotas.new_group()
    except OSError as error:
        print(f"scale_out skips its CPU quotas, which cannot be set here: {error}", file=sys.stderr)
    else:
        for usual in ["zipf"] if inputs.own_file else CASES:
            (name,) = inputs.names(usual)
            yield from _against_workers(name, inputs.file(name), CASES[usual], not inputs.own_file)
    yield from slow_links(inputs)


def measure(path: Path, workers: int, jobs: Sequence[dict[str, Any]]) -> list[dict[str, float]]:
    """For each job, the medians over the seeds."""
    with Quotas() as quotas, ExitStack() as stack:
        address, pid = stack.enter_context(server(workers))
        quotas.add(pid)
        daemons = [psutil.Process(pid)]
        for rank in range(workers):
            daemons.append(psutil.Process(start_worker(stack, address, path, rank, workers).pid))
            quotas.add(daemons[-1].pid)
        client = stack.enter_context(ps.Client(address))
        stack.callback(quotas.limit_all, 1.0)
        for settings in jobs:
            converged_seconds(client.submit(**settings, **FIT_ALONE).result())
        peak = _peak_megabytes(pid)
        runs = [[_run(client, daemons, quotas, **job, seed=seed) for seed in SEEDS] for job in jobs]
    return [
        {key: median(run[key] for run in own) for key in own[0]} | {"server MB": peak}
        for own in runs
    ]


def _run(
    client: ps.Client, daemons: list[psutil.Process], quotas: Quotas, **settings: Any
) -> dict[str, float]:
    quotas.limit_all(_SHARE)
    before = [sum(daemon.cpu_times()[:2]) for daemon in daemons]
    (job := client.submit(**settings, **FIT_ALONE)).wait()
    spent = [sum(d.cpu_times()[:2]) - earlier for d, earlier in zip(daemons, before, strict=True)]
    quotas.limit_all(1.0)
    result = job.result()
    return {
        "seconds": _SHARE * converged_seconds(result),
        "rounds": result.rounds,
        "passes": result.epochs,
        "MB": result.bytes_sent / 1e6,
        "server CPU": spent[0],
        "busiest worker": max(spent[1:]),
        "idlest worker": min(spent[1:]),
    }


def _peak_megabytes(pid: int) -> float:
    return int(Path(f"/proc/{pid}/status").read_text().partition("VmHWM:")[2].split()[0]) / 1024


def _against_workers(
    name: str, path: Path, cases: list[Case], has_targets: bool
) -> Iterator[Figure]:
    found = {count: measure(path, count, [case.settings for case in cases]) for count in WORKERS}
    for place, case in enumerate(cases):
        job, points = f"{name} {case.title}", {count: found[count][place] for count in WORKERS}
        for count, point in points.items():
            curve = {"job": job, "workers": count, "seconds": point["seconds"]}
            details = point | {"curve": curve}
            yield Figure(f"seconds, {job}, {count} workers", point["seconds"], details=details)
        most = points[WORKERS[-1]]
        speed_up, sent, memory = case[2:] if has_targets else (None, None, None)
        yield Figure(f"speed-up, {job}", points[1]["seconds"] / most["seconds"], speed_up)
        yield Figure(f"MB, {job}", most["MB"], at_most=sent)
        yield Figure(f"server's peak MB, {job}", most["server MB"], at_most=memory)
        for count in (100, 1000):
            yield _projection(job, most, count)


def _projection(job: str, measured: dict[str, float], workers: int) -> Figure:
    """For data that grow with the workers, so that each has a shard like the measured ones.

    The rounds are taken to stay the same. The server's work and its link then grow in step.
    """
    growth = workers / WORKERS[-1]
    parts = {
        "worker": measured["busiest worker"],
        "server": growth * measured["server CPU"],
        "link": growth * measured["MB"] * 8 / (1000 * _GIGABITS),
    }
    seconds = parts["worker"] + max(parts["server"], parts["link"])
    return Figure(f"projected seconds, {job}, {workers:,} such shards", seconds, details=parts)


def slow_links(inputs: Inputs) -> Iterator[Figure]:
    (name,) = inputs.names("glosses")
    with _four_workers(inputs.file(name), slow=4) as client:
        work = _median_work(client, loss="logistic")
        trips = work["seconds"] / _ROUND_TRIP
        yield Figure(f"round trips, all links slow, {name} logistic", trips, None, 20, work)
    with _four_workers(inputs.file(name), slow=1) as client:
        sync, other = (_median_work(client, loss="hinge", mode=mode) for mode in ("sync", "async"))
        details = {f"sync {key}": value for key, value in sync.items()} | other
        ratio = other["seconds"] / sync["seconds"]
        yield Figure(f"async / sync, one link slow, {name} hinge", ratio, None, 0.6, details)


@contextmanager
def _four_workers(path: Path, slow: int) -> Iterator[ps.Client]:
    with ExitStack() as stack:
        address, _ = stack.enter_context(server(4))
        far = stack.enter_context(slow_link(address, _ROUND_TRIP))
        for rank in range(4):
            start_worker(stack, far if rank >= 4 - slow else address, path, rank, 4)
        yield stack.enter_context(ps.Client(address))


def _median_work(client: ps.Client, **settings: Any) -> dict[str, float]:
    client.submit(max_rounds=2, **settings, **FIT_ALONE).result()
    results = [client.submit(seed=seed, **settings, **FIT_ALONE).result() for seed in SEEDS]
    return {
        "seconds": median(map(converged_seconds, results)),
        "rounds": median(result.rounds for result in results),
        "passes": median(result.epochs for result in results),
    }
