"""The estimators that choose their own penalty, against scikit-learn's."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn import linear_model
from sklearn.model_selection import GridSearchCV, ShuffleSplit
from sklearn.multiclass import OneVsRestClassifier
from sklearn.utils.estimator_checks import parametrize_with_checks

import ps.sklearn as ours
from ps.objective.config import JobConfig
from ps.selection import least_squares
from ps.selection.leave_one_out import leave_one_out
from ps.selection.moments import Centred

RANDOM = np.random.default_rng(0)
WIDE = RANDOM.normal(1, 1, (60, 70)) * (RANDOM.random((60, 70)) < np.linspace(1, 0.2, 70))
X = WIDE[:, :8]
REAL = X[:, :3] @ [2, -1, 0.5] + 4 + RANDOM.normal(size=60)
BOTH = np.column_stack([REAL, RANDOM.normal(size=60)])
TWO, THREE = np.where(REAL > 5.5, "high", "low"), np.digitize(REAL, [4, 6.5])
WEIGHTS = RANDOM.uniform(0.2, 3, 60)
KINDS = [getattr(ours, name) for name in ours.__all__ if name.endswith("CV")]

weighted = pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["plain", "weighted"])
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning:sklearn")


def peer_of(kind):
    return getattr(linear_model, kind.__name__)


def assert_alike(own, theirs, names, **tolerance):
    for name in names.split():
        found, expected = getattr(own, name), getattr(theirs, name)
        if isinstance(expected, dict):
            assert list(found) == list(expected)
            found, expected = list(found.values()), list(expected.values())
        assert np.shape(found) == np.shape(expected), name
        np.testing.assert_allclose(found, expected, err_msg=name, **tolerance)


def expected_failures(estimator):
    if not isinstance(estimator, ours.LogisticRegressionCV):
        return {}
    reason = "it wants predictions equal to 1e-7, but a duality gap fixes them to its square root"
    return {f"check_sample_weight_equivalence_on_{k}_data": reason for k in ("dense", "sparse")}


@pytest.mark.slow
@parametrize_with_checks(
    [
        ours.LassoCV(),
        ours.ElasticNetCV(),
        ours.RidgeCV(),
        ours.RidgeCV(cv=3),
        ours.LogisticRegressionCV(Cs=3, cv=3),
        ours.LogisticRegressionCV(
            Cs=[0.1, 1], cv=3, multi_class="ovr", use_legacy_attributes=False
        ),
    ],
    expected_failed_checks=expected_failures,
)
def test_scikit_learns_own_checks(estimator, check, monkeypatch):
    monkeypatch.setenv("SCIPY_ARRAY_API", "1")  # Else one check skips itself.
    check(estimator)


@pytest.mark.parametrize("kind", KINDS)
def test_the_parameters_and_defaults_are_scikit_learns(kind):
    is_logistic = kind is ours.LogisticRegressionCV
    added = {"multi_class": "auto", "alphas": None} if is_logistic else {"n_jobs": None}
    assert kind().get_params() == added | peer_of(kind)().get_params()


@weighted
@pytest.mark.parametrize(
    ("kind", "rows", "settings"),
    [
        (ours.LassoCV, X, {}),
        (ours.LassoCV, -X, {"alphas": 10, "positive": True}),
        (ours.LassoCV, sp.csr_array(X), {"alphas": 20, "cv": ShuffleSplit(3, random_state=0)}),
        (ours.LassoCV, WIDE, {"alphas": 10, "eps": 0.03, "fit_intercept": False}),
        (ours.ElasticNetCV, X + 1000, {"alphas": 20, "l1_ratio": [0.2, 0.9]}),
        (ours.ElasticNetCV, X, {"alphas": [0.1, 1, 0.01], "l1_ratio": [0.5, 0.7]}),
    ],
)
def test_the_lasso_and_the_elastic_net_choose_as_scikit_learns_do(kind, rows, settings, weights):
    settings = settings | {"tol": 1e-11, "max_iter": 10**5}
    own, theirs = (k(**settings).fit(rows, REAL, weights) for k in (kind, peer_of(kind)))
    assert_alike(own, theirs, "alpha_ alphas_" + " l1_ratio_" * (kind is ours.ElasticNetCV))
    assert_alike(own, theirs, "mse_path_ coef_ intercept_", rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("width", [0, 10, 69], ids=["no step", "first steps", "every step"])
def test_rows_too_wide_for_one_gram_matrix_give_the_same_path(monkeypatch, form, width):
    monkeypatch.setattr(least_squares, "tuning", SimpleNamespace(MAX_DENSE_HESSIAN_WIDTH=width))
    own, theirs = (
        kind(alphas=5, eps=0.05, cv=3, tol=1e-11).fit(form(WIDE), REAL, WEIGHTS)
        for kind in (ours.LassoCV, linear_model.LassoCV)
    )
    assert_alike(own, theirs, "alpha_ mse_path_ coef_ intercept_", rtol=1e-5, atol=1e-5)


@weighted
@pytest.mark.parametrize(
    ("rows", "y", "settings"),
    [
        (X, REAL, {}),
        (X, BOTH, {"alpha_per_target": True}),
        (X, BOTH, {"alpha_per_target": True, "scoring": "neg_mean_absolute_error"}),
        (sp.csr_array(X), REAL, {"scoring": "r2"}),
        (X, REAL[:, None], {}),
        (X, REAL, {"fit_intercept": False}),
        (WIDE, BOTH, {}),
        (sp.csr_array(WIDE), REAL, {}),
        (WIDE, REAL, {"fit_intercept": False}),
        (X, REAL, {"cv": 4}),
        (X, BOTH, {"cv": 3, "scoring": "neg_mean_squared_error"}),
    ],
)
def test_ridge_chooses_as_scikit_learns_does(rows, y, settings, weights):
    stores = "cv" not in settings
    own, theirs = (
        kind([3, 0.1, 30, 1000, 1], store_cv_results=stores, **settings).fit(rows, y, weights)
        for kind in (ours.RidgeCV, linear_model.RidgeCV)
    )
    assert_alike(own, theirs, "alpha_ best_score_" + " cv_results_" * stores, rtol=1e-6)
    assert_alike(own, theirs, "coef_ intercept_", atol=1e-3)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("rows", [X, WIDE], ids=["tall", "wide"])
def test_leaving_one_out_is_exact_beside_a_huge_column(rows, intercept):
    rows = rows * np.append(1e8, np.ones(rows.shape[1] - 1))
    errors = leave_one_out(Centred(rows, BOTH, WEIGHTS, intercept), np.array([2.0]), intercept)
    peer = linear_model.Ridge(2, fit_intercept=intercept, solver="svd")
    for row in (0, 17):
        guess = peer.fit(rows, BOTH, WEIGHTS * (np.arange(60) != row)).predict(rows[[row]])
        np.testing.assert_allclose(errors[row, :, 0], BOTH[row] - guess[0], atol=1e-5)


def test_ridge_leaves_out_rows_without_weight():
    model = ours.RidgeCV(scoring="r2", store_cv_results=True)
    expected = linear_model.RidgeCV(scoring="r2", store_cv_results=True).fit(X[9:], REAL[9:])
    model.fit(X, REAL, np.arange(60) >= 9)
    assert_alike(model, expected, "alpha_ best_score_")
    np.testing.assert_allclose(model.cv_results_[9:], expected.cv_results_)


SAGA = {"solver": "saga", "l1_ratios": [0.3, 1], "Cs": [1, 0.1, 0.3], "scoring": "neg_log_loss"}


@pytest.mark.parametrize(
    ("settings", "weights"),
    [
        ({}, None),
        ({"scoring": "neg_log_loss", "class_weight": "balanced", "Cs": 5}, WEIGHTS),
        ({"scoring": "roc_auc", "refit": False, "fit_intercept": False, "Cs": [0.1, 9]}, None),
        ({"use_legacy_attributes": False, "Cs": 3, "scoring": "f1"}, WEIGHTS),
        (SAGA, None),
        (SAGA | {"use_legacy_attributes": False}, None),
    ],
)
def test_logistic_regression_chooses_as_scikit_learns_does(settings, weights):
    y = TWO == "low" if settings.get("scoring") == "f1" else TWO
    own, theirs = (
        kind(cv=3, tol=1e-11, max_iter=10**5, **settings).fit(X, y, weights)
        for kind in (ours.LogisticRegressionCV, linear_model.LogisticRegressionCV)
    )
    assert_alike(own, theirs, "C_ Cs_" + " l1_ratio_ l1_ratios_" * ("l1_ratios" in settings))
    assert_alike(own, theirs, "scores_ coef_ intercept_", atol=1e-4)
    assert_alike(own, theirs, "coefs_paths_", rtol=1e-3, atol=1e-3)
    assert own.n_iter_.shape == theirs.n_iter_.shape
    assert own.score(X, y) == pytest.approx(theirs.score(X, y), abs=1e-4)


def test_no_penalty_may_be_among_the_choices():
    exact, noisy = X[:, :2] @ [1, 2] + REAL / 1000, np.arange(60) % 3 < X[:, 0]
    expected = linear_model.LinearRegression().fit(X, exact)
    for model in ours.LassoCV(alphas=[0, 5], tol=1e-9), ours.RidgeCV([0, 5], cv=3):
        assert model.fit(X, exact).alpha_ == 0
        assert_alike(model, expected, "coef_ intercept_", atol=1e-5)
    model = ours.LogisticRegressionCV(Cs=[1e-4, np.inf], cv=3, tol=1e-10).fit(X[:, :2], noisy)
    expected = linear_model.LogisticRegression(C=np.inf, tol=1e-10).fit(X[:, :2], noisy)
    assert_alike(model, expected, "coef_ intercept_", atol=1e-4)


def test_one_vs_rest_classes_share_one_c():
    model = ours.LogisticRegressionCV(Cs=[0.01, 1, 100], cv=3, scoring="neg_log_loss", tol=1e-11)
    model.set_params(multi_class="ovr").fit(X, THREE)
    peer = OneVsRestClassifier(linear_model.LogisticRegression(tol=1e-10, max_iter=10**4))
    search = GridSearchCV(peer, {"estimator__C": model.Cs}, cv=3, scoring=model.scoring)
    expected = search.fit(X, THREE).cv_results_["mean_test_score"]
    np.testing.assert_allclose(model.scores_[0].mean(axis=0), expected, atol=1e-4)
    assert model.C_.tolist() == [search.best_params_["estimator__C"]] * 3
    np.testing.assert_allclose(model.predict_proba(X), search.predict_proba(X), atol=1e-4)


def test_each_fit_of_a_path_starts_from_the_one_before():
    model = ours.LogisticRegressionCV(Cs=[1, 1.001], l1_ratios=[1], tol=1e-8, cv=2).fit(X, TWO)
    first, second = model.n_iter_[0, :, :, 0].T
    assert (second < first).all()


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (ours.LassoCV(alphas=[]), "alphas must be a list"),
        (ours.LassoCV(alphas=[1, -1]), "each of alphas must be"),
        (ours.LassoCV(eps=0), "eps must be"),
        (ours.LassoCV(tol=-1), "tol must be"),
        (ours.ElasticNetCV(l1_ratio=0), "give a list of alphas"),
        (ours.ElasticNetCV(l1_ratio=[0.5, 2]), "from 0 to 1"),
        (ours.RidgeCV([0, 1]), "above 0"),
        (ours.RidgeCV(cv=3, alpha_per_target=True), "needs cv=None"),
        (ours.LogisticRegressionCV(penalty="elasticnet"), "l1_ratios must be"),
        (ours.LogisticRegressionCV(multi_class="ovo"), "'auto' or 'ovr'"),
    ],
)
def test_bad_parameters_are_refused(model, cause):
    with pytest.raises(ValueError, match=cause):
        model.fit(X, REAL > 5)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_numbers_that_would_overflow_are_refused_by_name(kind, form):
    y, huge = THREE.astype(float), np.where(np.arange(60) == 7, 1e200, 1.0)
    with pytest.raises(ValueError, match=r"X\[7, 0\] is .* at most"):
        kind().fit(form(X * huge[:, None]), y)
    with pytest.raises(ValueError, match=r"sample_weight has 1e\+200 for row 8"):
        kind().fit(form(X), y, sample_weight=huge)


def test_several_far_targets_keep_the_digits_of_their_intercepts():
    rows = np.random.default_rng(1).normal(size=(5000, 2))
    levels = 1e9 + np.array([0.1, 0.7, 1 / 3])
    model = ours.Ridge().fit(rows, np.tile(levels, (5000, 1)))
    assert model.intercept_.tolist() == levels.tolist()


@pytest.mark.parametrize("positive", [False, True])
@pytest.mark.parametrize("l1_ratio", [0.3, 1.0])
@pytest.mark.parametrize("seed", range(4))
def test_descent_on_a_gram_matrix_meets_the_conditions_of_an_optimum(seed, l1_ratio, positive):
    """On columns that are nearly or wholly collinear, far from 0, and in very different units."""
    random = np.random.default_rng(seed)
    rows = random.normal(size=(60, 3)) @ random.normal(size=(3, 40))
    rows += 1e-2 * random.normal(size=rows.shape) + 50 * random.normal(size=40)
    rows[:, 1], rows[:, 2] = rows[:, 0], 7.0
    y = rows[:, :10] @ random.normal(size=10) + random.normal(size=60)
    rows *= 10.0 ** random.integers(-2, 3, 40)
    form, centred = {"l1_ratio": l1_ratio, "positive": positive}, Centred(rows, y[:, None], None, 1)
    solver = least_squares.LeastSquares(centred, JobConfig(**form).make_penalty(), True)
    for C in 1e-2, 1.0, 100.0, 0.1:
        assert solver.solve(np.array([C]), 1e-8, without=())[1] <= 1e-8
        w = solver.coef[0]
        residuals = y - rows @ w - solver.intercept
        slopes = C * (rows - rows.mean(axis=0)).T @ residuals - (1 - l1_ratio) * w
        np.testing.assert_allclose(slopes[w != 0], l1_ratio * np.sign(w[w != 0]), atol=1e-4)
        assert (slopes if positive else np.abs(slopes)).max() <= l1_ratio + 1e-4
