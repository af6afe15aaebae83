"""A path of C on rows that are prepared once."""

import numpy as np
import pytest
import scipy.sparse as sp
from support.records import record
from support.wide import word_rows

import ps
from ps.engine.host import Host
from ps.engine.in_process import LocalTrainer
from ps.methods.messages import Centre, Profile, Scale, SendHessian, SendMeans

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(300, 6)) * [1, 2, 3, 1, 1, 1] + [0, 0, 500, 0, 2, 0]
SCORES = (X - X.mean(axis=0)) @ RANDOM.normal(size=6) + RANDOM.normal(size=300)
TWO, THREE = np.sign(SCORES), np.digitize(SCORES, [-1, 1])


@pytest.fixture
def orders(monkeypatch):
    given, handle = [], Host.handle

    def note(host, order):
        given.extend(map(type, order.messages))
        return handle(host, order)

    monkeypatch.setattr(Host, "handle", note)
    return given


@pytest.mark.parametrize(
    ("X", "y", "settings"),
    [
        (X, TWO, {"loss": "logistic"}),
        (X, TWO, {"loss": "hinge", "scale": True, "normalize": True, "nodes": 2}),
        (X, SCORES + 1e4, {"loss": "squared", "l1_ratio": 1}),
        (sp.csr_array(X), THREE, {"loss": "squared-hinge", "scale": True}),
        (X, THREE, {"loss": "softmax"}),
        (X, TWO, {"loss": "logistic", "algorithm": "primal-cocoa", "scale": True}),
        (*word_rows(400, 150_000), {"loss": "logistic"}),
        (*word_rows(400, 150_000), {"loss": "logistic", "l1_ratio": 1}),
    ],
    ids=lambda value: str(value) if isinstance(value, dict) else "",
)
def test_each_fit_has_the_optimum_of_a_fit_from_nothing(X, y, settings):
    data, settings = ps.Dataset(X, y), settings | {"intercept": True, "tol": 1e-6}
    trainer = LocalTrainer(record(data))
    for C in 1e-4, 0.1, 3.0, 0.5:
        own, fresh = trainer.train(settings | {"C": C}), ps.train(data, C=C, **settings)
        assert own.converged
        assert own.dual <= fresh.primal * (1 + 1e-12)
        assert fresh.dual <= own.primal * (1 + 1e-12)
        scores = [result.model.decision_function(data) for result in (own, fresh)]
        np.testing.assert_allclose(*scores, atol=0.05)


def test_a_path_may_end_without_a_penalty():
    trainer, settings = LocalTrainer(record(ps.Dataset(X, SCORES))), {"loss": "squared"}
    trainer.train(settings | {"C": 0.01})
    coef = trainer.train(settings | {"lambda_": 0, "tol": 1e-12}).model.coef
    np.testing.assert_allclose(coef, np.linalg.lstsq(X, SCORES)[0], atol=1e-6)


@pytest.mark.parametrize(("loss", "y"), [("squared", SCORES), ("logistic", TWO)], ids=["", ""])
def test_later_fits_repeat_no_statistic(orders, loss, y):
    trainer = LocalTrainer(record(ps.Dataset(X, y)))
    settings = {"loss": loss, "intercept": True, "scale": True}
    trainer.train(settings | {"C": 1.0})
    assert {Scale, SendMeans, Centre, SendHessian} <= set(orders)
    orders.clear()
    assert trainer.train(settings | {"C": 4.0}).rounds
    assert not {Scale, SendMeans, Centre, Profile} & set(orders)
    assert loss != "squared" or SendHessian not in orders
