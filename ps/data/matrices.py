"""Checking a user's arrays, and converting them for the kernels."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..base.arrays import Array, Floats
from ..base.limits import MAX_CLASSES, MAX_INDEX, MAX_VALUE
from ..errors import InputError
from .labels import BOOLEANS, INTEGERS, MAX_EXACT_INTEGER
from .rows import DenseRows, SparseRows

_RANGE_RULE = f"numbers must be finite and at most {MAX_VALUE:g} in size"
# With fewer non-zeros, a sparse copy is smaller than the array, and quicker to sweep.
_LEAST_DENSE_SHARE, _SAMPLED_ROWS = 0.25, 101
# A smaller copy is sparse, so that it gives to the last bit the model of a file with those rows.
_LEAST_DENSE_COPY = 2**17


def rows_from_matrix(X: Any, may_borrow: bool = False) -> tuple[SparseRows | DenseRows, int]:
    """Check and convert a user's matrix. Returns the rows and their width."""
    least = 1 if may_borrow else _LEAST_DENSE_COPY
    if not hasattr(X, "nnz") and (X := _real_numbers(X, "X")).size >= least and _is_mostly_full(X):
        precision = np.float32 if X.dtype == np.float32 else np.float64
        if (rows := DenseRows.of(X.astype(precision, copy=not may_borrow))).is_usable():
            return rows, X.shape[1]
    return rows_from_csr(_checked_csr(X))


def _is_mostly_full(X: Array) -> bool:
    if X.ndim != 2 or X.shape[1] > MAX_INDEX:
        return False
    sample = X[:: 1 + len(X) // _SAMPLED_ROWS]
    return bool(np.count_nonzero(sample) >= _LEAST_DENSE_SHARE * sample.size)


def rows_from_csr(csr: Any) -> tuple[SparseRows, int]:
    return SparseRows.from_csr(csr.indptr, csr.indices, csr.data, csr.shape[1]), csr.shape[1]


def csr_for_model(X: Any, width: int) -> Any:
    """Only sparse input may have another width."""
    csr = _checked_csr(X, max(width, MAX_INDEX))
    if csr.shape[1] != width and not hasattr(X, "nnz"):
        raise InputError(f"X has {csr.shape[1]} features, but the model has {width}")
    return csr


def _checked_csr(X: Any, most: int = MAX_INDEX) -> Any:
    from scipy import sparse

    given: Any = X if sparse.issparse(X) else _real_numbers(X, "X")
    if given.ndim != 2:
        raise InputError(f"X must have shape (rows, features), not {given.shape}")
    if given.dtype.kind == "c":
        raise InputError("X must hold real numbers, not complex ones")
    if (width := given.shape[1]) > most:
        raise InputError(f"X has {width:,} features; the limit is {most:,}")
    precision: Any = np.float32 if given.dtype == np.float32 else np.float64
    csr: Any = sparse.csr_array(given, dtype=precision)
    try:
        csr.check_format(full_check=True)  # The kernels do not check bounds.
    except ValueError as error:
        raise InputError(f"X is not a valid sparse matrix: {error}") from None
    if not csr.has_canonical_format:
        csr = csr.copy()
        csr.sum_duplicates()
    if (bad := _first_unusable(csr.data)) is not None:
        row = np.searchsorted(csr.indptr, bad, side="right") - 1
        raise InputError(f"X[{row}, {csr.indices[bad]}] is {csr.data[bad]}; {_RANGE_RULE}")
    return csr


def labels_from_array(y: Any, count: int) -> tuple[Floats, tuple[str, ...], str]:
    """The labels as numbers; the names that those count, if they are text or ids; their type."""
    given = np.asarray(unmasked(y, "y"))
    if given.shape != (count,):
        raise InputError(f"y must have shape ({count},) to match X, not {given.shape}")
    if given.dtype == object and {type(label) for label in given} in ({bool}, {int}):
        given = np.array(given.tolist())
    if given.dtype.kind in "iu" and (np.abs(given * 1.0) >= MAX_EXACT_INTEGER).any():
        if len(np.unique(given)) <= MAX_CLASSES:  # As float64, such ids would merge.
            return *labels_from_array(given.astype(str), count)[:2], INTEGERS
    elif given.dtype.kind in "UT" or (
        given.dtype == object and any(isinstance(v, str) for v in given)
    ):
        if odd := [row for row, label in enumerate(given) if not isinstance(label, str)]:
            raise InputError(f"y[{odd[0]}] is {given[odd[0]]!r}, among labels that are text")
        names, codes = np.unique(
            given.astype(str) if given.dtype == object else given, return_inverse=True
        )
        if len(names) > MAX_CLASSES:
            raise InputError(f"y has {len(names):,} names; the limit is {MAX_CLASSES:,} classes")
        return codes.astype(np.float64), tuple(names.tolist()), ""
    labels = _real_numbers(given, "y").astype(np.float64)
    if (bad := _first_unusable(labels)) is not None:
        raise InputError(f"y[{bad}] is {labels[bad]}; {_RANGE_RULE}")
    return labels + 0.0, (), BOOLEANS * (given.dtype.kind == "b")  # -0 is 0


def weights_from_array(given: Any, count: int, name: str) -> Floats:
    weights = _real_numbers(given, name).astype(np.float64)
    if weights.shape != (count,):
        raise InputError(
            f"{name} must have one weight for each of {count:,} rows, not {weights.size:,}"
        )
    if len(bad := np.flatnonzero(~((weights >= 0) & (weights <= MAX_VALUE)))):
        rule = "weights must be finite, and not negative"
        raise InputError(f"{name} has {weights[bad[0]]} for row {bad[0] + 1:,}; {rule}")
    return weights


def unmasked(given: Any, name: str) -> Any:
    """NumPy would show the number underneath a masked entry."""
    is_listed = isinstance(given, list | tuple) and given and np.ma.isMaskedArray(given[0])
    if (is_listed or np.ma.isMaskedArray(given)) and np.ma.is_masked(cells := np.ma.array(given)):
        place = ", ".join(map(str, np.argwhere(np.ma.getmaskarray(cells))[0]))
        raise InputError(f"{name}[{place}] is masked, and so empty; fill it, or leave its row out")
    return given


def _real_numbers(given: Any, name: str) -> Array:
    given = unmasked(given, name)
    try:
        numbers = np.asarray(given)
        if numbers.dtype.kind == "O":
            numbers = np.where(numbers != numbers, np.nan, numbers).astype(np.float64)  # So is NaT.
        elif numbers.dtype.kind == "m":
            numbers = numbers / np.timedelta64(1, "s")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from None
    if numbers.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, not {numbers.dtype}")
    return numbers.astype(np.float32) if numbers.dtype == np.float16 else numbers


def _first_unusable(numbers: Array) -> int | None:
    usable = np.abs(numbers) <= MAX_VALUE
    return None if usable.all() else int(np.argmin(usable))
