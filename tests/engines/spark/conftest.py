from dataclasses import replace
from types import SimpleNamespace

import pytest
from support.embedded import fit_threads, listening
from support.processes import wait_for
from support.spark_cluster import frame_of
from support.spark_fits import COLUMNS, X

from ps.cluster.embedding.server import EmbeddedServer


@pytest.fixture
def jobs(monkeypatch):
    """Its `results` are those of the jobs. With `fault`, the first is slow, and meets that."""
    seen, train = (
        SimpleNamespace(results=[], servers=set(), fault=None, slow=None),
        EmbeddedServer.train,
    )

    def disturb(progress):
        if progress.round and seen.fault:
            fault, seen.fault = seen.fault, None
            fault()

    def watched(server, config):
        seen.servers.add(server)
        slow = seen.slow or {"algorithm": "cocoa+", "gamma": 0.04}
        seen.results.append(
            train(server, replace(config, **slow) if seen.fault else config, disturb)
        )
        return seen.results[-1]

    monkeypatch.setattr(EmbeddedServer, "train", watched)
    return seen


@pytest.fixture(autouse=True)
def nothing_is_left(spark):
    before = listening()
    yield
    wait_for(lambda: not fit_threads(), 30)
    assert listening() <= before
    wait_for(lambda: not spark.sparkContext.statusTracker().getActiveJobsIds(), 30)


@pytest.fixture(scope="module")
def frame(spark):
    return frame_of(spark, X, **COLUMNS)
