"""`ps.Dataset`, the public face of a `DataRecord`, and `ps.read_data`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import migrations
from ..base.arrays import Array
from ..data.record import CARRIED, DataRecord
from ..data.rows import DenseRows, SparseRows
from ..data.schema import Schema
from ..errors import InputError
from .matrices import from_arrays, is_frame
from .options import FLAGS, ReadOptions
from .storage.files import PathLike
from .storage.finding import find_files

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Dataset:
    """Rows, their labels, and perhaps their weights.

    `X` is an array, sparse matrix or data frame of shape (n, d), and `y` holds n numbers or n
    strings. A row of weight k counts as k copies. All are copied, and none is changed.
    """

    __module__ = "ps"  # A pickle names it so, and must outlive the names of modules.

    def __init__(self, X: Any, y: Any, sample_weight: Any = None) -> None:
        self._record = from_arrays(X, y, sample_weight)

    @property
    def n_samples(self) -> int:
        return self._record.n_samples

    @property
    def n_features(self) -> int:
        return self._record.full_width

    @property
    def X(self) -> csr_array[np.float64]:
        """A copy of the rows as a SciPy matrix."""
        return self._record.matrix()

    @property
    def y(self) -> Array:
        """A copy of the labels, as they were given."""
        return self._record.given_labels()

    @property
    def feature_names(self) -> tuple[str, ...] | None:
        """For a table; a one-hot feature is "column=value", and a hashed one "hash[7]"."""
        return table.all_names() if (table := self._record.table) else None

    def __repr__(self) -> str:
        return f"<Dataset of {self.n_samples:,} rows and {self.n_features:,} features>"

    def __getstate__(self) -> dict[str, Any]:
        state = self._record.carried()
        state["rows"] = {name: np.asarray(a) for name, a in state.pop("stored")._asdict().items()}
        state["width"] = state.pop("n_features")
        return migrations.stamped(state | {"table": state["table"] and state["table"].pickled()})

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = migrations.pickled_dataset(state)
        state["table"] = state["table"] and Schema.unpickled(state["table"])
        rows = (DenseRows if "shift" in state["rows"] else SparseRows)(**state["rows"])
        state |= {"stored": rows, "n_features": state["width"]}
        self._record = DataRecord(**{name: state[name] for name in CARRIED})


def dataset_of(record: DataRecord) -> Dataset:
    data = Dataset.__new__(Dataset)
    data._record = record  # noqa: SLF001
    return data


def data_record(data: Dataset) -> DataRecord:
    return data._record  # noqa: SLF001


def read_data(
    path: PathLike | Sequence[PathLike] | Any, *, like: Any = None, **options: Any
) -> Dataset:
    """Read a file, folder, glob, URL or "-", a list of those, or a data frame. See docs/data.md.

    The keywords are the data flags: `zero_based`, `label`, `one_hot` and so on. With `like`, a
    `Model`, a table is read as that model's was, and need not have labels.
    Raises `InputError`, naming the file and line, if the input is bad or has no rows.
    """
    from .reading import read_whole, read_whole_frame  # Arrays need no readers.

    how = ReadOptions.pop_from(options)
    for name in options:
        raise InputError(f"there is no keyword {name!r}; use {', '.join(FLAGS)} or like")
    how = how if like is None else how.for_model(like._record.table, False)  # noqa: SLF001
    record = read_whole_frame(path, how) if is_frame(path) else read_whole(find_files(path), how)
    return dataset_of(record)
