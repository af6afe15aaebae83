"""Scoring a client's batch of rows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ps.base.arrays import Floats
from ps.base.limits import MAX_PREDICTED_ROWS, MAX_PREDICTED_SCORES
from ps.cluster.wire.arrays import pack_whole, unpack_whole
from ps.data.labels import type_of_labels
from ps.data.schema import Schema
from ps.errors import InputError, LimitError
from ps.model import ModelRecord, model_record
from ps.model.links import estimates_of
from ps.result import Result
from ps.v1 import jobs_pb2 as pb

# The entries are widened and filtered, and the scores become classes and a message.
_BYTES_PER_ENTRY, _BYTES_PER_SCORE = 64, 48


def bytes_to_predict(request: pb.PredictRequest, model: ModelRecord) -> int:
    scores = min(request.offsets.length * np.size(model.intercept), MAX_PREDICTED_SCORES)
    copied = 0 if model.coef.flags.c_contiguous else model.coef.nbytes
    copied = copied if model.scale is None else model.coef.nbytes + model.scale.nbytes
    return copied + _BYTES_PER_ENTRY * len(request.values.data) // 4 + _BYTES_PER_SCORE * scores


def predict(request: pb.PredictRequest, best: Result) -> pb.PredictResponse:
    """Blocks."""
    from scipy.sparse import csr_array

    model = model_record(best.model)
    offsets = unpack_whole(request.offsets, "offsets", "u").astype(np.int64)
    indices = unpack_whole(request.indices, "indices", "u")
    values = unpack_whole(request.values, "values", "f").astype(np.float64)
    most = min(MAX_PREDICTED_ROWS, MAX_PREDICTED_SCORES // np.size(model.intercept))
    if len(offsets) > most + 1:
        raise LimitError(f"a batch for this model has at most {most:,} rows")
    is_ordered = len(offsets) and offsets[0] == 0 and (np.diff(offsets) >= 0).all()
    if not (is_ordered and offsets[-1] == len(indices) == len(values)):
        raise InputError("offsets must rise from 0 to the number of indices, and of values")
    width = model.full_width
    kept = np.flatnonzero(indices < width)
    rows = csr_array(
        (values[kept], indices[kept].astype(np.int64), kept.searchsorted(offsets)),
        shape=(len(offsets) - 1, width),
    )
    # A matrix cannot hold the offsets, so the model scores it without them.
    scores = replace(model, table=model.table and _without_offset(model.table)).scores(rows)
    if len(added := _score_offsets(request, model, len(scores))):
        scores += added
    predictions = estimates_of(model.loss, scores)
    names, label_type = list[str](), ""
    if model.classes is not None:
        winners = model.winners(scores)
        label_type = type_of_labels(model.classes)
        names = list(map(str, model.classes.tolist())) if model.classes.dtype.kind != "f" else []
        predictions = winners.astype(np.float64) if names else model.classes[winners]
    return pb.PredictResponse(
        predictions=pack_whole(predictions),
        class_names=names,
        label_type=label_type,
        scores=pack_whole(scores),
        model_version=best.model_version,
        ignored_entries=len(indices) - len(kept),
    )


def _without_offset(table: Schema) -> Schema:
    return replace(table, offset="") if table.offset else table


def _score_offsets(request: pb.PredictRequest, model: ModelRecord, count: int) -> Floats:
    given = unpack_whole(request.score_offsets, "score_offsets", "f").astype(np.float64)
    if not (column := model.offset_column):
        if len(given):
            raise InputError("the model was trained without --offset-column, so it adds none")
    elif len(given) != count or not np.isfinite(given).all():
        rule = "score_offsets must hold a finite number for each row"
        raise InputError(f"the model adds the column {column!r} to each score, so {rule}")
    return given
