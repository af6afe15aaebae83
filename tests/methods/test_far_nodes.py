"""Asynchronous rounds when some nodes are behind slow links, on a clock that the test keeps."""

import heapq
from dataclasses import replace
from itertools import count

import numpy as np
import pytest
from support import reference
from support.network import Network
from support.wide import logistic_optimum, wide_rows

from ps import tuning
from ps.methods.dual.pacing import Turns
from ps.methods.messages import Push, Solve

pytestmark = pytest.mark.usefixtures("without_newton")

(X, Y), LAMBDA, TOL = wide_rows(), 0.002, 1e-6
JOB = {"loss": "logistic", "lambda_": LAMBDA, "tol": TOL, "mode": "async"}
WORK, NEAR, FAR = 0.002, 0.001, 0.2


def timed_run(links, **settings):
    """The result, and each order with its report, in the order in which the reports came."""
    network = Network(X, Y, len(links), **JOB, **settings)
    serial, flying, exchanges = count(), [], []

    def send(orders, now):
        for order in orders:
            heapq.heappush(flying, (now + WORK + links[order.node], next(serial), order))

    send(network.coordinator.start(), 0.0)
    while not network.coordinator.finished:
        now, _, order = heapq.heappop(flying)
        report = replace(network.host.handle(order), seconds=WORK)
        exchanges.append((order, report))
        send(network.coordinator.receive(report, now), now)
    return network.coordinator.run.result(), exchanges


@pytest.mark.parametrize("staleness", [None, 0, 2])
@pytest.mark.parametrize("links", [(NEAR, NEAR, FAR), (FAR, NEAR, 2 * FAR), (FAR,) * 3], ids=str)
def test_any_mix_of_links_and_bound_reaches_the_optimum(links, staleness):
    result, _ = timed_run(links, staleness=staleness)
    best = logistic_optimum(X, Y, LAMBDA)
    reference.assert_certified(vars(result), result.model, best, "logistic", X, Y, LAMBDA, 0, TOL)
    assert staleness is None or result.max_staleness <= staleness


def test_near_nodes_wait_for_a_far_one_which_gets_whole_sweeps():
    _, exchanges = timed_run((NEAR, NEAR, FAR))
    pushers = [report.node for _, report in exchanges if isinstance(report.message, Push)]
    pushes = np.bincount(pushers)
    assert 2 * pushes[2] <= pushes[0] <= (tuning.PUSHES_PER_CYCLE + 1) * pushes[2]
    orders = [order.message for order, _ in exchanges if order.node == 2]
    assert all(order.whole_sweeps for order in orders if isinstance(order, Solve))


def turns_after(links, seconds=WORK):
    turns = Turns()
    for node, link in enumerate(links):
        turns.note(node, seconds, link)
    return turns, turns.end_cycle()


@pytest.mark.parametrize(
    ("links", "seconds", "far"),
    [
        ((NEAR, NEAR, FAR), WORK, {2}),
        ((FAR, FAR, FAR), WORK, set()),
        ((NEAR, NEAR, FAR), 1.0, set()),
        ((1e-5, 1e-5, 0.01), 1e-4, set()),
        ((NEAR, NEAR, FAR), 0.0, set()),
    ],
    ids=["one", "all alike", "long sweeps", "a busy server", "workers that tell no times"],
)
def test_a_node_is_far_only_if_its_link_takes_longer_than_several_turns(links, seconds, far):
    assert turns_after(links, seconds)[1] == far


def test_a_far_node_starts_once_the_near_ones_have_answered_it():
    turns, _ = turns_after((NEAR, FAR))
    for _ in range(tuning.PUSHES_PER_CYCLE):
        assert turns.starters([0, 1], busy=()) == [0]
        assert turns.starters([1], busy={0}) == []
        turns.note(0, WORK, NEAR)
    assert turns.starters([0, 1], busy=()) == [1]
    assert turns.starters([0], busy={1}) == []
