"""Files and jobs for a simulated pool, and NumPy's view of their answers."""

import functools

import numpy as np
import pytest

from support import reference
from support.team_simulation import Team

LAMBDA, TOL, FILES = 0.05, 1e-3, 6
ROWS = {
    name: reference.make_rows(rows, 6, density=0.8, seed=seed)
    for seed, (name, rows) in enumerate({"a": 240, "b": 240, "c": 240, "tiny": 24}.items())
}
SHORT = {"loss": "logistic", "lambda_": LAMBDA, "tol": TOL}
SLOW = SHORT | {"algorithm": "cocoa", "gamma": 0.01, "tol": 0, "check_every": 5}
ENDLESS = SLOW | {"gamma": 1e-6, "max_rounds": 10**9}


def write_files(root):
    for name, (X, y) in ROWS.items():
        (root / name).mkdir(parents=True)
        for number, rows in enumerate(np.array_split(np.arange(len(y)), FILES)):
            reference.write_libsvm(root / f"{name}/{number}.svm", X[rows], y[rows])


@functools.cache
def optimum(name, loss, l1_ratio):
    return reference.optimum(loss, *ROWS[name], LAMBDA, l1_ratio)


def check_certificate(job):
    """It is true, and covers each row once."""
    assert job.state.result, job.state.error
    (name,), config, result = job.details.data.paths, job.config, job.state.result
    X, y = ROWS[name]
    objective = reference.primal(config.loss, X, y, LAMBDA, result.model.coef, config.l1_ratio)
    assert result.primal == pytest.approx(objective, rel=1e-9)
    assert result.dual <= optimum(name, config.loss, config.l1_ratio) * (1 + 1e-9)
    assert [shard.n_samples for shard in result.shards] == [len(y) // FILES] * FILES


def need_of_one_job(folder):
    """Of each of two workers' memory, for one of the larger data sets."""

    async def scenario():
        job_id = await team.submit("a", **ENDLESS)
        await team.until(lambda: team.job(job_id).history)
        return max(claim.held for worker in team.workers for claim in worker.cache._claims)

    return (team := Team(folder, state="trial")).run(scenario)
