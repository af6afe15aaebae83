"""A long run on a shared pool, whose workers die and are replaced. `make soak` runs it."""

import csv
import random
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from itertools import count, takewhile

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.svm import LinearSVC
from support import reference
from support.pools import CLICKS, Pool, write_clicks
from support.processes import FOR_EVER

pytestmark = [
    pytest.mark.timeout(1500),
    pytest.mark.filterwarnings("ignore:worker .* is set aside"),
]
EVENTS, ROWS, LAMBDA, TOL = 100, 200_000, 1e-3, 1e-5
COLLEAGUES = 3
C = 1 / (LAMBDA * ROWS)
# Each with a peer, whose objective no true lower bound can pass.
JOBS = [
    ({"loss": "hinge"}, LinearSVC(C=C, loss="hinge", fit_intercept=False, max_iter=10**5)),
    ({"loss": "logistic", "mode": "async"}, LogisticRegression(C=C, fit_intercept=False, tol=1e-9)),
    ({"loss": "squared-hinge", "algorithm": "cocoa+"}, LinearSVC(C=C, fit_intercept=False)),
    (
        {"loss": "logistic", "l1_ratio": 1.0},
        LogisticRegression(C=C, l1_ratio=1, solver="liblinear", fit_intercept=False, tol=1e-8),
    ),
]


def disturb(pool, seen, is_over):
    """A killed worker never returns. Only a killed server's workers do, to its successor."""
    chance, alive = random.Random(0), list(pool.workers)
    while seen["kills"] + seen["joins"] < EVENTS and not is_over.wait(chance.uniform(0.2, 2.5)):
        if chance.random() < 0.05:
            pool.server.kill()
            pool.server.wait()
            pool.start_server()
            seen.update(["server restarts"])
        elif len(alive) > 4 or (len(alive) > 1 and chance.random() < 0.45):
            for worker in chance.sample(alive, chance.choice([1, 1, 2])):
                worker.kill()
                alive.remove(worker)
                seen.update(["kills"])
        else:
            alive.append(pool.add_worker())
            seen.update(["joins"])
    pool.add_worker()


def test_a_hundred_random_kills_and_joins(processes, tmp_path):
    state = f"--state-dir={tmp_path}", "--checkpoint-every=0.5"
    pool = Pool(processes, tmp_path, 3, "--workers=1", "--move-after=0.5", *state)
    pool.add_worker(f"--data-root={pool.out}")
    rows, seen = write_clicks(pool.root / "clicks", ROWS, files=5), Counter()
    X, y, is_over = rows.X, rows.y, threading.Event()
    peers = [(job, peer.fit(X, y).coef_[0]) for job, peer in JOBS]

    chaos = threading.Thread(target=disturb, args=(pool, seen, is_over))
    chaos.start()
    processes.callback(chaos.join)
    processes.callback(is_over.set)
    started = time.monotonic()

    def one_job(number, job, peers_coef):
        settings = {"lambda_": LAMBDA, "tol": TOL, "seed": number, "intercept": False, **job}
        settings |= CLICKS
        result = pool.client.submit("clicks", test="clicks", **settings).result()
        ours, theirs = (
            reference.primal(job["loss"], X, y, LAMBDA, coef, job.get("l1_ratio", 0))
            for coef in (result.model.coef, peers_coef)
        )
        assert result.converged, result.message
        assert result.n_samples == ROWS
        assert result.primal == pytest.approx(ours, rel=1e-9)
        assert (1 - TOL) * ours <= result.dual <= theirs * (1 + 1e-12)
        labels = np.where(X @ result.model.coef > 0, "yes", "no")
        assert result.test["accuracy"] == pytest.approx(np.mean((labels == "yes") == (y > 0)))

        pool.client.predict(result.model, "clicks", str(number), id_column="id").wait()
        marker, success, *files = sorted((pool.out / str(number)).iterdir())
        assert [marker.name, success.name] == [".cocoa-job", "_SUCCESS"]
        written = [row for file in files for row in csv.reader(file.read_text().splitlines()[1:])]
        assert written == list(map(list, zip(rows.ids, labels, strict=True)))
        seen.update(jobs=1, resumptions=result.resumptions, disturbed=result.resumptions > 0)

    def colleague(first):
        for number in takewhile(lambda _: chaos.is_alive(), count(first, COLLEAGUES)):
            one_job(number, *peers[number % len(peers)])

    endless = pool.client.submit("clicks", **CLICKS, **FOR_EVER, intercept=False)
    with ThreadPoolExecutor(COLLEAGUES) as team:
        list(team.map(colleague, range(COLLEAGUES)))
    endless.cancel()
    result = endless.result()
    # It never gets on, so a few crashes may rightly be held against it.
    assert result.status == "cancelled" or "crashed" in result.message
    assert result.primal == pytest.approx(
        reference.primal("hinge", X, y, 1 / ROWS, result.model.coef)
    )
    seen["rounds of the endless job"] = result.rounds
    assert result.rounds > 100
    assert seen["kills"] + seen["joins"] >= EVENTS
    assert seen["disturbed"]
    print(dict(seen), f"in {time.monotonic() - started:.0f} s")
