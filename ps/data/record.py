"""Rows and labels in memory, as the library passes them on. Users get a `ps.Dataset`."""

from __future__ import annotations

import hashlib
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ..base.arrays import Array, Floats, index_type
from ..errors import InputError
from .labels import Label, count_labels, find_labels, numbers_of, typed_labels
from .matrices import labels_from_array, rows_from_matrix, weights_from_array
from .notes import Notes, for_sending
from .renumbering import Renumbering
from .rows import DenseRows, SparseRows, loops
from .schema import Schema, missing_offset
from .score_offsets import summary_of_offsets
from .steps import spelled_flags
from .summary import DataSummary

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_SAMPLED_VALUES = 100_003
# Vectors of fewer features take no memory worth a pass over the rows.
_MIN_COUNTED = 2**12
CARRIED = (
    *("stored", "n_features", "index_base", "feature_part", "table"),
    *("labels", "label_names", "label_type", "has_labels", "weights", "score_offsets", "qids"),
)
_CHECKED_AT_ONCE = 2**18
_empty = partial(np.empty, 0)


@dataclass(eq=False, repr=False, kw_only=True)
class DataRecord:
    """Its fields are taken to be valid."""

    stored: SparseRows | DenseRows
    """Dense if the rows came as an array that is mostly not zero."""
    n_features: int
    labels: Array = field(default_factory=_empty)
    """float64, but see `shrink_labels`."""
    index_base: int | None = None
    """The index that the file gave to column 0; None if it had no indices."""
    qids: Array | None = None
    feature_part: tuple[int, int] = (0, 0)
    """Which of how many parts of the features this is; (0, 0) for whole rows."""
    weights: Floats = field(default_factory=_empty)
    """Empty for ones."""
    score_offsets: Floats = field(default_factory=_empty)
    """From --offset-column; empty without it."""
    label_names: tuple[str, ...] = ()
    """If the labels are text, these, sorted. `labels` then holds places in it."""
    label_type: str = ""
    has_labels: bool = True
    """False for a table that was read only to be predicted."""
    table: Schema | None = None
    is_kept: Array | None = None
    """In a batch that left rows out: for each row that was read, whether it is here."""
    ids: list[str] | None = None
    """In a batch that was read with --id-column: its cells, also of the rows that were left out."""
    notes: Notes = ()

    @staticmethod
    def of_arrays(X: Any, y: Any, weights: Any = None, is_borrowed: bool = False) -> DataRecord:
        """Checks them. A dense X that is borrowed is not copied, and must not change meanwhile."""
        rows, width = rows_from_matrix(X, is_borrowed)
        data = DataRecord(stored=rows, n_features=width)
        data.labels, data.label_names, data.label_type = labels_from_array(y, rows.n_rows)
        if weights is not None:
            data.weights = weights_from_array(weights, rows.n_rows, "sample_weight")
        return data

    def carried(self) -> dict[str, Any]:
        """The fields, but for those that tell how a batch was read."""
        return {name: getattr(self, name) for name in CARRIED}

    def changed(self, **fields: Any) -> DataRecord:
        return DataRecord(**self.carried() | fields)

    @cached_property
    def rows(self) -> SparseRows:
        """Dense rows make this copy only for what cannot do without."""
        return self.stored.as_sparse() if isinstance(self.stored, DenseRows) else self.stored

    @property
    def n_samples(self) -> int:
        return self.stored.n_rows

    @property
    def full_width(self) -> int:
        """`n_features` as users count them, with the buckets that are not in use."""
        return self.table.full_width if self.table else self.n_features

    @property
    def is_mapped(self) -> bool:
        return isinstance(self.stored, SparseRows) and self.stored.is_mapped

    @property
    def nbytes(self) -> int:
        arrays = [*self.rows, self.labels, self.weights, self.score_offsets, self.qids]
        return sum(array.nbytes for array in arrays if array is not None)

    def matrix(self) -> csr_array[np.float64]:
        """As users number the features."""
        rows, table = self.rows, self.table
        if table and table.buckets:
            rows = rows._replace(columns=table.feature_numbers().take(rows.columns))
        return rows.to_scipy(self.full_width)

    def shrink_labels(self) -> None:
        """To a byte each, if they fit. Only for rows that go nowhere but to a `LocalTrainer`."""
        small = self.labels.clip(-128, 127, out=np.empty(self.n_samples, np.int8), casting="unsafe")
        if not self.is_mapped and (small == self.labels).all():
            self.labels = small

    def given_labels(self) -> Array:
        if not self.has_labels:
            raise InputError("these rows have no labels")
        if self.label_names:
            return typed_labels(self.label_names, self.label_type)[self.labels.astype(np.intp)]
        return self.labels.copy()

    def label_numbers(self) -> Floats:
        """For a regression. Labels such as 007 were kept as names, in case they are classes."""
        if not self.label_names:
            return self.labels.astype(np.float64, copy=False)
        if (numbers := numbers_of(self.label_names)) is None:
            raise InputError(f"a regression needs numbers, but a label is {self.label_names[-1]!r}")
        return np.array(numbers)[self.labels.astype(np.intp)]

    def take(self, chosen: Array) -> DataRecord:
        return self.changed(
            stored=self.stored.take(chosen),
            labels=self.labels[chosen],
            qids=None if self.qids is None else self.qids[chosen],
            weights=self.weights[chosen] if len(self.weights) else self.weights,
            score_offsets=self.score_offsets[chosen if len(self.score_offsets) else slice(0)],
        )

    def every(self, first: int, step: int) -> DataRecord:
        return self.take(np.arange(first, self.n_samples, step)) if step > 1 else self

    def class_of_rows(self, classes: Sequence[Label]) -> Array:
        """Each row's place among the classes, or -1."""
        if self.label_names:
            distinct, codes = self.label_names, self.labels.astype(np.intp)
            return np.array(find_labels(distinct, classes), np.int16)[codes]
        if len(classes) == 2 and type(classes[0]) is float:  # Spares a sort.
            places = (self.labels == classes[1]) * np.int16(2) + (self.labels == classes[0]) - 1
            return np.asarray(places)
        numbers = np.unique(self.labels)
        places = np.array(find_labels(numbers.astype(float).tolist(), classes), np.int16)
        return places[numbers.searchsorted(self.labels)]

    def summary(self) -> DataSummary:
        values, (part, parts) = self.stored.values.ravel("K"), self.feature_part
        count = len(values)
        if isinstance(rows := self.stored, SparseRows) and rows.has_only_ones:
            count = rows.n_entries - sum(len(piece.repeats()) for piece in rows.pieces())
            some = np.arange(0, rows.n_rows, 1 + count // _SAMPLED_VALUES)
            values = rows.take(some).spelled_out().values
        sample = values[:: 1 + len(values) // _SAMPLED_VALUES].astype(np.float64)
        mean_square = float(np.mean(sample**2)) if len(sample) else 0.0
        return DataSummary(
            n_samples=self.n_samples,
            n_features=self.n_features,
            n_nonzeros=count,
            index_base=self.index_base,
            mean_squared_norm=mean_square * count / max(self.n_samples, 1),
            feature_part=part,
            feature_parts=parts,
            **self.label_summary(),
        )

    def summary_for_server(self) -> DataSummary:
        """With the count of used features, unless that would read a whole mapped file."""
        if self.is_mapped or self.n_features < _MIN_COUNTED or isinstance(self.stored, DenseRows):
            return self.summary()
        marks = np.zeros(-(-self.n_features // 64), np.uint64)
        loops.mark_columns(self.stored.columns, marks)
        return replace(self.summary(), used_features=int(np.bitwise_count(marks).sum()))

    def label_summary(self) -> dict[str, Any]:
        labels, weights, names = self.labels, self.weights, self.label_names
        counts = count_labels(labels, weights)
        checksum = _crc32(weights, _crc32(labels)) if self.feature_part[1] else 0
        checksum = _crc32(self.score_offsets, checksum) if self.feature_part[1] else 0
        return summary_of_offsets(self.score_offsets, weights) | {
            "labels": counts.labels,
            "label_weights": counts.weights,
            "has_more_labels": counts.has_more,
            "label_names": tuple(names[int(code)] for code in counts.labels) if names else (),
            "label_checksum": checksum,
            "mean_weight": float(weights.mean()) if len(weights) else None,
            "table": self.table,
            "label_type": self.label_type,
            "notes": for_sending(self.notes),
        }

    def fingerprint(self) -> str:
        """Equal for equal content, be it read from text or from a binary shard."""
        shape = [self.n_samples, self.full_width, self.index_base, *self.feature_part]
        table = self.table
        names = [self.label_names, table and table.features, _crc32(self.weights)]
        names += [_crc32(self.score_offsets)] if len(self.score_offsets) else []
        return hashlib.sha256(ascii([*shape, *names, *self.checksums()]).encode()).hexdigest()[:16]

    def checksums(self) -> list[int]:
        """Of the arrays of a binary shard with every bucket, however the rows are held."""
        checksums, numbers = dict.fromkeys(SparseRows._fields, 0), self._full_numbers()
        for piece in self.rows.as_stored():
            if "columns" in piece:
                piece["columns"] = numbers(piece["columns"])
            for name, array in piece.items():
                checksums[name] = _crc32(array, checksums[name])
        return [_crc32(self.labels), *checksums.values()]

    def columns_checksum(self, columns: Array) -> int:
        checksum, numbers = 0, self._full_numbers()
        for start in range(0, len(columns), _CHECKED_AT_ONCE):
            checksum = _crc32(numbers(columns[start : start + _CHECKED_AT_ONCE]), checksum)
        return checksum

    def _full_numbers(self) -> Callable[[Array], Array]:
        kind = index_type(self.full_width)
        if not (self.table and self.table.buckets):
            return lambda columns: columns.astype(kind, copy=False)
        return partial(self.table.feature_numbers().astype(kind).take, mode="clip")

    def only_features(self, part: int, parts: int) -> DataRecord:
        """Every row, with only the features whose number among all is `part` modulo `parts`."""
        if (table := self.table) and table.buckets:
            rows, _ = Renumbering.between(table, table.full).apply(self.rows, self.n_features)
            rows = rows.every_column(part, parts)
            Renumbering.between(table.full, table).write(rows.columns, rows.columns)
        else:
            rows = self.rows.every_column(part, parts)
        return self.changed(stored=rows, qids=None, feature_part=(part, parts))

    def aligned_to(self, table: Schema | None) -> DataRecord:
        """With that table's features, matched by name. Any others are left out."""
        if table is None or self.table is None:
            return self
        self.check_readable_as(table)
        rows, _ = Renumbering.between(self.table, table).apply(self.rows, self.n_features)
        return self.changed(stored=rows, n_features=table.width, table=table)

    def check_readable_as(self, table: Schema) -> None:
        if table.offset and len(self.score_offsets) < self.n_samples:
            raise missing_offset(table)
        if not (self.n_samples and (own := self.table)):
            return
        own, lacked = own.spelled_like(table), set(table.optional) - set(own.columns)
        if own.numeric != table.numeric and (absent := {*table.numeric} - {*own.features} - lacked):
            raise InputError(f"the data have no numeric column {min(absent)!r}")
        for column in sorted(set(table.one_hot) - set(own.one_hot) - lacked):
            if not any(name.startswith(f"{column}=") for name in own.numeric):
                raise InputError(f"the data must be read with --one-hot {column}, as in training")
        for column in (c for c in table.binned if own.edges_of(c) != table.edges_of(c)):
            cause = f"the data must be read with the model's own bins of {column!r}"
            raise InputError(f"{cause}; give like=model, or the table itself")
        if table.hash_bits and not own.hashes_like(table):
            flags = spelled_flags(table.hashing_flags())
            raise InputError(f"the data must be read with {flags}, as in training")


def _crc32(array: Array, start: int = 0) -> int:
    return zlib.crc32(np.ascontiguousarray(array).data, start)
