"""Handing coefficients to the driver's JVM, in little more memory there than they take.

PySpark would send them as one string, of which the JVM then holds several copies.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from pyspark import SparkContext

from ..base.arrays import Array, Floats

_PIECE = 2**17
# MLlib scores a row in the time of its own entries with a dense model, and in that of the model's
# with a sparse one. But each task gets a copy, so from here on the smaller form is better.
_MAX_DENSE = 2**23
# The bytes of a sparse entry, over those of a dense one.
_SPARSE_COST = 1.5


def vector_in_jvm(coef: Floats) -> Any:
    if not _is_sparse(coef):
        return _linalg().DenseVector(_array(coef))
    held = np.flatnonzero(coef)
    vector = _linalg().SparseVector(len(coef), _array(held), _array(coef[held]))
    return vector if len(coef) > _MAX_DENSE else vector.toDense()


def matrix_in_jvm(coef: Floats) -> Any:
    """Row after row, as MLlib keeps it."""
    if not _is_sparse(coef):
        return _linalg().DenseMatrix(*coef.shape, _array(coef.ravel()), True)
    rows, columns = np.nonzero(coef)
    offsets = rows.searchsorted(np.arange(len(coef) + 1))
    arrays = map(_array, (offsets, columns, coef[rows, columns]))
    matrix = _linalg().SparseMatrix(*coef.shape, *arrays, True)
    return matrix if coef.size > _MAX_DENSE else matrix.toDenseRowMajor()


def _is_sparse(coef: Floats) -> bool:
    return bool(_SPARSE_COST * np.count_nonzero(coef) < coef.size)


def _linalg() -> Any:
    return SparkContext._jvm.org.apache.spark.ml.linalg  # noqa: SLF001


def _array(numbers: Array) -> Any:
    """Java's double[] or int[]."""
    kind, code = ("Double", ">f8") if numbers.dtype.kind == "f" else ("Int", ">i4")
    nio = SparkContext._jvm.java.nio  # noqa: SLF001
    whole = getattr(nio, f"{kind}Buffer").allocate(len(numbers))
    for start in range(0, len(numbers), _PIECE):
        piece = nio.ByteBuffer.wrap(numbers[start : start + _PIECE].astype(code).tobytes())
        whole.put(getattr(piece, f"as{kind}Buffer")())
    return whole.array()
