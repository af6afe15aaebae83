"""What the damped rule leaves out of its rounds: private, weak and unchanged features."""

import numpy as np
import pytest
import scipy.sparse as sp
from support import reference
from support.network import Network

from ps.methods.core.copies import Copies
from ps.methods.damped.stream import DampedStream
from ps.methods.messages import Push, Solve

pytestmark = pytest.mark.usefixtures("without_newton")

COMMON, PARTS = 6, list(np.arange(60).reshape(3, -1))


@pytest.mark.parametrize("mode", ["sync", "async"])
@pytest.mark.parametrize("flags", [{}, {"l1_ratio": 0.1}, {"intercept": True}], ids=str)
def test_a_feature_that_one_node_holds_is_in_no_solve_and_no_push(mode, flags):
    X, y = reference.make_rows(60, COMMON, density=0.8)
    X = reference.with_private_features(X, PARTS)
    network, lengths = Network(X, y, 3, loss="logistic", mode=mode, **flags), set()
    for _, envelope in network.events(seed=1):
        if isinstance(message := envelope.message, Solve | Push):
            vector = message.w if isinstance(message, Solve) else message.delta_v
            is_dense = vector.indices is None
            lengths.add(len(vector.values) if is_dense else int(vector.indices.max(initial=0)) + 1)
    assert max(lengths) == COMMON + ("intercept" in flags)

    result, posed = network.coordinator.run.result(), ("logistic", X, y, 1 / 60)
    rho = flags.get("l1_ratio", 0)
    best = reference.optimum(*posed, rho, "intercept" in flags)
    reference.assert_certified(vars(result), result.model, best, *posed, rho)
    assert np.count_nonzero(result.model.coef) > COMMON


def rare_rows(loss):
    """Common features, private ones, and 90 faint ones in a row each. The last is in two parts."""
    random, (X, y) = np.random.default_rng(0), reference.make_rows(60, COMMON, loss, density=0.8)
    rare = np.zeros((60, 91))
    rare[1 + np.arange(90) % 45 * 4 // 3, range(90)] = random.uniform(0.1, 0.2, 90)
    rare[[0, 59], 90] = 0.05
    return np.hstack([rare.round(6), reference.with_private_features(X, PARTS)]), y


@pytest.mark.parametrize("mode", ["sync", "async"])
@pytest.mark.parametrize(
    ("loss", "rho", "intercept", "is_weighted", "tol"),
    [
        ("hinge", 0, False, False, 1e-4),
        ("logistic", 0, True, True, 1e-4),
        ("squared", 0, True, True, 1e-11),
        ("logistic", 0.5, False, False, 1e-10),
        ("smooth-hinge", 0.5, True, True, 1e-4),
        ("logistic", 1, True, False, 1e-4),
    ],
)
def test_nodes_sweep_narrower_rows_and_certify_the_original_ones(
    monkeypatch, loss, rho, intercept, is_weighted, tol, mode
):
    """Under L2 the features of one row are folded into one. An L1 term drops the faint ones."""
    monkeypatch.setattr("ps.methods.node.reduced_rows._MIN_WIDTH", 1)
    X, y = rare_rows(loss)
    weights, rows = reference.copies(60) if is_weighted else (None, slice(None))
    flags = {"loss": loss, "l1_ratio": rho, "intercept": intercept, "tol": tol, "mode": mode}
    network = Network(X, y, 3, weights=weights, skip_precision=True, **flags)
    result, posed = network.run(seed=1), (loss, X[rows], y[rows], 1 / 60, rho)
    best = reference.optimum(*posed, intercept)
    reference.assert_certified(vars(result), result.model, best, *posed, tol)
    assert result.method.endswith("damped CoCoA+ with shrinking")
    for solver in network.solvers:
        swept, whole = solver._sdca.subproblem, solver._shard
        assert swept.columns.max() < 0.75 * whole.n_features
        assert len(swept.columns) < len(whole.rows.columns)


@pytest.mark.parametrize("flags", [{}, {"l1_ratio": 0.01, "intercept": True}], ids=str)
@pytest.mark.parametrize("is_filtered", [False, True])
def test_a_small_push_changes_few_weights_and_every_copy_stays_right(
    monkeypatch, flags, is_filtered
):
    """A filtered push also has some of the remainder, and filtered news leaves a remainder."""
    if not is_filtered:
        monkeypatch.setattr("ps.tuning.LEAVE_OUT", 0.0)
    random, n, d, length = np.random.default_rng(0), 6000, 30_000, 20
    at = (np.repeat(np.arange(n), length), random.integers(d, size=n * length))
    X = sp.csr_array((random.uniform(0.1, 0.3, n * length), at), (n, d))
    y = np.where(X @ random.normal(size=d) > 0, 1.0, -1.0)
    apply, solve_order, news_at = DampedStream.apply, DampedStream.solve_order, Copies._news_at
    changed, pushed, expected, sparse_replies = [], [], {}, []

    def counted_apply(shared, node, push, step, **more):
        before = shared.w.copy()
        apply(shared, node, push, step, **more)
        changed.append(np.count_nonzero(shared.w != before))
        pushed.append(len(push.delta_v.values))

    def noted_order(shared, node, steps):
        order, features = solve_order(shared, node, steps), shared.features
        expected[node] = shared.w[shared.shards[node].features], features.copies.of(node).copy()
        return order

    monkeypatch.setattr(DampedStream, "apply", counted_apply)
    monkeypatch.setattr(DampedStream, "solve_order", noted_order)
    monkeypatch.setattr(Copies, "_news_at", lambda *a: sparse_replies.append(1) or news_at(*a))
    monkeypatch.setattr("ps.methods.damped.tuner.Tuner.balance", lambda *_: None)
    # Long enough for a node to pass a quarter of a sweep, when all its features do move.
    limits = {"local_steps": 3, "max_rounds": 250, "tol": 1e-9}
    network = Network(X, y, 3, loss="logistic", mode="async", **limits, **flags)
    for kind, envelope in network.events(seed=1):
        if kind == "order" and isinstance(envelope.message, Solve):
            own = network.solvers[envelope.node]._own
            copy, (z, told) = own._w[own.exchanged], expected[envelope.node]
            np.testing.assert_array_equal(copy, told if envelope.message.w.scale else z)
    most = np.array(pushed) if is_filtered else 3 * length + 1
    assert 0 < np.quantile(np.array(changed) / np.maximum(most, 1), 0.98) <= 1
    assert (np.array(changed) > most).any()
    assert len(sparse_replies) > 500
