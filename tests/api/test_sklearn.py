"""The estimators, against scikit-learn's own checks and its own solvers."""

import inspect
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from joblib.externals.loky import get_reusable_executor
from sklearn import linear_model, svm
from sklearn.base import clone
from sklearn.datasets import make_classification
from sklearn.ensemble import BaggingClassifier, BaggingRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks
from support import reference

import ps.sklearn as ours

X, Y = reference.make_rows(80, 6, density=0.8)
X = 3 * X + 0.2
REAL = X @ np.arange(6) + 5 + np.random.default_rng(0).normal(size=80)
WEIGHTS = np.random.default_rng(1).uniform(0.1, 3, 80)
ESTIMATORS = [
    getattr(ours, name)
    for name in ("ElasticNet", "Lasso", "LinearSVC", "LinearSVR", "LogisticRegression", "Ridge")
]
COUNTS = np.random.default_rng(2).poisson(np.exp(0.3 * X[:, 0] - 0.2 * X[:, 1] + 1))
MIXED = X @ [2, -2, 1, -1, 0, 3] + np.random.default_rng(3).normal(size=80)
NOISY = np.random.default_rng(4).logistic(size=80) < X[:, 0]


def peer_of(kind):
    return getattr(svm if "SV" in kind.__name__ else linear_model, kind.__name__)


def expected_failures(estimator):
    if isinstance(estimator, ours.Lasso | ours.ElasticNet | ours.Ridge):  # Their answer is exact.
        return {}
    reason = "it wants predictions equal to 1e-7, but a duality gap fixes them to its square root"
    return {
        f"check_sample_weight_equivalence_on_{kind}_data": reason for kind in ("dense", "sparse")
    }


@parametrize_with_checks([kind() for kind in ESTIMATORS], expected_failed_checks=expected_failures)
def test_scikit_learns_own_checks(estimator, check, monkeypatch):
    monkeypatch.setenv("SCIPY_ARRAY_API", "1")  # Else one check skips itself.
    check(estimator)


@pytest.mark.slow
@parametrize_with_checks(
    [ours.PoissonRegressor(), ours.QuantileRegressor()], expected_failed_checks=expected_failures
)
def test_scikit_learns_own_checks_of_the_other_losses(estimator, check, monkeypatch):
    test_scikit_learns_own_checks(estimator, check, monkeypatch)


@pytest.mark.parametrize("kind", [*ESTIMATORS, ours.PoissonRegressor, ours.QuantileRegressor])
def test_the_parameters_and_defaults_are_scikit_learns(kind):
    theirs, own = peer_of(kind)().get_params(), kind().get_params()
    added = {"n_jobs": None, "workers": None, "warm_start": False}
    added |= {
        ours.LogisticRegression: {"multi_class": "auto", "alpha": None},
        ours.PoissonRegressor: {"l1_ratio": 0.0},
        ours.QuantileRegressor: {"tol": 1e-4, "max_iter": None},
    }.get(kind, {})
    assert own == added | theirs
    first = [next(iter(inspect.signature(k).parameters)) for k in (kind, peer_of(kind))]
    assert first[0] == first[1]


def test_an_elastic_net_of_counts_meets_the_conditions_of_its_optimum():
    own = ours.PoissonRegressor(alpha=0.3, l1_ratio=0.75, tol=1e-12).fit(X, COUNTS, WEIGHTS)
    misses, w = WEIGHTS * (COUNTS - own.predict(X)) / WEIGHTS.sum(), own.coef_
    pull = (X.T @ misses / 0.3 - 0.25 * w) / 0.75
    assert 0 < np.count_nonzero(w) < len(w)
    np.testing.assert_allclose(pull[w != 0], np.sign(w[w != 0]), atol=1e-4)
    assert (np.abs(pull[w == 0]) <= 1).all()
    assert misses.sum() == pytest.approx(0, abs=1e-5)


def test_a_resample_with_no_count_above_0_predicts_none():
    rare = np.arange(80) % 20 == 0
    bag = BaggingRegressor(ours.PoissonRegressor(), 6, max_samples=15, random_state=0).fit(X, rare)
    has_none = [not rare[rows].any() for rows in bag.estimators_samples_]
    assert 0 < sum(has_none) < 6
    assert [each.predict(X).max() < 1e-15 for each in bag.estimators_] == has_none


NO_BIAS = {"fit_intercept": False}


