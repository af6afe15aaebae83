"""A worker's parts as one data set, on the features and labels of the whole job."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..base.arrays import Array, Floats, weighted
from .growing import GrowingRows
from .record import DataRecord
from .renumbering import Renumbering
from .summary import DataSummary, column_shift


def concatenate(parts: Sequence[DataRecord], whole: DataSummary) -> DataRecord:
    """Their rows in turn. A lone part shares its values."""
    if len(filled := [part for part in parts if part.n_samples] or parts[:1]) == 1:
        return filled[0].aligned_to(whole.table)
    rows = GrowingRows()
    for part in filled:
        part = part.aligned_to(whole.table)
        shift = column_shift(part.index_base, whole.index_base)
        shifting = Renumbering.shifting(shift, whole.n_features)
        rows.append(shifting.apply(part.rows, part.n_features)[0])
    is_weighted = any(len(part.weights) for part in filled)
    weights = [weighted(np.ones(part.n_samples), part.weights) for part in filled if is_weighted]
    qids: list[Array] = [part.qids for part in filled if part.qids is not None]
    return DataRecord(
        stored=rows.finish(Renumbering.shifting(0, whole.n_features)),
        n_features=whole.n_features,
        index_base=whole.index_base,
        table=whole.table,
        labels=np.concatenate([_labels(part, whole.label_names) for part in filled]),
        label_names=whole.label_names,
        label_type=whole.label_type,
        weights=np.concatenate(weights) if is_weighted else np.empty(0),
        score_offsets=np.concatenate([part.score_offsets for part in filled]),
        qids=np.concatenate(qids) if len(qids) == len(filled) else None,
    )


def _labels(part: DataRecord, names: tuple[str, ...]) -> Floats:
    """Only a row that weighs nothing can have a name that is not among these."""
    if not names:
        return part.label_numbers()
    return np.maximum(part.class_of_rows(names), 0.0, dtype=np.float64)
