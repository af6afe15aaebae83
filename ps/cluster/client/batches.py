"""Cutting a matrix into requests that fit a gRPC message."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...base.arrays import Array, Floats
from ...data.labels import typed_labels
from ...v1.jobs_pb2 import PredictRequest, PredictResponse
from ..wire.arrays import pack_whole, unpack_whole

_ROWS, _ENTRIES = 4096, 300_000


def batches(job_id: str, rows: Any, score_offsets: Floats) -> Iterator[PredictRequest]:
    """`rows` is a CSR matrix. `score_offsets` may be empty."""
    start, offsets = 0, rows.indptr.astype(np.int64)
    while True:
        fitting = int(offsets.searchsorted(offsets[start] + _ENTRIES, side="right")) - 1
        stop = min(max(fitting, start + 1), start + _ROWS, rows.shape[0])
        entries = slice(offsets[start], offsets[stop])
        yield PredictRequest(
            job_id=job_id,
            offsets=pack_whole((offsets[start : stop + 1] - offsets[start]).astype(np.uint32)),
            indices=pack_whole(rows.indices[entries].astype(np.uint32)),
            values=pack_whole(rows.data[entries]),
            score_offsets=pack_whole(score_offsets[start:stop]) if len(score_offsets) else None,
        )
        if (start := stop) == rows.shape[0]:
            return


def predictions_in(answer: PredictResponse) -> Array:
    numbers = unpack_whole(answer.predictions, "predictions", "f")
    classes = typed_labels(list(answer.class_names), answer.label_type)
    return classes[numbers.astype(np.intp)] if len(classes) else numbers