@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["plain", "weighted"])
@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        (ours.LinearSVC, NO_BIAS | {"C": 2, "class_weight": {-1: 2, 1: 0.5}}),
        (ours.LinearSVC, NO_BIAS | {"loss": "hinge"}),
        (ours.LinearSVC, NO_BIAS | {"penalty": "l1", "C": 0.1}),
        (ours.LinearSVR, NO_BIAS | {"epsilon": 0.3}),
        (ours.LinearSVR, NO_BIAS | {"loss": "squared_epsilon_insensitive", "C": 0.5}),
        (ours.LogisticRegression, {"C": 2, "class_weight": "balanced"}),
        (ours.LogisticRegression, {"l1_ratio": 0.5, "solver": "saga", "C": 0.3}),
        (ours.Ridge, {"alpha": 3}),
        (ours.Lasso, {"alpha": 0.3}),
        (ours.ElasticNet, {"alpha": 0.2, "l1_ratio": 0.7}),
    ],
)
def test_the_coefficients_are_scikit_learns_where_the_objective_is(kind, settings, weights):
    y = Y if hasattr(kind, "decision_function") else REAL
    settings = settings | {"tol": 1e-11, "max_iter": 10**6, "random_state": 0}
    own, theirs = (k(**settings).fit(X, y, weights) for k in (kind, peer_of(kind)))
    for name in ("coef_", "intercept_"):
        np.testing.assert_allclose(getattr(own, name), getattr(theirs, name), atol=2e-5)
    assert own.coef_.shape == theirs.coef_.shape
    assert ((own.coef_ == 0) == (theirs.coef_ == 0)).all()
    assert own.dual_gap_ <= 1e-11


@pytest.mark.filterwarnings("ignore::UserWarning:sklearn", "ignore::FutureWarning:sklearn")
@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["plain", "weighted"])
@pytest.mark.parametrize(
    ("kind", "y", "settings"),
    [
        (ours.PoissonRegressor, COUNTS, {}),
        (ours.PoissonRegressor, COUNTS, NO_BIAS | {"alpha": 0}),
        (ours.QuantileRegressor, MIXED, {"quantile": 0.8, "alpha": 0.05}),
        (ours.QuantileRegressor, MIXED, {"quantile": 0.31, "alpha": 0}),
        (ours.Ridge, MIXED, {"positive": True}),
        (ours.Lasso, MIXED, {"positive": True, "alpha": 0.1}),
        (ours.ElasticNet, MIXED, {"positive": True, "alpha": 0.1}),
        (ours.Ridge, MIXED, {"alpha": 0}),
        (ours.Lasso, MIXED, {"alpha": 0}),
        (ours.ElasticNet, MIXED, {"alpha": 0, "positive": True}),
        (ours.LogisticRegression, NOISY, {"C": np.inf}),
        (ours.LogisticRegression, NOISY, {"penalty": None}),
    ],
)
def test_other_losses_bounds_and_no_penalty_match_scikit_learns(kind, y, settings, weights):
    own = kind(**settings, tol=1e-10).fit(X, y, weights)
    tight = {} if kind is ours.QuantileRegressor else {"tol": 1e-12, "max_iter": 10**4}
    theirs = peer_of(kind)(**settings, **tight).fit(X, y, weights)
    np.testing.assert_allclose(own.coef_, theirs.coef_, atol=1e-4, strict=True)
    np.testing.assert_allclose(own.intercept_, theirs.intercept_, atol=1e-4)
    np.testing.assert_allclose(1.0 * own.predict(X), 1.0 * theirs.predict(X), atol=1e-3)
    assert own.score(X, y, weights) == pytest.approx(theirs.score(X, y, weights), abs=1e-5)


def test_separable_classes_without_a_penalty_get_a_warning():
    with pytest.warns(ConvergenceWarning, match="separable"):
        model = ours.LogisticRegression(C=np.inf).fit(X, X[:, 0] > 0)
    assert model.score(X, X[:, 0] > 0) == 1


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_a_weight_is_so_many_copies(kind):
    """What the two expected failures check, to the precision that a gap can promise."""
    y, copies = Y if hasattr(kind, "decision_function") else REAL, WEIGHTS.astype(int)
    tight = kind(tol=1e-11, max_iter=10**5)
    weighted = clone(tight).fit(sp.csr_array(X), y, copies)
    repeated = clone(tight).fit(X.repeat(copies, 0), y.repeat(copies))
    np.testing.assert_allclose(weighted.coef_, repeated.coef_, atol=2e-5)


