"""The softmax loss: its derivatives, its dual point, and its optimum under each penalty."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax
from sklearn import datasets
from sklearn.linear_model import LogisticRegression
from support.records import record
from support.softmax_reference import make_classes, optimum, primal

import ps
from ps.base.arrays import Vector
from ps.base.threads import ThreadTeam
from ps.data.summary import combine
from ps.methods.core.bounds import class_balancing_order
from ps.methods.kernels import softmax as kernels
from ps.methods.messages import (
    ChooseWeights,
    Linearize,
    MultiplyHessian,
    SendClassHessians,
    SendHessian,
)
from ps.methods.node.shard import NodeContext, RowShard
from ps.methods.node.softmax.solver import SoftmaxSolver
from ps.methods.softmax.forms import Form, FormChoice
from ps.methods.softmax.hessian import least_penalised
from ps.methods.whole_job import make_run
from ps.objective.algorithms import ALGORITHMS
from ps.objective.config import JobConfig
from ps.objective.problem import Problem

K, D = 4, 6
X, Y = make_classes(120, D, K, density=0.7)
WEIGHTS = np.random.default_rng(1).integers(0, 4, len(Y)) / 2
W = np.random.default_rng(2).normal(size=(D + 1) * K)
either_form = pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])


def train(X, y, weights=None, **settings):
    return ps.train(ps.Dataset(X, y, weights), loss="softmax", threads=1, **settings)


def assert_brackets(result, best, X, y, tol=1e-4, **objective):
    model = result.model
    assert result.converged, result.message
    assert result.primal == pytest.approx(primal(X, y, model.coef, model.intercept, **objective))
    assert result.dual <= best * (1 + 1e-11)
    assert best * (1 - 1e-7) <= result.primal <= best / (1 - tol)


def node_at(w, form):
    """Also the rows, with the intercept's column."""
    data = ps.Dataset(form(X), Y, WEIGHTS)
    problem = Problem(JobConfig("softmax", C=3, intercept=True), combine([record(data).summary()]))
    solver = SoftmaxSolver(RowShard(NodeContext(problem, ThreadTeam(1)), 0, record(data)))
    report = solver.handle(Linearize(Vector(w), 0.0, False))
    return solver, report, problem, np.column_stack([X, np.full(len(X), problem.constant_feature)])


def differences(function):
    steps = 1e-5 * np.eye(len(W))
    return np.array([(function(W + step) - function(W - step)) / 2e-5 for step in steps])


@either_form
def test_v_is_minus_the_gradient_of_the_losses(form):
    _, report, _, A = node_at(W, form)

    def losses(w):
        scores = A @ w.reshape(-1, K)
        return WEIGHTS @ (logsumexp(scores, axis=1) - scores[np.arange(len(Y)), Y])

    assert report.loss_sum == pytest.approx(losses(W), rel=1e-12)
    np.testing.assert_allclose(report.v.dense(len(W)), -3 * differences(losses), atol=1e-6)
    # Fenchel's equality, which holds at the derivative.
    assert report.conjugate_sum == pytest.approx(-report.v.dense(len(W)) @ W / 3 - losses(W))


@either_form
@pytest.mark.parametrize("places", [None, [1, 2, 9, 10, 24, 27], list(range(3, 26))])
def test_each_form_of_the_hessian_is_the_derivative_of_v(form, places):
    expected = -differences(lambda w: node_at(w, form)[1].v.dense(len(W)))
    solver = node_at(W, form)[0]
    if places:
        solver.handle(ChooseWeights(np.array(places, np.uint16)))
        expected = expected[np.ix_(places, places)]
    direction, classes = W[: len(expected)], np.array(places or range(len(W))) % K
    blocks = [expected[classes == k][:, classes == k] for k in range(K)]
    for order, values in [
        (SendHessian(False), expected[np.tril_indices(len(expected))]),
        (SendHessian(True), expected.diagonal()),
        (SendClassHessians(), np.concatenate([b[np.tril_indices(len(b))] for b in blocks])),
        (MultiplyHessian(Vector(direction)), expected @ direction),
    ]:
        found = solver.handle(order).vector.dense(len(values))
        np.testing.assert_allclose(found, values, atol=1e-5)


@pytest.mark.parametrize("factor", [1.0, 0.3])
def test_the_conjugate_is_the_supremum_that_defines_it(factor):
    alpha = np.eye(K)[2] - softmax(W[:K])
    lowest = minimize(lambda z: factor * alpha @ z + logsumexp(z) - z[2], np.zeros(K), tol=1e-12)
    found = kernels.sum_entropies(alpha[None], np.array([2], np.int16), np.ones(1), factor)
    assert found == pytest.approx(-lowest.fun, abs=1e-9)


