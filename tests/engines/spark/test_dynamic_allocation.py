"""Fits on a cluster whose executors come and go."""

import os
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from support import spark_cluster
from support.spark_cluster import executors, frame_of, local_cluster
from support.spark_fits import COLUMNS, X, assert_fits, settings

pytest.importorskip("pyspark.ml", reason="`make tools` installs it")

from pyspark.sql import functions as F
from pyspark.sql.types import DoubleType

import ps

pytestmark = spark_cluster.MARKS
SETTINGS = (
    ("spark.dynamicAllocation.enabled", "true"),
    ("spark.dynamicAllocation.shuffleTracking.enabled", "true"),
)


@pytest.fixture(scope="module")
def spark():
    with local_cluster(SETTINGS) as session:
        yield session


def test_an_idle_cluster_is_made_to_grow(spark, frame, jobs, tmp_path):
    def once_two_executors_read(label):
        (tmp_path / str(os.getppid())).touch()
        deadline = time.monotonic() + 90
        while len(list(tmp_path.iterdir())) < 2 and time.monotonic() < deadline:
            time.sleep(0.1)
        return label

    assert frame.rdd.getNumPartitions() >= 2
    assert_fits(frame.withColumn("label", F.udf(once_two_executors_read, DoubleType())("label")))
    assert len(jobs.results[0].shards) == 2


def test_a_lost_task_rejoins_its_job(spark, jobs):
    jobs.fault = lambda: executors()[0].kill()
    with settings(spark, workers=2):
        assert_fits(frame_of(spark, X, 5, **COLUMNS))
    (result,) = jobs.results
    assert (len(result.shards), result.resumptions) == (2, 1)


def test_two_fits_take_turns(frame):
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(assert_fits, [frame, frame]))


def test_tasks_that_cannot_all_start_end_the_fit(spark, frame):
    late = pytest.raises(ps.ServerError, match=r"only \d of 3 tasks had a slot after 4 s")
    with settings(spark, workers=3, timeout=4), late:
        assert_fits(frame)