def test_features_far_from_zero_do_not_hold_the_lasso_up():
    wide = np.random.default_rng(0).normal(size=(60, 1500)) + 100
    own, theirs = (
        kind().fit(wide, 5 * wide[:, :3].sum(1)) for kind in (ours.Lasso, linear_model.Lasso)
    )
    np.testing.assert_allclose(own.predict(wide), theirs.predict(wide), atol=0.05)


def test_more_classes_may_be_one_vs_rest_and_more_targets_are_separate():
    labels = np.array(list("abc"))[REAL.argsort() % 3]
    own = ours.LogisticRegression(tol=1e-12, multi_class="ovr").fit(X, labels)
    theirs = OneVsRestClassifier(linear_model.LogisticRegression(tol=1e-12)).fit(X, labels)
    np.testing.assert_allclose(own.predict_proba(X), theirs.predict_proba(X), atol=1e-5)
    both = np.column_stack([REAL, Y])
    own, theirs = (kind([1, 9], tol=1e-7).fit(X, both) for kind in (ours.Ridge, linear_model.Ridge))
    np.testing.assert_allclose(own.predict(X), theirs.predict(X), atol=1e-5)


@pytest.mark.slow
def test_it_works_in_a_parallel_grid_search_on_a_data_frame_that_it_leaves_alone():
    frame = pd.DataFrame(X, columns=list("abcdef"))
    before, grid = frame.copy(), {"logisticregression__C": [1e-3, 1]}
    own, theirs = (
        GridSearchCV(
            make_pipeline(StandardScaler(), kind()), grid, n_jobs=2, scoring="neg_log_loss"
        ).fit(frame, Y)
        for kind in (ours.LogisticRegression, linear_model.LogisticRegression)
    )
    get_reusable_executor().shutdown()
    assert own.best_params_ == theirs.best_params_
    assert own.best_score_ == pytest.approx(theirs.best_score_, rel=0.01)
    assert (pickle.loads(pickle.dumps(own)).predict(frame) == own.predict(frame)).all()
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize("kind", [ours.LinearSVC, ours.LogisticRegression])
@pytest.mark.parametrize(
    ("count", "present"), [(2, [0]), (2, [1]), (3, [1]), (3, [0, 2]), (4, [0, 1, 3])]
)
def test_a_class_without_weight_keeps_its_place_and_changes_no_prediction(kind, count, present):
    y = REAL.argsort().argsort() * count // 80
    is_kept, model = np.isin(y, present), kind(tol=1e-10)
    weighted = clone(model).fit(X, y, is_kept)
    assert weighted.classes_.tolist() == list(range(count))
    assert weighted.coef_.shape == (1 if count == 2 else count, 6)
    if len(present) == 1:
        assert set(weighted.predict(X)) == set(present)
        return
    alone = model.fit(X[is_kept], y[is_kept])
    assert (weighted.predict(X) == alone.predict(X)).all()
    if kind is ours.LogisticRegression:
        chances = weighted.predict_proba(X)[:, present]
        np.testing.assert_allclose(chances, alone.predict_proba(X), atol=1e-4)


@pytest.mark.parametrize("kind", [ours.LinearSVC, ours.LogisticRegression])
@pytest.mark.parametrize("common", [Y > 0, np.zeros(80)], ids=["three", "two"])
@pytest.mark.parametrize("class_weight", [None, "balanced"])
def test_bagging_may_draw_no_row_of_a_rare_class(kind, common, class_weight):
    y = np.append(2, common[1:])
    bag = BaggingClassifier(kind(class_weight=class_weight), 6, random_state=1).fit(X, y)
    assert any(0 not in drawn for drawn in bag.estimators_samples_)
    assert np.isfinite(bag.decision_function(X)).all()
    np.testing.assert_allclose(bag.predict_proba(X).sum(axis=1), 1)
    assert bag.score(X, y) > 0.7


def test_the_default_max_iter_lets_an_l1_logistic_fit_converge():
    wide, y = make_classification(
        200, 1100, n_informative=30, n_redundant=300, n_classes=3, random_state=0
    )
    model = ours.LogisticRegression(C=100, l1_ratio=1).fit(wide, y)
    assert model.dual_gap_ <= 1e-4
    assert model.n_iter_ > model.max_iter
    with pytest.warns(ConvergenceWarning, match="raise max_iter"):
        assert model.set_params(max_iter=3).fit(wide, y > 0).n_iter_ == 3


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (ours.LogisticRegression(l1_ratio=1, C=0.1), Y),
        (ours.LinearSVC("l1", C=0.02), np.digitize(REAL, [5, 10])),
        (ours.Lasso(), REAL),
        (ours.Lasso(), np.column_stack([REAL, Y])),
    ],
)
def test_sparse_coefficients_score_alike_and_turn_dense_again(model, y):
    dense = model.fit(X, y).coef_
    score = getattr(model, "decision_function", model.predict)
    expected = score(X)
    assert model.sparsify().sparsify().coef_.nnz == np.count_nonzero(dense) < dense.size
    for rows in (X, sp.csr_array(X)):
        np.testing.assert_allclose(score(rows), expected, strict=True)
    np.testing.assert_array_equal(model.densify().densify().coef_, dense, strict=True)


