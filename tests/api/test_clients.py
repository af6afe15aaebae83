"""The API, through both Python clients and through the stubs."""

import asyncio
import json

import grpc
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)
from support import reference
from support.processes import FOR_EVER, cocoa, wait_for

import ps
from ps.cluster.client.calls import Caller
from ps.cluster.wire.arrays import pack_whole
from ps.cluster.wire.channels import call_metadata, open_channel
from ps.v1 import jobs_pb2, jobs_pb2_grpc

Code = grpc.StatusCode


def channel_with_token(address):
    class ShowsToken(grpc.UnaryUnaryClientInterceptor, grpc.StreamStreamClientInterceptor):
        def intercept_unary_unary(self, proceed, details, request):
            return proceed(details._replace(metadata=call_metadata(address)), request)

        intercept_stream_stream = intercept_unary_unary

    return grpc.intercept_channel(open_channel(address), ShowsToken())


@pytest.fixture
def client(service):
    with ps.Client(service.address) as client:
        yield client


@pytest.fixture
def stub(service):
    with channel_with_token(service.address) as channel:
        yield jobs_pb2_grpc.JobServiceStub(channel)


def test_a_model_pulled_mid_training_comes_with_its_version_and_its_certificate(service, client):
    job = client.submit(**FOR_EVER)
    next(job.watch())
    first = job.snapshot()
    later = wait_for(lambda: (now := job.snapshot()).version > first.version and now)
    with pytest.raises(ps.DeadlineError, match=r"did not end in 0\.2 s"):
        job.result(timeout=0.2)
    assert job.status()["state"] == "running"
    job.cancel()
    assert job.result(timeout=0).status == "cancelled"
    assert later.progress.primal < first.progress.primal
    assert job.snapshot().version == job.result().model_version >= later.version
    for snapshot in (first, later):
        objective = reference.primal("hinge", service.X, service.y, 1 / 300, snapshot.model.coef)
        assert snapshot.progress.primal == pytest.approx(objective, rel=1e-12)


def test_the_server_predicts_a_matrix_of_any_size(client):
    job = client.submit(loss="squared")
    coef, X = job.result().model.coef, np.random.default_rng(0).normal(size=(40_000, 20))
    np.testing.assert_allclose(job.predict(X), X @ coef, atol=1e-12)
    assert job.predict(np.empty((0, 20))).shape == (0,)
    with pytest.warns(UserWarning, match="ignored 2 entries"):
        wider = job.predict(sp.csr_array(np.hstack([X[:2], np.ones((2, 1))])))
    np.testing.assert_allclose(wider, X[:2] @ coef, atol=1e-12)
    with pytest.raises(ps.InputError, match="finite"):
        job.predict([[np.nan]])


def test_the_server_matches_a_data_frames_columns_by_name(processes, tmp_path):
    frame = pd.DataFrame(np.eye(3).repeat(2, 0), columns=["a", "b", "c"]).assign(y=[*"xxyyzz"])
    frame.to_csv(tmp_path / "rows.csv", index=False)
    server = processes.server(1)
    processes.worker(server.address, 0, tmp_path / "rows.csv")
    with ps.Client(server.address) as client:
        (job := client.submit()).result()
        assert job.predict(frame[["y", "c", "a", "b"]]).tolist() == [*"xxyyzz"]
        assert job.predict(((0, 1, 0),)).tolist() == ["y"]
        for X, cause in [
            (frame[["a", "b"]], "no column 'c'"),
            (np.ones((1, 2)), "has 2 features, but the model has 3"),
            ([[None, 1, 2]], "finite"),
            (ps.read_data(tmp_path / "rows.csv"), "no Dataset"),
        ]:
            with pytest.raises(ps.InputError, match=cause):
                job.predict(X)


@pytest.fixture
def calls(monkeypatch):
    """The name of each RPC that a client starts."""
    names, start = [], Caller.start

    def noting(caller, method, *rest):
        names.append(method)
        return start(caller, method, *rest)

    monkeypatch.setattr(Caller, "start", noting)
    return names


def test_predicting_asks_for_a_jobs_features_once_while_its_model_improves(service, client, calls):
    job = client.submit(**FOR_EVER)
    try:
        next(job.watch())
        for _ in range(3):
            assert client.job(job.id).predict(service.X).shape == (300,)
        with pytest.raises(ps.InputError, match="has 2 features"):
            job.predict(np.ones((1, 2)))
    finally:
        job.cancel()
    last = job.predict(service.X)
    assert calls.count("PullModel") == 1
    assert (last == job.model().predict(service.X)).all()


def test_predictions_that_begin_together_share_one_fetch(service, client, calls):
    async def predict_each_row():
        async with ps.AsyncClient(service.address) as other:
            job = await other.job()
            return await asyncio.gather(*(job.predict([row]) for row in service.X[:20]))

    expected = client.submit(C=0.01).result().model.predict(service.X[:20])
    calls.clear()
    assert (np.concatenate(asyncio.run(predict_each_row())) == expected).all()
    assert calls.count("PullModel") == 1


