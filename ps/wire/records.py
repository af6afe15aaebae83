"""Settings, summaries and results as protobuf messages whose fields have the same names."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from typing import Any, TypeVar

import numpy as np
from google.protobuf.message import Message as Proto

from ..config import JobConfig
from ..data.summary import DataSummary
from ..engine.seats import Start
from ..errors import ProtocolError
from ..model import Model
from ..result import Progress, Result, Snapshot
from ..v1 import common_pb2
from ..v1 import jobs_pb2 as pb
from ..v1.worker_pb2 import StartJob
from .arrays import Unpacker, pack

AnyProto = TypeVar("AnyProto", bound=Proto)
Record = TypeVar("Record")


def _wire_name(name: str) -> str:
    return name.lower().rstrip("_")  # C is c, and lambda_ is lambda.


def to_proto(record: Any, kind: type[AnyProto]) -> AnyProto:
    """Copy the dataclass fields that `kind` has. None is left unset."""
    values = {_wire_name(field.name): getattr(record, field.name) for field in fields(record)}
    return kind(**{name: _plain(values[name]) for name in kind.DESCRIPTOR.fields_by_name})


def _plain(value: Any) -> Any:
    """Protobuf takes a nested message as a dict."""
    if isinstance(value, tuple):
        return [vars(item) if is_dataclass(item) else item for item in value]
    return value


def from_proto(proto: Proto, kind: type[Record], **others: Any) -> Record:
    """Build the dataclass. An unset optional field takes its default, or else None."""
    record: Any = kind
    for field in fields(record):
        if field.name in others:
            continue
        wire = proto.DESCRIPTOR.fields_by_name[_wire_name(field.name)]
        if not wire.has_presence or proto.HasField(wire.name):
            value = getattr(proto, wire.name)
            others[field.name] = tuple(value) if wire.is_repeated else value
        elif not hasattr(kind, field.name):
            others[field.name] = None
    return kind(**others)


def start_to_proto(start: Start) -> StartJob:
    nested: dict[str, Any] = {
        "config": to_proto(start.config, common_pb2.JobConfig),
        "data": to_proto(start.data, common_pb2.DataSummary),
    }
    return StartJob(**vars(start) | nested)


def start_from_proto(start: StartJob) -> Start:
    config, data = from_proto(start.config, JobConfig), from_proto(start.data, DataSummary)
    return from_proto(start, Start, config=config, data=data)


def model_to_frames(result: Result) -> Iterator[pb.PullModelResponse]:
    model, progress = result.model, to_proto(result._progress(), pb.Progress)
    (coef,), continuations = pack({"coef": model.coef})
    header = pb.Model(
        loss=model.loss,
        classes=None if model.classes is None else model.classes.tolist(),
        intercept=model.intercept,
        index_base=model.index_base,
        coef=coef,
    )
    yield pb.PullModelResponse(model=header, version=result.model_version, progress=progress)
    for continuation in continuations:
        yield pb.PullModelResponse(continuation=continuation)


def model_from_frames(frames: Iterator[pb.PullModelResponse]) -> Snapshot:
    header = (first := next(frames)).model
    unpacker = Unpacker([header.coef])
    for frame in frames:
        unpacker.extend(frame.continuation)
    if not unpacker.is_complete:
        raise ProtocolError("the model's stream ended early")
    classes = np.array(header.classes) if header.classes else None
    model = from_proto(header, Model, coef=unpacker.arrays["coef"], classes=classes)
    return Snapshot(
        model=model, version=first.version, progress=from_proto(first.progress, Progress)
    )
