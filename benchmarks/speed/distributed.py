"""A server and workers that hold their data, after a first job that loads the kernels."""

from collections.abc import Callable, Iterator
from typing import Any

import ps

from .cluster import cluster
from .figures import Figure, Inputs, best_in_turn, converged_seconds
from .one_process import training_timer


def job_timer(client: ps.Client, **settings: Any) -> Callable[[], float]:
    client.submit(**settings).result()
    return lambda: converged_seconds(client.submit(**settings).result())


def two_workers(inputs: Inputs) -> Iterator[Figure]:
    for name in inputs.names("glosses", "zipf"):
        data = inputs.dataset(name)
        with cluster(inputs.file(name), [1, 1]) as client:
            for loss in ("hinge", "logistic"):
                timers = {
                    "two workers": job_timer(client, loss=loss),
                    "one thread": training_timer(data, loss=loss, threads=1),
                }
                times = best_in_turn(timers, repeats=5)
                ratio = times["two workers"] / times["one thread"]
                yield Figure(f"two workers / one thread, {name} {loss}", ratio, None, 2, times)


def straggler(inputs: Inputs) -> Iterator[Figure]:
    """Slowing all four as well keeps them from waiting for the few cores that they share."""
    (name,) = inputs.names("glosses")
    for base in (1, 4):
        with cluster(inputs.file(name), [base] * 3 + [5 * base]) as client:
            times = best_in_turn(
                {mode: job_timer(client, mode=mode, tol=1e-3) for mode in ("async", "sync")}
            )
            # Several times slower than either, so one run settles it.
            times["sync cocoa+"] = converged_seconds(
                client.submit(algorithm="cocoa+", tol=1e-3).result()
            )
        ratio = min(times["sync"], times["sync cocoa+"]) / times["async"]
        title = f"best sync / async, slowdowns {base}, {base}, {base}, {5 * base}, {name}"
        yield Figure(title, ratio, 2, details=times)


def wire_bytes(inputs: Inputs) -> Iterator[Figure]:
    """Dense, a vector goes each way for every worker in each round and each later certificate."""
    (name,) = inputs.names("reviews")
    with cluster(inputs.file(name), [1] * 4) as client:
        for loss in ("hinge", "logistic"):
            converged_seconds(result := client.submit(loss=loss).result())
            dense = (result.rounds + len(result.history) - 1) * 4 * 2 * 8 * result.n_features
            details = {
                "MB": round(result.bytes_sent / 1e6),
                "rounds": result.rounds,
                "certificates": len(result.history),
            }
            title = f"bytes / calculated dense float64, {name} {loss}"
            yield Figure(title, result.bytes_sent / dense, None, 0.25, details)
