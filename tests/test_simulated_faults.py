"""Any schedule of faults ends in a true certificate, or names the worker that is missing."""

import functools
import os
import re
from collections import Counter

import hypothesis
import numpy as np
import pytest
import reference
from hypothesis import given, settings
from hypothesis import strategies as st
from ledger import Ledger
from simulation import FATAL, RECOVERABLE, Simulation

import ps
from ps.config import JobConfig
from ps.methods.nodes import Nodes
from ps.solvers.dual import DualSolver

# For each of the jobs below. `make soak` asks for more.
SCHEDULES = int(os.environ.get("COCOA_TEST_SCHEDULES", "15"))
LAMBDA, TOL, RANKS = 0.05, 1e-3, 3
X, Y = reference.make_rows(30, 6, density=0.8)
Y[::10], Y[1::10] = 1, -1

FEATURES = {"loss": "logistic", "l1_ratio": 0.5}
JOBS = {
    "auto": {},
    "auto async": {"mode": "async", "nodes": 4},
    "auto async intercept": {"mode": "async", "loss": "logistic", "intercept": True},
    "auto L1": {"loss": "logistic", "l1_ratio": 1.0},
    "cocoa+": {"algorithm": "cocoa+", "loss": "logistic", "nodes": 4},
    "cocoa async": {"algorithm": "cocoa", "loss": "logistic", "mode": "async", "staleness": 2},
    "features auto": {**FEATURES, "intercept": True},
    "features async": {**FEATURES, "algorithm": "primal-cocoa", "mode": "async"},
    "owlqn": {"algorithm": "owlqn", "loss": "logistic", "l1_ratio": 0.5},
    "fsvrg": {"algorithm": "fsvrg", "loss": "logistic"},
}


def covered(name, ranks):
    if name.startswith("features"):
        return X * np.isin(np.arange(X.shape[1]) % RANKS, ranks), Y
    rows = np.isin(np.arange(len(Y)) // 10, ranks)
    return X[rows], Y[rows]


@functools.cache
def optimum(name, ranks):
    job = JobConfig(**JOBS[name])
    return reference.optimum(job.loss, *covered(name, ranks), LAMBDA, job.l1_ratio, job.intercept)


@functools.cache
def shards(by_features):
    if by_features:
        return [(ps.Dataset(X, Y)._only_features(k, RANKS), np.arange(30)) for k in range(RANKS)]
    return [(ps.Dataset(X[rows], Y[rows]), rows) for rows in np.arange(30).reshape(RANKS, -1)]


def simulate(name, seed, faults, **limits):
    by_features = name.startswith("features")
    config = JobConfig(lambda_=LAMBDA, seed=seed, **{"tol": TOL} | JOBS[name] | limits)
    ranks = range(RANKS if by_features or seed % 2 else RANKS - 1)
    with Ledger(X) as ledger:
        simulation = Simulation(shards(by_features), config, ranks, seed, ledger)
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
@pytest.mark.parametrize("name", JOBS)
def test_any_schedule_of_faults_ends_in_a_true_certificate(name):
    seen = Counter()

    faults = faults_of(name, RECOVERABLE, 8), faults_of(name, FATAL, 1)

    @hypothesis.seed(name)
    @settings(max_examples=SCHEDULES)
    @given(st.integers(0, 2**32), *faults, st.integers(0, 3))
    def one_schedule(seed, faults, fatal, luck):
        simulation, outcome = simulate(name, seed, faults + fatal * (luck == 3))
        check(name, simulation, outcome)
        seen.update(schedules=1, checks_of_v=simulation.ledger.checks)
        seen.update(resumed=getattr(outcome, "resumptions", 0) > 0)
        seen.update(converged=getattr(outcome, "converged", False))

    one_schedule()
    print(name, dict(seen))
    assert seen["resumed"]


@pytest.mark.parametrize("name", ["auto async", "auto async intercept", "features async"])
def test_the_others_go_on_wherever_an_async_job_is_when_a_worker_dies(name):
    """Also in the middle of a certificate or a leap. The first certificate needs everyone."""
    for moment in range(60, 140, 5):
        simulation, outcome = simulate(
            name, 1, [(moment, "kill for good", 1)], tol=1e-9, max_rounds=200
        )
        check(name, simulation, outcome)
        assert outcome.message == "waited 5000 s (--worker-timeout) for worker 1"
        assert simulation.ledger.steps_without_a_node


def test_a_time_limit_that_passes_during_a_wait_names_the_rank():
    _, outcome = simulate("auto", 1, [(40, "kill for good", 2)], max_seconds=2000)
    assert outcome.message == "reached --max-seconds 2000, while waiting for worker 2"


def test_a_worker_that_keeps_dying_without_progress_ends_the_job_by_name():
    _, outcome = simulate("auto", 1, [(moment, "kill", 2) for moment in range(0, 2000, 2)])
    assert "lost worker 2 more than 10 times" in getattr(outcome, "message", str(outcome))


def test_the_ledger_notices_a_repeat_that_counts(monkeypatch):
    monkeypatch.setattr(Nodes, "awaiting", lambda nodes, report: nodes.awaited.get(report.node))
    monkeypatch.setattr("ps.engine.attempt.ReportChecks.check", lambda *_: None)
    outcomes = [simulate("cocoa async", seed, [])[1] for seed in range(6)]
    assert any("counted twice" in getattr(outcome, "message", "") for outcome in outcomes)


def test_the_ledger_notices_a_worker_that_takes_more_than_was_accepted(monkeypatch):
    accept = DualSolver._accept
    monkeypatch.setattr(DualSolver, "_accept", lambda solver, _: accept(solver, 1.0))
    with pytest.raises(AssertionError, match="left the accepted path"):
        simulate("cocoa async", 1, [])
