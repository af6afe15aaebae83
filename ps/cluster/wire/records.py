"""Settings, summaries and results as protobuf messages whose fields have the same names."""

from __future__ import annotations

from dataclasses import fields, is_dataclass
from typing import Any, TypeVar

from google.protobuf.message import Message as Proto

from ...data.buckets import Buckets
from ...data.folds import Fold
from ...data.notes import Note, Notes
from ...data.schema import Schema
from ...data.summary import DataSummary
from ...engine.supervision.connections import Start
from ...model import Model, ModelRecord
from ...objective.config import JobConfig
from ...result import ClassOutcome, CoveredShard, Progress, Result
from ...v1 import common_pb2
from ...v1 import jobs_pb2 as pb
from ...v1.worker_pb2 import StartJob

AnyProto = TypeVar("AnyProto", bound=Proto)
Record = TypeVar("Record")


def wire_name(name: str) -> str:
    return name.lower().rstrip("_")  # C is c, and lambda_ is lambda.


def to_proto(record: Any, kind: type[AnyProto]) -> AnyProto:
    """Copy the dataclass fields that `kind` has. None is left unset."""
    values = {wire_name(field.name): getattr(record, field.name) for field in fields(record)}
    return kind(**{name: _plain(values[name]) for name in kind.DESCRIPTOR.fields_by_name})


def _plain(value: Any) -> Any:
    """Protobuf takes a nested message as a dict. A list in a list is a message of `items`."""
    if isinstance(value, Buckets):
        return value.packed
    if isinstance(value, tuple):
        return [{"items": item} if isinstance(item, tuple) else _plain(item) for item in value]
    return {name: _plain(v) for name, v in vars(value).items()} if is_dataclass(value) else value


def from_proto(proto: Proto, kind: type[Record], **others: Any) -> Record:
    """Build the dataclass. `others` has the fields that the message lacks, or holds otherwise.

    A field that is unset takes its default, or else None.
    """
    record: Any = kind
    for field in fields(record):
        if field.name in others:
            continue
        wire = proto.DESCRIPTOR.fields_by_name[wire_name(field.name)]
        if not wire.has_presence or proto.HasField(wire.name):
            value = getattr(proto, wire.name)
            if wire.is_repeated and wire.message_type:
                value = (tuple(inner.items) for inner in value)
            others[field.name] = tuple(value) if wire.is_repeated else value
        elif not hasattr(kind, field.name):
            others[field.name] = None
    return kind(**others)


def config_from_proto(config: common_pb2.JobConfig) -> JobConfig:
    return from_proto(config, JobConfig, is_loss_guessed=False, is_lean=False)


def submitted_to_proto(config: JobConfig) -> common_pb2.JobConfig:
    """A loss that nobody named stays unset."""
    sent = to_proto(config, common_pb2.JobConfig)
    if config.is_loss_guessed:
        sent.ClearField("loss")
    return sent


def submitted_from_proto(sent: common_pb2.JobConfig) -> JobConfig:
    return from_proto(sent, JobConfig, is_loss_guessed=not sent.HasField("loss"), is_lean=False)


def start_to_proto(start: Start) -> StartJob:
    """Without its model, which `handshake.start_frames` adds."""
    nested: dict[str, Any] = {
        "config": to_proto(start.config, common_pb2.JobConfig),
        "data": to_proto(start.data, common_pb2.DataSummary),
        "fold": start.fold and to_proto(start.fold, common_pb2.Fold),
    }
    return StartJob(
        **{name: value for name, value in vars(start).items() if name != "model"} | nested
    )


def start_from_proto(start: StartJob, model: ModelRecord | None = None) -> Start:
    config, data = config_from_proto(start.config), summary_from_proto(start.data)
    return from_proto(start, Start, config=config, data=data, fold=fold_in(start), model=model)


def fold_in(proto: Any) -> Fold | None:
    return from_proto(proto.fold, Fold) if proto.HasField("fold") else None


def summary_from_proto(summary: common_pb2.DataSummary) -> DataSummary:
    return from_proto(summary, DataSummary, table=table_of(summary), notes=notes_in(summary))


def notes_in(proto: Any) -> Notes:
    return tuple(from_proto(note, Note) for note in proto.notes)


def table_of(proto: common_pb2.DataSummary | pb.Model) -> Schema | None:
    if not proto.HasField("table"):
        return None
    sent = proto.table
    buckets = Buckets.checked(sent.buckets, sent.hash_bits) if sent.HasField("buckets") else None
    return from_proto(sent, Schema, buckets=buckets)


def result_from_proto(ended: pb.GetJobResponse, model: Model) -> Result:
    outcome = ended.job.outcome
    return from_proto(
        outcome,
        Result,
        model=model,
        _damping=0.0,
        warnings=tuple(ended.job.warnings),
        test={measure.name: measure.value for measure in ended.job.measures} or None,
        history=tuple(from_proto(progress, Progress) for progress in ended.history),
        shards=tuple(from_proto(shard, CoveredShard) for shard in outcome.shards),
        per_class=tuple(from_proto(part, ClassOutcome) for part in outcome.per_class),
    )
