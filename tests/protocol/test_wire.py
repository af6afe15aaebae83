import tracemalloc
import weakref
from dataclasses import asdict
from typing import get_type_hints

import numpy as np
import pytest
from google.protobuf.descriptor import FieldDescriptor
from hypothesis import given
from hypothesis import strategies as st

from ps.base.arrays import Array, Floats, Vector
from ps.cluster.wire import orders
from ps.cluster.wire.arrays import PIECE_BYTES, Reassembler, read_message
from ps.cluster.wire.channels import parse_address
from ps.cluster.wire.handshake import task_frames
from ps.cluster.wire.models import model_from_proto, serialised_model
from ps.cluster.wire.records import config_from_proto, to_proto
from ps.errors import InputError, ProtocolError
from ps.methods import messages
from ps.methods.messages import Envelope, Evaluate, Message, Order, Report, Solve
from ps.model import ModelRecord
from ps.objective.config import RULES, JobConfig
from ps.v1 import common_pb2, orders_pb2
from ps.v1.tasks_pb2 import Task

KINDS = {
    kind: proto
    for base, proto in ((Order, orders_pb2.Order), (Report, orders_pb2.Report))
    for kind in base.__subclasses__()
}


def frames_of(message):
    send = orders.order_frames if isinstance(message, Order) else orders.report_frames
    return [
        type(frame).FromString(frame.SerializeToString())
        for frame in send("job", Envelope(2, 3, 4, message))
    ]


def feed(frames):
    first, *rest = frames
    parts = [orders.read(getattr(first, first.WhichOneof("frame")))]
    return list(map(Reassembler().feed, parts + [frame.continuation for frame in rest]))


def cases_of(proto):
    cases = proto.DESCRIPTOR.oneofs_by_name["kind"].fields
    return {case.message_type.name: case.message_type for case in cases}


def test_every_message_in_a_oneof_has_a_dataclass():
    for proto in (orders_pb2.Order, orders_pb2.Report):
        assert cases_of(proto).keys() == {kind.__name__ for kind in KINDS if KINDS[kind] is proto}
    assert Message.__subclasses__() == [Order, Report]
    assert {kind.__name__ for kind in KINDS} <= set(messages.__all__)


@pytest.mark.parametrize("kind", KINDS)
def test_a_dataclass_and_its_message_agree_field_by_field(kind):
    numbers = {
        FieldDescriptor.TYPE_BOOL: bool,
        FieldDescriptor.TYPE_UINT32: int,
        FieldDescriptor.TYPE_UINT64: int,
        FieldDescriptor.TYPE_DOUBLE: float,
    }
    nested = {"Array": Array, "Vector": Vector}
    fields = cases_of(KINDS[kind])[kind.__name__].fields
    on_the_wire = {
        field.name: nested[field.message_type.name] if field.message_type else numbers[field.type]
        for field in fields
    }
    hints = get_type_hints(kind)
    assert on_the_wire == {name: Array if hint == Floats else hint for name, hint in hints.items()}
    assert not any(field.is_repeated for field in fields)


@pytest.mark.parametrize("size", [0, 3, 150_000])
@pytest.mark.parametrize("kind", KINDS)
def test_every_field_of_every_message_survives_the_wire(kind, size):
    random = np.random.default_rng(size)
    makers = {
        bool: lambda: bool(size),
        int: lambda: int(random.integers(2**32)),
        float: random.normal,
        Array: lambda: random.integers(2**32, size=size, dtype=np.uint32),
        Floats: lambda: random.normal(size=size),
        Vector: lambda: Vector(makers[Floats](), makers[Array]()),
    }
    sent = kind(**{name: makers[hint]() for name, hint in get_type_hints(kind).items()})
    received = feed(frames_of(sent))[-1][1].message
    assert type(received) is kind
    np.testing.assert_equal(asdict(received), asdict(sent))


