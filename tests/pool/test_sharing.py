"""A real pool that a team shares."""

import json

import pytest
from ps_server.crashes import MAX_CRASHES
from support import reference
from support.pools import CLICK_FLAGS, CLICKS, Pool, write_clicks
from support.processes import FOR_EVER, cocoa, wait_for

pytestmark = pytest.mark.slow


def rounds_of(job):
    return (job.status()["progress"] or {"round": 0})["round"]


def test_every_kind_of_job_passes_an_endless_one_and_a_worker_with_the_wrong_root(
    processes, tmp_path
):
    pool = Pool(processes, tmp_path, 0)
    rows = write_clicks(pool.root / "clicks")
    for flags in ([f"--data-root={pool.out}"], [], []):
        pool.add_worker(*flags).wait_for_log("joined the pool")
    endless = pool.client.submit("clicks", **CLICKS, **FOR_EVER)
    pool.wait_for_holders(endless, 2)

    flags = pool.flag, *CLICK_FLAGS, "--loss=logistic", "--lambda=0.01", "--json"
    found = json.loads(cocoa("submit", "clicks", "--test=clicks", *flags).stdout)
    best = reference.optimum("logistic", rows.X, rows.y, 0.01, intercept=True)
    assert found["dual"] <= best <= found["primal"] + 1e-12
    model = pool.client.cross_validate("clicks", values=[1], **CLICKS).result().model
    assert pool.client.predict(model, "clicks", "p").wait()["scored_rows"] == 1200

    assert [bool(it["set_aside"]) for it in pool.client.status()["workers"]] == [True, False, False]
    assert "unlike worker 1" in cocoa("status", pool.flag).stdout
    before = rounds_of(endless)
    wait_for(lambda: rounds_of(endless) > before)
    endless.cancel()
    assert endless.status()["outcome"]["resumptions"] == 0


def test_a_job_that_runs_at_several_crashes_in_a_row_fails_and_the_queue_goes_on(
    processes, tmp_path
):
    pool = Pool(processes, tmp_path, 1, f"--state-dir={tmp_path}", "--checkpoint-every=0.1")
    write_clicks(pool.root / "clicks")
    job = pool.client.submit("clicks", **CLICKS, **FOR_EVER)
    wait_for(lambda: rounds_of(job) > 100)
    behind = pool.client.submit("clicks", **CLICKS, warm_start=True)
    for stop in ["kill"] * (MAX_CRASHES - 1) + ["terminate"] + ["kill"] * MAX_CRASHES:
        before = rounds_of(job)
        wait_for(lambda before=before: rounds_of(job) > before + 10)
        getattr(pool.server, stop)()
        pool.server.wait()
        pool.start_server()
    result = job.result()
    assert result.status == "failed"
    assert f"crashed {MAX_CRASHES} times in a row while it ran job {job.id}" in result.message
    assert behind.result().converged


def test_a_worker_whose_report_is_refused_stays_up_for_the_next_job(processes, tmp_path):
    (spoiler := tmp_path / "sitecustomize.py").write_text(
        "import dataclasses, ps.engine.supervision.participant as p\n"
        "handle = p.Participant.handle\n"
        "def spoiled(self, job, order):\n"
        "    report, is_odd = handle(self, job, order), self._present.start.config.seed == 13\n"
        "    return dataclasses.replace(report, sequence=99) if is_odd else report\n"
        "p.Participant.handle = spoiled\n"
    )
    pool = Pool(processes, tmp_path, 0, "--move-after=5")
    write_clicks(pool.root / "clicks")
    flags, env = [pool.flag, f"--data-root={pool.root}"], {"PYTHONPATH": str(spoiler.parent)}
    worker = processes.start("cocoa-worker", *flags, env=env)
    said = cocoa("submit", "clicks", "--seed=13", pool.flag, *CLICK_FLAGS, code=1).stderr
    assert "was turned away: node 0 was given no order with" in said
    assert pool.client.submit("clicks", **CLICKS).result().converged
    assert worker.poll() is None
