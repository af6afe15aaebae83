"""Files, parts and data flags as protobuf messages."""

from __future__ import annotations

from dataclasses import replace

from ...data.division import Part, SourceFile
from ...data.schema import Schema
from ...io.options import ReadOptions
from ...v1 import common_pb2
from ...v1 import tasks_pb2 as pb
from .records import from_proto, to_proto


def flags_to_proto(options: ReadOptions) -> common_pb2.DataFlags:
    return to_proto(options, common_pb2.DataFlags)


def flags_from_proto(flags: common_pb2.DataFlags) -> ReadOptions:
    """Raises `InputError` for a bad one."""
    options = ReadOptions.pop_from({field.name: value for field, value in flags.ListFields()})
    if not flags.HasField("earlier"):
        return options
    return replace(options, earlier=from_proto(flags.earlier, Schema, buckets=None))


def files_in(proto: pb.Listing | pb.Part | pb.Look) -> tuple[SourceFile, ...]:
    return tuple(from_proto(file, SourceFile) for file in proto.files)


def part_from_proto(part: pb.Part) -> Part:
    return from_proto(part, Part, files=files_in(part))
