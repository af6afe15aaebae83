"""Real daemons with `--memory`: a job that cannot fit is refused, and they go on."""

import re

import numpy as np
import pytest
from support.oversized import HASHED, write_birds, write_ids, write_wide
from support.pools import Pool
from support.processes import cocoa
from support.records import model_of

import ps

pytestmark = pytest.mark.slow


def test_a_pool_refuses_what_its_server_or_its_workers_cannot_hold(processes, tmp_path):
    flags = "--memory=500MB", f"--state-dir={tmp_path}/state"
    pool = Pool(processes, tmp_path, 2, *flags, worker_flags=["--memory=60MB"])
    write_birds(pool.root / "birds.csv")
    write_wide(pool.root / "classes.svm", 60_000, classes=400)
    wide = write_wide(pool.root / "wide.svm", 2**20, entries=3)

    cocoa("submit", *HASHED, "--hash-bits=31", "--scale", pool.flag)
    said = cocoa("submit", *write_ids(pool.root / "ids.csv"), pool.flag, code=2).stderr
    assert re.search(r"needs [\d.]+ GB of the server's memory, which has 200\.0 MB", said)
    assert "400 classes of 59,999 features takes 192.0 MB, so lower --hash-bits" in said
    with pytest.raises(ps.InputError, match="400 classes of 60,000 features"):
        pool.client.submit("classes.svm", loss="softmax").result()
    with pytest.raises(ps.InputError, match=r"on each worker .* at most 60\.0 MB"):
        pool.client.submit("wide.svm", scale=True, test="wide.svm").result()

    # The server has no room for Newton's method on this one.
    result = (job := pool.client.submit("wide.svm", loss="logistic")).result()
    pool.server.wait_for_log(f"job {job.id} is lean")
    assert result.primal == pytest.approx(ps.train(wide, loss="logistic").primal, rel=2e-4)
    assert 8 * 2**20 < job.status()["server_bytes"] <= 200e6

    assert pool.client.evaluate(result.model, "wide.svm").wait()["measures"]["accuracy"] > 0.9
    for width, lacks in (2 * 10**6, "memory of worker"), (10**7, "the server's memory"):
        model = model_of(
            coef=np.zeros(width), intercept=0.0, classes=None, loss="squared", index_base=1
        )
        with pytest.raises(ps.InputError, match=lacks):
            pool.client.evaluate(model, "wide.svm").wait()
    stored = sum(file.stat().st_size for file in (tmp_path / "state/server").iterdir())
    assert stored < 1.1 * (result.model.coef.nbytes + result.model.precision.nbytes)
    assert all(daemon.poll() is None for daemon in (pool.server, *pool.workers))


def test_a_lean_search_scores_as_any_other(processes, tmp_path):
    pool = Pool(processes, tmp_path, 2, "--memory=500MB")
    write_wide(pool.root / "wide.svm", 2**20, rows=100, entries=3)
    asked = {"values": [0.1, 1], "folds": 3, "metric": "log-loss", "loss": "logistic"}
    scores = []
    for algorithm in "auto", "cocoa+":
        job = pool.client.cross_validate("wide.svm", algorithm=algorithm, tol=1e-8, **asked)
        scores.append([trial["mean"] for trial in job.wait()["trials"]])
        assert (f"{job.id} is lean" in pool.server.err.read_text()) == (algorithm == "auto")
    assert scores[0] == pytest.approx(scores[1], rel=1e-3)


def test_ranked_workers_fail_the_job_and_stay(processes, tmp_path):
    data = write_wide(tmp_path / "classes.svm", 5000, classes=100, entries=100)
    own = processes.server(1, "--loss=softmax", "--exit-when-done", "--memory=100MB")
    processes.worker(own.address, 0, data)
    assert own.wait() == 2
    assert "of the server's memory, which has 25.0 MB" in own.err.read_text()

    server = processes.server(1)
    worker = processes.worker(server.address, 0, data, "--memory=20MB")
    said = cocoa("submit", "--loss=softmax", f"--server={server.address}", code=2).stderr
    assert re.search(r"of the memory of worker 0, which has 19\.\d MB beside its shard", said)
    with ps.Client(server.address) as client:
        assert client.submit(loss="squared").result().converged
    assert worker.poll() is None


def test_a_ranked_worker_takes_a_shard_of_half_its_memory(processes, tmp_path):
    columns = [" ".join(f"{j}:1" for j in range(first, 3001, 10)) for first in range(1, 11)]
    data = tmp_path / "tall.svm"  # Its rows take 5.4 MB.
    data.write_text("".join(f"{row % 2} {columns[row % 10]}\n" for row in range(3000)))
    server = processes.server(1)
    processes.worker(server.address, 0, data, "--memory=10MB")
    with ps.Client(server.address) as client:
        assert client.submit(intercept=True, max_rounds=2).result().rounds
        with pytest.raises(ps.InputError, match="among more workers, or drop --scale"):
            client.submit(scale=True).result()
