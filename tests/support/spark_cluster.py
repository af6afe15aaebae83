"""Real Spark executors on loopback, and frames to train on."""

import os
import sys
from contextlib import contextmanager, suppress
from unittest.mock import patch

import numpy as np
import psutil
import pytest

from .processes import system_tool, wait_for

# PySpark leaves its sockets to the collector, and warns of its own use of its dependencies.
QUIET = [
    pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore:::pyspark"),
    pytest.mark.filterwarnings("ignore:PySpark does not yet:FutureWarning"),
    pytest.mark.filterwarnings("ignore:distutils Version classes:DeprecationWarning"),
]
MARKS = [pytest.mark.slow, pytest.mark.timeout(900), *QUIET]
ON_LOOPBACK = {"SPARK_LOCAL_IP": "127.0.0.1", "SPARK_LOCAL_HOSTNAME": "127.0.0.1"}
# These JVMs live too briefly for the optimising compiler to pay.
_QUICK_JVM = "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC"
SETTINGS = {
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
    "spark.driver.host": "127.0.0.1",
    "spark.driver.extraJavaOptions": _QUICK_JVM,
    "spark.executor.extraJavaOptions": _QUICK_JVM,
    "spark.sql.shuffle.partitions": "2",
    "spark.locality.wait": "0",
    "spark.log.level": "OFF",
}


@contextmanager
def local_cluster(more):
    """A session with room for two executors of one core each."""
    from pyspark import SparkConf, SparkContext
    from pyspark.sql import SparkSession

    system_tool("java")
    conf = SparkConf(loadDefaults=False).setMaster("local-cluster[2,1,1024]").setAppName("test")
    conf.setAll([*SETTINGS.items(), *more])
    with patch.dict(os.environ, ON_LOOPBACK | {"PYSPARK_PYTHON": sys.executable}):
        try:
            with SparkSession(SparkContext(conf=conf)) as session:
                yield session
        finally:  # The JVM would stay, with these settings, for the rest of the tests.
            gateway, SparkContext._gateway, SparkContext._jvm = SparkContext._gateway, None, None
            gateway.shutdown()
            gateway.proc.communicate()


def executors():
    found = []
    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):  # It has just ended.
            found += [child] * any(word.endswith("ExecutorBackend") for word in child.cmdline())
    return found


def wait_for_slots(session, count):
    from ps.spark._cluster import Cluster

    wait_for(lambda: Cluster(session).slots() == count)


def frame_of(session, X, partitions=2, **columns):
    """Cached, with the rows in order, and sparse and dense vectors mixed unless X is full."""
    from pyspark.ml.linalg import Vectors, VectorUDT
    from pyspark.sql.types import DoubleType, StructField, StructType

    def vector(place, row):
        held = np.flatnonzero(row)
        is_dense = place % 3 == 0 or len(held) == len(row)
        return Vectors.dense(row) if is_dense else Vectors.sparse(len(row), held, row[held])

    values = [np.asarray(column, float).tolist() for column in columns.values()]
    rows = list(zip(map(vector, range(len(X)), X), *values, strict=True))
    fields = [StructField(name, DoubleType()) for name in columns]
    schema = StructType([StructField("features", VectorUDT()), *fields])
    return session.createDataFrame(
        session.sparkContext.parallelize(rows, partitions), schema
    ).cache()
