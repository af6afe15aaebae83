"""An error's reason code reaches the client, with or without our library."""

import pickle

import grpc
import pytest
from support.reference import make_rows, write_libsvm

import ps
from ps.cluster.wire.channels import call_metadata
from ps.errors import ProtocolError, error_for
from ps.v1.jobs_pb2 import GetJobRequest
from ps.v1.jobs_pb2_grpc import JobServiceStub


def test_a_refused_call_has_its_reason_in_the_trailing_metadata(service):
    with grpc.insecure_channel(service.address) as channel, pytest.raises(grpc.RpcError) as raised:
        JobServiceStub(channel).GetJob(
            GetJobRequest(job_id="abc"), metadata=call_metadata(service.address, None)
        )
    assert dict(raised.value.trailing_metadata())["cocoa-reason"] == "not-found"


def test_a_job_that_fails_on_its_data_is_bad_input(service):
    with ps.Client(service.address) as client, pytest.raises(ps.InputError) as raised:
        (job := client.submit(loss="poisson")).result()
    with ps.Client(service.address) as client:
        assert raised.value.reason == client.job(job.id).status()["reason"] == "bad-input"


def test_a_failed_job_keeps_its_reason_across_a_restart(processes, tmp_path):
    flags = "--worker-timeout=0.2", f"--state-dir={tmp_path / 'state'}"
    server = processes.server(2, *flags)
    processes.worker(server.address, 0, write_libsvm(tmp_path / "rows", *make_rows(20, 3)))
    with ps.Client(server.address) as client, pytest.raises(ps.ServerError) as raised:
        (job := client.submit()).result()
    assert str(raised.value).count("without a model") == 1
    server.kill()
    server.wait()
    with ps.Client(processes.server(2, *flags).address) as client:
        assert raised.value.reason == client.job(job.id).status()["reason"] == "worker-lost"


@pytest.mark.parametrize("reason", [ProtocolError.reason, "unavailable", "from-a-later-release"])
def test_a_reason_that_would_mislead_or_is_unknown_gives_a_plain_server_error(reason):
    error = pickle.loads(pickle.dumps(error_for(reason, "why")))
    assert (type(error), error.reason, str(error)) == (ps.ServerError, reason, "why")
