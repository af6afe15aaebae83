"""Orders and reports as frames. Each dataclass and its protobuf message have the same names."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any, NamedTuple, get_type_hints

from ...base.arrays import Array, Vector
from ...errors import ProtocolError
from ...methods.messages import Envelope, Message, Order, Report
from ...v1 import orders_pb2 as pb
from ...v1.worker_pb2 import JoinRequest, JoinResponse
from .arrays import Head, checked_vector, pack, pieces

Addressed = tuple[str, Envelope]
"""With its job's id."""

_MAX_RIDERS = 16


class _Layout(NamedTuple):
    kind: type[Message]
    case: str
    """Its field in the `oneof`."""
    numbers: tuple[tuple[str, type], ...]
    arrays: tuple[tuple[str, bool], ...]
    """In the order in which they travel, each with whether it is a `Vector`."""


def _layouts(base: type[Message], proto: Any) -> Iterator[_Layout]:
    cases = {
        case.message_type.name: case for case in proto.DESCRIPTOR.oneofs_by_name["kind"].fields
    }
    for kind in base.__subclasses__():
        case, types = cases[kind.__name__], get_type_hints(kind)
        fields = sorted(case.message_type.fields, key=lambda field: field.number)
        numbers = tuple((f.name, types[f.name]) for f in fields if not f.message_type)
        arrays = tuple((f.name, types[f.name] is Vector) for f in fields if f.message_type)
        yield _Layout(kind, case.name, numbers, arrays)


_BY_KIND = {it.kind: it for it in chain(_layouts(Order, pb.Order), _layouts(Report, pb.Report))}
_BY_CASE = {layout.case: layout for layout in _BY_KIND.values()}


def order_frames(job_id: str, order: Envelope) -> Iterator[JoinResponse]:
    first = JoinResponse()
    rest = _fill(first.node_order, job_id, order)
    return chain([first], (JoinResponse(continuation=piece) for piece in pieces(rest)))


def report_frames(job_id: str, report: Envelope) -> Iterator[JoinRequest]:
    first = JoinRequest()
    proto = first.node_report
    proto.seconds, proto.overflowed = report.seconds, report.overflowed
    rest = _fill(proto, job_id, report)
    return chain([first], (JoinRequest(continuation=piece) for piece in pieces(rest)))


def _fill(proto: pb.Order | pb.Report, job_id: str, envelope: Envelope) -> list[Array]:
    """Returns the bytes that did not fit. It works in place, as nesting a message copies it."""
    proto.job_id, proto.generation = job_id, envelope.generation
    proto.node, proto.sequence = envelope.node, envelope.sequence
    arrays = _fill_kind(proto, envelope.message)
    for rider in envelope.riders:
        arrays += _fill_kind(proto.riders.add(), rider)
    return [pack(array, header) for array, header in arrays]


def _fill_kind(proto: pb.Order | pb.Report, message: Message) -> list[tuple[Array, Any]]:
    """Returns the arrays that are still to be packed, each with its header."""
    layout, values = _BY_KIND[type(message)], vars(message)
    body, arrays = getattr(proto, layout.case), []
    body.SetInParent()
    for name, number_type in layout.numbers:
        setattr(body, name, number_type(values[name]))
    for name, is_vector in layout.arrays:
        value, field = values[name], getattr(body, name)
        if not is_vector:
            arrays.append((value, field))
            continue
        field.scale = value.scale
        arrays.append((value.values, field.values))
        if value.indices is not None:
            arrays.append((value.indices, field.indices))
    return arrays


def read(proto: pb.Order | pb.Report) -> Head[Addressed]:
    if len(proto.riders) > _MAX_RIDERS:
        raise ProtocolError(f"the {proto.DESCRIPTOR.name} has more than {_MAX_RIDERS} riders")
    headers: list[Any] = []
    makers = [_read_kind(it, headers) for it in (proto, *proto.riders)]

    def finish(arrays: list[Array]) -> Addressed:
        in_turn = iter(arrays)
        message, *riders = (make(in_turn) for make in makers)
        stamp = proto.node, proto.generation, proto.sequence
        outcome = (
            (proto.seconds, proto.overflowed) if isinstance(proto, pb.Report) else (0.0, False)
        )
        return proto.job_id, Envelope(*stamp, message, *outcome, tuple(riders))

    return Head(headers, finish)


def _read_kind(proto: Any, headers: list[Any]) -> Callable[[Iterator[Array]], Message]:
    """Adds its arrays' headers to the list. Returns what makes the message from those arrays."""
    if (case := proto.WhichOneof("kind")) is None:
        raise ProtocolError(f"the {proto.DESCRIPTOR.name} is of no kind that this release knows")
    layout, body = _BY_CASE[case], getattr(proto, case)
    for name, is_vector in layout.arrays:
        field = getattr(body, name)
        headers.append(field.values if is_vector else field)
        if is_vector and field.HasField("indices"):
            headers.append(field.indices)

    def make(arrays: Iterator[Array]) -> Message:
        values = {name: getattr(body, name) for name, _ in layout.numbers}
        for name, is_vector in layout.arrays:
            values[name], field = next(arrays), getattr(body, name)
            if is_vector:
                indices = next(arrays) if field.HasField("indices") else None
                values[name] = checked_vector(values[name], indices, field.scale)
        return layout.kind(**values)

    return make
