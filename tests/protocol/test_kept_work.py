"""Neither other jobs nor a bare `cancel` cost anyone their work."""

import os
import time

import grpc
import pytest
from support.processes import cocoa

import ps
from ps.cluster.wire.channels import open_channel
from ps.v1 import jobs_pb2, jobs_pb2_grpc

pytestmark = pytest.mark.slow


def test_results_are_kept_until_they_are_fetched_or_old(processes, small, tmp_path):
    server = processes.server(1, state := f"--state-dir={tmp_path}")
    processes.worker(server.address, 0, small[0], "--threads=1")
    with ps.Client(server.address, timeout=60) as client:
        model = (fetched := client.submit()).result().model
        scoring, old = client.evaluate(model), client.submit()
        jobs = [client.submit(C=1 + number, tol=0.5) for number in range(130)]
        jobs[-1].wait()
        client.job(scoring.id).status()  # Looking is not fetching.
        server.terminate()
        server.wait()
        month_ago = time.time() - 31 * 86_400
        os.utime(tmp_path / f"server/job-{old.id}.checkpoint", (month_ago, month_ago))
        processes.start("cocoa-server", f"--listen={server.address}", "--workers=1", state)

        assert all(job.result().converged for job in jobs[:-1])
        kept = [job["id"] for job in client.status()["jobs"] if job["unfetched"]]
        assert kept == [scoring.id, jobs[-1].id]
        client.submit().wait()
        remembered = {job.id for job in client.jobs()}
        assert {job.id for job in jobs[-101:]} < remembered
        assert not {fetched.id, old.id, jobs[0].id} & remembered
        assert scoring.wait()["scored_rows"] == 300
        assert not scoring.status()["unfetched"]
        client.submit().wait()  # The store works in order, so the removals are done.
        assert not list(tmp_path.glob(f"server/job-{fetched.id}*"))


def test_a_bare_cancel_stops_only_a_job_that_is_the_only_unfinished_one(processes):
    address = processes.server(1, "--insecure").address
    with ps.Client(address) as client, open_channel(address) as channel:
        mine, theirs = client.submit(name="mine"), client.submit(name="theirs")
        said = cocoa("cancel", "--server", address, code=2).stderr
        assert all(word in said for word in (mine.id, "mine", theirs.id, "theirs"))
        with pytest.raises(grpc.RpcError, match=f"{mine.id}, {theirs.id}"):
            jobs_pb2_grpc.JobServiceStub(channel).CancelJob(jobs_pb2.CancelJobRequest())
        assert [job["state"] for job in client.status()["jobs"]] == ["queued"] * 2
        theirs.cancel()
        assert f"cancelled job {mine.id}" in cocoa("cancel", "--server", address).stdout
