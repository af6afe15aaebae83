"""However a pool's parts move, the certificate is true, and covers each of them once."""

import functools
import os
from collections import Counter

import hypothesis
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import reference
from support.ledger import Ledger
from support.pool_simulation import FAULTS, TIMEOUTS, PoolSimulation
from support.records import changed, record

import ps
from ps.base.threads import ThreadTeam
from ps.engine.supervision.connections import Start
from ps.engine.supervision.margins import alphas_from_margins
from ps.engine.supervision.participant import Participant
from ps.objective.config import JobConfig
from ps.objective.problem import Problem

SCHEDULES = int(os.environ.get("COCOA_TEST_SCHEDULES", "10"))
LAMBDA, TOL = 0.05, 1e-3
X, Y = reference.make_rows(48, 6, density=0.8)
ROWS = np.split(np.arange(48), [4, 12, 12, 20, 24, 34, 40])  # One part is empty.
PARTS = [(record(ps.Dataset(X, Y)).take(rows), rows) for rows in ROWS]
JOBS = {
    "auto": {},
    "async intercept": {"mode": "async", "loss": "logistic", "intercept": True},
    "L1": {"loss": "logistic", "l1_ratio": 1.0},
    "cocoa+": {"algorithm": "cocoa+", "loss": "squared-hinge", "nodes": 6},
    "owlqn": {"algorithm": "owlqn", "loss": "logistic", "l1_ratio": 0.5},
}
LONG = {"algorithm": "cocoa", "loss": "logistic", "gamma": 0.02, "tol": 0, "max_rounds": 300}


def simulate(job, seed=0, faults=(), workers=3, **more):
    config = JobConfig(**{"lambda_": LAMBDA, "seed": seed, "tol": TOL} | job)
    with Ledger(X) as ledger:
        simulation = PoolSimulation(PARTS, config, workers, seed, ledger, **more)
        return simulation, simulation.run(faults)


@functools.cache
def optimum(loss, l1_ratio, intercept):
    return reference.optimum(loss, X, Y, LAMBDA, l1_ratio, bool(intercept))


def check(simulation, result):
    job, model = simulation.config, result.model
    objective = reference.primal(job.loss, X, Y, LAMBDA, model.coef, job.l1_ratio, model.intercept)
    assert result.primal == pytest.approx(objective, rel=1e-11)
    assert result.dual <= optimum(job.loss, job.l1_ratio, bool(job.intercept)) * (1 + 1e-9)
    assert [(s.rank, s.n_samples) for s in result.shards] == list(enumerate(map(len, ROWS)))


def shares(placement):
    rows = Counter()
    for part, worker in placement.items():
        rows[worker] += len(ROWS[part])
    return rows


@pytest.mark.timeout(3000)
@pytest.mark.parametrize("name", JOBS)
def test_any_schedule_of_moves_ends_in_a_true_certificate(without_newton, name):
    moments = st.integers(0, simulate(JOBS[name])[0].deliveries)
    faults, seen = st.tuples(moments, st.sampled_from(FAULTS)), Counter()

    @hypothesis.seed(name)
    @settings(max_examples=SCHEDULES)
    @given(st.integers(0, 2**32), st.lists(faults, min_size=1, max_size=6), st.integers(1, 4))
    def one_schedule(seed, faults, workers):
        simulation, result = simulate(JOBS[name], seed, faults, workers)
        check(simulation, result)
        assert result.converged
        seen.update(schedules=1, moves=len(simulation.placements) - 1)

    one_schedule()
    print(name, dict(seen))
    assert seen["moves"]


@pytest.mark.parametrize("apart", [0, 1, 5, 12])
def test_two_workers_are_lost_at_once_or_amid_the_first_move(apart):
    """The second dies that many messages after the first one's parts have begun to move."""

    def kill_amid_loading(simulation):
        simulation.kill(0)
        start = simulation.now + TIMEOUTS.grace * bool(apart)

        def when_due(since=None):
            is_moving = simulation.now >= start and simulation.placer.absent() == []
            since = simulation.deliveries if since is None and is_moving else since
            if not apart or (since is not None and simulation.deliveries >= since + apart):
                simulation.kill(1)
            else:
                simulation._at(simulation.now + 0.05, when_due, since)

        when_due()

    simulation, result = simulate(LONG, faults=[(200, kill_amid_loading)], workers=4)
    check(simulation, result)
    assert set(simulation.placements[0].values()) == {0, 1, 2, 3}
    assert set(simulation.placements[-1].values()) == {2, 3}
    assert result.rounds == 300


def test_one_worker_is_lost_while_parts_move_to_another():
    faults = [(200, "join"), (203, lambda simulation: simulation.kill(0))]
    simulation, result = simulate(LONG, faults=faults, workers=2)
    check(simulation, result)
    assert shares(simulation.placements[-1]).keys() == {1, 2}


