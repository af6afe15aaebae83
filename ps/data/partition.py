"""Dividing the rows of a data set among nodes."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..errors import InputError
from .dataset import Dataset


def partition(data: Dataset, parts: int, rule: str, seed: int) -> list[Dataset]:
    """`parts` data sets that hold every row once. Some are empty if there are too few rows."""
    if parts == 1:
        return [data]
    return [data._take(rows) for rows in _rows_of_parts(data, parts, rule, seed)]


def _rows_of_parts(data: Dataset, parts: int, rule: str, seed: int) -> list[Array]:
    if rule == "contiguous":
        return np.array_split(np.arange(data.n_samples), parts)
    if rule == "random":
        shuffled = np.random.default_rng(seed).permutation(data.n_samples)
        return [np.sort(rows) for rows in np.array_split(shuffled, parts)]
    if data._qids is None and data.n_samples:
        raise InputError("--partition qid needs rows with qid:N, and these have none")
    qids, group_of_row = np.unique([] if data._qids is None else data._qids, return_inverse=True)
    part_of_row = group_of_row * min(parts, len(qids)) // max(len(qids), 1)
    sizes = np.bincount(part_of_row, minlength=parts)
    return np.split(np.argsort(part_of_row, kind="stable"), np.cumsum(sizes)[:-1])
