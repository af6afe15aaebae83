"""What auto does to make exchanges cheap: sparse replies, float32 and codes."""

import numpy as np
import pytest
import scipy.sparse as sp
from support import reference
from support.network import Network

import ps
from ps.methods.core.copies import Copies
from ps.methods.dual.shared_vector import SharedVector
from ps.methods.messages import Push, Solve


def sparse_rows(n, d, length):
    random = np.random.default_rng(0)
    at = (np.repeat(np.arange(n), length), (d * random.random(n * length) ** 3).astype(int))
    X = sp.csr_array((random.random(n * length) / length**0.5, at), (n, d))
    return X, np.where(X @ random.normal(size=d) + 0.1 * random.normal(size=n) > 0, 1.0, -1.0)


@pytest.mark.parametrize("width", [20_000, 300_000])
@pytest.mark.parametrize("flags", [{}, {"l1_ratio": 0.1, "intercept": True}], ids=str)
def test_sparse_replies_keep_every_copy_of_w_and_the_objective_right(monkeypatch, width, flags):
    X, y = sparse_rows(3000, width, 20)
    expected, sparse_replies, solve_order = {}, [], SharedVector.solve_order

    def checked_order(shared, node, steps):
        order = solve_order(shared, node, steps)
        coupling, v = shared.coupling, shared.v.copy()
        expected[node] = coupling.gradient(v)[shared.shards[node].features]
        shared.likely_primal(0.0)  # From now on it keeps f(v) as a running sum.
        scale, rest = shared.run.problem.lambda_, coupling.cost * shared.conjugate_sum
        whole = scale * (rest + coupling.value(v))
        assert scale * (rest + shared._value) == pytest.approx(whole, rel=1e-10, abs=1e-15)
        return order

    news_at = Copies._news_at
    monkeypatch.setattr(SharedVector, "solve_order", checked_order)
    monkeypatch.setattr(Copies, "_news_at", lambda *a: sparse_replies.append(1) or news_at(*a))
    settings = {"mode": "async", "local_steps": 3, "max_rounds": 150, "tol": 1e-9}
    network = Network(X, y, 3, algorithm="cocoa+", **settings, **flags)
    for kind, envelope in network.events(seed=1):
        if kind == "order" and isinstance(envelope.message, Solve):
            copy = network.host.nodes[envelope.node].shard.w
            np.testing.assert_array_equal(copy, expected[envelope.node])
    assert len(sparse_replies) > 300


@pytest.mark.parametrize(
    ("flags", "is_compact", "dtype"),
    [
        ({}, True, np.uint8),
        ({"tol": 1e-9}, True, np.uint8),
        ({}, False, np.float32),
        ({"tol": 1e-9}, False, np.float64),
        ({"algorithm": "cocoa+"}, True, np.float64),
    ],
)
def test_rounded_pushes_leave_the_certificate_exact(flags, is_compact, dtype):
    X, y = sparse_rows(4000, 6000, 20)  # Enough rows for most features to travel.
    network = Network(X, y, 3, loss="logistic", **flags)
    network.coordinator.run.nodes.is_compact = is_compact
    messages = [envelope.message for _, envelope in network.events()]
    assert {m.delta_v.values.dtype for m in messages if isinstance(m, Push)} == {np.dtype(dtype)}
    result, lam = network.coordinator.run.result(), 1 / len(y)
    assert result.converged
    assert result.primal == pytest.approx(
        reference.primal("logistic", X, y, lam, result.model.coef), rel=1e-12
    )
    assert result.dual == pytest.approx(
        reference.dual("logistic", X, y, lam, network.alpha), rel=1e-12
    )


@pytest.mark.slow
def test_filtered_rounds_are_the_same_in_process_and_over_grpc():
    data = ps.Dataset(*sparse_rows(4000, 6000, 20))
    here, there = ps.train(data, nodes=2, threads=1), ps.train(data, workers=2, threads=1)
    assert np.array_equal(here.model.coef, there.model.coef)


@pytest.mark.parametrize("loss", ["logistic", "hinge"])
@pytest.mark.parametrize("partition", ["random", "contiguous"])
def test_replicas_on_two_nodes_reach_the_optimum_also_on_shards_that_differ(loss, partition):
    X, y = sparse_rows(8000, 2000, 20)
    by_label = np.argsort(y)
    data = ps.Dataset(X[by_label], y[by_label])
    result = ps.train(
        data, loss=loss, nodes=2, partition=partition, threads=2, thread_mode="replica"
    )
    best = ps.train(data, loss=loss, tol=1e-7)
    assert result.method == "sync damped CoCoA+ with shrinking"
    assert result.converged
    assert result.dual <= best.primal
    assert reference.primal(loss, X, y, 1 / len(y), result.model.coef) <= best.dual * (1 + 1.1e-4)
