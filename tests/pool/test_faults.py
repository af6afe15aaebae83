"""A real pool whose workers, server and files do not stay as they were."""

import os
import shutil
import signal
import time
from functools import partial

import pytest
from support import reference
from support.pools import CLICK_FLAGS, CLICKS, Pool, write_clicks
from support.processes import ENDLESS, FOR_EVER, STORED, cocoa, wait_for

import ps

pytestmark = pytest.mark.slow


def test_a_job_outlives_every_worker_and_the_server_and_keeps_to_its_list(processes, tmp_path):
    state = f"--state-dir={tmp_path}", "--checkpoint-every=0.1"
    pool = Pool(processes, tmp_path, 2, "--move-after=0.3", *state)
    rows = write_clicks(pool.root / "clicks")
    job = pool.client.submit("clicks", **CLICKS, **FOR_EVER | {"gamma": 1e-3}, check_every=5)
    pool.wait_for_holders(job, 2)
    shutil.copy(pool.root / "clicks/part-0.csv", pool.root / "clicks/part-9.csv")

    newcomer = pool.add_worker()
    pool.wait_for_holders(job, 3)
    for worker in pool.workers:
        worker.kill()
    wait_for(lambda: pool.holders(job) == {2})
    assert "started from zero" not in newcomer.err.read_text()

    pool.server.kill()
    pool.start_server()
    pool.server.wait_for_log("goes on from round")
    rounds = job.status()["progress"]["round"]
    wait_for(lambda: job.status()["progress"]["round"] > rounds + 10)
    job.cancel()
    result = job.result()
    assert newcomer.err.read_text().count(" rows from ") == 6
    assert (result.n_samples, len(result.shards)) == (1200, 6)
    objective = reference.primal(
        "hinge", rows.X, rows.y, 1 / 1200, result.model.coef, b=result.model.intercept
    )
    assert result.primal == pytest.approx(objective)
    assert 0 < result.dual <= ps.train(ps.Dataset(rows.X, rows.y), intercept=True).primal


def test_a_search_goes_on_through_a_lost_worker_and_a_restart_to_the_same_trials(
    processes, tmp_path
):
    state = f"--state-dir={tmp_path}", "--checkpoint-every=0.01"
    pool = Pool(processes, tmp_path, 2, "--move-after=0", *state)
    write_clicks(pool.root / "clicks")
    search = {"values": [1.5**k / 1000 for k in range(20)], "metric": "log_loss", "tol": 1e-9}
    submit = partial(pool.client.cross_validate, "clicks", **search, **CLICKS, loss="logistic")
    (calm := submit()).wait()
    job = submit()
    wait_for(lambda: len(job.status()["trials"]) >= 2)
    pool.workers[0].kill()
    wait_for(lambda: len(job.status()["trials"]) >= 6)
    pool.server.terminate()
    pool.server.wait()
    pool.start_server()
    assert job.result().primal == pytest.approx(calm.result().primal)
    means = [[trial["mean"] for trial in each.status()["trials"]] for each in (job, calm)]
    assert means[0] == pytest.approx(means[1], rel=1e-4)
    assert 0 < pool.server.err.read_text().count(" log_loss ") <= 14


@pytest.mark.parametrize("fate", ["changed", "vanished"])
def test_a_file_that_does_not_stay_as_it_was_ends_the_job_by_name(processes, tmp_path, fate):
    """One is noticed as its part moves, and the other by the periodic check."""
    pool = Pool(processes, tmp_path, 2, "--move-after=0")
    write_clicks(pool.root / "clicks")
    job = pool.client.submit("clicks", **CLICKS, **FOR_EVER)
    pool.wait_for_holders(job, 2)
    wait_for(lambda: job.status()["progress"]["round"])
    number = int(pool.workers[0].wait_for_log(r"as worker (\d)")[1])
    name = next(part["name"] for part in job.status()["parts"] if part["worker"] == number)
    if fate == "changed":
        (pool.root / name).write_text((pool.root / name).read_text().replace("yes", "no"))
        pool.workers[0].kill()
    else:
        (pool.root / name).unlink()
    result = job.result()
    assert (result.converged, result.status) == (False, "failed")
    assert result.message == f"{name} {fate} during the job"


