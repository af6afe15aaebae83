"""A real server, and peers that break the protocol or its limits."""

from dataclasses import replace

import grpc
import numpy as np
import pytest
from support import reference
from support.hand_worker import frame_of, hello, work
from support.processes import Processes, wait_for
from support.wide import wide_rows

import ps
from ps.base.arrays import Vector
from ps.base.limits import MAX_ENDED_JOBS, MAX_INDEX, MAX_QUEUED_JOBS, MAX_WATCHERS
from ps.cluster.wire.channels import open_channel
from ps.methods.messages import Description, Evaluation, FeatureProfile, Push, Ready
from ps.v1 import common_pb2, jobs_pb2, jobs_pb2_grpc
from ps.v1.worker_pb2 import JoinRequest

X, Y = reference.make_rows(60, 8)
DATA = ps.Dataset(X, Y)
Code = grpc.StatusCode
# The tests share a server, and bring it different rows.
pytestmark = pytest.mark.filterwarnings("ignore:the shards differ")


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    with Processes(tmp_path_factory.mktemp("server")) as processes:
        yield processes.server(1, "--insecure", "--no-fixed-workers").address


def in_message(kind, **fields):
    def spoil(job, report):
        if isinstance(report.message, kind):
            report = replace(
                report, message=fields.get("whole") or replace(report.message, **fields)
            )
        return frame_of(job, report)

    return spoil


def in_push(change):
    def spoil(job, report):
        frame = frame_of(job, report)
        if isinstance(report.message, Push):
            change(frame.node_report)
        return frame

    return spoil


def values_of(push):
    return push.push.delta_v.values


def then(frame_for):
    """Each report is followed by another frame."""
    return lambda *report: [frame_of(*report), frame_for(*report)]


def sparse(*indices):
    return Vector(np.ones(len(indices)), np.array(indices, np.uint16))


BAD, EARLY = Code.INVALID_ARGUMENT, Code.FAILED_PRECONDITION
SPOILERS = {
    "has 9 values in place of 8": (BAD, in_message(Push, delta_v=Vector(np.ones(9)))),
    "has index 8, but there are only 8": (BAD, in_message(Push, delta_v=sparse(1, 8))),
    "indices that ascend": (BAD, in_message(Push, delta_v=sparse(1, 1))),
    "Push.delta_v is not finite": (BAD, in_message(Push, delta_v=Vector(np.full(8, np.nan)))),
    "conjugate_change is not finite": (BAD, in_message(Push, conjugate_change=np.inf)),
    "Push.steps is no count": (BAD, in_message(Push, steps=2**63)),
    "a Ready came in place of a Push": (BAD, in_message(Push, whole=Ready())),
    "Description.features has index 99": (
        BAD,
        in_message(Description, features=sparse(99).indices),
    ),
    "took nan seconds": (BAD, in_push(lambda push: setattr(push, "seconds", np.nan))),
    "was given no job '../x'": (EARLY, in_push(lambda push: setattr(push, "job_id", "../x"))),
    "no order with generation 99": (EARLY, in_push(lambda p: setattr(p, "generation", 99))),
    "and sequence 99": (EARLY, in_push(lambda push: setattr(push, "sequence", 99))),
    "does not host node 5": (EARLY, in_push(lambda push: setattr(push, "node", 5))),
    "announces 800,000,000 bytes": (
        Code.RESOURCE_EXHAUSTED,
        in_push(lambda push: setattr(values_of(push), "length", 10**8)),
    ),
    "more bytes than its length": (BAD, in_push(lambda p: setattr(values_of(p), "length", 1))),
    "an unknown type": (BAD, in_push(lambda push: setattr(values_of(push), "type", 0))),
    "values must be floats": (BAD, in_message(Push, delta_v=Vector(np.ones(8, np.uint32)))),
    "one unsigned index for each": (
        BAD,
        in_message(Push, delta_v=Vector(np.ones(2), sparse(1).indices)),
    ),
    "Push.delta_v holds codes, which its order did not allow": (
        BAD,
        in_message(Push, delta_v=Vector(np.ones(1, np.uint8), sparse(1).indices, 1.0)),
    ),
    "Description.features must not be uint8": (
        BAD,
        in_message(Description, features=np.array([255] + 7 * [0], np.uint8)),
    ),
    "no array to continue": (BAD, then(lambda *_: JoinRequest(continuation=b"x"))),
    "the only frames are": (BAD, then(lambda *_: JoinRequest(hello=hello(DATA)))),
    "of no kind that this release knows": (BAD, in_push(lambda p: p.ClearField("push"))),
    "has 0 values in place of 8": (BAD, in_push(lambda p: p.push.ClearField("delta_v"))),
}


