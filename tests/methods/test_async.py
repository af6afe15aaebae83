import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import reference
from support.network import Network

from ps.methods.messages import Solve

pytestmark = pytest.mark.usefixtures("without_newton")
seeds = st.integers(1, 10_000)


def correlated_rows(loss, seed):
    """All rows share a direction, so stale updates overshoot along it."""
    X, y = reference.make_rows(48, 5, loss, seed)
    return X + 0.5, y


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
