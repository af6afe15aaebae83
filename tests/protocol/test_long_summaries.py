"""Tables whose names do not fit in one gRPC message."""

from queue import SimpleQueue

import grpc
import numpy as np
import pytest
from support import reference
from support.hand_worker import hello
from support.processes import Processes, cocoa

import ps
from ps.base.limits import MAX_NAME_BYTES
from ps.cluster.wire.arrays import Reassembler
from ps.cluster.wire.channels import call_metadata
from ps.cluster.wire.handshake import MAX_SUMMARY_BYTES, hello_frames, read_start
from ps.cluster.wire.records import summary_from_proto, to_proto
from ps.data.schema import Schema
from ps.data.summary import DataSummary
from ps.v1 import common_pb2
from ps.v1.worker_pb2 import JoinRequest
from ps.v1.worker_pb2_grpc import WorkerServiceStub

DATA = ps.Dataset(*reference.make_rows(10, 2))
Code = grpc.StatusCode


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    with Processes(tmp_path_factory.mktemp("server")) as processes:
        yield processes.server(1, "--silence-timeout=2", "--memory=1GB").address


def greeting_with(categories, length):
    names = tuple(f"page={number:0{length}}" for number in range(categories))
    table = Schema(
        columns=("y", "page"),
        label="y",
        weight="",
        one_hot=("page",),
        missing="",
        numeric=(),
        indicators=names,
    )
    shard = DataSummary(categories, categories, categories, None, (0.0, 1.0), 1.0, table=table)
    greeting = hello(DATA)
    greeting.shard.CopyFrom(to_proto(shard, common_pb2.DataSummary))
    return greeting


def join(address, frames):
    """The server's frames, through a channel that has gRPC's default limit of 4 MiB."""
    outbox = SimpleQueue()
    for frame in frames:
        outbox.put(frame)
    with grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)]) as channel:
        try:
            call, metadata = WorkerServiceStub(channel).Join, call_metadata(address)
            yield from call(iter(outbox.get, None), timeout=120, metadata=metadata)
        finally:
            outbox.put(None)


def write_table(path, pages, length):
    rows = "".join(f"{page % 2},{page:0{length}}x\n" for page in pages)
    path.write_text(f"y,page\n{rows}")
    return path


def test_a_long_summary_travels_in_pieces_both_ways(address):
    greeting, reassembler = greeting_with(40_000, 150), Reassembler()
    assert greeting.ByteSize() > 4 * 2**20
    with ps.Client(address) as client:
        job, frames = client.submit(), join(address, hello_frames(greeting))
        assert next(frames).HasField("welcome")
        start = reassembler.feed(read_start(next(frames).start_job))
        while start is None:
            start = reassembler.feed(next(frames).continuation)
        frames.close()
        job.cancel()
    assert summary_from_proto(start.data).table == summary_from_proto(greeting.shard).table


def packed(length, data=b""):
    frame = JoinRequest(hello=hello(DATA))
    header = common_pb2.Array(type=common_pb2.ELEMENT_TYPE_UINT8, length=length, data=data)
    frame.hello.packed_shard.CopyFrom(header)
    return frame


BAD_HELLOS = {
    "announces 289,406,977 bytes": (
        Code.RESOURCE_EXHAUSTED,
        lambda: [packed(MAX_SUMMARY_BYTES + 1)],
    ),
    "needs 1.6 GB of the server's memory": (
        Code.INVALID_ARGUMENT,
        lambda: [packed(MAX_SUMMARY_BYTES)],
    ),
    "the limit is 16,777,216": (
        Code.INVALID_ARGUMENT,
        lambda: hello_frames(greeting_with(1000, MAX_NAME_BYTES // 1000)),
    ),
    "is not a DataSummary": (Code.INVALID_ARGUMENT, lambda: [packed(2, b"\xff\xff")]),
    "was cut off": (Code.INVALID_ARGUMENT, lambda: [packed(2), packed(2)]),
    "more bytes than its length": (
        Code.INVALID_ARGUMENT,
        lambda: [packed(2), JoinRequest(continuation=b"abc")],
    ),
    "only part of one": (Code.DEADLINE_EXCEEDED, lambda: [packed(2)]),
}


@pytest.mark.parametrize("cause", BAD_HELLOS)
def test_a_bad_summary_is_refused(address, cause):
    code, frames = BAD_HELLOS[cause]
    with pytest.raises(grpc.RpcError) as refusal:
        next(join(address, frames()))
    assert (refusal.value.code(), cause in refusal.value.details()) == (code, True)


def test_a_long_summary_waits_while_another_takes_the_memory(address):
    """Either fits alone. The one that the server begins to read first is then left unfinished."""
    with grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)]) as channel:
        call, outboxes = WorkerServiceStub(channel).Join, [SimpleQueue(), SimpleQueue()]
        ended, metadata = SimpleQueue(), call_metadata(address)
        calls = [call(iter(outbox.get, None), metadata=metadata) for outbox in outboxes]
        for own, outbox in zip(calls, outboxes, strict=True):
            own.add_done_callback(ended.put)
            outbox.put(packed(100 * 2**20))
        first = ended.get(timeout=60)
        for outbox in outboxes:
            outbox.put(None)
        second = ended.get(timeout=60)
    assert (first.code(), "try again" in first.details()) == (Code.UNAVAILABLE, True)
    assert "was cut off" in second.details()


@pytest.mark.slow
def test_a_table_with_40_000_categories_trains_on_workers_and_predicts(tmp_path):
    """Each worker meets every category."""
    pages, model = np.tile(np.arange(40_000), 2), tmp_path / "model"
    table = write_table(tmp_path / "pages.csv", pages, 150)
    cocoa("train", table, "--label=y", "--one-hot=page", "--workers=2", "-o", model)
    assert ps.load_model(model).coef.shape == (40_000,)
    cocoa("predict", model, table, "-o", tmp_path / "predicted")
    np.testing.assert_array_equal(np.loadtxt(tmp_path / "predicted"), pages % 2)


@pytest.mark.slow
@pytest.mark.parametrize("workers", [1, 2], ids=["of one shard", "of all shards together"])
def test_names_past_the_limit_are_bad_input(tmp_path, workers):
    table = write_table(tmp_path / "pages.csv", range(20_000), 1000)
    flags = ["--label=y", "--one-hot=page", f"--workers={workers}"]
    refused = cocoa("train", table, *flags, code=2)
    assert "with workers the limit is 16,777,216" in refused.stderr
