"""A data set in memory."""

from __future__ import annotations

import hashlib
import zlib
from typing import TYPE_CHECKING, Any

import numpy as np

from ..arrays import Array, Floats, index_type
from ..errors import InputError
from ..limits import MAX_INDEX, MAX_VALUE
from ..threads import ThreadTeam
from .rows import SparseRows
from .summary import MAX_LISTED_LABELS, DataSummary

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Dataset:
    """Rows and their labels.

    `X` is a NumPy array or SciPy sparse matrix of shape (n, d), and `y` holds n numbers.
    Both are copied, and neither is changed.
    """

    _rows: SparseRows
    _labels: Floats
    _width: int
    _index_base: int | None = None
    """The index that the file gave to column 0; None if there was no file."""
    _qids: Array | None = None
    _feature_part: tuple[int, int] = (0, 0)
    """Which of how many parts of the features this is; (0, 0) for whole rows."""

    def __init__(self, X: Any, y: Any) -> None:
        self._rows, self._width = rows_from_matrix(X)
        self._labels = _real_numbers(y, "y").astype(np.float64)
        if self._labels.shape != (self._rows.n_rows,):
            shape = self._labels.shape
            raise InputError(f"y must have shape ({self._rows.n_rows},) to match X, not {shape}")
        if (bad := _first_unusable(self._labels)) is not None:
            raise InputError(f"y[{bad}] is {self._labels[bad]}; {_RANGE_RULE}")

    @classmethod
    def _of(
        cls,
        rows: SparseRows,
        labels: Floats,
        width: int,
        index_base: int | None,
        qids: Array | None,
    ) -> Dataset:
        """Wrap arrays that are already valid."""
        data = cls.__new__(cls)
        data._rows, data._labels, data._width = rows, labels, width
        data._index_base, data._qids = index_base, qids
        return data

    @property
    def n_samples(self) -> int:
        return self._rows.n_rows

    @property
    def n_features(self) -> int:
        return self._width

    @property
    def X(self) -> csr_array[np.float64]:
        """A copy of the rows as a SciPy matrix."""
        return self._rows.to_scipy(self._width)

    @property
    def y(self) -> Floats:
        """A copy of the labels, as they were given."""
        return self._labels.copy()

    def __repr__(self) -> str:
        return f"<Dataset of {self.n_samples:,} rows and {self.n_features:,} features>"

    def _take(self, chosen: Array) -> Dataset:
        qids = None if self._qids is None else self._qids[chosen]
        rows = self._rows.take(chosen)
        return Dataset._of(rows, self._labels[chosen], self._width, self._index_base, qids)

    def _summary(self) -> DataSummary:
        values, (part, parts) = self._rows.values, self._feature_part
        sample = values[:: 1 + len(values) // _SAMPLED_VALUES].astype(np.float64)
        mean_square = float(np.mean(sample**2)) if len(sample) else 0.0
        return DataSummary(
            n_samples=self.n_samples,
            n_features=self._width,
            n_nonzeros=len(values),
            index_base=self._index_base,
            labels=tuple(np.unique(self._labels)[:MAX_LISTED_LABELS].tolist()),
            mean_squared_norm=mean_square * len(values) / max(self.n_samples, 1),
            feature_part=part,
            feature_parts=parts,
            label_checksum=zlib.crc32(self._labels.astype("<f8").tobytes()) if parts else 0,
        )

    def _fingerprint(self) -> str:
        """Equal for equal content, be it read from text or from a binary shard."""
        shape = [self.n_samples, self._width, self._index_base, *self._feature_part]
        return hashlib.sha256(str([*shape, *self._checksums()]).encode()).hexdigest()[:16]

    def _checksums(self) -> list[int]:
        rows = self._rows._replace(
            columns=self._rows.columns.astype(index_type(self._width), copy=False)
        )
        arrays = [np.ascontiguousarray(array) for array in (self._labels, *rows)]
        return ThreadTeam(len(arrays)).map(lambda array: zlib.crc32(array.data), arrays)

    def _only_features(self, part: int, parts: int) -> Dataset:
        """Every row, with only the columns that are `part` modulo `parts`."""
        offsets, columns, values, residuals = self._rows
        kept = np.flatnonzero(columns % np.uint32(parts) == part)
        residuals = residuals[kept] if len(residuals) else residuals
        rows = SparseRows(np.searchsorted(kept, offsets), columns[kept], values[kept], residuals)
        data = Dataset._of(rows, self._labels, self._width, self._index_base, None)
        data._feature_part = (part, parts)
        return data


_SAMPLED_VALUES = 100_003
_RANGE_RULE = f"numbers must be finite and at most {MAX_VALUE:g} in size"


def rows_from_matrix(X: Any) -> tuple[SparseRows, int]:
    """Check and convert a user's matrix. Returns the rows and their width."""
    from scipy import sparse

    given: Any = X if sparse.issparse(X) else _real_numbers(X, "X")
    if given.ndim != 2:
        raise InputError(f"X must have shape (rows, features), not {given.shape}")
    if given.dtype.kind == "c":
        raise InputError("X must hold real numbers, not complex ones")
    if (width := given.shape[1]) > MAX_INDEX:
        raise InputError(f"X has {width:,} features; the limit is {MAX_INDEX:,}")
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
    return SparseRows.from_csr(csr.indptr, csr.indices, csr.data, width), width


def _real_numbers(given: Any, name: str) -> Array:
    try:
        numbers = np.asarray(given)
        if numbers.dtype.kind == "O":
            numbers = numbers.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from None
    if numbers.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, not {numbers.dtype}")
    return numbers.astype(np.float32) if numbers.dtype == np.float16 else numbers


def _first_unusable(numbers: Array) -> int | None:
    usable = np.abs(numbers) <= MAX_VALUE
    return None if usable.all() else int(np.argmin(usable))
