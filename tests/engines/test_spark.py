"""`ps.spark` on real executors, against MLlib itself. A session is dear, so they share one."""

import os
import re
import shutil
import signal
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from numpy.testing import assert_allclose
from shipping.test_installing import as_wheel, install, run
from sklearn.svm import SVC
from support import spark_cluster
from support.embedded import fit_threads, listening
from support.processes import FOR_EVER, ROOT, STORED, deaf_address, free_address, wait_for
from support.spark_cluster import executors, frame_of, local_cluster, wait_for_slots

pytest.importorskip("pyspark.ml", reason="`make tools` installs it")

from pyspark.ml import Pipeline, PipelineModel, classification, regression
from pyspark.ml.evaluation import BinaryClassificationEvaluator
from pyspark.ml.feature import HashingTF, Tokenizer
from pyspark.ml.linalg import Matrices, Vectors, VectorUDT
from pyspark.ml.tuning import CrossValidator, CrossValidatorModel, ParamGridBuilder
from pyspark.sql import functions as F
from pyspark.sql.types import DoubleType, StructField, StructType

import ps
import ps.spark
from ps.base.jit.cache import _cache_folder
from ps.cluster.embedding.server import EmbeddedServer
from ps.spark import LinearRegression, LinearSVC, LogisticRegression
from ps.spark._fitted import Fitted

pytestmark = spark_cluster.MARKS
TIGHT = {"tol": 1e-12, "maxIter": 1000}


def make_problem():
    """Columns of many scales, one far from 0, one constant and one empty; sorted by class."""
    rng = np.random.default_rng(7)
    X = rng.normal(size=(300, 7)) * (rng.random((300, 7)) < 0.6)
    scores = X @ rng.normal(size=(7, 3)) + rng.normal(size=(300, 3)) + [0.5, 0, -0.5]
    X = X * [1, 4, 0.3, 1, 2, 0, 0] + [0, 0, 0, 2, 0, 3, 0]
    weight = rng.uniform(0.2, 3, 300) * (rng.random(300) < 0.95)
    order = np.argsort(label := scores[:, 0] > 0.5, kind="stable")
    columns = {"label": label, "three": scores.argmax(1), "amount": 5 * scores[:, 0] + 20}
    return X[order], {name: c[order] for name, c in (columns | {"weight": weight}).items()}


X, COLUMNS = make_problem()


def make_texts(seed):
    """Of far more words than rows, so that the classes are separable."""
    rng, leanings = np.random.default_rng(seed), np.random.default_rng(9).normal(size=20_000)
    texts = (20_000 ** rng.random((1000, 30))).astype(int)
    scores = leanings[texts].sum(1)
    labels = (scores > np.median(scores)).tolist()
    return [(" ".join(map(str, text)), float(y)) for text, y in zip(texts, labels, strict=True)]


def mllibs(kind):
    return getattr(regression if kind is LinearRegression else classification, kind.__name__)


def in_one(frame):
    """Each of MLlib's many passes then costs one task."""
    return frame.coalesce(1)


def weights_of(model):
    if hasattr(model, "coefficientMatrix"):
        return np.c_[model.coefficientMatrix.toArray(), model.interceptVector.toArray()]
    return np.r_[model.coefficients.toArray(), model.intercept][None]


def outputs_of(model, frame):
    scored = model.transform(frame).drop(*frame.columns)
    rows = scored.collect()
    return scored.schema, {name: np.array([row[name] for row in rows]) for name in scored.columns}


@cache
def expected_weights():
    """Of `LogisticRegression(regParam=0.1)`, without Spark."""
    spreads = X[:, :5].std(0, ddof=1)
    data = ps.Dataset(X[:, :5] / spreads, COLUMNS["label"])
    model = ps.train(data, loss="logistic", lambda_=0.1, intercept=True, tol=1e-13).model
    return np.r_[model.coef / spreads, 0, 0, model.intercept][None]


