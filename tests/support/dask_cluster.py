"""A real Dask cluster on loopback, with no web pages, and collections cut at will."""

import logging
from itertools import pairwise

import pytest

from .embedded import fit_threads
from .processes import wait_for

_REASON = "`make tools` installs it"
distributed = pytest.importorskip("distributed", reason=_REASON)
dask = pytest.importorskip("dask", reason=_REASON)
da = pytest.importorskip("dask.array", reason=_REASON)
dd = pytest.importorskip("dask.dataframe", reason=_REASON)
pytest.importorskip("sparse", reason=_REASON)

_NO_PAGES = {f"distributed.{part}.http.routes": [] for part in ("scheduler", "worker")}
# 15 s after a worker has died, Dask closes its nanny for good if the worker is away just then.
_NANNIES_STAY = {"distributed.deploy.lost-worker-timeout": "1h"}


def local_client():
    """For a fixture. Each of two workers is a process with one slot."""
    with (
        dask.config.set(_NO_PAGES | _NANNIES_STAY),
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def assert_no_fit_is_left(client):
    def on_worker():
        import threading

        return [thread.name for thread in threading.enumerate() if thread.name.startswith("cocoa")]

    wait_for(lambda: not fit_threads(), 20)
    wait_for(
        lambda: not any("cocoa-train" in str(k) for k in list(client.cluster.scheduler.tasks)), 20
    )
    wait_for(lambda: not any(client.run(on_worker).values()), 20)


def frame_cut_at(frame, *edges):
    parts = [frame.iloc[start:stop] for start, stop in pairwise([0, *edges, len(frame)])]
    return dd.from_delayed(list(map(dask.delayed, parts)), meta=frame.iloc[:0])


def spread(client, X, parts=2):
    """Persisted, with its blocks dealt to the workers in turn. Dask can compute them again."""
    workers, size = sorted(client.nthreads()), -(-len(X) // parts)
    blocks = [
        client.submit(
            X[at * size : (at + 1) * size].copy,
            workers=workers[at % len(workers)],
            pure=False,
            allow_other_workers=True,
        )
        for at in range(parts)
    ]
    distributed.wait(blocks)
    shapes = [X[at * size : (at + 1) * size].shape for at in range(parts)]
    return da.concatenate(
        [da.from_delayed(*pair, X.dtype) for pair in zip(blocks, shapes, strict=True)]
    )
