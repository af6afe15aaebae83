"""A ranked worker that cannot load its data tells the server why."""

import pytest
from support.processes import free_address, wait_for

import ps

pytestmark = pytest.mark.slow


def test_a_server_for_one_job_fails_with_the_cause_also_if_it_starts_later(processes, tmp_path):
    address, missing = free_address(), tmp_path / "missing.svm"
    worker = processes.worker(address, 1, missing, "--signal-exit-code=143", "--server-timeout=inf")
    worker.wait_for_log("waiting to tell the server")
    server = processes.start(
        "cocoa-server", f"--listen={address}", "--workers=2", "--exit-when-done"
    )
    assert (server.wait(), worker.wait()) == (2, 2)
    cause = worker.err.read_text().rpartition("error: ")[2]
    assert str(missing) in cause
    assert server.err.read_text().count(f"error: worker 1 cannot start: {cause}") == 1


def test_any_other_server_shows_the_cause_and_waits_on(processes, small, tmp_path):
    server = processes.server(1, "--loss=logistic")
    (bad := tmp_path / "bad.svm").write_text("1 1:1\n-1 1:x\n")
    assert processes.worker(server.address, 0, bad).wait() == 2
    with ps.Client(server.address) as client:
        job = client.job()
        wait_for(lambda: f"worker 0 cannot start: {bad}, line 2" in job.status()["waiting_for"])
        processes.worker(server.address, 0, small[0])
        assert job.result().converged


def test_a_stray_worker_cannot_end_the_one_job_if_its_rank_is_not_missing(
    processes, small, tmp_path
):
    server = processes.server(2, "--exit-when-done")
    processes.worker(server.address, 0, small[0], "--split=2")
    server.wait_for_log("worker 0 joined")
    strays = [processes.worker(server.address, rank, tmp_path / "missing") for rank in (0, 2)]
    assert [stray.wait() for stray in strays] == [2, 2]
    assert server.err.read_text().count("cannot start") == 2
    processes.worker(server.address, 1, small[0], "--split=2")
    assert server.wait() == 0