def assert_fits(frame):
    model = LogisticRegression(regParam=0.1, tol=1e-11, maxIter=10**5).fit(frame)
    assert model.converged
    assert_allclose(weights_of(model), expected_weights(), atol=2e-5)


@contextmanager
def settings(session, **values):
    try:
        for name, value in values.items():
            session.conf.set(f"spark.cocoa.{name}", value)
        yield
    finally:
        for name in values:
            session.conf.unset(f"spark.cocoa.{name}")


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


@pytest.fixture(scope="class")
def spark(request):
    with local_cluster(getattr(request.cls, "SETTINGS", ())) as session:
        if not hasattr(request.cls, "SETTINGS"):
            wait_for_slots(session, 2)
        yield session


@pytest.fixture(scope="class")
def frame(spark):
    return frame_of(spark, X, **COLUMNS)


WEIGHTED, RAW = {"weightCol": "weight"}, {"standardization": False}
NET = {"regParam": 0.05, "elasticNetParam": 0.4}
THREE, AMOUNT = {"labelCol": "three"}, {"labelCol": "amount"}
PARITY = [
    (LogisticRegression, {}),
    (LogisticRegression, NET | WEIGHTED | {"threshold": 0.7}),
    (LogisticRegression, NET | RAW | {"fitIntercept": False}),
    (LogisticRegression, {"regParam": 0.05, "family": "multinomial"} | RAW | WEIGHTED),
    (LogisticRegression, THREE),
    (LogisticRegression, THREE | NET | WEIGHTED | {"thresholds": [0.5, 0.2, 0.3]}),
    (LinearRegression, AMOUNT | {"fitIntercept": False}),
    (LinearRegression, AMOUNT | NET | WEIGHTED | {"regParam": 1.0}),
    (LinearRegression, AMOUNT | NET | WEIGHTED | {"regParam": 1.0, "solver": "l-bfgs"}),
    (LinearRegression, AMOUNT | RAW | {"regParam": 2.0}),
]


def name_of(value):
    return value.__name__ if isinstance(value, type) else "-".join(value) or "defaults"