@pytest.mark.parametrize("cause", SPOILERS)
def test_a_bad_report_gets_a_precise_status_and_changes_nothing(address, cause):
    code, spoil = SPOILERS[cause]
    with ps.Client(address) as client:
        job = client.submit(algorithm="cocoa+", loss="logistic", threads=1)
        refusal = work(address, hello(DATA), DATA, spoil)
        assert work(address, hello(DATA), DATA) is None
        result = job.result()
    assert refusal.code() == code
    assert cause in refusal.details()
    untouched = ps.train(DATA, algorithm="cocoa+", loss="logistic", threads=1)
    assert result.model.coef.tolist() == untouched.model.coef.tolist()


WIDE = ps.Dataset(*wide_rows())
WIDE_JOB = {"nodes": 3, "loss": "logistic", "threads": 1, "max_rounds": 3}
CODE, TOO_FAR = np.array([120], np.uint8), 5000


def in_codes(change):
    """`change` gives new fields for a filtered push's vector."""

    def spoil(job, report):
        if isinstance(push := report.message, Push):
            assert push.delta_v.indices.dtype == np.uint8
            push = replace(push, delta_v=replace(push.delta_v, **change(push.delta_v)))
        return frame_of(job, replace(report, message=push))

    return spoil


def in_riders(kind, change):
    def spoil(job, report):
        if isinstance(report.message, kind):
            report = replace(report, riders=tuple(change(report.riders)))
        return frame_of(job, report)

    return spoil


def with_scale(scale):
    return in_codes(lambda _: {"scale": scale})


def described_as(marks):
    return in_riders(FeatureProfile, lambda riders: [replace(riders[0], features=marks)])


