"""A model's precisions, and training with that model as the prior, against SciPy."""

import numpy as np
import pytest
from scipy.sparse import csr_array, hstack
from support import reference
from support.prior_reference import Update, curvature_sums, row_losses

import ps

TOL = 1e-10


def rows_for(loss, classes, seed, n=90, d=5):
    X, y = reference.make_rows(n, d, "squared", seed, density=0.7)
    if classes:
        return X, y.argsort().argsort() * classes // n * 1.0
    return X, np.floor(np.exp(y)) if loss == "poisson" else y


def case(loss="logistic", classes=2, slow=False, **settings):
    name = " ".join([loss, str(classes), *(f"{k}={v}" for k, v in settings.items())])
    return pytest.param(loss, classes, settings, id=name, marks=[pytest.mark.slow] * slow)


@pytest.mark.parametrize(
    ("loss", "classes", "settings"),
    [
        case(),
        case(nodes=3, mode="async"),
        case(algorithm="cocoa+", nodes=2),
        case(scale=True, normalize=True),
        case(l1_ratio=0.4, penalty_factor="1=3"),
        case(lambda_=0),
        case(classes=3),
        case("softmax", 3, nodes=2),
        case("squared-hinge"),
        *(case(loss, 0) for loss in ("squared", "huber", "poisson")),
    ],
)
def test_a_precision_is_the_curvature_of_the_objective_in_that_weight(loss, classes, settings):
    (X, y), weights = rows_for(loss, classes, 0), np.linspace(0.0, 2.0, 90)
    X[:, 0] += 30 * ("algorithm" not in settings)  # Training moves its origin.
    X[:, 3] = 0
    strength = {} if "lambda_" in settings else {"C": 2}
    data = ps.Dataset(X, y, sample_weight=weights)
    model = ps.train(data, loss=loss, intercept=True, **strength, **settings).model
    if model.normalize:
        X = (X := X / model.scale) / np.linalg.norm(X, axis=1, keepdims=True)
    plain = np.full(5, len(strength) * (1 - settings.get("l1_ratio", 0)) / 2)
    plain[1] *= 3 if "penalty_factor" in settings else 1
    expected = plain + curvature_sums(model, X, y, weights)
    np.testing.assert_allclose(model.precision, expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("settings", [{}, {"l1_ratio": 1, "C": 3}, {"classes": 3}], ids=str)
def test_features_that_training_leaves_out_or_folds_have_their_precisions(settings, monkeypatch):
    monkeypatch.setattr("ps.engine.compaction._MIN_WIDTH", 0)
    monkeypatch.setattr("ps.engine.presolve.may_gain", lambda *_: True)
    X, y = rows_for("logistic", (settings := dict(settings)).pop("classes", 2), 1)
    rare = csr_array(np.eye(90).repeat(3, axis=1) / 8)
    X = hstack([csr_array(X), csr_array((90, 2000)), rare], format="csr")
    model = ps.train(ps.Dataset(X, y), loss="logistic", intercept=True, **settings).model
    expected = ("l1_ratio" not in settings) + curvature_sums(model, X.toarray(), y)
    np.testing.assert_allclose(model.precision, expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("is_wide", [False, True])
@pytest.mark.parametrize(
    ("loss", "classes", "settings"),
    [
        case(),
        case(forget=0.3, C=0.5, nodes=3),
        case(forget=0.2, l1_ratio=0.5),
        case(l1_ratio=1, C=4, slow=True),
        case(positive=True, slow=True),
        case(intercept=False, mode="async", slow=True),
        case(classes=3, forget=0.5, slow=True),
        case("softmax", 3),
        case("softmax", 3, l1_ratio=0.5, nodes=2, slow=True),
        case("smooth-hinge", slow=True),
        *(case(loss, 0, slow=True) for loss in ("squared", "huber", "poisson")),
    ],
)
def test_a_fit_with_a_prior_is_scipys_optimum(loss, classes, settings, is_wide, monkeypatch):
    """Feature 1 is absent today, feature 2 was absent yesterday, and feature 4 is past its end."""
    if is_wide:
        monkeypatch.setattr("ps.tuning.MAX_DENSE_HESSIAN_WIDTH", 0)
    (old_X, old_y), (X, y) = (rows_for(loss, classes, seed) for seed in (0, 1))
    old_X[:, 2], X[:, 1] = 0, 0
    X[:, 0] += 3
    first = {"loss": loss, "C": 2, "intercept": settings.get("intercept", True)}
    prior = ps.train(ps.Dataset(old_X[:, :4], old_y), **first).model
    result = ps.train(ps.Dataset(X, y), prior=prior, tol=TOL, **settings)
    coef, precision = (
        np.pad(np.atleast_2d(own) * [1, 1, 0, 1], [(0, 0), (0, 1)])
        for own in (prior.coef, prior.precision)
    )
    known = {name: settings[name] for name in settings.keys() & Update.__annotations__}
    held = None if first["intercept"] else 0.0
    Update(X, y, coef, precision, **{"C": 2} | known, held=held).check(result)


@pytest.mark.parametrize(
    ("loss", "classes", "settings"),
    [
        case(),
        case(class_weight="balanced"),
        case(classes=3),
        case("softmax", 3),
        case("poisson", 0),
    ],
)
def test_rows_that_lack_a_class_leave_the_intercept_as_it_was(loss, classes, settings):
    (old_X, old_y), (X, y) = (rows_for(loss, classes, seed) for seed in (0, 1))
    prior = ps.train(ps.Dataset(old_X, old_y), loss=loss, intercept=True).model
    X, y = X[kept := y < max(classes - 1, 1)], y[kept]
    result = ps.train(ps.Dataset(X, y), prior=prior, tol=TOL, nodes=2, **settings)
    np.testing.assert_allclose(result.model.intercept, prior.intercept, atol=1e-12)
    np.testing.assert_equal(result.model.classes, prior.classes)
    Update(X, y, prior.coef, prior.precision, held=prior.intercept).check(result)


@pytest.mark.parametrize(
    "settings", [{}, {"l1_ratio": 0.5}, {"penalty_factor": "0=0,1=4"}], ids=str
)
def test_forgetting_all_is_a_plain_fit(settings):
    old, new = (ps.Dataset(*rows_for("logistic", 2, seed)) for seed in (0, 1))
    settings = {"loss": "logistic", "intercept": True, "C": 3, "tol": TOL, **settings}
    result = ps.train(new, prior=ps.train(old, **settings), forget=1, tol=TOL)
    plain = ps.train(new, **settings)
    assert result.converged
    assert result.primal == pytest.approx(plain.primal, rel=1e-9)
    np.testing.assert_allclose(result.model.precision, plain.model.precision, rtol=1e-3)


def test_a_chain_of_days_is_the_whole_fit_where_the_hessian_is_diagonal():
    """Each row has one feature, and the loss is quadratic."""
    random, model = np.random.default_rng(0), None
    X, y = np.eye(12)[random.integers(0, 12, 40)] * random.normal(size=(40, 1)), random.random(40)
    for rows in np.split(np.arange(40), 4):
        data = ps.Dataset(X[rows], y[rows])
        model = ps.train(data, prior=model, loss="squared", C=2, tol=1e-13).model
    np.testing.assert_allclose(model.precision, 0.5 + (X**2).sum(axis=0))
    np.testing.assert_allclose(model.coef, X.T @ y / model.precision, atol=1e-6)


@pytest.mark.parametrize(
    ("loss", "classes", "settings"),
    [
        case(forget=0.3, scale=True, penalty_factor="2=3,7=2"),
        case(forget=0.2, l1_ratio=0.5, nodes=2),
        case(positive=True),
        case(classes=3, forget=0.5),
        case("softmax", 3, slow=True),
    ],
)
@pytest.mark.parametrize("width", [4, 30])
def test_an_update_leaves_out_the_features_that_no_new_row_has(
    loss, classes, settings, width, monkeypatch
):
    (old_X, old_y), (X, y) = rows_for(loss, classes, 0, d=9), rows_for(loss, classes, 1, d=width)
    old_X[:, 3], X[:, 1], X[:, 4:-1] = 0, 0, 0
    first = {"loss": loss, "intercept": True, "scale": settings.get("scale")}
    prior, rows = ps.train(ps.Dataset(old_X, old_y), **first), ps.Dataset(csr_array(X), y)
    whole = ps.train(rows, prior=prior, tol=TOL, **settings)
    monkeypatch.setattr("ps.engine.compaction._MIN_WIDTH", 0)
    result = ps.train(rows, prior=prior, tol=TOL, **settings)
    assert (result.converged, result.primal) == (True, pytest.approx(whole.primal, rel=1e-9))
    for name in "coef", "precision", *["scale"] * ("scale" in settings):
        ours, theirs = getattr(result.model, name), getattr(whole.model, name)
        np.testing.assert_allclose(ours, theirs, rtol=1e-3, atol=1e-4, strict=True)


def test_classes_that_have_not_had_their_turn_keep_the_priors_weights():
    (old_X, old_y), (X, y) = (rows_for("logistic", 3, seed) for seed in (0, 1))
    prior = ps.train(ps.Dataset(old_X, old_y), loss="logistic", intercept=True).model
    result = ps.train(ps.Dataset(X, y), prior=prior, max_seconds=1e-9)
    assert (result.status, result.model.precision is None) == ("max-seconds", False)
    np.testing.assert_allclose(result.model.coef[1:], prior.coef[1:])
    scores, moves = result.model.decision_function(X), result.model.coef - prior.coef
    losses = row_losses("logistic", scores, y, prior.classes).sum()
    assert 90 * result.primal == pytest.approx(losses + (prior.precision * moves**2).sum() / 2)


def test_a_first_fit_does_not_outlast_max_seconds_for_its_precisions():
    result = ps.train(ps.Dataset(*rows_for("logistic", 3, 0)), loss="logistic", max_seconds=1e-9)
    assert (result.status, result.model.precision) == ("max-seconds", None)


def test_forgetting_all_also_forgets_an_intercept_that_offset_a_large_mean():
    old, new = (rows_for("poisson", 0, seed) for seed in (0, 1))
    old, new = (ps.Dataset(X + 1e6, y) for X, y in (old, new))
    settings = {"loss": "poisson", "intercept": True, "tol": 1e-8}
    result = ps.train(new, prior=ps.train(old, **settings), forget=1, tol=1e-8)
    assert result.primal == pytest.approx(ps.train(new, **settings).primal, rel=1e-7)
