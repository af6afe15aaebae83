"""Arrays as packed bytes, in pieces that stay well under gRPC's 4 MiB message limit."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from google.protobuf.message import DecodeError, Message

from ...base.arrays import Array, Vector
from ...base.codes import are_marks, check_codes, count_places
from ...base.limits import MAX_MESSAGE_BYTES
from ...errors import OversizeError, ProtocolError
from ...v1 import common_pb2 as pb

PIECE_BYTES = 2**19

Whole = TypeVar("Whole")
AnyMessage = TypeVar("AnyMessage", bound=Message)

_TYPES: dict[int, np.dtype[Any]] = {
    pb.ELEMENT_TYPE_FLOAT64: np.dtype("<f8"),
    pb.ELEMENT_TYPE_FLOAT32: np.dtype("<f4"),
    pb.ELEMENT_TYPE_UINT8: np.dtype("u1"),
    pb.ELEMENT_TYPE_UINT16: np.dtype("<u2"),
    pb.ELEMENT_TYPE_UINT32: np.dtype("<u4"),
}
_CODES: dict[np.dtype[Any], Any] = {dtype: code for code, dtype in _TYPES.items()}
_NO_BYTES = np.empty(0, np.uint8)
_DELIMITED = 2
"""Protobuf's wire type for a field with a length."""


def pack(array: Array, header: pb.Array) -> Array:
    """Fill in the header, with the first piece. Returns the other bytes, for `pieces`."""
    if array.dtype not in _CODES:
        array = array.astype(array.dtype.newbyteorder("<"))
    header.type, header.length = _CODES[array.dtype], len(array)
    if array.nbytes <= PIECE_BYTES:
        header.data = array.tobytes()
        return _NO_BYTES
    content = np.ascontiguousarray(array).view(np.uint8)
    header.data = content[:PIECE_BYTES].tobytes()
    return content[PIECE_BYTES:]


def pieces(rests: Iterable[Array]) -> Iterator[bytes]:
    """The continuations that must follow the arrays' headers."""
    for rest in rests:
        for start in range(0, len(rest), PIECE_BYTES):
            yield rest[start : start + PIECE_BYTES].tobytes()


def pack_whole(array: Array) -> pb.Array:
    """For a message that has no continuations."""
    packed = np.ascontiguousarray(array, array.dtype.newbyteorder("<"))
    return pb.Array(type=_CODES[packed.dtype], length=packed.size, data=packed.tobytes())


def unpack_whole(header: pb.Array, name: str, kind: str) -> Array:
    """`kind` is NumPy's letter for the elements that it must have."""
    if not (header.length or header.data):  # It may be left out.
        return np.empty(0, f"{kind}4")
    if (dtype := _TYPES.get(header.type)) is None or dtype.kind != kind:
        raise ProtocolError(f"{name} must hold {'floats' if kind == 'f' else 'unsigned integers'}")
    if len(header.data) != header.length * dtype.itemsize:
        raise ProtocolError(f"{name} has {len(header.data):,} bytes for {header.length:,} elements")
    return np.frombuffer(header.data, dtype)


def checked_vector(values: Array, indices: Array | None = None, scale: float = 0.0) -> Vector:
    if scale:
        check_codes(values, scale)
    elif values.dtype.kind != "f":
        raise ProtocolError("a vector's values must be floats")
    if indices is None and not scale:
        return Vector(values)
    has_places = indices is not None and indices.dtype.kind == "u"
    if indices is not None and scale and are_marks(indices):
        has_places = len(indices) % 8 == 0 and count_places(indices) == len(values)
    elif indices is not None:
        has_places &= len(indices) == len(values)
    if not has_places:
        raise ProtocolError("a sparse vector needs one unsigned index for each value")
    return Vector(values, indices, scale)


class Head(NamedTuple, Generic[Whole]):
    """The first frame of a message whose arrays may go on in continuations."""

    headers: Sequence[pb.Array]
    finish: Callable[[list[Array]], Whole]
    """Makes the message, given one whole array for each header."""


def pack_runs(runs: Sequence[Array], header: pb.Array) -> Iterator[bytes]:
    """Flat arrays as one, which is never held whole. Returns its continuations."""
    header.type, header.length = _CODES[runs[0].dtype], sum(map(len, runs))
    header.data = next(rest := _in_pieces(runs), b"")
    return rest


