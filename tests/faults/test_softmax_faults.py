"""A softmax job outlives its workers and its server."""

import random

import numpy as np
import pytest
from scipy import sparse
from support.ledger import Ledger
from support.processes import wait_for
from support.reference import write_libsvm
from support.simulation import RECOVERABLE, Simulation
from support.softmax_reference import make_classes, optimum, primal

import ps
from ps.methods.softmax.forms import Form, FormChoice
from ps.objective.config import JobConfig


@pytest.mark.parametrize("hessian", Form)
@pytest.mark.parametrize("l1_ratio", [0.0, 1.0])
def test_any_schedule_of_faults_ends_at_the_optimum(monkeypatch, l1_ratio, hessian):
    monkeypatch.setattr(FormChoice, "best", lambda *_: hessian)
    X, y = make_classes(45, 5, 3, density=0.8)
    X[:, 0] += 100  # So that each new attempt must centre the model that it goes on from.
    y[::15], y[1::15], y[2::15] = range(3)
    parts = np.arange(45).reshape(3, -1)
    shards = [(ps.Dataset(sparse.csr_array(X[rows]), y[rows]), rows) for rows in parts]
    config, resumptions = JobConfig("softmax", l1_ratio=l1_ratio, intercept=True), 0
    for seed in range(6):
        dice = random.Random(seed)
        faults = [(dice.randrange(150), dice.choice(RECOVERABLE), k % 3) for k in range(4)]
        result = Simulation(shards, config, range(3), seed, Ledger(X)).run(faults)
        rows, model = parts[[shard.rank for shard in result.shards]].ravel(), result.model
        own = primal(X[rows], y[rows], model.coef, model.intercept, l1_ratio=l1_ratio)
        best = optimum(X[rows] - X.mean(axis=0), y[rows], True, l1_ratio=l1_ratio)
        assert result.converged
        assert result.primal == pytest.approx(own, rel=1e-10)
        assert result.dual <= best * (1 + 1e-10)
        resumptions += result.resumptions
    assert resumptions >= 6


@pytest.mark.slow
def test_a_killed_worker_is_replaced(processes, tmp_path):
    X, y = make_classes(600, 400, 20, density=0.02)
    for rank in range(2):
        write_libsvm(tmp_path / f"part-{rank}.svm", X[rank::2], y[rank::2])
    address, files = processes.server(2).address, tmp_path / "part-{rank}.svm"
    workers = [processes.worker(address, rank, files, "--threads=1") for rank in range(2)]
    with ps.Client(address) as client:
        job = client.submit(loss="softmax", intercept=True, l1_ratio=1, C=10, tol=1e-7)
        wait_for(lambda: (client.status()["jobs"][-1]["progress"] or {}).get("round"))
        workers[1].kill()
        processes.worker(address, 1, files, "--threads=1")
        result = job.result()
    assert (result.converged, result.resumptions) == (True, 1)
    model = result.model
    assert result.primal == pytest.approx(primal(X, y, model.coef, model.intercept, 10, 1))
    assert result.dual <= optimum(X, y, True, 10, 1)
