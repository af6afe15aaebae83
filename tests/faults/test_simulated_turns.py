"""However jobs pause, and workers and the server fail, each ends certified or with its cause."""

import asyncio
import os
import random
from collections import Counter

import numpy as np
import pytest
from support.records import record
from support.team_jobs import (
    ENDLESS,
    ROWS,
    SHORT,
    SLOW,
    TOL,
    check_certificate,
    need_of_one_job,
    write_files,
)
from support.team_simulation import FAULTS, ROOMY, Team

import ps
from ps.v1 import jobs_pb2

SCHEDULES = int(os.environ.get("COCOA_TEST_SCHEDULES", "10"))
FITS = [
    SHORT,
    SHORT | {"loss": "hinge"},
    SHORT | {"l1_ratio": 1.0},
    SHORT | {"algorithm": "owlqn", "l1_ratio": 0.5},
    SLOW | {"gamma": 0.06, "tol": TOL},
    SHORT | {"algorithm": "cocoa+", "mode": "async", "local_steps": 5},
]
VALUES = [0.01, 1.0]


async def fit(team, name):
    job = await team.ended(await team.submit(name, **team.random.choice(FITS)))
    check_certificate(job)
    assert job.state.result.converged, job.state.result.message


async def cancelled(team, name):
    job_id = await team.submit(name, **ENDLESS)
    await asyncio.sleep(team.random.uniform(0, 25))
    while not team.job(job_id).has_ended:  # The server may die with the request.
        asking = asyncio.create_task(team.queue.cancel(team.job(job_id)))
        await asyncio.wait([asking], timeout=3)
    job = await team.ended(job_id)
    assert job.state.is_cancelled
    if job.state.result:
        check_certificate(job)


async def search(team, name):
    asked = {
        "cross_validation": jobs_pb2.CrossValidation(folds=2, values=VALUES, metric="log_loss")
    }
    job = await team.ended(await team.submit(name, kind="cv", asked=asked, loss="logistic"))
    assert [trial.c for trial in job.details.trials if trial.converged] == VALUES, job.state.error
    here = ps.train(ps.Dataset(*ROWS[name]), loss="logistic", C=job.config.C)
    assert job.state.result.primal == pytest.approx(here.primal, rel=2e-4)


async def evaluate(team, name):
    model, (X, y) = ps.train(team.folder / "root/a").model, ROWS[name]
    job = await team.ended(await team.submit(name, kind="evaluate", model=record(model)))
    measures = {measure.name: measure.value for measure in job.details.measures}
    assert measures["accuracy"] == pytest.approx(np.mean(np.sign(X @ model.coef) == y))


async def misnamed(team, name):
    job = await team.ended(await team.submit(f"{name}/absent", **SHORT))
    assert job.state.error.startswith(f"{name}/absent: no such")


def run_schedule(folder, seed, budget):
    team = Team(folder, seed, budget, state=f"state-{seed}")
    chance = random.Random(seed)

    async def later(work):
        await asyncio.sleep(chance.uniform(0, 8))
        await work(team, chance.choice(list(ROWS)))

    async def disturb():
        faults = chance.choices(FAULTS, k=chance.randint(1, 8))
        for number, fault in enumerate(faults):
            await asyncio.sleep(chance.expovariate(0.5))
            # More crashes in a row may rightly fail a job.
            if fault != "kill the server" or faults[:number].count(fault) < 3:
                await team.inject(fault)

    async def scenario():
        works = chance.choices([fit, cancelled, search, evaluate, misnamed], [5, 2, 1, 1, 1], k=5)
        await asyncio.gather(disturb(), *map(later, works))
        await asyncio.sleep(5)
        assert not team.refusals
        assert not any(worker.cache._claims for worker in team.workers)
        results = [job.state.result for job in team.queue.jobs if job.state.result]
        team.seen["resumptions"] += sum(result.resumptions for result in results)

    team.run(scenario, workers=chance.randint(2, 3))
    return team.seen


@pytest.mark.slow
@pytest.mark.timeout(3000)
@pytest.mark.parametrize("is_tight", [False, True])
def test_any_schedule_of_jobs_and_faults_ends_each_job_truly(tmp_path, is_tight):
    write_files(tmp_path / "root")
    # One worker may be left, and then holds a whole job.
    budget, seen = int(2.5 * need_of_one_job(tmp_path)) if is_tight else ROOMY, Counter()
    for seed in range(SCHEDULES):
        print("seed", seed)
        seen += run_schedule(tmp_path, seed, budget)
    print(dict(seen))
    assert seen["pauses"]
    assert seen["resumptions"]
    assert bool(seen["put back"]) == is_tight
