"""The sketches of binned columns, and the edges that follow from them, as protobuf messages."""

from __future__ import annotations

import numpy as np

from ...data.bin_sketch import MOST_SLOTS, BinSketch, Counts, Sketches
from ...data.bins import EdgesByColumn
from ...errors import ServerError
from ...v1 import bins_pb2 as pb


def edges_to_proto(edges: EdgesByColumn) -> pb.BinEdges:
    return pb.BinEdges(columns={column: pb.Edges(edges=own) for column, own in edges.items()})


def edges_from_proto(proto: pb.BinEdges) -> EdgesByColumn:
    return {column: tuple(own.edges) for column, own in proto.columns.items()}


def sketches_to_proto(sketches: Sketches) -> pb.BinSketches:
    def message(sketch: BinSketch) -> pb.BinSketch:
        return pb.BinSketch(
            count=sketch.count,
            shift=sketch.shift,
            slots=sketch.slots.keys.tolist(),
            slot_rows=sketch.slots.rows.tolist(),
            sample=sketch.sample.keys.tolist(),
            sample_rows=sketch.sample.rows.tolist(),
        )

    return pb.BinSketches(columns={column: message(own) for column, own in sketches.items()})


def sketches_from_proto(proto: pb.BinSketches) -> Sketches:
    """Raises `ServerError` for one that no column could have."""
    sketches = {}
    for column, own in proto.columns.items():
        refusal = ServerError(f"a worker sent an impossible sketch of the column {column[:80]!r}")
        lists = own.slots, own.slot_rows, own.sample, own.sample_rows
        if max(map(len, lists)) > MOST_SLOTS:
            raise refusal
        slots, slot_rows, sample, sample_rows = (np.array(each, np.uint64) for each in lists)
        counts = Counts(slots, slot_rows.view(np.int64)), Counts(sample, sample_rows.view(np.int64))
        sketches[column] = BinSketch(own.count, own.shift, *counts)
        if not sketches[column].is_possible():
            raise refusal
    return sketches
