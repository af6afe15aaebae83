"""What the estimators fit and refuse, against MLlib itself."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.svm import SVC
from support import spark_cluster
from support.spark_fits import (
    COLUMNS,
    THREE,
    TIGHT,
    X,
    assert_fits,
    expected_weights,
    outputs_of,
    settings,
    weights_of,
)

pytest.importorskip("pyspark.ml", reason="`make tools` installs it")

from pyspark.ml import Pipeline, classification, regression
from pyspark.ml.evaluation import BinaryClassificationEvaluator
from pyspark.ml.feature import HashingTF, Tokenizer
from pyspark.ml.linalg import Matrices, Vectors, VectorUDT
from pyspark.sql import functions as F
from pyspark.sql.types import DoubleType, StructField, StructType

import ps
import ps.spark
from ps.spark import LinearRegression, LinearSVC, LogisticRegression

pytestmark = spark_cluster.MARKS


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


WEIGHTED, RAW = {"weightCol": "weight"}, {"standardization": False}
NET = {"regParam": 0.05, "elasticNetParam": 0.4}
AMOUNT = {"labelCol": "amount"}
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


@pytest.mark.parametrize("kind", [LogisticRegression, LinearSVC, LinearRegression])
def test_the_parameters_defaults_and_methods_are_mllibs(spark, frame, kind):
    ours, theirs = kind(), mllibs(kind)()
    assert ours.explainParams() == theirs.explainParams()
    model = getattr(ps.spark, f"{kind.__name__}Model")
    their_model = getattr(
        regression if kind is LinearRegression else classification, model.__name__
    )
    for own, other in [(kind, type(theirs)), (model, their_model)]:
        assert not {name for name in dir(other) if name[0] != "_"} - set(dir(own))


@pytest.mark.parametrize(("kind", "params"), PARITY, ids=name_of)
def test_coefficients_and_output_columns_are_mllibs(frame, kind, params):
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
def test_the_svm_has_mllibs_objective_and_is_at_least_as_good(frame, params):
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


def test_labels_that_are_constant_or_skip_a_class(frame):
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


def test_a_short_run_warns_and_gives_its_true_gap(frame):
    with pytest.warns(UserWarning, match="duality gap of .* it reached maxIter=0"):
        model = LogisticRegression(regParam=0.1, maxIter=0).fit(frame)
    best = LogisticRegression(regParam=0.1).fit(frame)
    assert not model.converged
    assert 1e-6 < 1 - best.objective / model.objective <= model.dualityGap
    assert best.summary.accuracy == np.mean(best.toModel().predict(X) == COLUMNS["label"])
    assert best.summary.objectiveHistory[-1] == best.objective


def test_the_stock_text_pipeline_needs_no_penalty(spark):
    train, test = (spark.createDataFrame(make_texts(seed), ["text", "label"]) for seed in (0, 1))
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


def test_bad_rows_are_named(spark):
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


def test_what_is_not_supported_is_refused_by_name(spark, frame):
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