def test_a_cancelled_job_that_only_scores_does_not_speak_of_a_model(processes, tmp_path, small):
    pool, model = Pool(processes, tmp_path, 0), ps.train(small[0]).model
    waiting, queued = pool.client.predict(model, "a", "b"), pool.client.evaluate(model, "a")
    for job in (queued, waiting):
        job.cancel()
        assert job.status()["state"] == "cancelled"
        with pytest.raises(ps.ServerError, match=r"^the job did not finish: .* cancelled"):
            job.wait()


def test_budgets_bound_what_is_kept_and_refuse_what_cannot_fit(processes, tmp_path):
    pool = Pool(processes, tmp_path, 2, "--move-after=0.2", worker_flags=["--memory=200kB"])
    for name, rows in (dict.fromkeys("abcde", 1200) | {"large": 6000}).items():
        write_clicks(pool.root / name, rows)
    for name in "abcdea":
        assert pool.client.submit(name, **CLICKS).result().converged
    assert 30 < pool.reads() <= 36
    said = cocoa("submit", "large", *CLICK_FLAGS, pool.flag, code=2).stderr
    assert "large/part-" in said
    assert "budgets are 200.0 kB, 200.0 kB" in said

    pool.add_worker("--memory=10MB").wait_for_log("joined the pool")
    assert pool.client.submit("large", **CLICKS).result().n_samples == 6000


def test_the_alphas_of_many_classes_and_folds_count_against_the_budget(processes, tmp_path):
    pool = Pool(processes, tmp_path, 1, "--move-after=0", worker_flags=["--memory=200kB"])
    (pool.root / "rows").mkdir()
    for label in range(40):  # No part shows how many classes there are.
        (pool.root / f"rows/{label}.svm").write_text(f"{label} 1:{label}\n" * 10)
    assert pool.client.submit("rows", loss="squared").result().converged
    for job in (
        pool.client.submit("rows", loss="softmax"),
        pool.client.submit("rows", loss="logistic"),
        pool.client.cross_validate("rows", loss="squared", folds=100),
    ):
        with pytest.raises(ps.InputError, match=r"budgets are 200\.0 kB"):
            job.result()
    pool.add_worker("--memory=500kB").wait_for_log("joined the pool")
    assert pool.client.submit("rows", loss="softmax", max_rounds=1).result().n_samples == 400


def test_the_copies_that_scaling_makes_count_against_the_budget(processes, tmp_path):
    pool = Pool(processes, tmp_path, 1, "--move-after=0", worker_flags=["--memory=400kB"])
    entries = " ".join(f"{column}:2" for column in range(1, 101))
    (pool.root / "rows.svm").write_text(f"1 {entries}\n-1 {entries}\n" * 50)
    assert pool.client.submit("rows.svm").result().converged
    for setting in ("scale", "normalize"):
        with pytest.raises(ps.InputError, match=r"budgets are 400\.0 kB"):
            pool.client.submit("rows.svm", **{setting: True}).result()


def test_a_worker_that_stays_slow_gives_parts_up(processes, tmp_path):
    pool = Pool(processes, tmp_path, 2)
    write_clicks(pool.root / "clicks", files=12)
    job = pool.client.submit("clicks", **CLICKS, **FOR_EVER)
    pool.wait_for_holders(job, 2)
    slow = int(pool.workers[0].wait_for_log(r"as worker (\d)")[1])

    def throttled_until_relieved():
        os.kill(pool.workers[0].pid, signal.SIGSTOP)
        time.sleep(0.3)
        os.kill(pool.workers[0].pid, signal.SIGCONT)
        return sum(part["worker"] == slow for part in job.status()["parts"]) < 6

    wait_for(throttled_until_relieved)


