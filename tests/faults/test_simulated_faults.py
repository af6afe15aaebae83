"""Any schedule of faults ends in a true certificate, or names the worker that is missing."""

import functools
import os
import re
from collections import Counter
from types import SimpleNamespace
from unittest.mock import patch

import hypothesis
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import reference
from support.ledger import Ledger
from support.records import record
from support.simulation import FATAL, RECOVERABLE, Simulation

import ps
from ps.methods.core import feature_map
from ps.methods.core.nodes import Nodes
from ps.methods.core.run import Run
from ps.methods.damped.stream import DampedStream
from ps.methods.damped.vector import DampedVector
from ps.methods.node.solvers.dual import DualSolver
from ps.methods.node.solvers.private_features import PrivateFeatures
from ps.methods.node.solvers.sdca import Sdca
from ps.objective.config import JobConfig

# For each of the jobs below. `make soak` asks for more.
SCHEDULES = int(os.environ.get("COCOA_TEST_SCHEDULES", "15"))
LAMBDA, TOL, RANKS = 0.05, 1e-3, 3
X, Y = reference.make_rows(30, 6, density=0.8)
Y[::10], Y[1::10] = 1, -1
PRIVATE_X = reference.with_private_features(X, np.arange(30).reshape(RANKS, -1), each=2)

FEATURES = {"loss": "logistic", "l1_ratio": 0.5}
JOBS = {
    "auto": {},
    "auto async": {"mode": "async", "nodes": 4},
    "auto async intercept": {"mode": "async", "loss": "logistic", "intercept": True},
    "auto L1": {"loss": "logistic", "l1_ratio": 1.0},
    "private": {},
    "private async": {"mode": "async", "nodes": 4, "loss": "logistic", "intercept": True},
    "private async elastic": {"mode": "async", "l1_ratio": 0.3},
    "private L1": {"loss": "logistic", "l1_ratio": 1.0, "intercept": True},
    "private filtered": {},
    "private filtered intercept": {"loss": "logistic", "intercept": True},
    "private filtered L1": {"loss": "logistic", "l1_ratio": 1.0},
    "private filtered async": {"mode": "async", "nodes": 4, "loss": "logistic", "intercept": True},
    "private filtered async elastic": {"mode": "async", "l1_ratio": 0.3},
    "auto filtered async": {"mode": "async"},
    "cocoa+": {"algorithm": "cocoa+", "loss": "logistic", "nodes": 4},
    "cocoa async": {"algorithm": "cocoa", "loss": "logistic", "mode": "async", "staleness": 2},
    "features auto": {**FEATURES, "intercept": True},
    "features async": {**FEATURES, "algorithm": "primal-cocoa", "mode": "async"},
    "owlqn": {"algorithm": "owlqn", "loss": "logistic", "l1_ratio": 0.5},
    "fsvrg": {"algorithm": "fsvrg", "loss": "logistic"},
}
SLOW_JOBS = {n for n in JOBS if "filtered" in n} - {"private filtered", "private filtered async"}


def matrix_of(name):
    return PRIVATE_X if name.startswith("private") else X


