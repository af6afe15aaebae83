"""How a fit uses the cluster: its partitions, tasks and addresses, and their faults."""

import os
import signal
import threading
from contextlib import suppress

import psutil
import pytest
from numpy.testing import assert_allclose
from support import spark_cluster
from support.embedded import fit_threads
from support.processes import FOR_EVER, deaf_address, free_address, wait_for
from support.spark_cluster import executors, frame_of, wait_for_slots
from support.spark_fits import (
    COLUMNS,
    TIGHT,
    X,
    assert_fits,
    expected_weights,
    settings,
    weights_of,
)

pytest.importorskip("pyspark.ml", reason="`make tools` installs it")

from pyspark.sql import functions as F
from pyspark.sql.types import DoubleType

import ps
from ps.spark import LogisticRegression

pytestmark = spark_cluster.MARKS


def test_all_listens_on_loopback(spark):
    sockets = [s for p in psutil.Process().children(True) for s in p.net_connections()]
    hosts = {s.laddr.ip.removeprefix("::ffff:") for s in sockets if s.status == "LISTEN"}
    assert hosts == {"127.0.0.1"}


def test_any_partitioning_gives_the_same_model(spark, frame, jobs):
    assert_fits(many := frame_of(spark, X, 7, **COLUMNS))
    assert_fits(many.coalesce(2))  # No barrier stage may follow that.
    assert_fits(frame.repartition(2, F.lit(0)).cache())
    assert sorted(shard.n_samples for shard in jobs.results[-1].shards) == [0, 300]
    assert_fits(frame.repartitionByRange(2, "label"))  # Each has one class.
    with settings(spark, workers=3), pytest.warns(UserWarning, match="training on 2"):
        assert_fits(frame_of(spark, X, 1, **COLUMNS))
    assert [len(result.shards) for result in jobs.results] == [2] * 5


def test_a_grid_shares_its_workers_which_end_before_a_model_is_given(spark, frame, jobs):
    learner = LogisticRegression(regParam=0.1, **TIGHT)
    maps = [{}, {learner.standardization: False}, {learner.regParam: 0.0}]
    maps += [{learner.elasticNetParam: 0.4}, {learner.labelCol: "three"}]
    models, tracker = {}, spark.sparkContext.statusTracker()
    for place, model in learner.fitMultiple(frame, maps):
        models[place] = model
        wait_for(lambda: not (fit_threads() or tracker.getActiveJobsIds()), 30)
    assert (len(jobs.results), len(jobs.servers)) == (5, 3)
    assert_allclose(weights_of(models[0]), expected_weights(), atol=2e-5)
    for place, params in enumerate(maps[1:], 1):
        alone = learner.fit(frame, params)
        assert models[place].extractParamMap() == alone.extractParamMap()
        assert_allclose(weights_of(models[place]), weights_of(alone), atol=2e-5)


def test_every_thread_of_a_tuner_hears_of_a_failure(frame):
    learner = LogisticRegression(labelCol="amount")
    models = learner.fitMultiple(frame, [{learner.regParam: value} for value in (1, 2)])
    for _ in range(2):
        with pytest.raises(ps.InputError, match="not a whole number"):
            next(models)


def test_a_frame_that_is_not_cached_is_computed_once(spark, frame):
    calls = spark.sparkContext.accumulator(0)
    counted = F.udf(lambda label: calls.add(1) or label, DoubleType())
    assert_fits(frame.withColumn("label", counted("label")).repartition(3))
    assert calls.value == len(X)


def test_an_error_in_reading_is_retried_and_if_it_stays_is_sparks_own(frame, tmp_path):
    def once(label):
        with suppress(FileNotFoundError):
            (tmp_path / "fault").unlink()
            raise OSError("connection reset")
        return label

    (tmp_path / "fault").touch()
    assert_fits(frame.withColumn("label", F.udf(once, DoubleType())("label")))
    assert not (tmp_path / "fault").exists()
    with pytest.raises(Exception, match="no such table"):
        assert_fits(frame.withColumn("label", F.raise_error("no such table").cast("double")))


def test_executors_without_the_package_or_its_version(spark, frame, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("ps.cluster.embedding.portable.installed_version", lambda: "99.0")
        with pytest.raises(ps.ServerError, match=r"has cocoa-ps \S+, and the driver 99.0"):
            assert_fits(frame)
    (tmp_path / "ps.py").write_text("raise ModuleNotFoundError(\"No module named 'ps'\")")
    monkeypatch.setitem(spark.sparkContext.environment, "PYTHONPATH", str(tmp_path))
    with pytest.raises(ps.ServerError, match="cocoa-ps is missing"):
        assert_fits(frame)


def test_the_address_can_be_set_and_a_wrong_one_is_named(spark, frame, monkeypatch):
    with deaf_address() as (host, port):
        where = settings(spark, host=host, port=port, bindAddress="127.0.0.1", timeout=2)
        with where, pytest.raises(ps.ServerUnavailableError, match=r"set spark\.cocoa\.host"):
            assert_fits(frame)
    monkeypatch.setattr("ps.cluster.embedding.server.is_loopback", lambda _: False)  # So with TLS.
    with settings(spark, port=free_address().split(":")[1], bindAddress="127.0.0.1"):
        assert_fits(frame)


def test_an_interrupt_ends_the_tasks_and_the_server(frame, jobs):
    assert threading.current_thread() is threading.main_thread()
    jobs.slow, jobs.fault = FOR_EVER, lambda: os.kill(os.getpid(), signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        assert_fits(frame)


def test_a_fit_outlives_an_executor(spark, frame, jobs, caplog):
    jobs.slow, jobs.fault = FOR_EVER, lambda: executors()[0].kill()
    assert_fits(frame)
    assert "starting the fit again" in caplog.text
    wait_for_slots(spark, 2)
