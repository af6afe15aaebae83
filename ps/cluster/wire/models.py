"""A model as a protobuf message: whole, or as frames whose arrays go on in continuations."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from itertools import chain

import numpy as np

from ...base.arrays import Array, as_runs
from ...base.limits import MAX_MESSAGE_BYTES
from ...data.labels import label_text
from ...data.schema import Schema
from ...errors import InputError, ProtocolError
from ...io.storage.files import ARCHIVE_DAMAGE
from ...model import Model, ModelRecord, model_record
from ...model.loading import checked_model
from ...objective.config import KEPT_SETTINGS
from ...result import Progress, Result, Snapshot, progress_of
from ...v1 import common_pb2
from ...v1 import jobs_pb2 as pb
from .arrays import Head, Reassembler, as_field, pack_runs, serialised, unpack_whole
from .records import from_proto, table_of, to_proto, wire_name

# Within protobuf's 2 GB, with room for the names.
MAX_WHOLE_MODEL_BYTES = 1_900_000_000


def fits_whole(model: ModelRecord) -> bool:
    return sum(array.nbytes for array in model.describe()[1].values()) <= MAX_WHOLE_MODEL_BYTES


def serialised_model(model: ModelRecord, with_precision: bool = False) -> list[Array]:
    """A whole `Model` message as runs of bytes, which share the model's own arrays."""
    model = model if with_precision else model.without_precision()
    if not fits_whole(model):
        raise InputError(f"a model for the workers has at most {MAX_WHOLE_MODEL_BYTES:,} bytes")
    runs = serialised(_with_arrays(model, {}))
    for name, array in model.arrays().items():
        header = common_pb2.Array(type=common_pb2.ELEMENT_TYPE_FLOAT64, length=array.size)
        whole = serialised(header) + as_field(header.DATA_FIELD_NUMBER, as_runs(array))
        runs += as_field(pb.Model.DESCRIPTOR.fields_by_name[name].number, whole)
    return runs


def model_from_proto(sent: pb.Model) -> ModelRecord:
    """Raises `ProtocolError` for any flaw."""
    arrays = [unpack_whole(array, "a model's weights", "f") for array in _arrays_in(sent)]
    try:
        return _checked(sent, [array.astype(np.float64) for array in arrays])
    except (IndexError, *ARCHIVE_DAMAGE) as error:
        raise ProtocolError(f"the model is damaged: {error}") from None


def model_to_frames(result: Result, with_precision: bool = False) -> Iterator[pb.PullModelResponse]:
    model, progress = model_record(result.model), to_proto(progress_of(result), pb.Progress)
    model = model if with_precision else model.without_precision()
    arrays = model.arrays()
    headers = {name: common_pb2.Array(name=name) for name in arrays}
    rest = [pack_runs(as_runs(array), headers[name]) for name, array in arrays.items()]
    first = _with_arrays(model, headers)
    yield pb.PullModelResponse(model=first, version=result.model_version, progress=progress)
    for continuation in chain(*rest):
        yield pb.PullModelResponse(continuation=continuation)


def model_inputs(sent: pb.Model) -> tuple[int, Schema | None]:
    """The model's width and its table, with every bucket, which its first frame tells."""
    if table := table_of(sent):
        return table.full_width, table.full
    return sent.coef.length // len(sent.intercept), None


def model_from_frames(frames: Iterator[pb.PullModelResponse]) -> Snapshot:
    sent = (first := next(frames)).model
    reassembler: Reassembler[list[Array]] = Reassembler(2 * MAX_MESSAGE_BYTES)
    arrays = reassembler.feed(Head(_arrays_in(sent), list))
    for frame in frames:
        arrays = reassembler.feed(frame.continuation)
    if arrays is None:
        raise ProtocolError("the model's stream ended early")
    progress = from_proto(first.progress, Progress)
    return Snapshot(model=Model(_checked(sent, arrays)), version=first.version, progress=progress)


def _with_arrays(model: ModelRecord, arrays: Mapping[str, common_pb2.Array]) -> pb.Model:
    header = model.describe()[0]
    classes = header["classes"] or []
    has_names = not all(isinstance(label, float) for label in classes)
    settings = {wire_name(name): value for name, value in model.settings.items()}
    return pb.Model(
        loss=model.loss,
        loss_parameter=model.loss_parameter,
        classes=() if has_names else classes,
        class_names=map(label_text, classes) if has_names else (),
        label_type=header["label_type"],
        intercept=np.atleast_1d(model.intercept).tolist(),
        index_base=model.index_base,
        normalize=model.normalize,
        table=to_proto(model.table, common_pb2.TableSchema) if model.table else None,
        tie_order=model.tie_order,
        coef=arrays.get("coef"),
        scale=arrays.get("scale"),
        precision=arrays.get("precision"),
        settings=common_pb2.JobConfig(**settings) if settings else None,
    )


def _names_in(sent: pb.Model) -> list[str]:
    """Of its arrays, in the order in which they travel."""
    return ["coef", *(name for name in ("scale", "precision") if sent.HasField(name))]


def _arrays_in(sent: pb.Model) -> list[common_pb2.Array]:
    return [getattr(sent, name) for name in _names_in(sent)]


def _checked(sent: pb.Model, arrays: Sequence[Array]) -> ModelRecord:
    header = {
        "loss": sent.loss,
        "loss_parameter": sent.loss_parameter if sent.HasField("loss_parameter") else None,
        "classes": list(sent.class_names or sent.classes),
        "label_type": sent.label_type,
        "intercept": list(sent.intercept) if len(sent.intercept) > 1 else sent.intercept[0],
        "index_base": sent.index_base if sent.HasField("index_base") else None,
        "has_scale": sent.HasField("scale"),
        "normalize": sent.normalize,
        "table": table.to_plain() if (table := table_of(sent)) else None,
        "has_buckets": sent.table.HasField("buckets"),
        "tie_order": list(sent.tie_order),
    }
    if sent.HasField("precision"):
        given = {field.name: value for field, value in sent.settings.ListFields()}
        header["settings"] = {name: given.get(wire_name(name)) for name in KEPT_SETTINGS}
    buckets = {"buckets": table.buckets.unpacked()} if table and table.buckets else {}
    return checked_model(header, dict(zip(_names_in(sent), arrays, strict=True)) | buckets)
