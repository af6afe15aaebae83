"""`Hello`, `StartJob` and tasks as frames. What may be long travels as an array of bytes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np

from ...base.arrays import Array
from ...base.limits import MAX_BUCKETS, MAX_NAME_BYTES
from ...data.summary import DataSummary
from ...engine.supervision.capabilities import Capabilities
from ...engine.supervision.connections import Start
from ...model import ModelRecord
from ...objective.config import RULES
from ...v1 import common_pb2, jobs_pb2
from ...v1 import worker_pb2 as pb
from ...v1.tasks_pb2 import Task, TaskReport
from .arrays import PIECE_BYTES, Head, as_field, pack_message, pack_runs, parsed, serialised
from .models import fits_whole, model_from_proto, serialised_model
from .records import start_to_proto, summary_from_proto, wire_name

PROTOCOL_VERSION = 2
NO_RANK = 2**32 - 1
"""That of a pool's worker."""
# Beside its names and buckets, a summary has a few bytes for each name, and its labels.
MAX_SUMMARY_BYTES = MAX_NAME_BYTES + 4 * MAX_BUCKETS + 4 * 2**20


def capabilities_to_proto(capabilities: Capabilities) -> pb.Capabilities:
    settings = {
        wire_name(name): pb.Choices(values=sorted(values))
        for name, values in capabilities.settings.items()
    }
    return pb.Capabilities(
        settings=settings, orders=sorted(capabilities.orders), tasks=sorted(capabilities.tasks)
    )


def capabilities_from_proto(proto: pb.Capabilities) -> Capabilities:
    settings = {
        name: frozenset(proto.settings[wire_name(name)].values)
        for name in RULES
        if wire_name(name) in proto.settings
    }
    return Capabilities(settings, frozenset(proto.orders), frozenset(proto.tasks))


def hello_frames(hello: pb.Hello) -> Iterator[pb.JoinRequest]:
    first = pb.JoinRequest(hello=hello)
    rest = _pack_if_long(first.hello, "shard", first.hello.packed_shard)
    return chain([first], (pb.JoinRequest(continuation=piece) for piece in rest))


def start_frames(start: Start) -> Iterator[pb.JoinResponse]:
    first = pb.JoinResponse(start_job=start_to_proto(start))
    rest = _pack_if_long(first.start_job, "data", first.start_job.packed_data)
    if start.model is not None and fits_whole(start.model):
        rest = chain(rest, pack_runs(serialised_model(start.model), first.start_job.packed_model))
    return chain([first], (pb.JoinResponse(continuation=piece) for piece in rest))


def task_frames(task: Task, model: Sequence[Array] | None = None) -> Iterator[pb.JoinResponse]:
    """`model` is from `serialised_model`."""
    runs = serialised(task) + (as_field(Task.MODEL_FIELD_NUMBER, model) if model else [])
    rest = pack_runs(runs, (first := pb.JoinResponse()).task)
    return chain([first], (pb.JoinResponse(continuation=piece) for piece in rest))


def task_report_frames(report: TaskReport) -> Iterator[pb.JoinRequest]:
    rest = pack_message(report, (first := pb.JoinRequest()).task_report)
    return chain([first], (pb.JoinRequest(continuation=piece) for piece in rest))


def read_shard(hello: pb.Hello) -> Head[DataSummary]:
    def finish(arrays: list[Array]) -> DataSummary:
        return summary_from_proto(parsed(arrays[0], hello.shard))

    return Head([hello.packed_shard], finish)


def read_start(start: pb.StartJob) -> Head[pb.StartJob]:
    """It ends with `data` in place, and `packed_model` whole."""

    def finish(arrays: list[Array]) -> pb.StartJob:
        parsed(arrays[0], start.data)
        start.packed_model.data = arrays[1].tobytes()
        return start

    return Head([start.packed_data, start.packed_model], finish)


def model_in(start: pb.StartJob) -> ModelRecord | None:
    packed = start.packed_model.data
    return model_from_proto(jobs_pb2.Model.FromString(packed)) if packed else None


def _pack_if_long(
    proto: pb.Hello | pb.StartJob, field: str, header: common_pb2.Array
) -> Iterator[bytes]:
    content = getattr(proto, field).SerializeToString()
    if len(content) <= PIECE_BYTES:
        return iter(())
    proto.ClearField(field)  # type: ignore[arg-type]
    return pack_runs([np.frombuffer(content, np.uint8)], header)
