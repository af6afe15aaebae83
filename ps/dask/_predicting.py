"""`ps.dask.predict`."""

from __future__ import annotations

import pickle
from collections.abc import Callable
from functools import partial
from typing import Any

import cloudpickle
import dask.array as da
import numpy as np

from ..base.arrays import Array
from ..cluster.embedding.portable import portable
from ..errors import InputError
from ..model import Model
from ._collections import check_rows, is_pandas, stacked

_METHODS = ("predict", "predict_proba", "decision_function")


def predict(model: Model, X: Any, method: str = "predict") -> da.Array:
    """`model.predict` of a Dask array or data frame, as a lazy array with X's partitions.

    `method` may also be "predict_proba" or "decision_function".
    """
    if not isinstance(model, Model):
        raise InputError(f"expected a ps.Model, such as result.model, not {type(model).__name__}")
    if method not in _METHODS:
        raise InputError(f"method must be one of {', '.join(_METHODS)}, not {method!r}")
    check_rows(X)
    function = getattr(model, method)
    return map_rows(function, X, empty=function(no_rows_of(X)))


def no_rows_of(X: Any) -> Any:
    """With the columns of X, so that those can be checked before anything is computed."""
    if is_pandas(X):
        return X._meta  # noqa: SLF001
    if np.isnan(X.shape[1]):
        raise InputError("X has an unknown number of columns; call X.compute_chunk_sizes()")
    return np.empty((0, X.shape[1]), X.dtype)


def map_rows(function: Callable[[Any], Array], X: Any, empty: Array) -> da.Array:
    """`function` as it is now, on each partition. `empty` is its result for no rows."""
    # Only cloudpickle can send an estimator whose class is in the user's script.
    task = portable(partial(_on_partition, cloudpickle.dumps(function), empty))
    if is_pandas(X):
        return X.map_partitions(task, meta=empty)
    new_axes = {"k": empty.shape[1]} if empty.ndim == 2 else {}
    axes = "i" + "".join(new_axes)
    return da.blockwise(task, axes, X, "ij", new_axes=new_axes, meta=empty, token="cocoa-predict")


def _on_partition(function: bytes, empty: Array, given: Any) -> Array:
    """An array's partition comes as a list of its blocks, from left to right."""
    rows = stacked(given, axis=1) if isinstance(given, list) else given
    if not rows.shape[0]:
        return empty
    return np.asarray(pickle.loads(function)(rows), empty.dtype)