@given(size=st.sampled_from([0, 1, 100, 65_536, 65_537, 700_000]), density=st.floats(0, 1))
def test_a_vector_arrives_whole_in_small_frames_and_the_smaller_encoding(size, density):
    random = np.random.default_rng(size)
    values = random.normal(size=size) * (random.random(size) < density)
    sent = Solve(0.25, Vector.nonzeros(values), steps=2**60 + 1, whole_sweeps=True)
    *incomplete, (job, envelope) = feed(frames := frames_of(sent))

    assert not any(incomplete)
    assert (job, envelope.node, envelope.generation, envelope.sequence) == ("job", 2, 3, 4)
    np.testing.assert_equal(asdict(envelope.message), asdict(sent))
    received = np.zeros(size)
    received[envelope.message.w.positions] = envelope.message.w.values
    np.testing.assert_array_equal(received, values)

    sparse_bytes = np.count_nonzero(values) * (10 if size <= 65_536 else 12)
    sizes = [frame.ByteSize() for frame in frames]
    assert sum(sizes) <= min(8 * size, sparse_bytes) + 200
    assert max(sizes) < 2 * 2**20


@pytest.mark.parametrize("size", [0, 5, 65_536, 65_537])
@pytest.mark.parametrize("dtype", ["<f8", ">f8"])
def test_any_layout_arrives_as_an_array_that_kernels_can_write(size, dtype):
    sent = np.arange(2 * size, dtype=dtype)[::2]
    received = feed(frames_of(Evaluate(Vector(sent))))[-1][1].message.w.values
    np.testing.assert_array_equal(received, sent)
    assert received.flags.carray
    assert received.dtype.isnative


def test_a_stream_does_not_hold_on_to_its_last_message():
    reassembler, (frame,) = Reassembler(), frames_of(Evaluate(Vector(np.ones(5))))
    values = weakref.ref(reassembler.feed(orders.read(frame.node_order))[1].message.w.values)
    assert values() is None


def test_a_message_cannot_begin_inside_another():
    first = frames_of(Evaluate(Vector(np.ones(100_000))))[0].node_order
    reassembler = Reassembler()
    assert reassembler.feed(orders.read(first)) is None
    with pytest.raises(ProtocolError, match="before the last one's arrays were complete"):
        reassembler.feed(orders.read(first))


def test_every_setting_has_a_field_and_survives_the_wire():
    assert len(common_pb2.JobConfig.DESCRIPTOR.fields) == len(RULES)
    for config in (JobConfig(), JobConfig(lambda_=0.5, mode="async", staleness=0, tol=0, seed=9)):
        assert config_from_proto(to_proto(config, common_pb2.JobConfig)) == config
    assert config_from_proto(common_pb2.JobConfig(c=2)) == JobConfig(C=2)


def test_an_address_without_a_host_is_loopback():
    assert parse_address("7070") == parse_address(":7070") == ("127.0.0.1", 7070)
    assert parse_address("[::1]:80") == ("[::1]", 80)
    for bad in ("host", "host:99999", "http://host:80", ""):
        with pytest.raises(InputError, match="HOST:PORT"):
            parse_address(bad)


@pytest.mark.parametrize("width", [0, 5, 16, 300_000])
def test_a_model_travels_in_a_task_without_a_copy_for_each_worker(width):
    weights = np.random.default_rng(0).normal(size=(3, width + 1))
    arrays = {"coef": weights[:, :-1], "intercept": weights[:, -1], "scale": np.full(width, 2.0)}
    model = ModelRecord(**arrays, classes=np.arange(3.0), loss="softmax", index_base=1)
    tracemalloc.start()
    sent = serialised_model(model)
    first, *_ = [task_frames(Task(job_id="7"), sent) for _ in range(4)]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * PIECE_BYTES

    reassembler = Reassembler()
    task = reassembler.feed(read_message(next(first).task, Task))
    for frame in first:
        task = reassembler.feed(frame.continuation)
    received = model_from_proto(task.model)
    assert task.job_id == "7"
    for name, array in arrays.items():
        assert np.array_equal(getattr(received, name), array)
