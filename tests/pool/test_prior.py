"""A job with a prior on workers: through faults at every step, and on a real pool."""

import itertools
from collections import deque
from dataclasses import replace

import numpy as np
import pytest
from ps_server.jobs.bins import as_if_binned_alike
from ps_server.records import JobRecord, describe_job, parse_job
from support.pools import Pool
from support.prior_reference import DAY_FLAGS, Update, day, update_of
from support.processes import as_flags, cocoa, cocoa_json
from support.records import record
from support.reference import make_rows
from support.simulation import JOB, TIMEOUTS

import ps
from ps.base.threads import ThreadTeam
from ps.engine.supervision.capabilities import BUILT_IN
from ps.engine.supervision.connections import Connection, Start, pose
from ps.engine.supervision.participant import Participant
from ps.engine.supervision.supervisor import Supervisor
from ps.io.storage.checkpoints import decode, encode
from ps.model.prior import config_for


def outcome_after(deliveries, fault, shards, prior):
    """None if the job ended before the fault."""
    job = JobRecord(id=JOB, number=0, config=config_for(prior, {"tol": 1e-9}), prior=prior)
    supervisor, workers = Supervisor(JOB, job.config, TIMEOUTS, prior=prior), {}

    def connect():
        workers.update(enumerate(map(Participant, shards)))
        ranks = {k: Connection.ranked(k, shard.summary(), str(k)) for k, shard in enumerate(shards)}
        return deque(supervisor.set_connections(ranks, 0.0))

    letters = connect()
    while supervisor.outcome is None:
        if (deliveries := deliveries - 1) == -1:
            supervisor.set_connections({0: None, 1: supervisor.attempt.connections[1]}, 0.0)
            supervisor.tick(1.0)
            if fault == "server":
                stored = replace(job, result=supervisor.best())
                job = decode(b"".join(encode(*describe_job(stored))), parse_job)
                supervisor = Supervisor(JOB, job.config, TIMEOUTS, job.result, prior=job.prior)
            letters = connect()
        rank, letter = letters.popleft()
        if isinstance(letter, Start):
            workers[rank].begin(letter, ThreadTeam(1))
        elif report := workers[rank].handle(JOB, letter):
            letters += supervisor.receive(rank, report, 0.0)
    return supervisor.outcome if deliveries < 0 else None


@pytest.mark.parametrize("fault", ["worker", pytest.param("server", marks=pytest.mark.slow)])
def test_a_fault_at_any_step_costs_neither_the_optimum_nor_the_precisions(fault):
    (old_X, old_y), (X, y) = (make_rows(60, 4, seed=seed, density=0.8) for seed in (0, 1))
    X[:, 0], X[:, 1] = X[:, 0] + 50, 0
    prior = ps.train(ps.Dataset(old_X, old_y), loss="logistic", intercept=True).model
    shards = [record(ps.Dataset(X[rank::2], y[rank::2])) for rank in range(2)]
    outcomes = (outcome_after(count, fault, shards, record(prior)) for count in itertools.count(2))
    first, *others = itertools.takewhile(bool, outcomes)
    Update(X, y, prior.coef, prior.precision).check(first)
    assert len(others) > 20
    for other in others:
        assert (other.converged, other.primal) == (True, pytest.approx(first.primal, rel=1e-8))
        np.testing.assert_allclose(other.model.precision, first.model.precision, rtol=1e-3)


@pytest.mark.slow
def test_a_pool_updates_a_model_day_by_day_also_across_a_restart(processes, tmp_path):
    pool = Pool(processes, tmp_path, 0, f"--state-dir={tmp_path}")
    days = [day(0), day(1, "bcde", size=3), day(2, "af").query("clicked == 'no'")]
    for number, rows in enumerate(days):
        (pool.root / f"{number}").mkdir()
        for part in range(2):
            rows[part::2].to_csv(pool.root / f"{number}/{part}.csv", index=False)
    prior = ps.train(days[0], **DAY_FLAGS, scale=True, C=2).model
    job = pool.client.submit("1", prior=prior, forget=0.5, tol=1e-10)
    pool.server.kill()
    pool.start_server()
    pool.workers = [pool.add_worker() for _ in range(2)]
    update_of(prior, (second := job.result()).model, days[1], C=2, forget=0.5).check(second)

    second.model.save(path := tmp_path / "model")
    flags = ["--prior", path, "--test=0", "--tol=1e-10", "-o", path]
    said = cocoa_json("submit", "2", pool.flag, *flags)
    assert "test_auc" in said  # Only the prior knows both classes.
    third = ps.load_model(path)
    update = update_of(second.model, third, days[2], C=2, held=second.model.intercept)
    update.check(type("Said", (), said | {"model": third}))
    refusal = cocoa("submit", "2", pool.flag, "--prior", path, "--hash=id", code=2).stderr
    assert "--prior was trained with no --hash" in refusal

    steps = DAY_FLAGS | {"bins": "u=4", "cross": "u:city", "hash_bits": 24}
    here = ps.train(days[1], prior=ps.train(days[0], **steps, tol=1e-10), tol=1e-10).model
    first = pool.client.submit("0", **steps, tol=1e-10).result()
    there = pool.client.submit("1", prior=first, tol=1e-10).result().model
    for ours, theirs in zip(here.in_use()[:2], there.in_use()[:2], strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-3)


BINNED = {"label": "clicked", "one_hot": "city", "hash": "id", "hash_bits": 16, "bins": "u=4"}


def test_a_ranked_worker_that_comes_back_with_its_own_edges_suits_the_prior():
    prior = record(ps.train(day(0), **BINNED, loss="logistic").model)
    summary = record(ps.read_data(day(1, size=3), **BINNED)).summary()
    able = replace(BUILT_IN, tasks=frozenset({"rebin_shard"}))
    alike = as_if_binned_alike({0: Connection.ranked(0, summary, "", able)}, prior.table)
    problem = pose(config_for(prior, {}), alike, prior=prior)
    assert problem.data.table.bin_edges == prior.table.bin_edges != summary.table.bin_edges


@pytest.mark.slow
def test_ranked_workers_take_the_priors_bins(processes, tmp_path):
    prior, today = ps.train(day(0), **BINNED, loss="logistic").model, day(1, "bcde", size=3)
    address = processes.server(2).address
    for rank in range(2):
        today[rank::2].to_csv(path := tmp_path / f"{rank}.csv", index=False)
        processes.worker(address, rank, path, *as_flags(BINNED))
    client = processes.enter_context(ps.Client(address))
    there = client.submit(prior=prior, tol=1e-10).result()
    here = ps.train(today, prior=prior, tol=1e-10)
    assert there.primal == pytest.approx(here.primal, rel=1e-9)
    np.testing.assert_allclose(there.model.precision, here.model.precision, rtol=1e-3)
    with pytest.raises(ps.InputError, match="--prior was trained with no --bins"):
        client.submit(prior=ps.train(day(0), **DAY_FLAGS)).result()