class TestWithFixedExecutors:
    def test_all_listens_on_loopback(self, spark):
        sockets = [s for p in psutil.Process().children(True) for s in p.net_connections()]
        hosts = {s.laddr.ip.removeprefix("::ffff:") for s in sockets if s.status == "LISTEN"}
        assert hosts == {"127.0.0.1"}

    @pytest.mark.parametrize("kind", [LogisticRegression, LinearSVC, LinearRegression])
    def test_the_parameters_defaults_and_methods_are_mllibs(self, spark, frame, kind):
        ours, theirs = kind(), mllibs(kind)()
        assert ours.explainParams() == theirs.explainParams()
        model = getattr(ps.spark, f"{kind.__name__}Model")
        their_model = getattr(
            regression if kind is LinearRegression else classification, model.__name__
        )
        for own, other in [(kind, type(theirs)), (model, their_model)]:
            assert not {name for name in dir(other) if name[0] != "_"} - set(dir(own))

    @pytest.mark.parametrize(("kind", "params"), PARITY, ids=name_of)
    def test_coefficients_and_output_columns_are_mllibs(self, frame, kind, params):
        ours = kind(**params, **TIGHT).fit(frame)
        theirs = mllibs(kind)(**params, **TIGHT).fit(in_one(frame))
        assert ours.dualityGap <= 1e-12
        assert_allclose(weights_of(ours), weights_of(theirs), atol=2e-5)
        assert ((weights_of(ours) == 0) == (weights_of(theirs) == 0)).all()
        (schema, found), (their_schema, wanted) = (outputs_of(m, frame) for m in (ours, theirs))
        assert schema == their_schema
        for name, column in wanted.items():
            assert_allclose(found[name], column, atol=1e-4)
        if "probability" in wanted:
            assert_allclose(ours.toModel().predict_proba(X), found["probability"], atol=1e-12)
        else:
            assert_allclose(ours.toModel().predict(X), found["prediction"], atol=1e-10)

    @pytest.mark.parametrize("params", [{"threshold": 0.3}, RAW | WEIGHTED], ids=name_of)
    def test_the_svm_has_mllibs_objective_and_is_at_least_as_good(self, frame, params):
        """MLlib's quasi-Newton method stops short at the kink, so LIBSVM gives the weights."""
        ours = LinearSVC(regParam=0.2, tol=1e-11, **params).fit(frame)
        theirs = classification.LinearSVC(regParam=0.2, tol=1e-8, **params).fit(in_one(frame))
        spreads = 1 if "standardization" in params else X[:, :5].std(0, ddof=1)
        weights = COLUMNS["weight"] if "weightCol" in params else np.ones(len(X))
        signs = 2 * COLUMNS["label"] - 1

        def objective(model):
            w = model.coefficients.toArray()
            losses = np.maximum(0, 1 - signs * (X @ w + model.intercept))
            return np.average(losses, weights=weights) + 0.1 * np.sum((w[:5] * spreads) ** 2)

        assert objective(theirs) == pytest.approx(theirs.summary().objectiveHistory[-1], rel=1e-9)
        assert objective(ours) == pytest.approx(ours.objective, rel=1e-9)
        assert -1e-9 <= objective(theirs) / objective(ours) - 1 <= 1e-4
        exact = SVC(kernel="linear", C=1 / (0.2 * weights.sum()), tol=1e-12)
        exact.fit((X[:, :5] / spreads)[weights > 0], signs[weights > 0], weights[weights > 0])
        wanted_weights = np.r_[exact.coef_[0] / spreads, 0, 0, exact.intercept_]
        assert_allclose(weights_of(ours)[0], wanted_weights, atol=2e-5)
        (schema, found), (their_schema, wanted) = (outputs_of(m, frame) for m in (ours, theirs))
        assert schema == their_schema
        assert (found["prediction"] == wanted["prediction"]).mean() >= 0.99

    def test_labels_that_are_constant_or_skip_a_class(self, frame):
        ones = frame.withColumn("label", F.lit(1))
        for kind in (LogisticRegression, LinearRegression):
            with pytest.warns(UserWarning, match="all labels are the same"):
                ours = kind().fit(ones)
            assert_allclose(weights_of(ours), weights_of(mllibs(kind)().fit(ones)))
            assert ours.predict(Vectors.dense(X[0])) == ours.toModel().predict(X[:1])[0] == 1

        gapped = frame.withColumn("label", 2 * F.col("label"))
        params = {"regParam": 0.1, "fitIntercept": False} | TIGHT
        ours, theirs = (
            kind(**params).fit(gapped)
            for kind in (LogisticRegression, classification.LogisticRegression)
        )
        assert_allclose(weights_of(ours), weights_of(theirs), atol=2e-5)
        # Under softmax, two classes share the weights that one has in the binomial model.
        model = LogisticRegression(regParam=0.2, **TIGHT).fit(gapped)
        assert_allclose(np.diff(weights_of(model)[::2], axis=0), expected_weights(), atol=2e-5)
        assert not outputs_of(model, gapped)[1]["probability"][:, 1].any()

    def test_a_short_run_warns_and_gives_its_true_gap(self, frame):
        with pytest.warns(UserWarning, match="duality gap of .* it reached maxIter=0"):
            model = LogisticRegression(regParam=0.1, maxIter=0).fit(frame)
        best = LogisticRegression(regParam=0.1).fit(frame)
        assert not model.converged
        assert 1e-6 < 1 - best.objective / model.objective <= model.dualityGap
        assert best.summary.accuracy == np.mean(best.toModel().predict(X) == COLUMNS["label"])
        assert best.summary.objectiveHistory[-1] == best.objective

    def test_any_partitioning_gives_the_same_model(self, spark, frame, jobs):
        assert_fits(many := frame_of(spark, X, 7, **COLUMNS))
        assert_fits(many.coalesce(2))  # No barrier stage may follow that.
        assert_fits(frame.repartition(2, F.lit(0)).cache())
        assert sorted(shard.n_samples for shard in jobs.results[-1].shards) == [0, 300]
        assert_fits(frame.repartitionByRange(2, "label"))  # Each has one class.
        with settings(spark, workers=3), pytest.warns(UserWarning, match="training on 2"):
            assert_fits(frame_of(spark, X, 1, **COLUMNS))
        assert [len(result.shards) for result in jobs.results] == [2] * 5

    def test_cross_validation_of_a_pipeline_fits_two_at_once_and_is_saved(self, frame, tmp_path):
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

    def test_a_grid_shares_its_workers_which_end_before_a_model_is_given(self, spark, frame, jobs):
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

    def test_every_thread_of_a_tuner_hears_of_a_failure(self, frame):
        learner = LogisticRegression(labelCol="amount")
        models = learner.fitMultiple(frame, [{learner.regParam: value} for value in (1, 2)])
        for _ in range(2):
            with pytest.raises(ps.InputError, match="not a whole number"):
                next(models)

    def test_a_frame_that_is_not_cached_is_computed_once(self, spark, frame):
        calls = spark.sparkContext.accumulator(0)
        counted = F.udf(lambda label: calls.add(1) or label, DoubleType())
        assert_fits(frame.withColumn("label", counted("label")).repartition(3))
        assert calls.value == len(X)

    def test_an_error_in_reading_is_retried_and_if_it_stays_is_sparks_own(self, frame, tmp_path):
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

    def test_the_stock_text_pipeline_needs_no_penalty(self, spark):
        train, test = (
            spark.createDataFrame(make_texts(seed), ["text", "label"]) for seed in (0, 1)
        )
        words = [
            Tokenizer(inputCol="text", outputCol="words"),
            HashingTF(inputCol="words", outputCol="features"),
        ]
        auc = BinaryClassificationEvaluator()
        theirs = Pipeline(stages=[*words, classification.LogisticRegression()]).fit(in_one(train))
        least = auc.evaluate(theirs.transform(test)) - 0.01
        assert least > 0.6  # Well above chance.
        with pytest.warns(UserWarning, match="unproved"):
            ours = Pipeline(stages=[*words, LogisticRegression()]).fit(train)
        assert (ours.stages[-1].converged, ours.stages[-1].dualityGap) == (False, 1)
        assert auc.evaluate(ours.transform(test)) >= least
        for kind in (LinearSVC, LinearRegression):
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "training stopped.*unproved")
                scored = Pipeline(stages=[*words, kind()]).fit(train).transform(train)
            assert not scored.where("abs(prediction - label) > 0.01").count()

    @pytest.mark.parametrize("classes", [2, 3])
    def test_four_million_features_fit_in_jvms_of_a_gigabyte(self, spark, tmp_path, classes):
        assert spark._jvm.Runtime.getRuntime().maxMemory() <= 2**30
        places, labels = np.arange(7) * (2**22 - 1) // 6, COLUMNS["three"].clip(max=classes - 1)
        rows = [(Vectors.sparse(2**22, places, x), int(y)) for x, y in zip(X, labels, strict=True)]
        wide, learner = spark.createDataFrame(rows, ["features", "label"]), LogisticRegression()
        learner.setRegParam(0.1).fit(wide).save(str(tmp_path / "wide"))
        model = ps.spark.LogisticRegressionModel.load(str(tmp_path / "wide"))
        narrow = frame_of(spark, X, label=labels)
        wanted = outputs_of(learner.fit(narrow), narrow)[1]["probability"]
        assert_allclose(outputs_of(model, wide)[1]["probability"], wanted, atol=2e-3)

    def test_so_does_a_model_of_four_million_weights_that_are_not_zero(self, spark, tmp_path):
        coef = np.random.default_rng(0).normal(size=(1, 2**22))
        made = ps.spark.LinearRegressionModel(Fitted("squared", coef, np.ones(1)))
        made.save(str(tmp_path / "full"))
        model = ps.spark.LinearRegressionModel.load(str(tmp_path / "full"))
        places = [0, 2**17, 2**22 - 1]
        rows = spark.createDataFrame(
            [(Vectors.sparse(2**22, {at: 2}),) for at in places], ["features"]
        )
        assert_allclose(outputs_of(model, rows)[1]["prediction"], 2 * coef[0, places] + 1)

    @pytest.mark.parametrize("name", ["spark-model-1", "spark-model-1-by-3.5"])
    def test_a_stored_model_opens(self, spark, name):
        model = ps.spark.LogisticRegressionModel.load(str(STORED / name))
        assert_allclose(weights_of(model), expected_weights(), atol=2e-5)
        assert (model.getRegParam(), model.converged) == (0.1, True)
        with pytest.raises(ps.InputError, match=r"holds a ps\.spark\.LogisticRegressionModel, not"):
            ps.spark.LinearSVCModel.load(str(STORED / "spark-model-1"))

    def test_the_manuals_example_runs(self, spark, tmp_path, capsys):
        page = (ROOT / "docs/spark.md").read_text()
        script, shown = re.search(r"(?s)```python\n(.*?)```\n\n```text\n(.*?)```", page).groups()
        # The JVM would find a relative path in its own working folder.
        exec(script.replace('"pipeline"', repr(str(tmp_path / "pipeline"))), {})
        assert capsys.readouterr().out == shown

    def test_an_installed_wheel_runs_the_example_whose_pipeline_loads_here(self, spark, tmp_path):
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

    def test_bad_rows_are_named(self, spark):
        good, nan = (Vectors.dense(1, 2), 1.0, 1.0), float("nan")
        kinds = {"features": VectorUDT(), "label": DoubleType(), "w": DoubleType()}
        schema = StructType([StructField(*field) for field in kinds.items()])
        for rows, cause in [
            ([], "no rows"),
            ([good, (None, None, 1.0)], "features column 'features' is null in 1 row"),
            ([good, (Vectors.sparse(2, {1: nan}), 0.0, 1.0)], "feature 1 in 'features' is NaN"),
            ([good, (Vectors.dense(1, 2, 3), 0.0, 1.0)], "differ in size: 2 and 3"),
            ([(good[0], None, 1.0), (good[0], nan, 1.0)], "'label' is null or NaN in 2 row"),
            ([(good[0], -1.0, 1.0), (good[0], 0.5, 1.0)], "not a whole number from 0 .* 2 row"),
            ([good, (good[0], 0.0, None)], "weight column 'w' is null or NaN"),
            ([good, (good[0], 0.0, -1.0)], "weight column 'w' is negative"),
            ([(good[0], 0.0, 0.0)], "every row's weight is zero"),
        ]:
            with pytest.raises(ps.InputError, match=cause):
                LogisticRegression(weightCol="w").fit(spark.createDataFrame(rows, schema))

    def test_what_is_not_supported_is_refused_by_name(self, spark, frame):
        bound = Matrices.dense(1, 7, [0] * 7)
        for attempt, cause in [
            (lambda: LinearRegression(loss="huber"), "loss='huber'"),
            (lambda: LinearSVC(elasticNetParam=1), "no parameter 'elasticNetParam'"),
            (lambda: LogisticRegression().setLowerBoundsOnCoefficients(bound).fit(frame), "lowerB"),
            (lambda: LogisticRegression(regParam=-1).fit(frame), "regParam given invalid value"),
            (lambda: LogisticRegression(featuresCol="label").fit(frame), "label must be of type"),
            (lambda: LogisticRegression(family="binomial", **THREE).fit(frame), "needs two"),
            (lambda: LinearSVC(**THREE).fit(frame), "needs two classes"),
        ]:
            with pytest.raises(Exception, match=cause):
                attempt()
        with settings(spark, port="x"), pytest.raises(ps.InputError, match=r"spark\.cocoa\.port"):
            assert_fits(frame)

    def test_executors_without_the_package_or_its_version(
        self, spark, frame, tmp_path, monkeypatch
    ):
        with monkeypatch.context() as patch:
            patch.setattr("ps.cluster.embedding.portable.installed_version", lambda: "99.0")
            with pytest.raises(ps.ServerError, match=r"has cocoa-ps \S+, and the driver 99.0"):
                assert_fits(frame)
        (tmp_path / "ps.py").write_text("raise ModuleNotFoundError(\"No module named 'ps'\")")
        monkeypatch.setitem(spark.sparkContext.environment, "PYTHONPATH", str(tmp_path))
        with pytest.raises(ps.ServerError, match="cocoa-ps is missing"):
            assert_fits(frame)

    def test_the_address_can_be_set_and_a_wrong_one_is_named(self, spark, frame, monkeypatch):
        with deaf_address() as (host, port):
            where = settings(spark, host=host, port=port, bindAddress="127.0.0.1", timeout=2)
            with where, pytest.raises(ps.ServerUnavailableError, match=r"set spark\.cocoa\.host"):
                assert_fits(frame)
        monkeypatch.setattr(
            "ps.cluster.embedding.server.is_loopback", lambda _: False
        )  # So with TLS.
        with settings(spark, port=free_address().split(":")[1], bindAddress="127.0.0.1"):
            assert_fits(frame)

    def test_an_interrupt_ends_the_tasks_and_the_server(self, frame, jobs):
        assert threading.current_thread() is threading.main_thread()
        jobs.slow, jobs.fault = FOR_EVER, lambda: os.kill(os.getpid(), signal.SIGINT)
        with pytest.raises(KeyboardInterrupt):
            assert_fits(frame)

    def test_a_fit_outlives_an_executor(self, spark, frame, jobs, caplog):
        jobs.slow, jobs.fault = FOR_EVER, lambda: executors()[0].kill()
        assert_fits(frame)
        assert "starting the fit again" in caplog.text
        wait_for_slots(spark, 2)