def covered(name, ranks):
    if name.startswith("features"):
        return X * np.isin(np.arange(X.shape[1]) % RANKS, ranks), Y
    rows = np.isin(np.arange(len(Y)) // 10, ranks)
    return matrix_of(name)[rows], Y[rows]


@functools.cache
def optimum(name, ranks):
    job = JobConfig(**JOBS[name])
    return reference.optimum(
        job.loss, *covered(name, ranks), LAMBDA, job.l1_ratio, bool(job.intercept)
    )


@functools.cache
def shards(name):
    X = matrix_of(name)
    if name.startswith("features"):
        return [
            (record(ps.Dataset(X, Y)).only_features(k, RANKS), np.arange(30)) for k in range(RANKS)
        ]
    return [(ps.Dataset(X[rows], Y[rows]), rows) for rows in np.arange(30).reshape(RANKS, -1)]


def simulate(name, seed, faults, **limits):
    by_features = name.startswith("features")
    config = JobConfig(lambda_=LAMBDA, seed=seed, **{"tol": TOL} | JOBS[name] | limits)
    ranks = range(RANKS if by_features or seed % 2 else RANKS - 1)
    min_wide = 1 if "filtered" in name else feature_map.MIN_WIDE
    with Ledger(matrix_of(name)) as ledger, patch.object(feature_map, "MIN_WIDE", min_wide):
        simulation = Simulation(shards(name), config, ranks, seed, ledger)
        return simulation, simulation.run(faults)


def check(name, simulation, outcome):
    if not (isinstance(outcome, ps.Result) and outcome.converged):
        named = re.search(r"(?:for|from) workers? (.*)", getattr(outcome, "message", str(outcome)))
        assert named, outcome
        assert set(map(int, re.findall(r"\d", named[1]))) <= simulation.doomed
    if isinstance(outcome, ps.Result):
        job, model = simulation.config, outcome.model
        ranks = tuple(shard.rank for shard in outcome.shards)
        objective = reference.primal(
            job.loss, *covered(name, ranks), LAMBDA, model.coef, job.l1_ratio, model.intercept
        )
        assert outcome.primal == pytest.approx(objective, rel=1e-11)
        assert outcome.dual <= optimum(name, ranks) * (1 + 1e-9)
        if outcome.converged:
            assert objective <= optimum(name, ranks) / (1 - TOL)
            assert set(ranks) == simulation.ranks


def faults_of(name, kinds, most):
    moments = st.sampled_from(range(simulate(name, 1, [])[0].deliveries))
    fault = st.tuples(moments, st.sampled_from(kinds), st.integers(0, RANKS - 1))
    return st.lists(fault, min_size=1, max_size=most)


@pytest.mark.timeout(3000)
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW_JOBS)) for name in JOBS]
)
def test_any_schedule_of_faults_ends_in_a_true_certificate(request, name):
    if name.startswith("private"):
        request.getfixturevalue("without_newton")
    seen = Counter()

    faults = faults_of(name, RECOVERABLE, 8), faults_of(name, FATAL, 1)

    @hypothesis.seed(name)
    @settings(max_examples=SCHEDULES)
    @given(st.integers(0, 2**32), *faults, st.integers(0, 3))
    def one_schedule(seed, faults, fatal, luck):
        simulation, outcome = simulate(name, seed, faults + fatal * (luck == 3))
        check(name, simulation, outcome)
        seen.update(schedules=1, checks_of_v=simulation.ledger.checks)
        seen.update(checks_of_own_features=simulation.ledger.checks_of_own_features)
        seen.update(checks_with_remainders=simulation.ledger.checks_with_remainders)
        seen.update(resumed=getattr(outcome, "resumptions", 0) > 0)
        seen.update(converged=getattr(outcome, "converged", False))

    one_schedule()
    print(name, dict(seen))
    assert seen["resumed"]
    assert bool(seen["checks_with_remainders"]) == ("filtered" in name)
    if name.startswith("private"):  # Under pure L1 they travel like any other.
        assert bool(seen["checks_of_own_features"]) != name.endswith("L1")


@pytest.fixture
def dampings(monkeypatch):
    """Each c that is put to use, by the `DampedVector` that does."""
    used, put = {}, DampedVector._set_damping

    def noting(shared, c):
        used.setdefault(shared, []).append(c)
        put(shared, c)

    monkeypatch.setattr(DampedVector, "_set_damping", noting)
    return used


@pytest.mark.parametrize("fault", ["kill", "kill and wipe", "kill the server", "kill all"])
@pytest.mark.parametrize("name", ["private", "private async elastic"])
def test_a_job_goes_on_from_the_model_and_damping_that_the_server_has(
    without_newton, monkeypatch, dampings, name, fault
):
    certificates, record = {}, Run.record_certificate

    def noting(run, w, primal, dual):
        certificates.setdefault(run, []).append((w.copy(), primal))
        record(run, w, primal, dual)

    monkeypatch.setattr(Run, "record_certificate", noting)
    limits = {"tol": 1e-7, "check_every": 3}
    moment = simulate(name, 1, [], **limits)[0].deliveries * 2 // 3
    certificates.clear()
    dampings.clear()
    simulation, outcome = simulate(name, 1, [(moment, fault, 1)], **limits)
    check(name, simulation, outcome)
    assert outcome.converged

    before, *_, after = certificates.values()
    (lost, used), *_, (_, (c, *_)) = dampings.items()
    w = after[0][0]
    assert c in set(used) - {used[0]}
    if fault in ("kill", "kill and wipe"):
        # The nodes' own weights are known only from a certificate.
        live = min(before, key=lambda certificate: certificate[1])[0]
        live[lost._exchanged.positions] = lost.w
        np.testing.assert_allclose(w, live, 1e-12)
        assert c == used[-1]
    else:  # A checkpoint may be a few certificates old.
        assert any(np.allclose(w, earlier, 1e-12, 0) for earlier, _ in before[2:])


