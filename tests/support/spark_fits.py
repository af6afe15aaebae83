"""The problem that the tests on Spark fit, and its answer."""

from contextlib import contextmanager
from functools import cache

import numpy as np
from numpy.testing import assert_allclose

import ps

TIGHT, THREE = {"tol": 1e-12, "maxIter": 1000}, {"labelCol": "three"}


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
    from ps.spark import LogisticRegression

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