class TestWithDynamicAllocation:
    SETTINGS = (
        ("spark.dynamicAllocation.enabled", "true"),
        ("spark.dynamicAllocation.shuffleTracking.enabled", "true"),
    )

    def test_an_idle_cluster_is_made_to_grow(self, spark, frame, jobs, tmp_path):
        def once_two_executors_read(label):
            (tmp_path / str(os.getppid())).touch()
            deadline = time.monotonic() + 90
            while len(list(tmp_path.iterdir())) < 2 and time.monotonic() < deadline:
                time.sleep(0.1)
            return label

        assert frame.rdd.getNumPartitions() >= 2
        assert_fits(
            frame.withColumn("label", F.udf(once_two_executors_read, DoubleType())("label"))
        )
        assert len(jobs.results[0].shards) == 2

    def test_a_lost_task_rejoins_its_job(self, spark, jobs):
        jobs.fault = lambda: executors()[0].kill()
        with settings(spark, workers=2):
            assert_fits(frame_of(spark, X, 5, **COLUMNS))
        (result,) = jobs.results
        assert (len(result.shards), result.resumptions) == (2, 1)

    def test_two_fits_take_turns(self, frame):
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(assert_fits, [frame, frame]))

    def test_tasks_that_cannot_all_start_end_the_fit(self, spark, frame):
        late = pytest.raises(ps.ServerError, match=r"only \d of 3 tasks had a slot after 4 s")
        with settings(spark, workers=3, timeout=4), late:
            assert_fits(frame)
