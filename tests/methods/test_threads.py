"""Several threads writing one vector (PASSCoDe), or a replica each."""

import os
import threading

import numpy as np
import pytest
from support import reference
from support.network import Network
from support.processes import wait_for

import ps
from ps.base import threads
from ps.base.arrays import Vector
from ps.methods.kernels import sdca
from ps.methods.kernels.replicas import sweep_replica
from ps.methods.messages import Configure, Solve


def contended_solver(mode, loss="logistic", sigma=()):
    """Every row writes the same four coordinates, and no step is ever zero."""
    X, y = reference.make_rows(100_000, 4, density=1.0)
    flags = {"loss": loss, "C": 0.01, "tol": 0, "threads": 4, "thread_mode": mode}
    solver = Network(X, y, 1, **flags).solvers[0]
    solver.handle(Configure(1.0, np.array(sigma, float), shrinking=False))
    return solver, X


def drift(solver, X, passes=3):
    """How far the vector that the threads wrote, and the one that was pushed, are from w(alpha)."""
    push = solver.handle(Solve(0.0, Vector(np.zeros(4)), passes * len(X)))
    state = solver._sdca.subproblem
    w = 0.01 * X.T @ state.alpha
    written = solver._sdca._u / (state.feature_scale if len(state.feature_scale) else 1)
    return np.abs(written - w).max(), np.abs(push.delta_v.values - w).max()


@pytest.mark.parametrize("mode", ["atomic", "lock", "replica"])
@pytest.mark.parametrize("sigma", [(), (1, 2, 3, 4)])
def test_all_but_wild_keep_w_equal_to_w_of_alpha_under_contention(mode, sigma):
    assert max(drift(*contended_solver(mode, sigma=sigma))) < 1e-9


def test_wild_loses_writes_under_the_same_contention_but_pushes_the_true_change():
    if threads.available_cpus() < 2:
        pytest.skip("threads hardly ever collide on one CPU")
    solver, X = contended_solver("wild")
    drifts = [drift(solver, X) for _ in range(5)]
    # On a busy machine the threads may share one CPU for a long while.
    wait_for(lambda: drifts.append(drift(solver, X)) or max(lost for lost, _ in drifts) > 1e-6)
    assert max(pushed for _, pushed in drifts) < 1e-9


def test_a_sweep_waits_for_a_held_lock_without_holding_the_gil():
    solver, _ = contended_solver("lock")
    state, loss = solver._sdca.subproblem, solver._shard.loss
    task = (loss, state, np.zeros(4))
    sdca.sweep(*task, np.arange(0), np.inf, 1, 1.0)  # Loads the kernel.
    state.locks[2] = 1
    sweeper = threading.Thread(target=sdca.sweep, args=(*task, np.arange(1), np.inf, 1, 1.0))
    sweeper.start()
    while not state.locks[1]:
        os.sched_yield()
    held_in_order, alpha_before = state.locks.tolist(), state.alpha[0]
    state.locks[2] = 0
    sweeper.join()
    assert (held_in_order, alpha_before) == ([1, 1, 1, 0], 0)
    assert state.alpha[0] != 0
    assert not state.locks.any()


@pytest.mark.parametrize("mode", ["lock", "atomic", "wild", "replica"])
@pytest.mark.parametrize("flags", [{}, {"nodes": 2}, {"nodes": 2, "mode": "async"}], ids=str)
def test_every_thread_mode_reaches_a_true_certificate(without_newton, mode, flags):
    X, y = reference.make_rows(3000, 8, density=1.0)
    threading_flags = {"threads": 3, "thread_mode": mode}
    result = ps.train(
        ps.Dataset(X, y), loss="logistic", lambda_=1e-3, tol=1e-7, **threading_flags, **flags
    )
    best = reference.optimum("logistic", X, y, 1e-3)
    assert result.converged
    assert ("damped" if flags else "SDCA") in result.method
    assert result.dual - 1e-12 <= best <= result.primal + 1e-12
    assert result.primal == pytest.approx(
        reference.primal("logistic", X, y, 1e-3, result.model.coef), rel=1e-12
    )


@pytest.mark.parametrize("count", [2, 5])
@pytest.mark.parametrize("loss", ["hinge", "squared"])
def test_replicas_converge_and_repeat_when_every_thread_makes_the_same_move(count, loss):
    random = np.random.default_rng(0)
    X = 0.2 + 0.05 * random.normal(size=(30_000, 25))
    y = np.where(X[:, 0] + 0.05 * random.normal(size=len(X)) > 0.17, 1.0, -1.0)
    flags = {"loss": loss, "algorithm": "cocoa+", "thread_mode": "replica", "max_rounds": 300}
    first, second = (ps.train(ps.Dataset(X, y), C=0.1, threads=count, **flags) for _ in range(2))
    assert first.converged
    assert np.array_equal(first.model.coef, second.model.coef)
    best = ps.train(ps.Dataset(X, y), C=0.1, loss=loss, threads=1, tol=1e-7)
    assert first.dual <= best.primal
    assert (
        best.dual
        <= reference.primal(loss, X, y, 10 / len(y), first.model.coef)
        <= best.primal * 1.0002
    )


def test_the_default_uses_replicas_only_when_a_sweep_pays_for_them():
    for rows, replicas in ((1000, 0), (60_000, 2)):
        network = Network(*reference.make_rows(rows, 20, density=1.0), 1, threads=2, max_rounds=1)
        network.run()
        assert len(network.solvers[0]._sdca._replicas._replicas) == replicas


def test_no_thread_waits_for_one_that_failed(monkeypatch):
    def fail_on_a_helper(*args):
        if args[-1] == 1:
            raise MemoryError
        return sweep_replica(*args)

    monkeypatch.setattr("ps.methods.node.solvers.replicas.sweep_replica", fail_on_a_helper)
    with pytest.raises(MemoryError):
        drift(*contended_solver("replica"))
