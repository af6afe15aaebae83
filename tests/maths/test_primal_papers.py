"""Rounds of the thesis's and the federated paper's methods, against slow transcriptions."""

import numpy as np
import pytest
from scipy.optimize import minimize, minimize_scalar
from support import reference
from support.network import Network

import ps
from ps.methods.messages import Linearize

LAMBDA, NODES, ROWS, WIDTH = 0.05, 3, 31, 14


@pytest.fixture
def rows():
    """Sparse enough that each node lacks some features."""
    X, y = reference.make_rows(ROWS, WIDTH, "logistic", density=0.12)
    X = (4 * X).astype(np.float32).astype(np.float64)
    parts = np.array_split(np.arange(ROWS), NODES)
    assert X.any(axis=0).all()
    assert not any(X[part].any(axis=0).all() for part in parts)
    return X, y, parts


def gradient(X, y, w):
    return X.T @ (-y / (1 + np.exp(y * (X @ w)))) / len(y) + LAMBDA * w


def after_two_rounds(X, y, **settings):
    """The nodes' own copies of w, joined."""
    network = Network(X, y, NODES, loss="logistic", lambda_=LAMBDA, max_rounds=2, **settings)
    orders = [type(sent.message) for kind, sent in network.events() if kind == "order"]
    assert orders.count(Linearize) == 3 * NODES
    w = np.zeros(WIDTH)
    for node in network.host.nodes.values():
        w[node.shard.features] = node.shard.w
    return w


def test_fsvrg_is_algorithm_4(rows):
    X, y, parts = rows
    h, w = 0.7, np.zeros(WIDTH)
    randoms = [np.random.default_rng([0, k]) for k in range(NODES)]
    A = NODES / sum(X[part].any(axis=0) for part in parts)
    for _ in range(2):
        full, total = gradient(X, y, w), 0
        for part, random in zip(parts, randoms, strict=True):
            local = (X[part] != 0).mean(axis=0)
            S = np.divide((X != 0).mean(axis=0), local, np.ones(WIDTH), where=local > 0)
            w_k = w
            for i in part[random.permutation(len(part))]:
                change = gradient(X[[i]], y[[i]], w_k) - gradient(X[[i]], y[[i]], w)
                w_k = w_k - h / len(part) * (S * change + full)
            total += len(part) / ROWS * (w_k - w)
        w = w + A * total
    np.testing.assert_allclose(after_two_rounds(X, y, algorithm="fsvrg", step_size=h), w, atol=1e-9)


def test_naive_fsvrg_is_algorithm_3(rows):
    X, y, parts = rows
    h, m, w = 0.1, 25, np.zeros(WIDTH)
    randoms = [np.random.default_rng([0, k]) for k in range(NODES)]
    for _ in range(2):
        full, ends = gradient(X, y, w), []
        for part, random in zip(parts, randoms, strict=True):
            w_k = w
            for i in part[random.integers(len(part), size=m)]:
                change = gradient(X[[i]], y[[i]], w_k) - gradient(X[[i]], y[[i]], w)
                w_k = w_k - h * (change + full)
            ends.append(w_k)
        w = np.mean(ends, axis=0)
    found = after_two_rounds(X, y, algorithm="naive-fsvrg", step_size=h, local_steps=m)
    np.testing.assert_allclose(found, w, atol=1e-9)


def test_dane_is_algorithm_2(rows):
    X, y, parts = rows
    eta, mu, w = 0.8, 0.1, np.zeros(WIDTH)

    def local_solution(part, w):
        correction = gradient(X[part], y[part], w) - eta * gradient(X, y, w)

        def objective(u):
            own = reference.primal("logistic", X[part], y[part], LAMBDA, u)
            return own - correction @ u + mu / 2 * (u - w) @ (u - w)

        return minimize(objective, w, jac="3-point", tol=1e-10).x

    for _ in range(2):
        w = np.mean([local_solution(part, w) for part in parts], axis=0)
    np.testing.assert_allclose(
        after_two_rounds(X, y, algorithm="dane", eta=eta, mu=mu), w, atol=1e-5
    )


def test_gradient_descent_takes_the_step_that_it_is_given(rows):
    X, y, _ = rows
    w = -2.0 * gradient(X, y, np.zeros(WIDTH))
    w -= 2.0 * gradient(X, y, w)
    np.testing.assert_allclose(after_two_rounds(X, y, algorithm="gd", step_size=2), w, atol=1e-9)


@pytest.mark.parametrize("rho", [0.5, 1])
def test_primal_cocoa_minimises_each_nodes_quadratic_model(rows, rho):
    X, y, _ = rows
    lam, w = LAMBDA / 5, np.zeros(WIDTH)

    def best_weight(j, w):
        slope = X[:, j] @ reference.slopes("logistic", X @ w, y) / ROWS
        bend = WIDTH * 0.25 * X[:, j] @ X[:, j] / ROWS  # sigma' = K, and the loss is 1/4-smooth.

        def model(u):
            penalty = lam * ((1 - rho) / 2 * u**2 + rho * abs(u))
            return slope * (u - w[j]) + bend / 2 * (u - w[j]) ** 2 + penalty

        return minimize_scalar(model, tol=1e-12).x

    for _ in range(3):
        w = np.array([best_weight(j, w) for j in range(WIDTH)])
    settings = {"loss": "logistic", "lambda_": lam, "l1_ratio": rho, "max_rounds": 3}
    found = ps.train(ps.Dataset(X, y), algorithm="primal-cocoa", nodes=WIDTH, **settings)
    assert w.any()
    np.testing.assert_allclose(found.model.coef, w, atol=1e-7)


def test_prox_cocoa_sends_the_thresholded_v(rows):
    X, y, _ = rows
    lam, rho, alpha = LAMBDA / 2, 0.4, np.zeros(ROWS)

    def weights(alpha):
        v = X.T @ alpha / (lam * ROWS)
        return np.sign(v) * np.maximum(np.abs(v) - rho, 0) / (1 - rho)

    for _ in range(50):  # One row on each node, so sigma' = n; the squared loss has a closed form.
        bend = ROWS * (X**2).sum(axis=1) / (lam * ROWS * (1 - rho))
        alpha = alpha + (y - X @ weights(alpha) - alpha) / (1 + bend)
    settings = {"loss": "squared", "lambda_": lam, "l1_ratio": rho, "max_rounds": 50}
    found = ps.train(ps.Dataset(X, y), algorithm="cocoa+", nodes=ROWS, check_every=50, **settings)
    assert 0 < np.count_nonzero(weights(alpha)) < WIDTH
    np.testing.assert_allclose(found.model.coef, weights(alpha), atol=1e-9)
