"""Spark MLlib's logistic regression on cached data, against a server and two workers."""

import os
import shutil
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from .cluster import cluster
from .contenders import objective
from .figures import FIT_ALONE, Figure, Inputs, seconds_of
from .race import ERROR, optimum_of


def local_session(master: str) -> Any:
    """On loopback, with no web pages."""
    if not (find_spec("pyspark") and shutil.which("java")):
        raise SystemExit("missing: pip install pyspark, and a Java runtime")
    from pyspark.sql import SparkSession

    os.environ["SPARK_LOCAL_IP"] = os.environ["SPARK_LOCAL_HOSTNAME"] = "127.0.0.1"
    options = {"ui.enabled": "false", "ui.showConsoleProgress": "false", "log.level": "ERROR"}
    options |= {"driver.memory": "4g", "driver.host": "127.0.0.1", "executor.memory": "2g"}
    settings = {f"spark.{key}": value for key, value in options.items()}
    return SparkSession.builder.master(master).config(map=settings).getOrCreate()


def two_class_frame(session: Any, file: Path, width: int) -> Any:
    """Cached, with the labels 0 and 1."""
    rows = session.read.load(str(file), "libsvm", numFeatures=width)
    larger = rows.agg({"label": "max"}).first()[0]
    rows = rows.withColumn("label", (rows.label == larger).cast("double")).cache()
    rows.count()
    return rows


def spark(inputs: Inputs) -> Iterator[Figure]:
    (name,) = inputs.names("glosses")
    X, y = inputs.matrix(name)
    optimum = optimum_of("logistic", X, y)
    with local_session("local[2]") as session:
        from pyspark.ml.classification import LogisticRegression

        rows = two_class_frame(session, inputs.file(name), X.shape[1])
        learner = LogisticRegression(
            regParam=1 / rows.count(),
            fitIntercept=False,
            standardization=False,
            tol=1e-7,
            maxIter=500,
        )
        errors = np.array(learner.fit(rows).summary.objectiveHistory) * len(y) / optimum - 1
        learner.setMaxIter(int(np.argmax(errors <= ERROR)))
        if objective("logistic", X, y, learner.fit(rows).coefficients.toArray()) > optimum * (
            1 + ERROR
        ):
            raise SystemExit("Spark did not reach the optimum")
        theirs = min(seconds_of(lambda: learner.fit(rows)) for _ in range(3))
    with cluster(inputs.file(name), [1, 1]) as client:
        # As for Spark, the clock runs in the client, until it has the model.
        runs = [
            seconds_of(lambda: client.submit(loss="logistic", **FIT_ALONE).result())
            for _ in range(4)
        ]
    times = {"two workers": min(runs[1:]), "Spark": theirs}
    yield Figure(
        f"Spark MLlib / two workers, {name} logistic",
        theirs / times["two workers"],
        20,
        None,
        times,
    )
