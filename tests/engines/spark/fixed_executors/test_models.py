"""Spark's models: saved, loaded, very wide, and from an installed package."""

import re
import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose
from shipping.test_installing import as_wheel, install, run
from support import spark_cluster
from support.processes import ROOT, STORED
from support.spark_cluster import frame_of
from support.spark_fits import COLUMNS, X, expected_weights, outputs_of, weights_of

pytest.importorskip("pyspark.ml", reason="`make tools` installs it")

from pyspark.ml import Pipeline, PipelineModel
from pyspark.ml.evaluation import BinaryClassificationEvaluator
from pyspark.ml.linalg import Vectors
from pyspark.ml.tuning import CrossValidator, CrossValidatorModel, ParamGridBuilder

import ps
import ps.spark
from ps.base.jit.cache import _cache_folder
from ps.spark import LogisticRegression
from ps.spark._fitted import Fitted

pytestmark = spark_cluster.MARKS


def test_cross_validation_of_a_pipeline_fits_two_at_once_and_is_saved(frame, tmp_path):
    learner = LogisticRegression(rawPredictionCol="raw")
    validator = CrossValidator(
        estimator=Pipeline(stages=[learner]),
        estimatorParamMaps=ParamGridBuilder()
        .addGrid(learner.regParam, [0.0, 5])
        .addGrid(learner.elasticNetParam, [0.5])
        .build(),
        evaluator=BinaryClassificationEvaluator(rawPredictionCol="raw"),
        numFolds=2,
        parallelism=2,
        seed=1,
    )
    tuned = validator.fit(frame)
    assert tuned.avgMetrics[0] > 0.7 > tuned.avgMetrics[1]
    tuned.save(str(tmp_path / "tuned"))
    loaded = CrossValidatorModel.load(str(tmp_path / "tuned"))
    (best,), (again,) = tuned.bestModel.stages, loaded.bestModel.stages
    assert type(loaded.getEstimator().getStages()[0]) is LogisticRegression
    assert (again.uid, again.getRegParam()) == (learner.uid, 0.0)
    assert (again.dualityGap, again.hasSummary) == (best.dualityGap, False)
    assert (weights_of(again) == weights_of(best)).all()
    none = again.transform(frame, {again.threshold: 1.0})
    assert (
        none.where("prediction = 1").count()
        == 0
        < again.transform(frame).where("prediction = 1").count()
    )


@pytest.mark.parametrize("classes", [2, 3])
def test_four_million_features_fit_in_jvms_of_a_gigabyte(spark, tmp_path, classes):
    assert spark._jvm.Runtime.getRuntime().maxMemory() <= 2**30
    places, labels = np.arange(7) * (2**22 - 1) // 6, COLUMNS["three"].clip(max=classes - 1)
    rows = [(Vectors.sparse(2**22, places, x), int(y)) for x, y in zip(X, labels, strict=True)]
    wide, learner = spark.createDataFrame(rows, ["features", "label"]), LogisticRegression()
    learner.setRegParam(0.1).fit(wide).save(str(tmp_path / "wide"))
    model = ps.spark.LogisticRegressionModel.load(str(tmp_path / "wide"))
    narrow = frame_of(spark, X, label=labels)
    wanted = outputs_of(learner.fit(narrow), narrow)[1]["probability"]
    assert_allclose(outputs_of(model, wide)[1]["probability"], wanted, atol=2e-3)


def test_so_does_a_model_of_four_million_weights_that_are_not_zero(spark, tmp_path):
    coef = np.random.default_rng(0).normal(size=(1, 2**22))
    made = ps.spark.LinearRegressionModel(Fitted("squared", coef, np.ones(1)))
    made.save(str(tmp_path / "full"))
    model = ps.spark.LinearRegressionModel.load(str(tmp_path / "full"))
    places = [0, 2**17, 2**22 - 1]
    rows = spark.createDataFrame([(Vectors.sparse(2**22, {at: 2}),) for at in places], ["features"])
    assert_allclose(outputs_of(model, rows)[1]["prediction"], 2 * coef[0, places] + 1)


@pytest.mark.parametrize("name", ["spark-model-1", "spark-model-1-by-3.5"])
def test_a_stored_model_opens(spark, name):
    model = ps.spark.LogisticRegressionModel.load(str(STORED / name))
    assert_allclose(weights_of(model), expected_weights(), atol=2e-5)
    assert (model.getRegParam(), model.converged) == (0.1, True)
    with pytest.raises(ps.InputError, match=r"holds a ps\.spark\.LogisticRegressionModel, not"):
        ps.spark.LinearSVCModel.load(str(STORED / "spark-model-1"))


def test_the_manuals_example_runs(spark, tmp_path, capsys):
    page = (ROOT / "docs/spark.md").read_text()
    script, shown = re.search(r"(?s)```python\n(.*?)```\n\n```text\n(.*?)```", page).groups()
    # The JVM would find a relative path in its own working folder.
    exec(script.replace('"pipeline"', repr(str(tmp_path / "pipeline"))), {})
    assert capsys.readouterr().out == shown


def test_an_installed_wheel_runs_the_example_whose_pipeline_loads_here(spark, tmp_path):
    home, _ = install(as_wheel, tmp_path)
    (folder := tmp_path / "elsewhere").mkdir()
    example = shutil.copy(ROOT / "examples/spark_pipeline.py", folder)
    kernels = f"NUMBA_CACHE_DIR={_cache_folder()[0].parent}"  # They are compiled already.
    command = ["env", "-uPYSPARK_PYTHON", kernels, home / "bin/python", example]
    shown = run(*command, tmp_path / "saved", cwd=folder).stdout
    assert float(re.search(r"gap (\S+)", shown)[1]) <= 1e-6
    assert float(re.search(r"accuracy (\S+)", shown)[1]) > 0.9
    model = PipelineModel.load(str(tmp_path / "saved"))
    assert f"gap {model.stages[-1].dualityGap:.2e}" in shown
    texts = spark.createDataFrame([("a dull slow film",), ("great and funny",)], ["text"])
    assert [row.prediction for row in model.transform(texts).collect()] == [0, 1]