def test_a_job_that_is_cancelled_in_its_test_keeps_its_model_and_says_what_it_lacks(
    processes, tmp_path
):
    pool = Pool(processes, tmp_path, 1)
    write_clicks(pool.root / "clicks")
    pool.workers[0].wait_for_log("joined the pool")
    (stuck := pool.add_worker("--memory=10MB")).wait_for_log("joined the pool")
    flags = "--test=clicks", "--nodes=1", pool.flag, *CLICK_FLAGS, f"--output={tmp_path / 'm'}"
    submit = processes.start("cocoa", "submit", "clicks", *flags, *ENDLESS, "--max-seconds=2")
    pool.server.wait_for_log("has its parts loaded")
    wait_for(lambda: pool.client.job().status()["progress"])
    os.kill(stuck.pid, signal.SIGSTOP)  # It does not train, but gets a part of the test.
    wait_for(lambda: "done" in [part["state"] for part in pool.client.job().status()["parts"]])
    pool.client.job().cancel()
    os.kill(stuck.pid, signal.SIGCONT)
    assert submit.wait() == 1
    assert "cancelled before its test ended" in submit.err.read_text()
    assert ps.load_model(tmp_path / "m").coef.any()


def test_a_queue_says_what_each_job_waits_for(processes, tmp_path):
    pool = Pool(processes, tmp_path, 0, "--workers=2", "--worker-timeout=4")
    first, second, third = (pool.client.submit("clicks") for _ in range(3))
    wait_for(lambda: first.status()["waiting_for"] == "workers: 0 of 2 have joined")
    assert [third.status()[key] for key in ("place", "waiting_for")] == [2, f"job {second.id}"]
    second.cancel()
    assert [third.status()[key] for key in ("place", "waiting_for")] == [1, f"job {first.id}"]
    first.cancel()
    assert [job.status()["state"] for job in (first, second)] == ["cancelled"] * 2
    with pytest.raises(
        ps.ServerError, match=r"waited 4 s \(--worker-timeout\) for workers: 0 of 2"
    ):
        third.result()


def test_a_worker_of_the_wrong_kind_is_told_so(processes, tmp_path, small):
    pool, ranked = Pool(processes, tmp_path, 0), processes.server(1)
    flags = {"command": "cocoa-worker", "code": 2}
    assert "it is a pool" in cocoa(pool.flag, "--rank=0", "--data", small[0], **flags).stderr
    done = cocoa(f"--server={ranked.address}", f"--data-root={tmp_path}", **flags)
    assert "start the server with --pool" in done.stderr
    assert "with --pool" in cocoa("submit", "x", f"--server={ranked.address}", code=2).stderr


def test_a_pool_leaves_the_unfinished_job_of_ranked_workers_alone(tmp_path):
    state = shutil.copytree(STORED / "state-1", tmp_path / "state")
    flags = "--pool", "--listen=127.0.0.1:0", f"--state-dir={state}"
    assert "without --pool" in cocoa(*flags, command="cocoa-server", code=2).stderr


def test_a_state_folder_stored_in_format_2_opens_whole_and_its_jobs_go_on(processes, tmp_path):
    shutil.copytree(STORED / "state-2", tmp_path, dirs_exist_ok=True)
    for file in tmp_path.rglob("*.csv"):
        os.utime(file, ns=(10**18, 10**18))  # Their version in the frozen list.
    pool = Pool(processes, tmp_path, 1, f"--state-dir={tmp_path}")
    predicting, resumed, search = pool.client.jobs()
    assert [trial["mean"] for trial in search.status()["trials"]] == [0.725, 0.725]
    assert (search.result().primal, search.result().test["accuracy"]) == (0.5892829412133685, 0.85)

    data = ps.read_data(pool.root / "clicks", **CLICKS)
    as_submitted = ps.train(data, loss="logistic", intercept=False)
    assert resumed.result().primal == pytest.approx(as_submitted.primal, 1e-3)
    assert not resumed.result().has_intercept
    pool.server.wait_for_log("goes on from round [1-9]")
    predicting.wait()
    lines = [
        line for f in sorted(pool.out.glob("out/part-*")) for line in f.read_text().split()[1:]
    ]
    assert lines == [f"r{i},{label}" for i, label in enumerate(search.model().predict(data))]
