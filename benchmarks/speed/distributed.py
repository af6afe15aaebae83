"""A server and workers that hold their data, after a first job that loads the kernels."""

from collections.abc import Callable, Iterator
from statistics import median
from typing import Any

import ps

from .cluster import cluster
from .figures import FIT_ALONE, SEEDS, Figure, Inputs, best_in_turn, converged_seconds
from .one_process import training_timer

_SLOWDOWN, _MODES = 6, ("async", "sync")
_MOST_ON_TWO = {("glosses", "hinge"): 1.5, ("zipf", "hinge"): 0.7}


def job_timer(client: ps.Client, **settings: Any) -> Callable[[], float]:
    client.submit(**settings, **FIT_ALONE).result()
    return lambda: converged_seconds(client.submit(**settings, **FIT_ALONE).result())


def two_workers(inputs: Inputs) -> Iterator[Figure]:
    for name in inputs.names("glosses", "zipf"):
        data = inputs.dataset(name)
        with cluster(inputs.file(name), [1, 1]) as client:
            for loss in ("hinge", "logistic"):
                turns = [
                    best_in_turn(
                        {
                            "two workers": job_timer(client, loss=loss, seed=seed),
                            "one thread": training_timer(data, loss=loss, seed=seed, threads=1),
                        }
                    )
                    for seed in SEEDS
                ]
                times = {who: median(turn[who] for turn in turns) for who in turns[0]}
                ratio = times["two workers"] / times["one thread"]
                limit = _MOST_ON_TWO.get((name, loss), 2)
                yield Figure(f"two workers / one thread, {name} {loss}", ratio, None, limit, times)


def straggler(inputs: Inputs) -> Iterator[Figure]:
    """All four workers are slowed, which keeps them from waiting for the few cores they share."""
    (name,) = inputs.names("glosses")
    for slowest, limit in ((5 * _SLOWDOWN, 0.6), (_SLOWDOWN, 1.3)):
        with cluster(inputs.file(name), [_SLOWDOWN] * 3 + [slowest]) as client:
            for loss in ("hinge", "logistic"):
                client.submit(loss=loss, max_rounds=2, **FIT_ALONE).result()
                times = {mode: _median_seconds(client, loss=loss, mode=mode) for mode in _MODES}
                title = f"async / sync, slowest worker {slowest // _SLOWDOWN}x, {name} {loss}"
                yield Figure(title, times["async"] / times["sync"], None, limit, times)


def _median_seconds(client: ps.Client, **settings: Any) -> float:
    results = (client.submit(seed=seed, **settings, **FIT_ALONE).result() for seed in SEEDS)
    return median(map(converged_seconds, results))


def wire_bytes(inputs: Inputs) -> Iterator[Figure]:
    (name,) = inputs.names("reviews")
    with cluster(inputs.file(name), [1] * 4) as client:
        for loss in ("hinge", "logistic"):
            results = [client.submit(loss=loss, seed=seed, **FIT_ALONE).result() for seed in SEEDS]
            details = {
                "rounds": median(result.rounds for result in results),
                "seconds": median(map(converged_seconds, results)),
            }
            sent = median(result.bytes_sent for result in results) / 1e6
            limit = None if inputs.own_file else 900
            yield Figure(
                f"MB between server and four workers, {name} {loss}", sent, None, limit, details
            )
