"""No penalty on more weights than a dense Hessian can hold, and on classes that separate."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog, minimize
from scipy.special import expit, log_softmax, softmax, xlogy
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss, roc_auc_score

import ps

WIDTH = 2100
LOSSES = {
    "logistic": (lambda z, y: np.logaddexp(0, -y * z), lambda z, y: -y * expit(-y * z)),
    "squared": (lambda z, y: (z - y) ** 2 / 2, lambda z, y: z - y),
    "poisson": (lambda z, y: np.exp(z) - y * z + xlogy(y, y) - y, lambda z, y: np.exp(z) - y),
    "squared-hinge": (
        lambda z, y: np.maximum(1 - y * z, 0) ** 2,
        lambda z, y: -2 * y * np.maximum(1 - y * z, 0),
    ),
}


def tall_rows(width=WIDTH, per_feature=15, seed=0):
    """And noisy scores. One column repeats another, and one is empty."""
    random = np.random.default_rng(seed)
    X = sp.random_array(
        (per_feature * width, width), density=5 / width, rng=random, data_sampler=random.normal
    ).tocsc()
    X = sp.hstack([X, X[:, [0]], 0 * X[:, [0]]], format="csr")
    return X, X @ random.normal(size=X.shape[1]) / 5 + random.normal(size=X.shape[0])


def words(rows, seed):
    """Counts of words, most of which are rare."""
    random, chances = np.random.default_rng(seed), 1 / np.arange(3, 20_003)
    places = np.arange(rows).repeat(30), random.choice(20_000, 30 * rows, p=chances / chances.sum())
    X = sp.csr_array((np.ones(30 * rows), tuple(part.astype(np.int32) for part in places)))
    X.resize(rows, 20_000)
    scores = X @ np.random.default_rng(99).normal(size=20_000)
    return X, np.where(scores + 2 * random.normal(size=rows) > np.median(scores), 1.0, -1.0)


def lowest(objective, size, bounds=None):
    limits = {"maxiter": 3000, "ftol": 1e-13, "gtol": 0}
    return minimize(
        objective, np.zeros(size), jac=True, method="L-BFGS-B", bounds=bounds, options=limits
    ).fun


def assert_proved(result, value, best):
    assert result.converged
    assert result.primal == pytest.approx(value, rel=1e-9)
    assert result.dual <= best * (1 + 1e-12)
    assert value <= best * (1 + 1e-4)


@pytest.mark.parametrize(
    ("loss", "settings"),
    [
        ("logistic", {"nodes": 3}),
        ("squared", {}),
        ("squared", {"positive": True, "nodes": 2}),
        ("poisson", {}),
        ("squared-hinge", {}),
    ],
    ids=str,
)
def test_tall_rows_of_any_width_and_units_are_proved(loss, settings):
    (X, y), (value, slope) = tall_rows(), LOSSES[loss]
    y = {"squared": y, "poisson": np.exp(y / 2).round()}.get(loss, np.sign(y))

    def objective(w):
        slopes = slope(z := X @ w[:-1] + w[-1], y) / len(y)
        return value(z, y).mean(), np.r_[X.T @ slopes, slopes.sum()]

    bounds = [(0 if settings.get("positive") else None, None)] * X.shape[1] + [(None, None)]
    units = 10.0 ** np.random.default_rng(1).uniform(-3, 3, X.shape[1])
    data = ps.Dataset(X @ sp.diags_array(units), y)
    result = ps.train(data, loss=loss, lambda_=0, intercept=True, **settings)
    reached = objective(np.r_[units * result.model.coef, result.model.intercept])[0]
    assert_proved(result, reached, lowest(objective, len(bounds), bounds))


def test_a_run_that_is_cut_short_says_that_it_is_unproved():
    X, y = tall_rows()
    result = ps.train(ps.Dataset(X, y), loss="squared", lambda_=0, max_rounds=3)
    assert (result.status, result.dual, result.relative_gap) == ("max-rounds", 0, 1)
    assert result.message.endswith("the model is unproved")


def test_many_weights_of_softmax_are_proved():
    X, scores = tall_rows(700, per_feature=30)
    y = np.digitize(scores, [-0.5, 0.5])

    def objective(w):
        z = X @ w.reshape(-1, 3)
        slopes = (softmax(z, axis=1) - np.eye(3)[y]) / len(y)
        return -log_softmax(z, axis=1)[np.arange(len(y)), y].mean(), (X.T @ slopes).ravel()

    result = ps.train(ps.Dataset(X, y), loss="softmax", lambda_=0, nodes=2)
    reached = objective(result.model.coef.T.ravel())[0]
    assert_proved(result, reached, lowest(objective, 3 * X.shape[1]))


def test_a_kinked_loss_comes_near_the_optimum_of_its_linear_program():
    random = np.random.default_rng(0)
    X = sp.block_diag([random.normal(size=(20, 3)) for _ in range(WIDTH // 3)], format="csr")
    y, count = np.sign(random.normal(size=X.shape[0])), X.shape[0]
    dual = linprog(
        -np.ones(count), A_eq=X.T @ sp.diags_array(y), b_eq=np.zeros(WIDTH), bounds=(0, 1)
    )
    result = ps.train(ps.Dataset(X, y), loss="hinge", lambda_=0)
    assert result.dual <= -dual.fun / count * (1 + 1e-9)
    assert np.maximum(1 - y * (X @ result.model.coef), 0).mean() <= -dual.fun / count * (1 + 1e-3)


@pytest.mark.parametrize("width", [5, 20_000])
def test_separable_classes_get_a_lower_objective_than_scikit_learns_and_no_proof(width):
    X, y = words(1500, seed=0)
    X, y = (X, y) if width > 5 else (X[:, :5], np.sign(X[:, :5] @ np.sqrt([1, 2, 3, 5, 7]) - 7))
    result = ps.train(ps.Dataset(X, y), loss="logistic", lambda_=0, intercept=True)
    assert (result.converged, result.dual) == (False, 0)
    assert "separable" in result.message
    assert "unproved" in result.message
    own, theirs = (
        np.logaddexp(0, -y * model.decision_function(X)).mean()
        for model in (result.model, LogisticRegression(C=np.inf).fit(X, y))
    )
    assert own <= min(theirs, 1e-12)


@pytest.mark.parametrize("width", [5, 20_000])
@pytest.mark.parametrize("loss", ["hinge", "squared-hinge"])
def test_a_hinge_reaches_its_optimum_of_0_on_separable_classes(loss, width):
    X, y = words(1500, seed=0)
    X, y = (X, y) if width > 5 else (X[:, :5], np.sign(X[:, :5] @ np.sqrt([1, 2, 3, 5, 7]) - 7))
    result = ps.train(ps.Dataset(X, y), loss=loss, lambda_=0, intercept=True)
    assert result.converged
    assert (y * result.model.decision_function(X)).min() >= 1 - 1e-12


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_words_that_nearly_separate_the_classes_still_predict():
    (X, y), (test, truth) = words(6000, seed=1), words(3000, seed=2)
    X, y = sp.vstack([X, X[:20]], format="csr"), np.r_[y, -y[:20]]
    result = ps.train(ps.Dataset(X, y), loss="logistic", lambda_=0, intercept=True)
    assert result.dual <= 40 * np.log(2) / len(y) * (1 + 1e-9) <= result.primal * (1 + 2e-9)
    assert result.converged or "unproved" in result.message
    peer = LogisticRegression(C=np.inf).fit(X, y)
    assert result.primal <= np.logaddexp(0, -y * peer.decision_function(X)).mean()
    own, theirs = (roc_auc_score(truth, m.decision_function(test)) for m in (result.model, peer))
    assert own >= theirs - 0.01


@pytest.mark.parametrize("value", [0.1, 2021.3])
@pytest.mark.parametrize(
    ("form", "nodes", "classes"), [(np.array, 1, 2), (sp.csr_array, 3, 2), (np.array, 2, 3)]
)
def test_a_constant_column_gets_no_weight(value, form, nodes, classes):
    random = np.random.default_rng(5)
    X = random.normal(size=(301, 5))
    y = np.digitize(X.sum(axis=1) + random.logistic(size=len(X)), [0, 1][: classes - 1])
    peer = LogisticRegression(C=np.inf, tol=1e-10).fit(X, y)
    X, best = np.c_[X, np.full(len(X), value)], log_loss(y, peer.predict_proba(X))
    loss = "softmax" if classes > 2 else "logistic"
    result = ps.train(ps.Dataset(form(X), y), loss=loss, lambda_=0, intercept=True, nodes=nodes)
    assert_proved(result, log_loss(y, result.model.predict_proba(X)), best)
    assert not result.model.coef[..., -1].any()


def test_a_column_that_varies_only_by_rounding_gets_no_false_gap():
    for seed in range(8):
        random = np.random.default_rng(seed)
        X = random.normal(size=(1000, 5))
        y = np.sign(X.sum(axis=1) + random.logistic(size=len(X)))
        X[:, 1] = np.where(random.random(len(X)) < 0.5, 0.3, 0.1 + 0.2)
        result = ps.train(ps.Dataset(X, y), loss="logistic", lambda_=0, intercept=True)
        reached = np.logaddexp(0, -y * (X @ result.model.coef + result.model.intercept)).mean()
        assert reached <= result.primal * (1 + 1e-5)


@pytest.mark.parametrize("loss", ["squared", "quantile"])
def test_a_wide_array_of_smooth_curves_is_fitted_exactly(loss):
    random = np.random.default_rng(0)
    X = random.normal(size=(70, WIDTH)).cumsum(axis=1).cumsum(axis=1)
    X[:, 0], y = 0.1, random.normal(size=len(X)) + 5
    data = ps.Dataset(X, y, random.uniform(1, 2, len(X)))
    result = ps.train(data, loss=loss, lambda_=0, intercept=True, tol=1e-8)
    np.testing.assert_allclose(result.model.predict(X), y, atol=1e-8)
    assert result.rounds <= 3100


def test_starting_again_does_not_lengthen_separating_weights():
    data, settings = ps.Dataset(*words(300, seed=0)), {"loss": "logistic", "lambda_": 0}
    first = ps.train(data, **settings)
    again = ps.train(data, warm_start=first, **settings)
    np.testing.assert_array_equal(again.model.coef, first.model.coef)


def test_a_warm_start_on_a_wide_array_moves_only_as_far_as_its_new_rows_ask():
    random = np.random.default_rng(0)
    X, y = random.normal(size=(140, WIDTH)).cumsum(axis=1), random.normal(size=140)
    settings = {"loss": "squared", "lambda_": 0, "intercept": True}
    first = ps.train(ps.Dataset(X, y), **settings).model
    on_fewer = ps.train(ps.Dataset(X[:70], y[:70]), warm_start=first, **settings).model
    np.testing.assert_allclose(on_fewer.predict(X), y, atol=1e-8)
    on_others = ps.train(ps.Dataset(X, -y), warm_start=first, max_rounds=1, **settings).model
    np.testing.assert_allclose(on_others.predict(X), -y, atol=1e-8)


def test_least_squares_does_not_spoil_a_warm_start_that_ignores_outliers():
    random = np.random.default_rng(0)
    X, y = random.normal(size=(70, WIDTH)), random.normal(size=70)
    settings = {"loss": "huber", "lambda_": 0, "intercept": True, "max_rounds": 1}
    clean = ps.train(ps.Dataset(X, y), **settings).model
    data = ps.Dataset(np.tile(X, (3, 1)), np.r_[y, y, y + 300])
    result = ps.train(data, warm_start=clean, **settings)
    assert np.abs(result.model.predict(X) - y).max() < 1  # Least squares is 100 away.
