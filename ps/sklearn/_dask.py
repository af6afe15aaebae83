"""How the estimators take Dask's arrays and frames. Import it only once `is_dask` has said so."""

from __future__ import annotations

import numbers
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask
import numpy as np
from sklearn.exceptions import DataConversionWarning
from sklearn.utils.validation import check_is_fitted, validate_data

from ..base.arrays import Array, Floats
from ..base.limits import MAX_CLASSES
from ..dask._alignment import aligned
from ..dask._collections import (
    as_collection,
    as_matrix,
    check_present,
    check_rows,
    is_pandas,
    jointly,
)
from ..dask._predicting import map_rows, no_rows_of
from ..dask._shards import Coding, Partition, Reading, each_of
from ..dask._training import target_count
from ..data.matrices import labels_from_array
from ..errors import InputError
from ..objective.config import JobConfig
from ..result import Progress, Result


@dataclass(frozen=True)
class OnCluster:
    """Stands in for X, and then for its `Dataset`, in an estimator's fit."""

    rows: Any
    reading: Reading
    shape: tuple[int, int]
    targets: int | None
    """None if y has no columns."""

    @classmethod
    def of(cls, estimator: Any, X: Any, y: Any, weights: Any, takes_many: bool) -> OnCluster | None:
        """None if there is no cluster. It notes X's columns in the estimator."""
        if (client := current_client()) is None:
            return None
        from ..dask._job import ClusterRows

        check_rows(X)
        validate_data(estimator, no_rows := no_rows_of(X), y, skip_check_array=True)
        targets = target_count(y := as_collection(y, "y"))
        if targets is not None and not takes_many:
            if targets != 1:
                raise InputError(f"y must have one column, not {targets}")
            warnings.warn("y is a column, and not a 1d array", DataConversionWarning, stacklevel=4)
        if isinstance(weight := weights, numbers.Real):
            X, y, _ = aligned(X, y, None, client)  # Or the weights would shuffle X again.
            weights = map_rows(lambda rows: np.full(rows.shape[0], weight), X, np.empty(0))
        rows = ClusterRows(client, X, y, weights)
        columns = tuple(X.columns) if is_pandas(X) else None
        reading = Reading(columns=columns, target=None if targets is None else 0)
        shape = sum(partition.n_rows for partition in rows.partitions), no_rows.shape[1]
        return cls(rows, reading, shape, targets if takes_many else None)

    @property
    def is_weighted(self) -> bool:
        return bool(self.rows.partitions[0].weights)

    def total_weight(self) -> float:
        return float(sum(self.rows.ask(_total_weight)) if self.is_weighted else self.shape[0])

    def count_labels(self) -> tuple[Array, Floats]:
        """The distinct labels, and the total weight of each."""
        labels, totals = _tally(self.rows.ask(partial(_count_labels, self.reading.target)))
        if len(labels) > MAX_CLASSES:
            raise InputError(f"y has over {MAX_CLASSES:,} different labels, so they are no classes")
        return labels, totals

    def coded(self, classes: Array, class_weights: Floats | None) -> OnCluster:
        return replace(self, reading=replace(self.reading, coding=Coding(classes, class_weights)))

    def for_target(self, target: int) -> OnCluster:
        return replace(self, reading=replace(self.reading, target=target)) if target else self

    def train(self, on_progress: Callable[[Progress], None] | None, **settings: Any) -> Result:
        result: Result = self.rows.train(
            self.reading, JobConfig.from_keywords(settings), on_progress
        )
        return result


def current_client() -> Any:
    try:
        return sys.modules["distributed"].get_client()
    except (KeyError, ValueError):
        return None


def gathered(X: Any, y: Any, weights: Any) -> list[Any]:
    """In this process's memory."""
    return _computed(*aligned(X, y, weights, current_client()))


def _computed(X: Any, y: Any, weights: Any) -> list[Any]:
    computed = jointly(lambda each: dask.compute(*each), [X, y, weights])
    matrices = [as_matrix(each) if hasattr(each, "to_scipy_sparse") else each for each in computed]
    for each, name in zip(matrices, ("X", "y", "sample_weight"), strict=True):
        check_present(each, name)
    return matrices


def predicted_lazily(estimator: Any, method: Callable[[Any], Array], X: Any) -> Any:
    """A row of zeros shows the result's type, and checks the columns at once."""
    check_is_fitted(estimator)
    check_rows(X)
    zeros: Any = np.zeros((1, (no_rows := no_rows_of(X)).shape[1]))
    if is_pandas(X):
        zeros = type(no_rows)(zeros, columns=no_rows.columns)
    kinds = no_rows.dtypes if is_pandas(X) else [no_rows.dtype]
    is_single = all(kind == np.float32 for kind in kinds)
    empty = method(zeros.astype(np.float32) if is_single else zeros)[:0]
    return map_rows(partial(_on_present, method), X, empty)


def _on_present(method: Callable[[Any], Array], rows: Any) -> Array:
    check_present(rows, "X")
    return method(rows)


def labels_and_predictions(estimator: Any, X: Any, y: Any, weights: Any) -> list[Any]:
    """And the weights, all in this process. The rows of X stay where they are."""
    # A frame's predictions are an array, which would share no work with the frame's labels.
    X, y, weights = aligned(X, y, weights, current_client(), persist=is_pandas(X))
    predicted, y, weights = _computed(estimator.predict(X), y, weights)
    return [y, predicted, weights]


def _total_weight(partitions: list[Partition]) -> float:
    weights = each_of(Partition.sample_weights, partitions)
    return sum(float(own.sum()) for own in weights if own is not None)


def _count_labels(target: int | None, partitions: list[Partition]) -> tuple[Array, Floats]:
    def of_one(partition: Partition) -> tuple[Array, Floats]:
        labels, weights = partition.labels(target), partition.sample_weights()
        labels_from_array(labels, partition.n_rows)  # It names a label that is null.
        return labels, np.ones(len(labels)) if weights is None else weights

    labels, totals = _tally(list(each_of(of_one, partitions)))
    return labels[: MAX_CLASSES + 1], totals[: MAX_CLASSES + 1]


def _tally(weighted: list[tuple[Array, Floats]]) -> tuple[Array, Floats]:
    labels, weights = map(np.concatenate, zip(*weighted, strict=True))
    distinct, places = np.unique(labels, return_inverse=True)
    return distinct, np.bincount(places, weights).astype(np.float64)