def _in_pieces(runs: Sequence[Array]) -> Iterator[bytes]:
    piece = b""
    for run in runs:
        content = run.view(np.uint8)
        while len(content):
            room = PIECE_BYTES - len(piece)
            piece, content = piece + content[:room].tobytes(), content[room:]
            if len(piece) == PIECE_BYTES:
                yield piece
                piece = b""
    if piece:
        yield piece


def serialised(message: Message) -> list[Array]:
    """As runs of bytes. Those of `as_field` may follow them."""
    return [np.frombuffer(message.SerializeToString(), np.uint8)]


def as_field(number: int, runs: Sequence[Array]) -> list[Array]:
    """Protobuf's encoding of that field, whose bytes or serialised message these runs are.

    A message would copy them, and again to be serialised.
    """
    head = bytearray()
    for value in number << 3 | _DELIMITED, sum(run.nbytes for run in runs):
        while value >= 0x80:
            head.append(value & 0x7F | 0x80)
            value >>= 7
        head.append(value)
    return [np.frombuffer(head, np.uint8), *(run.view(np.uint8) for run in runs)]


def pack_message(message: Message, header: pb.Array) -> Iterator[bytes]:
    """A protobuf message of any length, as an array of bytes. Returns its continuations."""
    return pack_runs(serialised(message), header)


def read_message(header: pb.Array, kind: type[AnyMessage]) -> Head[AnyMessage]:
    return Head([header], lambda arrays: parsed(arrays[0], kind()))


def parsed(packed: Array, message: AnyMessage) -> AnyMessage:
    """The message, filled from the bytes if there are any."""
    try:
        if len(packed):
            message.ParseFromString(packed.tobytes())
    except DecodeError:
        raise ProtocolError(f"what was packed is not a {type(message).__name__}") from None
    return message


class Reassembler(Generic[Whole]):
    """Joins one stream's heads with their continuations."""

    _finish: Callable[[list[Array]], Whole]
    _arrays: list[Array]

    def __init__(self, max_bytes: int = MAX_MESSAGE_BYTES) -> None:
        self._max_bytes = max_bytes
        self._unfilled: deque[Array] = deque()

    def feed(self, frame: Head[Whole] | bytes, max_bytes: int | None = None) -> Whole | None:
        """The message, once this frame completes one. A head may have its own limit."""
        if isinstance(frame, bytes):
            self._extend(frame)
        else:
            self._begin(frame, max_bytes or self._max_bytes)
        if self._unfilled:
            return None
        finish, arrays = self._finish, self._arrays
        del self._finish, self._arrays  # Else each stream would hold on to its last message.
        return finish(arrays)

    def _begin(self, head: Head[Whole], max_bytes: int) -> None:
        if self._unfilled:
            raise ProtocolError("a message began before the last one's arrays were complete")
        shapes = [(header, header.length, _type_of(header)) for header in head.headers]
        if (total := sum(length * dtype.itemsize for _, length, dtype in shapes)) > max_bytes:
            limit = f"the limit is {max_bytes:,}"
            raise OversizeError(f"a message announces {total:,} bytes; {limit}")
        self._finish, self._arrays = head.finish, []
        for header, length, dtype in shapes:
            if len(data := header.data) == length * dtype.itemsize:
                array = np.frombuffer(bytearray(data), dtype)  # Kernels need it writable.
            else:
                array = np.empty(length, dtype)
                self._unfilled.append(_fill(array.view(np.uint8), data))
            self._arrays.append(array)

    def _extend(self, continuation: bytes) -> None:
        if not self._unfilled:
            raise ProtocolError("a continuation came with no array to continue")
        if len(rest := _fill(self._unfilled.popleft(), continuation)):
            self._unfilled.appendleft(rest)


def _type_of(header: pb.Array) -> np.dtype[Any]:
    if (dtype := _TYPES.get(header.type)) is not None:
        return dtype
    if header.type or header.length:
        raise ProtocolError("an array has an unknown type")
    return np.dtype("<f8")  # It was left out.


def _fill(space: Array, data: bytes) -> Array:
    """Returns the space that is left."""
    if len(data) > len(space):
        raise ProtocolError("an array has more bytes than its length allows")
    space[: len(data)] = np.frombuffer(data, np.uint8)
    return space[len(data) :]
