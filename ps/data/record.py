"""A data set in memory."""

from __future__ import annotations

import hashlib
import zlib
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import migrations
from ..base.arrays import Array, Floats, index_type
from ..base.threads import ThreadTeam
from ..errors import InputError
from .labels import Label, count_labels, find_labels, numbers_of, typed_labels
from .matrices import labels_from_array, rows_from_matrix, weights_from_array
from .notes import Notes, for_sending
from .renumbering import Renumbering
from .rows import DenseRows, SparseRows
from .schema import Schema, missing_offset, schema_of_frame
from .score_offsets import summary_of_offsets
from .summary import DataSummary

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_SAMPLED_VALUES = 100_003
_CARRIED = (
    *("width", "index_base", "feature_part", "table"),
    *("labels", "label_names", "label_type", "has_labels", "weights", "score_offsets", "qids"),
)


class Dataset:
    """Rows, their labels, and perhaps their weights.

    `X` is an array, sparse matrix or data frame of shape (n, d), and `y` holds n numbers or n
    strings. A row of weight k counts as k copies. All are copied, and none is changed.
    """

    __module__ = "ps"  # A pickle names it so, and must outlive the names of modules.

    _dense: DenseRows | None = None
    """If the rows came as an array that is mostly not zero."""
    _labels: Floats
    _width: int
    _index_base: int | None = None
    """The index that the file gave to column 0; None if it had no indices."""
    _qids: Array | None = None
    _feature_part: tuple[int, int] = (0, 0)
    """Which of how many parts of the features this is; (0, 0) for whole rows."""
    _weights: Floats = np.empty(0)
    """Empty for ones."""
    _score_offsets: Floats = np.empty(0)
    """From --offset-column; empty without it."""
    _label_names: tuple[str, ...] = ()
    """If the labels are text, these, sorted. `_labels` then holds places in it."""
    _label_type = ""
    _has_labels = True
    """False for a table that was read only to be predicted."""
    _table: Schema | None = None
    _is_kept: Array | None = None
    """In a batch that left rows out: for each row that was read, whether it is here."""
    _ids: list[str] | None = None
    """In a batch that was read with --id-column: its cells, also of the rows that were left out."""
    _notes: Notes = ()

    def __init__(self, X: Any, y: Any, sample_weight: Any = None) -> None:
        self._set(X, y, sample_weight, is_borrowed=False)

    @classmethod
    def _borrowing(cls, X: Any, y: Any, sample_weight: Any = None) -> Dataset:
        """Without copying a dense X, which must not change meanwhile."""
        (data := cls._of())._set(X, y, sample_weight, is_borrowed=True)
        return data

    def _set(self, X: Any, y: Any, sample_weight: Any, is_borrowed: bool) -> None:
        from ..io.matrices import as_matrix  # A frame's cells have the values that a file's have.

        X, names = as_matrix(X)
        rows, self._width = rows_from_matrix(X, is_borrowed)
        self._hold(rows)
        self._labels, self._label_names, self._label_type = labels_from_array(y, self.n_samples)
        self._table = schema_of_frame(names, getattr(y, "name", None))
        if sample_weight is not None:
            self._weights = weights_from_array(sample_weight, self.n_samples, "sample_weight")

    @classmethod
    def _of(cls, **parts: Any) -> Dataset:
        """Wrap attributes that are already valid, named without their underscore."""
        data = Dataset.__new__(Dataset)
        vars(data).update({f"_{name}": part for name, part in parts.items()})
        return data

    def _with(self, rows: SparseRows | DenseRows | None = None, **parts: Any) -> Dataset:
        data = self._of(**{name: getattr(self, f"_{name}") for name in _CARRIED} | parts)
        data._hold(self._stored if rows is None else rows)
        return data

    def _hold(self, rows: SparseRows | DenseRows) -> None:
        vars(self)["_dense" if isinstance(rows, DenseRows) else "_rows"] = rows

    def __getstate__(self) -> dict[str, Any]:
        state = {name: getattr(self, f"_{name}") for name in _CARRIED}
        rows = {name: np.asarray(array) for name, array in self._stored._asdict().items()}
        table = self._table and vars(self._table)
        return migrations.stamped(state | {"rows": rows, "table": table})

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = migrations.pickled_dataset(state)
        state["table"] = state["table"] and Schema(**state["table"])
        vars(self).update({f"_{name}": state[name] for name in _CARRIED})
        self._hold((DenseRows if "shift" in state["rows"] else SparseRows)(**state["rows"]))

    @cached_property
    def _rows(self) -> SparseRows:
        """Dense rows make this copy only for what cannot do without."""
        assert self._dense is not None
        return self._dense.as_sparse()

    @property
    def _stored(self) -> SparseRows | DenseRows:
        return self._rows if self._dense is None else self._dense

    @property
    def n_samples(self) -> int:
        return self._stored.n_rows

    @property
    def n_features(self) -> int:
        return self._width

    @property
    def X(self) -> csr_array[np.float64]:
        """A copy of the rows as a SciPy matrix."""
        return self._rows.to_scipy(self._width)

    @property
    def y(self) -> Array:
        """A copy of the labels, as they were given."""
        if not self._has_labels:
            raise InputError("these rows have no labels")
        if self._label_names:
            return typed_labels(self._label_names, self._label_type)[self._labels.astype(np.intp)]
        return self._labels.copy()

    def _label_numbers(self) -> Floats:
        """For a regression. Labels such as 007 were kept as names, in case they are classes."""
        if not self._label_names:
            return self._labels
        if (numbers := numbers_of(self._label_names)) is None:
            raise InputError(
                f"a regression needs numbers, but a label is {self._label_names[-1]!r}"
            )
        return np.array(numbers)[self._labels.astype(np.intp)]

    @property
    def feature_names(self) -> tuple[str, ...] | None:
        """For a table; a one-hot feature is "column=value", and a hashed one "hash[7]"."""
        return self._table.all_names() if self._table else None

    def __repr__(self) -> str:
        return f"<Dataset of {self.n_samples:,} rows and {self.n_features:,} features>"

    def _take(self, chosen: Array) -> Dataset:
        return self._with(
            rows=self._stored.take(chosen),
            labels=self._labels[chosen],
            qids=None if self._qids is None else self._qids[chosen],
            weights=self._weights[chosen] if len(self._weights) else self._weights,
            score_offsets=self._score_offsets[chosen if len(self._score_offsets) else slice(0)],
        )

    def _every(self, first: int, step: int) -> Dataset:
        return self._take(np.arange(first, self.n_samples, step)) if step > 1 else self

    def _class_of_rows(self, classes: Sequence[Label]) -> Array:
        """Each row's place among the classes, or -1."""
        if self._label_names:
            distinct, codes = self._label_names, self._labels.astype(np.intp)
            return np.array(find_labels(distinct, classes), np.int16)[codes]
        if len(classes) == 2 and type(classes[0]) is float:  # Spares a sort.
            places = (self._labels == classes[1]) * np.int16(2) + (self._labels == classes[0]) - 1
            return np.asarray(places)
        numbers = np.unique(self._labels)
        places = np.array(find_labels(numbers.tolist(), classes), np.int16)
        return places[numbers.searchsorted(self._labels)]

    def _summary(self) -> DataSummary:
        values, (part, parts) = self._stored.values.ravel("K"), self._feature_part
        sample = values[:: 1 + len(values) // _SAMPLED_VALUES].astype(np.float64)
        mean_square = float(np.mean(sample**2)) if len(sample) else 0.0
        return DataSummary(
            n_samples=self.n_samples,
            n_features=self._width,
            n_nonzeros=len(values),
            index_base=self._index_base,
            mean_squared_norm=mean_square * len(values) / max(self.n_samples, 1),
            feature_part=part,
            feature_parts=parts,
            **self._label_summary(),
        )

    def _label_summary(self) -> dict[str, Any]:
        labels, weights, names = self._labels, self._weights, self._label_names
        counts = count_labels(labels, weights)
        checksum = _crc32(weights, _crc32(labels)) if self._feature_part[1] else 0
        checksum = _crc32(self._score_offsets, checksum) if self._feature_part[1] else 0
        return summary_of_offsets(self._score_offsets, weights) | {
            "labels": counts.labels,
            "label_weights": counts.weights,
            "has_more_labels": counts.has_more,
            "label_names": tuple(names[int(code)] for code in counts.labels) if names else (),
            "label_checksum": checksum,
            "mean_weight": float(weights.mean()) if len(weights) else None,
            "table": self._table,
            "label_type": self._label_type,
            "notes": for_sending(self._notes),
        }

    def _fingerprint(self) -> str:
        """Equal for equal content, be it read from text or from a binary shard."""
        shape = [self.n_samples, self._width, self._index_base, *self._feature_part]
        table = self._table
        names = [self._label_names, table and table.features, _crc32(self._weights)]
        names += [_crc32(self._score_offsets)] if len(self._score_offsets) else []
        return hashlib.sha256(ascii([*shape, *names, *self._checksums()]).encode()).hexdigest()[:16]

    def _checksums(self) -> list[int]:
        columns = self._rows.columns.astype(index_type(self._width), copy=False)
        arrays = [self._labels, *self._rows._replace(columns=columns)]
        return ThreadTeam(len(arrays)).map(_crc32, arrays)

    def _only_features(self, part: int, parts: int) -> Dataset:
        """Every row, with only the columns that are `part` modulo `parts`."""
        rows = self._rows.every_column(part, parts)
        return self._with(rows=rows, qids=None, feature_part=(part, parts))

    def _aligned_to(self, table: Schema | None) -> Dataset:
        """With that table's features, matched by name. Any others are left out."""
        if table is None or self._table is None:
            return self
        self._check_readable_as(table)
        rows, _ = Renumbering.between(self._table, table).apply(self._rows, self._width)
        return self._with(rows=rows, width=table.width, table=table)

    def _check_readable_as(self, table: Schema) -> None:
        if table.offset and len(self._score_offsets) < self.n_samples:
            raise missing_offset(table)
        if not (self.n_samples and (own := self._table)):
            return
        own, lacked = own.spelled_like(table), set(table.optional) - set(own.columns)
        if own.numeric != table.numeric and (absent := {*table.numeric} - {*own.features} - lacked):
            raise InputError(f"the data have no numeric column {min(absent)!r}")
        for column in sorted(set(table.one_hot) - set(own.one_hot) - lacked):
            if not any(name.startswith(f"{column}=") for name in own.numeric):
                raise InputError(f"the data must be read with --one-hot {column}, as in training")
        if table.hashed and not own.hashes_like(table):
            flags = f"--hash {','.join(table.hashed)} --hash-bits {table.hash_bits}"
            raise InputError(f"the data must be read with {flags}, as in training")


def _crc32(array: Array, start: int = 0) -> int:
    return zlib.crc32(np.ascontiguousarray(array).data, start)
