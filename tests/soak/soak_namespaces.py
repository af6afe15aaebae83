"""Spark and Dask off loopback, on three hosts that are network namespaces. It needs root.

    python -m pytest tests/soak/soak_namespaces.py

The hosts share a bridge, and have no link to anything else. This file is also the driver's program.
"""

import os
import secrets
import signal
import subprocess
import sys
import threading
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import ps
from ps.cluster.embedding.server import EmbeddedServer

ADDRESSES = {"driver": "192.0.2.1", "one": "192.0.2.2", "two": "192.0.2.3"}
WORKERS = ("one", "two")
# Longer than the server waits for an answer to its pings.
CUT_SECONDS = 9
X = np.random.default_rng(0).normal(size=(400, 5))
Y = 1.0 * (X[:, 0] + np.random.default_rng(1).normal(size=400) > 0)


def ip(command):
    subprocess.run(["ip", *command.split()], check=True)


@pytest.fixture
def start(tmp_path):
    """Gives what starts a command on a host, under that host's name."""
    if os.geteuid():
        pytest.skip("namespaces need root")
    spaces = {host: f"cocoa-{secrets.token_hex(4)}-{host}" for host in ADDRESSES}
    lines = [f"{address} {host}\n" for host, address in ADDRESSES.items()]
    (tmp_path / "hosts").write_text("".join(["127.0.0.1 localhost\n", *lines]))

    def end(process):
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()

    def start(host, *command, **variables):
        # Both changes hold only in the command's own namespaces.
        named = f'hostname {host} && mount --bind hosts /etc/hosts && exec "$@"'
        inside = ["ip", "netns", "exec", spaces[host], "unshare", "--uts", "--mount"]
        process = subprocess.Popen(
            [*inside, "sh", "-c", named, "sh", *command],
            cwd=tmp_path,
            env=os.environ | variables,
            start_new_session=True,
        )
        stack.callback(end, process)
        return process

    with ExitStack() as stack:
        for space in spaces.values():
            ip(f"netns add {space}")
            stack.callback(ip, f"netns delete {space}")
            ip(f"-n {space} link set lo up")
        hub = f"-n {spaces['driver']}"
        ip(f"{hub} link add net type bridge")
        for host in WORKERS:
            ip(f"{hub} link add to-{host} type veth peer name net netns {spaces[host]}")
            ip(f"{hub} link set to-{host} master net up")
        for host, space in spaces.items():
            ip(f"-n {space} address add {ADDRESSES[host]}/24 dev net")
            ip(f"-n {space} link set net up")
        yield start


@pytest.mark.timeout(600)
def test_spark(start, tmp_path):
    home = Path(pytest.importorskip("pyspark").__file__).parent
    variables = {"SPARK_HOME": str(home), "PYSPARK_PYTHON": sys.executable}
    variables |= {"JAVA_TOOL_OPTIONS": "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC"}
    daemon, package = ["bash", home / "bin/spark-class"], "org.apache.spark.deploy"
    start("driver", *daemon, f"{package}.master.Master", **variables)
    for host in WORKERS:
        flags = ["--cores", "1", "--work-dir", tmp_path / host, "spark://driver:7077"]
        start(host, *daemon, f"{package}.worker.Worker", *flags, **variables)
    assert start("driver", sys.executable, __file__, "spark", **variables).wait() == 0


@pytest.mark.timeout(600)
def test_dask(start):
    pytest.importorskip("distributed")
    dask = sys.executable, "-m", "dask"
    start("driver", *dask, "scheduler", "--no-dashboard")
    for host in WORKERS:
        start(host, *dask, "worker", "driver:8786", "--nthreads=1", "--no-nanny", "--no-dashboard")
    assert start("driver", sys.executable, __file__, "dask").wait() == 0


@contextmanager
def watched(cuts_link):
    """The fit inside must use TLS and both hosts. One of those may be cut off for a while."""
    train, results = EmbeddedServer.train, []
    mending = threading.Timer(CUT_SECONDS, ip, ["link set to-two master net"])

    def cut(progress):
        if cuts_link and progress.round and not mending.ident:
            ip("link set to-two nomaster")  # Its packets are dropped without a word.
            mending.start()

    def spy(server, config, _=None):
        assert server.ticket.credentials.tls
        peers = set()

        def note(progress):
            peers.update(worker["address"] for worker in server._client.status()["workers"])
            cut(progress)

        slowly = {"algorithm": "cocoa+", "gamma": 0.01, "max_rounds": 10**6}
        results.append(train(server, replace(config, **slowly) if cuts_link else config, note))
        assert all(any(ADDRESSES[host] in peer for peer in peers) for host in WORKERS), peers
        return results[-1]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(EmbeddedServer, "train", spy)
        yield
    assert [(result.converged, result.resumptions > 0) for result in results] == [(True, cuts_link)]


def check(fit, spreads):
    data = ps.Dataset(X / spreads, Y)
    wanted = ps.train(data, loss="logistic", lambda_=0.1, intercept=True, tol=1e-12).model.coef
    for cuts_link in (False, True):
        with watched(cuts_link):
            np.testing.assert_allclose(fit(), wanted / spreads, atol=1e-4)


def drive_spark():
    from pyspark.ml.linalg import Vectors
    from pyspark.sql import SparkSession

    from ps.spark import LogisticRegression

    builder = SparkSession.builder.master("spark://driver:7077").config("spark.log.level", "ERROR")
    with builder.config("spark.scheduler.minRegisteredResourcesRatio", 1).getOrCreate() as session:
        rows = [(Vectors.dense(x), float(y)) for x, y in zip(X, Y, strict=True)]
        frame = session.createDataFrame(rows, ["features", "label"]).repartition(5)
        learner = LogisticRegression(regParam=0.1, tol=1e-10)
        check(lambda: learner.fit(frame).coefficients.toArray(), X.std(0, ddof=1))
        session.conf.set("spark.cocoa.timeout", 3)
        for host in ("192.0.2.9", "127.0.0.1"):  # Nobody, and each executor's own host.
            session.conf.set("spark.cocoa.host", host)
            with pytest.raises(ps.ServerUnavailableError, match=r"set spark\.cocoa\.host"):
                learner.fit(frame)


def drive_dask():
    import dask.array as da
    from distributed import Client

    from ps.dask import train

    # The scheduler's address says nothing of how workers can reach this host.
    with Client("127.0.0.1:8786", timeout=120) as client:
        client.wait_for_workers(2, timeout=120)
        halves = zip(np.split(X, 2), client.nthreads(), strict=True)
        held = [client.scatter(half, workers=worker) for half, worker in halves]
        rows = da.concatenate([da.from_delayed(half, (200, 5), float) for half in held])
        settings = {"loss": "logistic", "lambda_": 0.1, "intercept": True, "tol": 1e-10}
        check(lambda: train(client, rows, Y, **settings).model.coef, 1.0)
        for host in ("192.0.2.9", "127.0.0.1"):
            with pytest.raises(ps.ServerUnavailableError, match=r"cocoa\.host"):
                train(client, rows, Y, host=host, connect_timeout=3)


if __name__ == "__main__":
    {"spark": drive_spark, "dask": drive_dask}[sys.argv[1]]()