@pytest.mark.slow
def test_predictions_follow_a_job_whose_features_change_with_its_shards(processes, tmp_path):
    server = processes.server(1, "--no-fixed-workers")

    def join(rank, rows):
        (path := tmp_path / f"{rank}.csv").write_text(f"kind,y\n{rows}")
        processes.worker(server.address, rank, path, "--label=y", "--one-hot=kind")

    def wait_for_weights(*names):
        def has_them():
            model = job.model()
            return model.feature_names == names and model.coef.all()

        wait_for(has_them)

    frame = pd.DataFrame(np.eye(3), columns=["kind=a", "kind=b", "kind=c"])
    join(0, "b,1\nc,-1\n")
    with ps.Client(server.address) as client, ps.Client(server.address) as other:
        next((job := client.submit(**FOR_EVER, intercept=False)).watch())
        wait_for_weights("kind=b", "kind=c")
        assert job.predict(frame[1:]).tolist() == other.job().predict(np.eye(2)).tolist() == [1, -1]
        join(1, "a,-1\nb,1\n")
        wait_for_weights(*frame.columns)
        # The features that it knew would misplace the first input, and refuse the second.
        assert job.predict(frame).tolist() == other.job().predict(np.eye(3)).tolist() == [-1, 1, -1]


@pytest.mark.parametrize("name", [3, "\udcff"])
def test_a_name_that_is_no_text_is_refused(client, name):
    with pytest.raises(ps.InputError, match="must be Unicode text"):
        client.submit(name=name)
    with pytest.raises(ps.InputError, match="id is text"):
        client.job(name)


@pytest.mark.parametrize(
    ("offsets", "indices", "code", "cause"),
    [
        (np.uint32([0, 2]), np.uint32([0]), Code.INVALID_ARGUMENT, "offsets must rise"),
        (np.uint32([0, 1, 0, 1]), np.uint32([0]), Code.INVALID_ARGUMENT, "offsets must rise"),
        (np.uint32([]), np.uint32([0]), Code.INVALID_ARGUMENT, "offsets must rise"),
        (np.uint32([0, 1]), np.float64([0]), Code.INVALID_ARGUMENT, "indices must hold unsigned"),
        (np.zeros(100_002, np.uint32), np.uint32([]), Code.RESOURCE_EXHAUSTED, "100,000 rows"),
    ],
)
def test_a_bad_batch_is_refused(client, stub, offsets, indices, code, cause):
    (job := client.submit(C=0.01)).result()
    arrays = {"offsets": offsets, "indices": indices, "values": np.ones(len(indices))}
    with pytest.raises(grpc.RpcError) as refusal:
        stub.Predict(
            jobs_pb2.PredictRequest(job_id=job.id, **{k: pack_whole(a) for k, a in arrays.items()})
        )
    assert (refusal.value.code(), cause in refusal.value.details()) == (code, True)


def test_jobs_are_listed_in_pages(client, stub):
    jobs = [client.submit(name=f"job {number}", C=0.01) for number in range(3)]
    first = stub.ListJobs(jobs_pb2.ListJobsRequest(page_size=2))
    second = stub.ListJobs(jobs_pb2.ListJobsRequest(page_size=1, page_token=first.next_page_token))
    assert [job.name for job in (*first.jobs, *second.jobs)] == ["job 2", "job 1", "job 0"]
    assert [job.id for job in client.jobs()[:3]] == [job.id for job in reversed(jobs)]
    with pytest.raises(grpc.RpcError, match="page_token"):
        stub.ListJobs(jobs_pb2.ListJobsRequest(page_token="x"))
    with pytest.raises(ps.NotFoundError):
        client.job("none")


def test_reflection_describes_the_services(service):
    with channel_with_token(service.address) as channel:
        database = ProtoReflectionDescriptorDatabase(channel)
        assert {"ps.v1.JobService", "grpc.health.v1.Health"} <= set(database.get_services())
        (jobs,) = database.FindFileContainingSymbol("ps.v1.JobService").service
    assert "Predict" in [method.name for method in jobs.method]


def test_the_asyncio_client_leaves_its_loop_free_and_works_in_a_second_one(service):
    async def session():
        async with ps.AsyncClient(service.address) as client:
            endless, queued = await client.submit(**FOR_EVER), await client.submit(loss="logistic")
            waiting = [asyncio.create_task(queued.result()) for _ in range(40)]
            with pytest.raises(TimeoutError):
                await asyncio.wait_for(endless.result(), 0.2)
            with pytest.raises(ps.DeadlineError):
                await endless.result(timeout=0.1)
            with pytest.raises(ps.NotFoundError):
                await client.job("none")
            await endless.cancel()
            result, *_ = await asyncio.gather(*waiting)
            assert (await queued.predict(service.X) == result.model.predict(service.X)).all()
            return result

    best = reference.optimum("logistic", service.X, service.y, 1 / 300)
    for result in (asyncio.run(session()), asyncio.run(session())):
        assert result.converged
        assert result.dual <= best <= result.primal


@pytest.mark.slow
def test_logs_are_json_on_request(service, client, small):
    client.submit(loss="logistic").result()
    done = cocoa("train", small[0], "--json", "--log-format=json")
    misused = cocoa("train", small[0], "--tol=x", "--log-format=json", code=2)
    lines = (service.err.read_text() + done.stderr + misused.stderr).splitlines()
    entries = [json.loads(line) for line in lines]
    assert all({"time", "level", "message"} <= entry.keys() for entry in entries)
    assert any("relative_gap" in entry for entry in entries)
    assert (entries[-1]["level"], "--tol" in entries[-1]["message"]) == ("error", True)