def test_a_sure_row_keeps_the_digits_of_its_tiny_loss():
    scores = np.array([[1000.0, 950.0, -1000.0]])
    loss, _ = kernels.differentiate(scores, np.zeros(1, np.int16), np.ones(1))
    np.testing.assert_allclose([loss, *scores[0]], np.exp(-50) * np.array([1, 1, -1, 0]), 1e-12)


@pytest.mark.parametrize("size", [0.0, 1.0, 300.0])
def test_a_balanced_dual_point_is_feasible_however_bad_the_model(size):
    solver, report, problem, A = node_at(size * W, np.asarray)
    share = solver.handle(class_balancing_order(make_run(problem, 1), report.v.dense(len(W))))
    q = np.eye(K)[Y] - (alpha := solver._balanced)
    assert q.min() >= -1e-15
    np.testing.assert_allclose(q.sum(axis=1), 1, 1e-14)
    np.testing.assert_allclose(WEIGHTS @ alpha, 0, atol=1e-12)
    np.testing.assert_allclose(share.v.dense(len(W)), 3 * (A.T * WEIGHTS @ alpha).ravel(), 0, 1e-10)
    assert share.conjugate_sum == pytest.approx(WEIGHTS @ (q * np.log(q.clip(1e-300))).sum(axis=1))


@pytest.mark.parametrize("l1_ratio", [0.0, 0.3, 0.9, 1.0])
def test_no_other_shift_of_a_features_weights_has_less_penalty(l1_ratio):
    problem = Problem(JobConfig("softmax", l1_ratio=l1_ratio), record(ps.Dataset(X, Y)).summary())
    before = W[: D * K].reshape(D, K) + 1
    after = least_penalised(before.ravel(), problem).reshape(D, K)
    np.testing.assert_allclose(np.ptp(after - before, axis=1), 0, atol=1e-14)
    others = after + np.append(0, np.linspace(-2, 2, 4001))[:, None, None]
    penalties = ((1 - l1_ratio) / 2 * others**2 + l1_ratio * np.abs(others)).sum(axis=2)
    assert (penalties[0] <= penalties + 1e-12).all()


@pytest.mark.parametrize("hessian", Form)
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("l1_ratio", [0.0, 0.5, 1.0])
def test_each_kind_of_step_reaches_scikit_learns_optimum(monkeypatch, l1_ratio, intercept, hessian):
    monkeypatch.setattr(FormChoice, "best", lambda *_: hessian)
    objective = {"C": 0.5, "l1_ratio": l1_ratio}
    how = {"solver": "saga", "tol": 1e-10, "max_iter": 10**5, "random_state": 0}
    peer = LogisticRegression(fit_intercept=intercept, **how, **objective).fit(X, Y)
    best = primal(X, Y, peer.coef_, peer.intercept_, **objective)
    for form, nodes in (np.asarray, 1), (sparse.csr_array, 3):
        result = train(form(X), Y, intercept=intercept, nodes=nodes, tol=1e-7, **objective)
        assert result.method.endswith(hessian.value)
        assert_brackets(result, best, X, Y, 1e-7, **objective)
        np.testing.assert_allclose(result.model.predict_proba(X), peer.predict_proba(X), atol=1e-3)
        if l1_ratio < 1:  # Else, with an even number of classes, the weights are not unique.
            assert ((result.model.coef == 0) == (peer.coef_ == 0)).all()


@pytest.mark.parametrize("l1_ratio", [0.0, 1.0])
@pytest.mark.parametrize("name", ["iris", "wine", "digits"])
def test_unscaled_tables_converge_with_default_flags(name, l1_ratio):
    X, y = getattr(datasets, f"load_{name}")(return_X_y=True)
    result = train(X, y, intercept=True, l1_ratio=l1_ratio)
    model = result.model
    best = primal(X, y, model.coef, model.intercept, l1_ratio=l1_ratio)
    if not l1_ratio:
        peer = LogisticRegression(solver="newton-cholesky", tol=1e-10).fit(X, y)
        best = primal(X, y, peer.coef_, peer.intercept_)
    assert_brackets(result, best, X, y, l1_ratio=l1_ratio)
    assert result.rounds < 300


@pytest.mark.parametrize("l1_ratio", [0.0, 1.0])
def test_wide_sparse_rows_with_many_classes(l1_ratio):
    X, y = make_classes(300, 400, 20, density=0.02)
    result = train(X := sparse.csr_array(X), y, intercept=True, l1_ratio=l1_ratio, C=2, nodes=2)
    assert "conjugate gradients" in result.method
    best = optimum(X, y, True, 2, l1_ratio)
    assert_brackets(result, best, X, y, C=2, l1_ratio=l1_ratio)


