"""When the damped rule does not converge, c is lowered, and CoCoA+ is the last resort."""

from collections import deque

import numpy as np
import pytest
from scipy.linalg import block_diag
from support import reference
from support.network import Network

from ps.methods.damped.stream import DampedStream
from ps.methods.damped.tuner import Tuner
from ps.methods.damped.vector import DampedVector
from ps.methods.messages import Configure, Withhold

LAMBDA, K = 0.01, 4


def job(loss, has_private=True, is_wide=False, **flags):
    """Its rows share a direction, along which stale updates overshoot."""
    X, y = reference.make_rows(48, 5, loss)
    X += 0.5
    X = reference.with_private_features(X, np.arange(48).reshape(K, -1)) if has_private else X
    X = reference.too_wide_for_newton(X) if is_wide else X
    posed = loss, X, y, LAMBDA, flags.get("l1_ratio", 0)
    return Network(X, y, K, loss=loss, lambda_=LAMBDA, **{"max_rounds": 20_000} | flags), posed


def assert_certified(result, posed):
    reference.assert_certified(vars(result), result.model, reference.optimum(*posed), *posed)


@pytest.fixture
def dampings(without_newton, monkeypatch):
    """Each c that is put to use. Only the safeguard changes it."""
    used, put = [], DampedVector._set_damping
    monkeypatch.setattr(DampedVector, "_set_damping", lambda it, c: used.append(c) or put(it, c))
    monkeypatch.setattr(Tuner, "balance", lambda *_: None)
    return used


def spoil_the_step(monkeypatch, spoil):
    move = DampedStream._move

    def spoilt_move(shared, where, *changes):
        move(shared, where, *changes)
        shared._z[where] = spoil(shared._z[where], shared.tuner.c)

    monkeypatch.setattr(DampedStream, "_move", spoilt_move)


SPOILERS = {"stands still": lambda z, _: 0 * z, "blows up": lambda z, _: -1.5 * z}


def test_a_lower_c_is_tried_first(monkeypatch, dampings):
    spoil_the_step(monkeypatch, lambda z, c: z * (c < 0.5))
    network, posed = job("squared", mode="async", staleness=3)
    result = network.run(seed=1)
    assert dampings[:2] == [1, 0.1]
    assert result.method.endswith("the gap stopped falling, so the damping was lowered")
    assert_certified(result, posed)


@pytest.mark.parametrize("loss", ["hinge", "squared"])
def test_a_huge_c_under_long_delays_comes_down(without_newton, loss):
    """With a fixed number of steps, no node waits for a slow one."""
    network, posed = job(loss, mode="async", max_rounds=2000, local_steps=48 // K)
    network.coordinator.run.damping = 1e6
    result = network.run(seed=1)
    assert result.max_delay > 5 * K
    assert result._damping < 1e5
    assert_certified(result, posed)


@pytest.mark.parametrize("has_private", [False, True])
@pytest.mark.parametrize(
    ("how", "loss", "rho"),
    [("stands still", "hinge", 0), ("stands still", "logistic", 0.3), ("blows up", "squared", 0)],
)
def test_synchronous_cocoa_plus_is_the_last_resort(
    monkeypatch, dampings, how, loss, rho, has_private
):
    spoil_the_step(monkeypatch, SPOILERS[how])
    network, posed = job(loss, has_private, mode="async", l1_ratio=rho)
    messages = [it for _, envelope in network.events(seed=1) for it in envelope.messages]
    result = network.coordinator.run.result()

    assert len(dampings) > 1
    assert (np.diff(dampings) < 0).all()
    assert result.method.startswith("async damped CoCoA+ with shrinking; the gap stopped falling")
    assert result.method.endswith("CoCoA+ with per-feature sigma' and shrinking")
    assert f" sync {'Prox' * (rho > 0)}CoCoA+" in result.method
    assert_certified(result, posed)
    undone = [message.undo for message in messages if isinstance(message, Withhold)]
    assert undone == ([False] * K + [True] * K) * has_private


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["sync", "async"])
@pytest.mark.parametrize(
    ("loss", "rho", "is_wide"),
    [
        ("hinge", 0, False),
        ("logistic", 1, False),
        ("hinge", 0, True),
        ("logistic", 0, True),
        ("squared", 0.5, True),
        ("smooth-hinge", 0.5, True),
    ],
)
def test_a_tolerance_out_of_reach_ends_the_run_by_itself(loss, rho, is_wide, mode):
    """With an L1 term on wide data, Newton's method never takes over."""
    network, posed = job(loss, is_wide=is_wide, mode=mode, l1_ratio=rho, tol=0)
    result = network.run(seed=1)
    assert result.status in ("stalled", "converged")
    assert result.primal == pytest.approx(reference.optimum(*posed), rel=1e-8)
    assert result.relative_gap < 1e-8


def test_a_node_lost_while_c_changes_leaves_the_others_stable(without_newton, monkeypatch):
    monkeypatch.setattr(Tuner, "balance", lambda tuner, *_: setattr(tuner, "_wanted", 1e-3))
    network, (_, _, y, *_) = job("squared", mode="async", max_rounds=600, tol=0)
    network.coordinator.run.damping = 1e3
    coordinator, configured = network.coordinator, 0
    orders = deque(coordinator.start())
    while orders:
        order = orders.popleft()
        configured += order.node == 0 and any(isinstance(it, Configure) for it in order.messages)
        if order.node == 0 and configured == 2:
            orders += coordinator.lose([0], now=0.0)
        else:
            orders += coordinator.receive(network.host.handle(order), now=0.0)
    assert coordinator.run.nodes.lost == {0}
    assert np.abs(network.alpha).max() < 10 * np.abs(y).max()


def test_pure_l1_tunes_c_when_no_two_nodes_share_a_feature(without_newton, monkeypatch):
    X, y = reference.make_rows(40, 6, "squared")
    X = 100 * block_diag(X[:20], X[20:])
    network = Network(X, y, 2, loss="squared", l1_ratio=1, lambda_=1.0, max_rounds=1500)
    balance, tuned = Tuner.balance, set()
    monkeypatch.setattr(
        Tuner, "balance", lambda tuner, *a: tuned.add(tuner.c) or balance(tuner, *a)
    )
    assert_certified(network.run(), ("squared", X, y, 1.0, 1))
    assert len(tuned) > 1
