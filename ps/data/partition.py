"""Dividing the rows of a data set among nodes."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..base.arrays import Array
from ..errors import InputError
from .record import DataRecord


def partition(data: DataRecord, parts: int, rule: str, seed: int) -> Iterator[DataRecord]:
    """`parts` data sets that hold every row once. Some are empty if there are too few rows."""
    if parts == 1:
        return iter([data])
    return map(data.take, rows_of_parts(data.n_samples, data.qids, parts, rule, seed))


def rows_of_parts(count: int, qids: Array | None, parts: int, rule: str, seed: int) -> list[Array]:
    if rule == "contiguous" or not count:
        return np.array_split(np.arange(count), parts)
    if rule == "random":
        shuffled = np.random.default_rng(seed).permutation(count)
        return [np.sort(rows) for rows in np.array_split(shuffled, parts)]
    if qids is None:
        raise InputError("--partition qid needs rows with qid:N, and these have none")
    groups, group_of_row = np.unique(qids, return_inverse=True)
    part_of_row = group_of_row * min(parts, len(groups)) // len(groups)
    sizes = np.bincount(part_of_row, minlength=parts)
    return np.split(np.argsort(part_of_row, kind="stable"), np.cumsum(sizes)[:-1])