def one_mark(place):
    return np.packbits(np.arange(64 * (place // 64 + 1)) == place, bitorder="little")


def coded_shares(riders):
    return [replace(riders[0], v=Vector(CODE, sparse(0).indices, 1.0))]


ONE_EACH, SCALE = "one unsigned index for each value", "a scale must lie between 0 and 1e+250"
COMPACT_SPOILERS = {
    "far mark": (
        "Push.delta_v has a mark past its",
        in_codes(lambda _: {"values": CODE, "indices": one_mark(TOO_FAR)}),
    ),
    "far position": (
        "Push.delta_v has index 5,000",
        in_codes(lambda _: {"values": CODE, "indices": sparse(TOO_FAR).indices}),
    ),
    "NaN scale": (SCALE, with_scale(np.nan)),
    "infinite scale": (SCALE, with_scale(np.inf)),
    "huge scale": (SCALE, with_scale(1e300)),
    "negative scale": (SCALE, with_scale(-1.0)),
    "no scale": ("values must be floats", with_scale(0.0)),
    "scaled floats": ("must hold codes", in_codes(lambda it: {"values": 1.0 * it.values})),
    "too few codes": (ONE_EACH, in_codes(lambda it: {"values": it.values[1:]})),
    "too many codes": (ONE_EACH, in_codes(lambda it: {"values": np.r_[it.values, CODE]})),
    "no places": (ONE_EACH, in_codes(lambda _: {"indices": None})),
    "half a word": (ONE_EACH, in_codes(lambda _: {"values": CODE, "indices": one_mark(0)[:4]})),
    "far feature": ("has a mark past its 4,800 positions", described_as(one_mark(4800))),
    "half a word of features": ("whole words of 8 bytes", described_as(one_mark(0)[:4])),
    "NaN scale of squares": ("scale is not finite", in_message(FeatureProfile, scale=np.nan)),
    "negative scale of squares": (SCALE, in_message(FeatureProfile, scale=-1.0)),
    "too few squares": ("squares has 1 values in place", in_message(FeatureProfile, squares=CODE)),
    "coded certificate": ("which its order did not allow", in_riders(Evaluation, coded_shares)),
    "no riders": ("has 0 riders in place of 1", in_riders(Evaluation, lambda _: [])),
    "more riders": ("has 2 riders in place of 1", in_riders(Evaluation, lambda it: 2 * it)),
    "endless riders": ("more than 16 riders", in_riders(Push, lambda _: 17 * [Ready()])),
    "other rider": ("came in place of a Contribution", in_riders(Evaluation, lambda _: [Ready()])),
}


def wide_model(address, spoil=None):
    """With the refusal, if a first worker spoils its reports."""
    with ps.Client(address) as client:
        job = client.submit(**WIDE_JOB)
        refusal = spoil and work(address, hello(WIDE), WIDE, spoil)
        assert work(address, hello(WIDE), WIDE) is None
        return job.result().model.coef, refusal


@pytest.fixture(scope="module")
def untouched(address):
    return wide_model(address)[0]


@pytest.mark.parametrize("name", COMPACT_SPOILERS)
def test_a_bad_compact_report_is_refused_and_changes_nothing(address, untouched, name):
    cause, spoil = COMPACT_SPOILERS[name]
    coef, refusal = wide_model(address, spoil)
    assert refusal.code() == BAD
    assert cause in refusal.details()
    assert coef.any()
    assert coef.tolist() == untouched.tolist()


def test_bytes_that_are_no_frame_are_refused(address):
    with open_channel(address) as channel, pytest.raises(grpc.RpcError) as refusal:
        next(channel.stream_stream("/ps.v1.WorkerService/Join")(iter([b"\xff"])))
    assert (refusal.value.code(), refusal.value.details()) == (BAD, "a frame is not a JoinRequest")


@pytest.mark.parametrize(
    ("delta_v", "cause"),
    [
        (Vector(np.ones(11)), "has 11 values in place of 8"),
        (sparse(1, 8), "has index 8, but there are only 8"),
    ],
)
def test_a_push_that_covers_withheld_features_is_refused(address, delta_v, cause):
    """Each of the two nodes has the 8 common features and 3 of its own."""
    data = ps.Dataset(reference.with_private_features(X, np.arange(60).reshape(2, -1)), Y)
    flags = {"nodes": 2, "partition": "contiguous", "loss": "logistic", "threads": 1}
    with ps.Client(address) as client:
        job = client.submit(**flags)
        refusal = work(address, hello(data), data, in_message(Push, delta_v=delta_v))
        assert work(address, hello(data), data) is None
        result = job.result()
    assert (refusal.code(), cause in refusal.details()) == (BAD, True)
    assert result.model.coef.tolist() == ps.train(data, **flags).model.coef.tolist()


@pytest.mark.parametrize("mode", ["sync", "async"])
@pytest.mark.parametrize("algorithm", ["cocoa+", "primal-cocoa", "gd"])
def test_repeated_reports_count_once(address, algorithm, mode):
    flags = {"algorithm": algorithm, "loss": "logistic", "threads": 1, "nodes": 2}
    flags |= {"mode": mode} if algorithm != "gd" else {}
    sent = []

    def repeat(*report):
        sent.append(frame_of(*report))
        return [sent[-1], sent[-1], sent[len(sent) // 2]]

    with ps.Client(address) as client:
        job = client.submit(**flags)
        assert work(address, hello(DATA), DATA, repeat) is None
        assert job.result().model.coef.tolist() == ps.train(DATA, **flags).model.coef.tolist()


@pytest.mark.parametrize(
    ("field", "value", "code", "cause"),
    [
        ("protocol_version", 3, EARLY, "the server speaks protocol 2, and this worker 3"),
        ("protocol_version", 1, EARLY, "worker 1; upgrade the server and its workers together"),
        ("rank", 4096, BAD, "past the limit"),
        ("fingerprint", "x" * 65, BAD, "at most 64"),
        ("uptime_seconds", np.nan, BAD, "uptime"),
        ("n_features", MAX_INDEX + 2, BAD, "end by 100,000,000"),
        ("n_samples", 2**63, BAD, "at most 1,000,000,000,000 rows"),
        ("mean_squared_norm", np.inf, BAD, "must be finite"),
        ("feature_part", 3, BAD, "no feature part 3"),
    ],
)
def test_a_bad_hello_is_refused(address, field, value, code, cause):
    greeting = hello(DATA)
    setattr(greeting if hasattr(greeting, field) else greeting.shard, field, value)
    refusal = work(address, greeting, DATA)
    assert (refusal.code(), cause in refusal.details()) == (code, True)


def test_no_setting_can_name_a_path_or_code(address):
    texts = [f.name for f in common_pb2.JobConfig.DESCRIPTOR.fields if f.type == f.TYPE_STRING]
    with open_channel(address) as channel:
        for name in texts:
            config = common_pb2.JobConfig(**{name: "solver.py:solve"})
            with pytest.raises(grpc.RpcError) as refusal:
                jobs_pb2_grpc.JobServiceStub(channel).SubmitJob(
                    jobs_pb2.SubmitJobRequest(config=config)
                )
            assert refusal.value.code() == BAD
    assert "algorithm" in texts


@pytest.mark.slow
def test_the_queue_the_watchers_and_the_past_have_limits(processes):
    server = processes.server(1, "--insecure")
    with ps.Client(server.address) as client, open_channel(server.address) as channel:
        stub, request = (
            jobs_pb2_grpc.JobServiceStub(channel),
            jobs_pb2.SubmitJobRequest(request_id="a"),
        )
        assert stub.SubmitJob(request).job.id == stub.SubmitJob(request).job.id
        wait_for(lambda: client.status()["jobs"][0]["missing_ranks"])
        jobs = [client.submit() for _ in range(MAX_QUEUED_JOBS)]
        with pytest.raises(ps.LimitError, match="1,000 jobs are waiting"):
            client.submit()

        watchers = [stub.WatchJob(jobs_pb2.WatchJobRequest()) for _ in range(MAX_WATCHERS + 1)]
        refused = wait_for(lambda: [watcher for watcher in watchers if watcher.done()])
        assert [watcher.code() for watcher in refused] == [Code.RESOURCE_EXHAUSTED]
        with pytest.raises(ps.DeadlineError):  # The client waits for a place.
            jobs[1].result(timeout=0.1)
        jobs[0].cancel()
        assert list(jobs[0].watch()) == []  # A job that has ended needs none.
        for watcher in watchers:
            watcher.cancel()

        for job in jobs[: MAX_ENDED_JOBS + 5]:
            job.cancel()
        assert sum(job["state"] == "cancelled" for job in client.status()["jobs"]) == MAX_ENDED_JOBS
        with pytest.raises(ps.ServerError, match="forgotten older jobs"):
            jobs[0].result()
        with pytest.raises(ps.ServerError, match="cancelled while queued"):
            jobs[5].result()
        (oldest := client.jobs()[-1]).cancel()
        assert oldest.status()["state"] == "cancelled"  # The last to end is forgotten last.


def test_a_watcher_that_reads_nothing_holds_up_no_job(address):
    no_buffer = [
        ("grpc.http2.bdp_probe", 0),
        ("grpc.http2.lookahead_bytes", 16),
        ("grpc.enable_http_proxy", 0),
    ]
    with ps.Client(address) as client, grpc.insecure_channel(address, no_buffer) as channel:
        job = client.submit(algorithm="cocoa", gamma=1e-6, max_rounds=300, check_every=1)
        deaf = jobs_pb2_grpc.JobServiceStub(channel).WatchJob(jobs_pb2.WatchJobRequest())
        work(address, hello(DATA), DATA)
        assert job.result().rounds == 300
        assert not deaf.done()
        deaf.cancel()
