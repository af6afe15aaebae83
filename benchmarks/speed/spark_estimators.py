"""`ps.spark` against MLlib: the same call, on the same cached frame and executors."""

import os
import sys
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from .figures import Figure, Inputs
from .spark import local_session, two_class_frame

_REG_PARAM, _GRID, _FOLDS, _TARGET = 0.01, (0.001, 0.01, 0.1), 3, 5
_LOSSES = {
    "LogisticRegression": lambda margins: np.logaddexp(0, -margins),
    "LinearSVC": lambda margins: np.maximum(0, 1 - margins),
}


def spark_estimators(inputs: Inputs) -> Iterator[Figure]:
    os.environ["PYSPARK_PYTHON"] = sys.executable
    (name,) = inputs.names("glosses")
    X, y = inputs.matrix(name)
    variances = (np.ravel(X.multiply(X).mean(0)) - np.ravel(X.mean(0)) ** 2) * len(y) / (len(y) - 1)

    def objective(kind: str, model: Any) -> float:
        w = model.coefficients.toArray()
        losses = _LOSSES[kind](y * (X @ w + model.intercept))
        return float(losses.mean() + _REG_PARAM / 2 * variances @ w**2)

    with local_session("local-cluster[2,1,2048]") as session:
        from pyspark.ml import classification

        import ps.spark

        rows = two_class_frame(session, inputs.file(name), X.shape[1])
        for kind in _LOSSES:
            our_time, ours = _second_fit(getattr(ps.spark, kind), rows)
            their_time, theirs = _second_fit(getattr(classification, kind), rows)
            details = {"ours": our_time, "MLlib": their_time, "rounds": ours._fitted.rounds}
            title = f"{kind}, {name}"
            yield Figure(
                f"MLlib / ps.spark, {title}", their_time / our_time, _TARGET, None, details
            )
            excess = objective(kind, ours) / objective(kind, theirs) - 1
            gap = {"our gap": ours.dualityGap}
            yield Figure(f"Objective over MLlib's, {title}", excess, None, 1e-4, gap)

        our_time, ours = _cross_validation(ps.spark.LogisticRegression(), rows)
        their_time, theirs = _cross_validation(classification.LogisticRegression(), rows)
        title, details = f"CrossValidator, {name}", {"ours": our_time, "MLlib": their_time}
        yield Figure(f"MLlib / ps.spark, {title}", their_time / our_time, _TARGET, None, details)
        lead = max(ours.avgMetrics) - max(theirs.avgMetrics)
        yield Figure(f"Best AUC over MLlib's, {title}", lead, -1e-3)


def _second_fit(estimator: Any, rows: Any) -> tuple[float, Any]:
    estimator(regParam=_REG_PARAM).fit(rows)
    return _timed_fit(estimator(regParam=_REG_PARAM), rows)


def _cross_validation(learner: Any, rows: Any) -> tuple[float, Any]:
    from pyspark.ml.evaluation import BinaryClassificationEvaluator
    from pyspark.ml.tuning import CrossValidator, ParamGridBuilder

    evaluator = BinaryClassificationEvaluator()
    # Otherwise whoever goes first would pay for the JVM's compiling of the scoring.
    evaluator.evaluate(learner.fit(rows, {learner.regParam: 1.0}).transform(rows))
    validator = CrossValidator(
        estimator=learner,
        estimatorParamMaps=ParamGridBuilder().addGrid(learner.regParam, _GRID).build(),
        evaluator=evaluator,
        numFolds=_FOLDS,
        seed=0,
    )
    return _timed_fit(validator, rows)


def _timed_fit(estimator: Any, rows: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    model = estimator.fit(rows)
    return time.perf_counter() - start, model
