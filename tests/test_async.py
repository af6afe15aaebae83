import numpy as np
import pytest
import reference
from hypothesis import given, settings
from hypothesis import strategies as st
from network import Network

from ps.losses import LOSSES
from ps.messages import Leap, Push, Solve

LAMBDA = 0.002
seeds = st.integers(1, 10_000)


def correlated_rows(loss, seed):
    """All rows share a direction, so stale updates overshoot along it."""
    X, y = reference.make_rows(48, 5, loss, seed)
    return X + 0.5, y


def duals_after_each_update(network, X, y, loss, seed):
    """Replay the nodes' own alphas in the order in which the coordinator applied their pushes."""
    updates, awaiting_verdict, is_leap = [], {}, {}
    for kind, envelope in network.events(seed):
        node = envelope.node
        if kind == "report" and isinstance(envelope.message, Push):
            updates.append(update := {"node": node, "leap": is_leap[node]})
            awaiting_verdict[node] = update
        elif kind == "order":
            is_leap[node] = isinstance(envelope.message, Leap)
            if node in awaiting_verdict:
                awaiting_verdict.pop(node)["alpha"] = network.solvers[node].alpha.copy()

    alpha, duals, leaps = np.zeros(len(y)), [0.0], 0
    for update in updates:
        alpha[network.rows[update["node"]]] = update["alpha"]
        leaps += update["leap"]
        if leaps % len(network.rows) == 0:  # A leap is one update, made by all nodes together.
            duals.append(reference.dual(loss, X, y, LAMBDA, alpha))
    return duals, leaps


@pytest.mark.parametrize("loss", LOSSES)
@settings(max_examples=8)
@given(seed=seeds, K=st.integers(2, 8))
def test_the_guarded_dual_never_falls_under_random_delays(loss, seed, K):
    X, y = correlated_rows(loss, seed)
    network = Network(X, y, K, loss=loss, lambda_=LAMBDA, mode="async", tol=0, max_rounds=40)
    duals, _ = duals_after_each_update(network, X, y, loss, seed)
    assert np.diff(duals).min() >= -1e-13
    assert duals[-1] > 0


@pytest.mark.parametrize("loss", ["hinge", "logistic", "squared"])
def test_nor_does_it_fall_in_a_leap(loss):
    X, y = correlated_rows(loss, seed=1)
    flags = {"mode": "async", "staleness": 1, "tol": 0, "max_rounds": 100}
    network = Network(X, y, 4, loss=loss, lambda_=LAMBDA, **flags)
    duals, leaps = duals_after_each_update(network, X, y, loss, seed=1)
    assert leaps > 0
    assert np.diff(duals).min() >= -1e-13


def test_without_the_guard_the_same_delays_do_lower_the_dual():
    X, y = correlated_rows("hinge", seed=1)
    flags = {"algorithm": "cocoa+", "sigma": 1, "mode": "async", "tol": 0, "max_rounds": 40}
    network = Network(X, y, 8, lambda_=LAMBDA, **flags)
    duals, _ = duals_after_each_update(network, X, y, "hinge", seed=1)
    assert np.diff(duals).min() < -1e-3


def observed_staleness(network, seed):
    """Each push's lead and delay, counted from the traffic alone."""
    pushes, leads, delays = np.zeros(len(network.rows), int), [], []
    receive, read_at = network.coordinator.receive, {}

    def counting_receive(report, now):
        if report.node in read_at:
            leads.append(pushes[report.node] - pushes.min())
            delays.append(pushes.sum() - read_at.pop(report.node))
            pushes[report.node] += 1
        orders = receive(report, now)
        read_at.update({o.node: pushes.sum() for o in orders if isinstance(o.message, Solve)})
        return orders

    network.coordinator.receive = counting_receive
    return network.run(seed=seed), leads, delays


@pytest.mark.parametrize("algorithm", ["auto", "cocoa+"])
@settings(max_examples=25)
@given(seed=seeds, K=st.integers(2, 6), bound=st.integers(0, 4))
def test_the_staleness_bound_is_never_exceeded_and_is_reported(algorithm, seed, K, bound):
    flags = {"algorithm": algorithm, "mode": "async", "staleness": bound, "max_rounds": 25}
    network = Network(*correlated_rows("hinge", seed), K, tol=0, **flags)
    result, leads, delays = observed_staleness(network, seed)
    assert max(leads) <= bound
    assert (result.max_staleness, result.max_delay) == (max(leads), max(delays))
    assert result.mean_staleness == pytest.approx(np.mean(leads))
    assert result.mean_delay == pytest.approx(np.mean(delays))


@pytest.mark.parametrize(("bound", "least_lead"), [(3, 3), (None, 10)])
def test_fast_nodes_use_all_the_lead_that_they_are_allowed(bound, least_lead):
    flags = {"mode": "async", "staleness": bound, "tol": 0, "max_rounds": 50}
    _, leads, _ = observed_staleness(Network(*correlated_rows("hinge", 1), 4, **flags), seed=1)
    assert max(leads) >= least_lead


@pytest.mark.parametrize(
    "flags",
    [
        {"mode": "sync"},
        {"mode": "async"},
        {"mode": "async", "algorithm": "cocoa+", "staleness": 2},
    ],
    ids=str,
)
@settings(max_examples=5)
@given(seed=seeds)
def test_repeated_messages_count_once_and_the_certificate_is_true(flags, seed):
    X, y = reference.make_rows(60, 8, seed=seed)
    network = Network(X, y, 3, loss="logistic", lambda_=0.01, tol=1e-7, **flags)
    result = network.run(seed=seed, repeat=0.3)
    assert result.converged
    assert result.dual == pytest.approx(reference.dual("logistic", X, y, 0.01, network.alpha))
    assert result.primal == pytest.approx(reference.optimum("logistic", X, y, 0.01), rel=1e-7)


def test_a_synchronous_run_does_not_depend_on_who_answers_first():
    X, y = reference.make_rows(60, 8)
    first, second = (Network(X, y, 4).run(seed=seed, repeat=0.2) for seed in (1, 2))
    np.testing.assert_array_equal(first.model.coef, second.model.coef)