@pytest.mark.parametrize(("classes", "mode"), [(2, "sync"), (2, "async"), (3, "sync")])
def test_the_live_model_saves_rounds_over_the_last_certificate(
    without_newton, monkeypatch, dampings, classes, mode
):
    """As on a wide model, no certificate comes before the end. A link is cut shortly before."""
    monkeypatch.setattr(feature_map, "MIN_WIDE", 1)
    monkeypatch.setattr("ps.tuning.CERTIFICATE_COST", 1e6)
    monkeypatch.setattr("ps.methods.dual.schedule._ROUNDS_TO_FIRST_CHECK", 64)
    monkeypatch.setattr("ps.tuning.FIRST_DAMPING", 0.1)
    X = reference.make_rows(60, 12, density=0.8)[0]
    y = (X @ np.random.default_rng(0).normal(size=(12, classes))).argmax(axis=1)
    parts = [(ps.Dataset(X[rows], y[rows]), rows) for rows in np.arange(60).reshape(RANKS, -1)]
    config = JobConfig(loss="logistic", lambda_=1e-3, tol=1e-6, mode=mode)

    def simulated(*faults):
        dampings.clear()
        simulation = Simulation(parts, config, range(RANKS), 1, SimpleNamespace())
        result = simulation.run(faults)
        assert result.converged
        return simulation.deliveries, result.rounds

    deliveries, calm = simulated()
    _, live = simulated(fault := (deliveries - 40, "cut", 1))
    *_, before, after = dampings.values()
    assert len(dampings) == 1 + (classes if classes > 2 else 1)
    assert after[0] == before[-1] != before[0]

    monkeypatch.setattr(Run, "go_on_from", lambda *_: None)
    _, certified = simulated(fault)
    assert 3 * max(live - calm, 1) < certified - calm


@pytest.mark.parametrize(
    "name", ["auto async", "auto async intercept", "private async", "features async"]
)
def test_the_others_go_on_wherever_an_async_job_is_when_a_worker_dies(name):
    """Also amid a certificate or a change of c. The first certificate needs everyone."""
    for moment in range(40, 120, 5):
        simulation, outcome = simulate(
            name, 1, [(moment, "kill for good", 1)], tol=1e-9, max_rounds=200
        )
        check(name, simulation, outcome)
        assert outcome.message == "waited 5000 s (--worker-timeout) for worker 1"
        assert simulation.ledger.steps_without_a_node


def test_a_time_limit_that_passes_during_a_wait_names_the_rank():
    _, outcome = simulate("auto", 1, [(40, "kill for good", 2)], max_seconds=2000)
    assert outcome.message == "reached --max-seconds 2000, while waiting for worker 2"


def test_the_ledger_notices_a_repeat_that_counts(monkeypatch):
    monkeypatch.setattr(Nodes, "awaiting", lambda nodes, report: nodes.awaited.get(report.node))
    monkeypatch.setattr("ps.engine.supervision.attempt.ReportChecks.check", lambda *_: None)
    outcomes = [simulate("cocoa async", seed, [])[1] for seed in range(6)]
    assert any("counted twice" in getattr(outcome, "message", "") for outcome in outcomes)


def test_the_ledger_notices_a_worker_that_takes_more_than_was_accepted(monkeypatch):
    accept = DualSolver._accept
    monkeypatch.setattr(DualSolver, "_accept", lambda solver, _: accept(solver, 1.0))
    with pytest.raises(AssertionError, match="left the accepted path"):
        simulate("cocoa async", 1, [])


def test_the_ledger_notices_a_node_that_loses_track_of_its_own_features(monkeypatch):
    accept = PrivateFeatures.accept
    monkeypatch.setattr(PrivateFeatures, "accept", lambda own, share: accept(own, share / 2))
    with pytest.raises(AssertionError, match="own v is not A alpha"):
        simulate("private", 1, [])


def test_the_ledger_notices_a_damped_server_that_loses_part_of_a_push(monkeypatch):
    move = DampedStream._move
    monkeypatch.setattr(DampedStream, "_move", lambda s, at, v, pull: move(s, at, v / 2, pull))
    outcome = simulate("private async", 1, [])[1]
    assert "v is not A alpha" in getattr(outcome, "message", str(outcome))


def test_the_ledger_notices_a_node_that_forgets_its_remainder(without_newton, monkeypatch):
    improve = Sdca.improve
    monkeypatch.setattr(Sdca, "improve", lambda *arguments: improve(*arguments[:-1]))
    outcome = simulate("private filtered", 1, [])[1]
    assert "v is not A alpha" in getattr(outcome, "message", str(outcome))