FACTORS = np.array([0, 1, 1, 3, 1, 1])


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize(
    ("settings", "objective"),
    [
        ({"positive": True}, {}),
        ({"positive": True, "l1_ratio": 1}, {"l1_ratio": 1}),
        ({"penalty_factor": {0: 0, 3: 3}}, {"factors": FACTORS}),
        ({"penalty_factor": {0: 0, 3: 3}, "l1_ratio": 1}, {"factors": FACTORS, "l1_ratio": 1}),
        ({"penalty_factor": {0: 0, 3: 3}, "positive": True}, {"factors": FACTORS}),
        ({"lambda_": 0}, {"factors": 0}),
        ({"lambda_": 0, "positive": True}, {"factors": 0}),
        ({"class_weight": {1: 5}}, {"weights": WEIGHTS * np.where(Y == 1, 5, 1)}),
    ],
    ids=lambda given: " ".join(given),
)
def test_weights_bounds_and_factors(settings, objective, intercept):
    objective, positive = {"weights": WEIGHTS} | objective, "positive" in settings
    best = optimum(X, Y, intercept, positive=positive, **objective)
    for nodes in (1, 3):
        result = train(X, Y, WEIGHTS, intercept=intercept, nodes=nodes, **settings)
        assert_brackets(result, best, X, Y, **objective)
        assert (result.model.coef.min() >= 0) == positive


@pytest.mark.parametrize("l1_ratio", [0.0, 1.0])
@pytest.mark.parametrize("rounds", [1, 2, 3])
def test_a_run_that_stops_short_has_a_true_bound(rounds, l1_ratio):
    result = train(X + 2, Y, intercept=True, l1_ratio=l1_ratio, max_rounds=rounds, tol=1e-12)
    assert result.status == "max-rounds"
    assert 0 < result.dual < optimum(X, Y, True, l1_ratio=l1_ratio) < result.primal


@pytest.mark.parametrize("l1_ratio", [0.0, 1.0])
def test_a_timestamp_among_the_columns_is_no_obstacle(l1_ratio):
    units, factors = np.array([1e8, 1, 1, 1, 1, 1]), np.array([0, 1, 1, 1, 1, 1])
    far = X * units + np.array([1.7e9, 2000, 0, 0, 0, 0])
    result = train(far, Y, intercept=True, l1_ratio=l1_ratio)
    best = optimum(X, Y, True, l1_ratio=l1_ratio, factors=factors)
    assert_brackets(result, best * (1 + 1e-8), far, Y, l1_ratio=l1_ratio)


def test_two_classes_are_the_logistic_model_at_twice_the_cost():
    y = Y % 2
    model = train(X, y, intercept=True, tol=1e-12).model
    peer = LogisticRegression(C=2, tol=1e-12).fit(X, y)
    np.testing.assert_allclose(model.coef, [-peer.coef_[0] / 2, peer.coef_[0] / 2], atol=1e-5)
    np.testing.assert_allclose(model.predict_proba(X), peer.predict_proba(X), atol=1e-5)


def test_scaling_and_normalising_change_only_the_rows():
    scaled = X / np.abs(X).max(axis=0)
    scaled /= np.linalg.norm(scaled, axis=1, keepdims=True).clip(1e-300)
    result = train(X, Y, intercept=True, scale=True, normalize=True, nodes=2)
    assert_brackets(result, optimum(scaled, Y, True), scaled, Y)
    expected = scaled @ result.model.coef.T + result.model.intercept
    np.testing.assert_allclose(result.model.decision_function(X), expected, atol=1e-9)


def test_without_a_penalty_separable_classes_stop_and_partly_separable_ones_converge():
    result = train(*datasets.load_wine(return_X_y=True), intercept=True, lambda_=0)
    assert result.status == "stalled"
    assert "separable" in result.message
    X, y = datasets.load_iris(return_X_y=True)
    peer = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-12).fit(X[50:], y[50:])
    lowest = -peer.predict_log_proba(X[50:])[np.arange(100), y[50:] - 1].sum() / 150
    assert_brackets(train(X, y, intercept=True, lambda_=0), lowest, X, y, factors=0)


def test_threads_share_the_rows_and_agree():
    X, y = make_classes(30_000, 30, 4, density=0.6)
    for rows in X, sparse.csr_array(X):
        one, two = (
            ps.train(ps.Dataset(rows, y), loss="softmax", intercept=True, threads=threads)
            for threads in (1, 2)
        )
        np.testing.assert_allclose(one.model.coef, two.model.coef, atol=1e-9)


@pytest.mark.parametrize("name", sorted(ALGORITHMS.keys() - {"auto"}))
def test_the_named_methods_refuse_it(name):
    with pytest.raises(ps.InputError, match=r"--loss softmax, which .*; use --algorithm auto$"):
        JobConfig("softmax", algorithm=name)


def test_shards_of_features_are_refused():
    with pytest.raises(ps.InputError, match="softmax needs whole rows"):
        ps.train(record(ps.Dataset(X, Y)).only_features(0, 1), loss="softmax")


@pytest.mark.parametrize("column", range(6))
def test_a_far_column_may_be_any_of_them(column):
    far = X + 2000 * np.eye(6)[column]
    assert_brackets(train(far, Y, intercept=True), optimum(X, Y, True), far, Y)