@pytest.mark.parametrize("name", ours.__all__)
def test_float32_rows_give_a_float32_model(name):
    kind, narrow = getattr(ours, name), X.astype(np.float32)
    y = Y if hasattr(kind, "decision_function") else COUNTS + 0.1
    model, wide = kind().fit(narrow, y), kind().fit(narrow.astype(float), y)
    methods = [m for m in ("decision_function", "predict_proba") if hasattr(kind, m)] or ["predict"]
    for method in methods:
        found, expected = getattr(model, method)(narrow), getattr(wide, method)(narrow)
        assert found.dtype == model.coef_.dtype == model.intercept_.dtype == np.float32
        assert expected.dtype == np.float64
        np.testing.assert_allclose(found, expected, atol=1e-4)


def test_a_target_that_float32_would_blur_keeps_its_precision():
    model = ours.Ridge().fit(narrow := X.astype(np.float32), REAL + 1e7)
    expected = linear_model.Ridge().fit(X, REAL).predict(X)
    np.testing.assert_allclose(model.predict(narrow) - 1e7, expected, atol=0.01)


@pytest.mark.slow
def test_warm_starts_workers_and_the_warning():
    model = ours.LinearSVC(warm_start=True, tol=1e-8).fit(X, Y)
    again = pickle.loads(pickle.dumps(model)).fit(X, Y)
    assert again.n_iter_ < model.n_iter_
    np.testing.assert_allclose(
        ours.LinearSVC(workers=2, tol=1e-8).fit(X, Y).coef_, model.coef_, atol=1e-3
    )
    with pytest.warns(ConvergenceWarning, match="raise max_iter"):
        assert ours.LinearSVC(max_iter=1, tol=1e-9).fit(X, Y).dual_gap_ > 1e-9


@pytest.mark.parametrize(
    ("estimator", "cause"),
    [
        (ours.Lasso(alpha=-1), "alpha must be a finite number of at least 0"),
        (ours.Ridge(positive="yes"), "positive must be True or False"),
        (ours.LinearSVC(C=np.inf), "C must be a finite"),
        (ours.LogisticRegression(C=np.nan), "C must be a number above 0"),
        (ours.PoissonRegressor(), "needs counts of 0 or more"),
        (ours.QuantileRegressor(quantile=1), "above 0 and below 1"),
        (ours.LogisticRegression(multi_class="ovo"), "must be 'auto' or 'ovr' or 'multinomial'"),
        (ours.LinearSVC(multi_class="crammer_singer"), "must be 'ovr'"),
    ],
)
def test_what_cannot_be_trained_is_refused(estimator, cause):
    with pytest.raises(ValueError, match=cause):
        estimator.fit(X, Y)


def test_alpha_is_the_inverse_of_c():
    X, y = reference.make_rows(120, 5)
    by_c, by_alpha = ours.LogisticRegression(C=0.25), ours.LogisticRegression(alpha=4)
    assert (by_c.fit(X, y).coef_ == by_alpha.fit(X, y).coef_).all()
    chosen = ours.LogisticRegressionCV(alphas=[1e6, 1.0], cv=3).fit(X, y)
    assert (chosen.alpha_, list(chosen.Cs_)) == (1.0, [1e-6, 1.0])
    with pytest.raises(ValueError, match="not both"):
        ours.LogisticRegression(C=2, alpha=2).fit(X, y)


def test_a_short_least_squares_fit_obeys_max_iter_and_the_limit_on_numbers():
    with pytest.warns(ConvergenceWarning, match="raise max_iter"):
        assert ours.Lasso(0.01, max_iter=1, tol=0).fit(X, REAL).n_iter_ == 1
    with pytest.raises(ValueError, match=r"y\[0\]"):
        ours.Lasso(0.1).fit(X, 1e200 * REAL)
    with pytest.raises(ValueError, match=r"X\[0, 0\]"):
        ours.Ridge(positive=True).fit(np.r_[np.full((1, 6), 1e40), X[1:]], REAL)