def test_a_newcomer_that_dies_while_loading_never_interrupts_the_job():
    faults = [(200, "join"), (201, lambda simulation: simulation.kill(2))]
    simulation, result = simulate(LONG, faults=faults, workers=2)
    assert (len(simulation.placements), result.resumptions) == (1, 0)


def test_a_worker_that_joins_takes_its_share_in_one_move_of_no_other_parts():
    simulation, _ = simulate(LONG, faults=[(200, "join")], workers=2)
    before, after = simulation.placements
    assert all(after[part] in (2, before[part]) for part in before)
    assert max(shares(after).values()) <= 18


def test_a_worker_that_is_back_within_the_grace_keeps_its_parts():
    def blink(simulation):
        simulation._links[1].is_up = False
        simulation._connect(1)

    simulation, result = simulate(LONG, faults=[(200, blink)])
    before, after = simulation.placements
    assert (after, simulation.reads, result.resumptions) == (before, len(PARTS), 1)


@pytest.mark.parametrize("mode", ["sync", "async"])
def test_a_worker_that_stays_slow_gives_parts_up_and_never_takes_them_back(mode):
    def slow_down(simulation):
        simulation.workers[0].slowness = 5.0

    simulation, result = simulate(LONG | {"mode": mode}, faults=[(100, slow_down)])
    check(simulation, result)
    held = [shares(placement)[0] for placement in simulation.placements]
    assert held == sorted(held, reverse=True)
    assert held[-1] <= held[0] / 2
    assert len(held) <= 3


def test_a_short_slow_spell_moves_nothing():
    def pace(slowness):
        return lambda simulation: setattr(simulation.workers[0], "slowness", slowness)

    simulation, _ = simulate(LONG, faults=[(100, pace(20.0)), (107, pace(1.0))])
    assert len(simulation.placements) == 1


@pytest.mark.parametrize("seed", range(4))
def test_tight_budgets_are_found_out_and_kept(seed):
    simulation, result = simulate({}, seed, budget=18)
    check(simulation, result)
    assert all(max(shares(placement).values()) <= 18 for placement in simulation.placements)


def test_parts_that_lost_their_room_wait_for_a_new_worker():
    def replace_late(simulation):
        simulation.kill(0)
        simulation._at(simulation.now + 20 * TIMEOUTS.grace, look_and_join, simulation)

    def look_and_join(simulation):
        said.append(simulation.placer.shortage())
        simulation.add_worker()

    said = []
    simulation, result = simulate(LONG, faults=[(200, replace_late)], budget=18)
    check(simulation, result)
    assert "need at least 48 bytes, and the workers' budgets are 18 bytes, 18 bytes" in said[0]
    assert result.rounds == 300


@pytest.mark.parametrize("scale", [False, True])
@pytest.mark.parametrize("loss", ["logistic", "squared"])
def test_a_moved_part_starts_from_the_margins_and_the_others_keep_their_alpha(loss, scale):
    config = JobConfig(loss=loss, intercept=True, scale=scale)
    model = ps.train(ps.Dataset(X, Y), loss=loss, intercept=True, scale=scale).model
    loaded = {str(number): data for number, (data, _) in enumerate(PARTS)}
    summary, worker = record(ps.Dataset(X, Y)).summary(), Participant(None)

    def begin(*keys, model=None):
        worker.begin(
            Start("0a", 0, config, summary, 0, 1, keys, None, model), ThreadTeam(1), loaded
        )
        return worker._present.host.nodes[0].shard

    begin("0", "1").alpha = own = Y[:12] * np.linspace(0.1, 0.9, 12)
    alpha, z = begin("1", "5", model=record(model)).alpha, model.decision_function(X[ROWS[5]])
    y = Y[ROWS[5]]
    assert alpha[:8] == pytest.approx(own[4:])
    assert alpha[8:] == pytest.approx(y / (1 + np.exp(y * z)) if loss == "logistic" else y - z)


def test_at_a_kink_a_moved_row_takes_the_alpha_of_kept_rows_with_its_margin():
    """Copies of a row share its pull. The derivative would give each all of it, or none."""
    X, y = np.tile([[1.0], [-1.0], [3.0], [-3.0]], (128, 1)), np.tile([1.0, -1.0], 256)
    data = ps.Dataset(X, y)
    model = changed(ps.train(data).model, coef=np.ones(1))
    known = np.where(np.arange(512) < 256, np.tile([0.01, -0.02, 0, 0], 128), np.nan)
    (alpha,) = alphas_from_margins(
        record(model), Problem(JobConfig(), record(data).summary()), record(data), {0: known}
    ).values()
    assert alpha[256:] == pytest.approx(known[:256])


def test_a_worker_that_leaves_one_of_its_parts_out_is_caught(monkeypatch):
    monkeypatch.setattr(
        "ps.engine.supervision.participant.concatenate", lambda parts, keys, _: parts[keys[0]]
    )
    with pytest.raises(ps.errors.ProtocolError, match=r"parts have \d+ rows, and its nodes"):
        simulate({})
