"""What goes wrong on a Dask cluster during a fit."""

import os
import signal
import socket
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import pytest
from support import reference
from support.dask_cluster import assert_no_fit_is_left, da, dask, distributed, local_client, spread
from support.processes import FOR_EVER, wait_for
from support.records import changed

import ps
import ps.dask
from ps.dask import _job
from ps.sklearn import LinearSVC

pytestmark = pytest.mark.slow

X, Y = reference.make_rows(240, 6)
PROBLEM = "logistic", X, Y, 1 / 240
# Its short steps take some thousand rounds, so a fault can fall among them.
SLOWLY = {"loss": "logistic", "algorithm": "cocoa", "gamma": 0.002}

cluster = pytest.fixture(local_client, scope="module", name="cluster")


@pytest.fixture
def client(cluster):
    cluster.wait_for_workers(2, timeout=60)
    yield cluster
    assert_no_fit_is_left(cluster)


def once_under_way(action):
    done = []

    def on_progress(progress):
        if progress.round > 0 and not done:
            done.append(action())

    return on_progress


def killer(client):
    return once_under_way(partial(os.kill, min(client.run(os.getpid).values()), signal.SIGKILL))


def assert_optimal(result):
    reference.assert_certified(vars(result), result.model, reference.optimum(*PROBLEM), *PROBLEM)


def test_two_fits_run_at_once_on_workers_with_one_slot(client):
    rows, both = spread(client, X), threading.Barrier(2, timeout=100)

    def fit(sign):
        return ps.dask.train(
            client, rows, sign * Y, on_progress=once_under_way(both.wait), loss="logistic"
        )

    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(fit, (1, -1))
    assert_optimal(first)
    assert_optimal(replace(second, model=changed(second.model, coef=-second.model.coef)))


def test_a_fit_outlives_a_killed_worker(client):
    result = ps.dask.train(client, spread(client, X), Y, on_progress=killer(client), **SLOWLY)
    assert_optimal(result)
    assert result.resumptions >= 1


def test_rows_that_differ_when_computed_again_end_the_fit(client):
    rows = spread(client, X).map_blocks(lambda block: block + int.from_bytes(os.urandom(3)) / 1e9)
    with pytest.raises(ps.ServerError, match="Dask computed other rows"):
        ps.dask.train(client, rows, Y, on_progress=killer(client), **FOR_EVER)


def test_scattered_rows_that_are_lost_end_the_fit(client):
    workers = sorted(client.nthreads())
    halves = [client.scatter(X[at::2], workers=workers[at], hash=False) for at in range(2)]
    rows = da.concatenate([da.from_delayed(half, (120, 6), float) for half in halves])
    with pytest.raises(ps.ServerError, match="scattered data are lost"):
        ps.dask.train(client, rows, Y, on_progress=killer(client), **FOR_EVER)


def test_ctrl_c_gives_the_best_model_so_far(client):
    interrupt = once_under_way(partial(signal.raise_signal, signal.SIGINT))
    with pytest.raises(ps.Interrupted) as caught:
        ps.dask.train(client, spread(client, X), Y, on_progress=interrupt, **FOR_EVER)
    assert caught.value.result.status == "cancelled"


def test_a_lost_server_frees_the_workers(client, monkeypatch):
    """The tasks hear nothing from it, and only Dask can tell them that the fit is over."""

    async def vanish(server):
        await server.stop()

    def fail(progress):
        if progress.round:
            raise ZeroDivisionError

    monkeypatch.setattr("ps_server.embedded.Embedded.release", vanish)
    with pytest.raises(ZeroDivisionError):
        ps.dask.train(
            client, spread(client, X), Y, on_progress=fail, connect_timeout=200, **FOR_EVER
        )


def test_a_client_that_the_workers_cannot_reach(client, monkeypatch):
    def misdirected(self, name, tasks, groups, submit=_job.ClusterRows._submit):
        if name == "train":
            ticket = replace(tasks[0].args[0], address=f"127.0.0.1:{deaf.getsockname()[1]}")
            tasks = [partial(task.func, ticket, *task.args[1:]) for task in tasks]
        return submit(self, name, tasks, groups)

    monkeypatch.setattr(_job.ClusterRows, "_submit", misdirected)
    with socket.socket() as deaf, dask.config.set({"cocoa.connect-timeout": 0.5}):
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(ps.ServerUnavailableError, match=r"reach .* in 0\.5 s.*cocoa\.host"):
            LinearSVC().fit(spread(client, X), Y)


def test_the_advertised_address_is_on_the_route_to_the_workers(monkeypatch):
    assert _job._address_seen_by(["tcp://[::1]:1", "inproc://name/1/2", ""]) == "127.0.0.1"
    monkeypatch.setattr(_job, "is_loopback", lambda _: False)
    assert _job._address_seen_by(["tls://127.0.0.2:1"]) == "127.0.0.1"


def test_workers_without_this_package_or_with_another_version(client, monkeypatch):
    def hide(dask_worker):
        names = [name for name in sys.modules if name.partition(".")[0] == "ps"]
        dask_worker.hidden = {name: sys.modules.pop(name) for name in names}
        sys.modules["ps"] = None

    def restore(dask_worker):
        del sys.modules["ps"]
        sys.modules.update(dask_worker.hidden)

    rows, model = spread(client, X), ps.train(ps.Dataset(X, Y)).model
    client.run(hide)
    try:
        with pytest.raises(ImportError, match="cocoa-ps is missing"):
            ps.dask.train(client, rows, Y)
        with pytest.raises(ImportError, match="cocoa-ps is missing"):
            ps.dask.predict(model, rows).compute()
    finally:
        client.run(restore)
    monkeypatch.setattr("ps.cluster.embedding.portable.installed_version", lambda: "99.0")
    with pytest.raises(ImportError, match=r"and the driver 99\.0"):
        LinearSVC().fit(rows, Y)


def test_a_cluster_that_loses_all_its_workers_ends_the_fit(client):
    rows = da.from_array(X)
    shut_down = once_under_way(lambda: client.cluster.scale(0))
    try:
        with pytest.raises(ps.ServerError, match="did not start or come back in 5 s"):
            ps.dask.train(client, rows, Y, on_progress=shut_down, worker_timeout=5, **FOR_EVER)
        client.cluster.scale(0)  # A busy machine may have taken all that time to start.
        wait_for(lambda: not client.nthreads())
        with pytest.raises(ps.ServerError, match="has had no worker for 1 s"):
            ps.dask.train(client, rows, Y, worker_timeout=1)
    finally:
        client.cluster.scale(2)
        client.wait_for_workers(2, timeout=60)


def test_closing_the_client_ends_the_fit(client):
    own = distributed.Client(client.cluster, set_as_default=False)
    with own, pytest.raises(ps.ServerError, match="the client closes"):
        ps.dask.train(own, da.from_array(X), Y, on_progress=once_under_way(own.close), **FOR_EVER)
