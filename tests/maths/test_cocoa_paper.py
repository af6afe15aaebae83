"""Ma et al., "Adding vs. Averaging in Distributed Primal-Dual Optimization", in its own symbols."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar
from support import reference
from support.network import Network

from ps.methods.messages import Resync


def local_objective(loss, X, y, lam, alpha, rows, delta, K, sigma):
    """G_k of equation 9, at the change `delta` to the alphas of `rows`."""
    n = len(y)
    w, change = X.T @ alpha / (lam * n), X[rows].T @ delta
    return (
        -reference.CONJUGATES[loss](alpha[rows] + delta, y[rows]).sum() / n
        - lam / (2 * K) * w @ w
        - w @ change / n
        - lam / 2 * sigma * np.sum((change / (lam * n)) ** 2)
    )


def slow_round(loss, X, y, lam, alpha, picks, gamma, sigma):
    """Algorithm 1, with Algorithm 2's coordinate maximisation done by numerical search."""
    total, (low, high) = np.zeros(len(y)), np.clip(reference.alpha_bounds(loss, y), -50, 50)
    for rows, order in picks:
        delta = np.zeros(len(rows))
        for i in order:

            def negated(a, i=i, rows=rows, delta=delta):
                delta[i] = a - alpha[rows[i]]
                return -local_objective(loss, X, y, lam, alpha, rows, delta, len(picks), sigma)

            ends = low[rows[i]], high[rows[i]]
            inside = minimize_scalar(negated, bounds=ends, options={"xatol": 1e-12}).x
            negated(min([*ends, inside], key=negated))
        total[rows] = delta
    return alpha + gamma * total


def alphas_by_round(network):
    """Alpha at the start and after each round, when every round has a certificate."""
    alphas, resynced = [], 0
    for kind, envelope in network.events():
        if kind == "order" and isinstance(envelope.message, Resync):
            resynced += 1
            if resynced % len(network.rows) == 0:
                alphas.append(network.alpha)
    return alphas


@pytest.mark.parametrize("loss", reference.LOSSES)
@pytest.mark.parametrize(
    ("flags", "gamma", "sigma", "H"),
    [
        ({"algorithm": "cocoa+"}, 1, 3, 10),
        ({"algorithm": "cocoa"}, 1 / 3, 1, 10),
        ({"algorithm": "cocoa+", "gamma": 0.6, "sigma": 2.5, "local_steps": 14}, 0.6, 2.5, 14),
    ],
)
def test_rounds_match_a_transcription_of_algorithms_1_and_2(loss, flags, gamma, sigma, H):
    (X, y), lam, seed = reference.make_rows(30, 6, loss, density=0.8), 0.02, 5
    limits = {"tol": 0, "max_rounds": 2, "check_every": 1}
    network = Network(X, y, 3, loss=loss, lambda_=lam, seed=seed, **limits, **flags)
    alphas = alphas_by_round(network)

    # Each node takes its rows from one random permutation after another.
    randoms = [np.random.default_rng([seed, node]) for node in range(3)]
    orders = [np.concatenate([random.permutation(10) for _ in range(3)]) for random in randoms]
    expected = np.zeros(30)
    for t in (0, 1):
        picks = [(network.rows[k], orders[k][t * H : (t + 1) * H]) for k in range(3)]
        expected = slow_round(loss, X, y, lam, expected, picks, gamma, sigma)
        np.testing.assert_allclose(alphas[t + 1], expected, atol=2e-6)
    w = network.coordinator.run.result().model.coef
    np.testing.assert_allclose(w, X.T @ expected / (lam * 30), atol=1e-5)


def lemma_3_slacks(loss, X, y, K, gamma, sigma):
    """For each round: the lemma's left side less its right, and the least local gain."""
    lam, limits = 0.01, {"tol": 0, "max_rounds": 3, "check_every": 1}
    flags = {"algorithm": "cocoa+", "gamma": gamma, "sigma": sigma}
    network = Network(X, y, K, loss=loss, lambda_=lam, **limits, **flags)
    alphas = alphas_by_round(network)
    for before, after in pairwise(alphas):
        delta = (after - before) / gamma
        local, unmoved = (
            np.array(
                [
                    local_objective(loss, X, y, lam, before, rows, change[rows], K, sigma)
                    for rows in network.rows
                ]
            )
            for change in (delta, 0 * delta)
        )
        bound = (1 - gamma) * reference.dual(loss, X, y, lam, before) + gamma * local.sum()
        yield reference.dual(loss, X, y, lam, after) - bound, (local - unmoved).min()


@pytest.mark.parametrize("loss", reference.LOSSES)
@settings(max_examples=15)
@given(seed=st.integers(0, 1000), K=st.integers(1, 5), gamma=st.floats(0.05, 1))
def test_lemma_3_the_subproblems_bound_the_dual_from_below(loss, seed, K, gamma):
    X, y = reference.make_rows(25, 4, loss, seed)
    slacks = list(lemma_3_slacks(loss, X, y, K, gamma, sigma=gamma * K))
    assert slacks
    assert np.min(slacks) >= -1e-12


def test_lemma_3_fails_below_the_safe_sigma_when_nodes_hold_the_same_rows():
    X, y = reference.make_rows(8, 4, "squared")
    slacks = lemma_3_slacks("squared", np.tile(X, (4, 1)), np.tile(y, 4), K=4, gamma=1, sigma=1)
    assert next(slacks)[0] < -1e-3
