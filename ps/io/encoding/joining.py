"""Making one data set of many batches, from one file or several, without holding them twice."""

from __future__ import annotations

import shlex
from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from ...base.arrays import Floats
from ...base.container import free_memory
from ...base.limits import MAX_CLASSES, MAX_TABLE_FEATURES
from ...base.sizes import size_text
from ...data.buckets import BucketFinder
from ...data.growing import GrowingArray, GrowingRows
from ...data.labels import Label, numbers_of, united_labels
from ...data.notes import Notes, summed
from ...data.record import DataRecord
from ...data.renumbering import Renumbering
from ...data.rows import SparseRows
from ...data.schema import Schema, merged
from ...errors import InputError
from ..arrow_memory import release_batches

_BYTES_BETWEEN_CHECKS = 2**25


class Joiner:
    """Keeps all but the rows, which it hands back on provisional feature numbers.

    LIBSVM features keep their indices. Indicators are numbered as they first appear, and hashed
    features past every possible indicator. Each row keeps the order of the final numbers,
    which leave out the buckets that no row has.
    """

    def __init__(self, source: str) -> None:
        self._source = source
        self._first: Schema | None = None
        self._previous: tuple[Schema, Renumbering] | None = None
        self._indicators: dict[str, int] = {}
        self._buckets: BucketFinder | None = None
        self._width, self._has_labels, self._label_type = 0, True, ""
        self._base: int | None = None
        self._feature_part, self._notes = (0, 0), Notes()
        self._labels, self._qids = GrowingArray(np.float64), GrowingArray(np.uint64)
        self._weights, self._score_offsets = GrowingArray(np.float64), GrowingArray(np.float64)
        self._label_names: list[tuple[slice, tuple[str, ...]]] = []

    @property
    def nbytes(self) -> int:
        return 8 * sum(map(len, (self._labels, self._qids, self._weights, self._score_offsets)))

    def add(self, part: DataRecord) -> SparseRows:
        start, count = len(self._labels), part.n_samples
        self._notes = summed(self._notes + part.notes)
        self._feature_part = max(self._feature_part, part.feature_part)
        # Spark writes files without rows, whose vectors have no length.
        if not start and (count or part.index_base is None):
            self._first, self._width, self._previous = part.table, part.n_features, None
            self._has_labels, self._base = part.has_labels, part.index_base
        if not count:
            return part.rows
        self._has_labels &= part.has_labels
        self._label_type = max(self._label_type, part.label_type)
        self._labels.append(part.labels)
        self._score_offsets.append(part.score_offsets)
        self._label_names.append((slice(start, start + count), part.label_names))
        if len(part.weights) or len(self._weights):  # They stay empty while they are all ones.
            self._weights.append(np.ones(start - len(self._weights)))
            self._weights.append(part.weights if len(part.weights) else np.ones(count))
        if part.qids is not None or len(self._qids):
            self._qids.place(start, np.zeros(count) if part.qids is None else part.qids)
        rows = self._provisional_rows(part)
        if (table := self._first) and table.hash_bits:
            self._buckets = self._buckets or BucketFinder(table.hash_bits, _first_bucket(table))
            self._buckets.add(rows.columns)
        return rows

    def finish(self, rows: GrowingRows | None = None) -> tuple[DataRecord, Renumbering]:
        """The data, with `rows` or with none, and what takes rows to their final numbers."""
        table, base = self._first, self._base or 0
        renumbering = Renumbering.shifting(-base, max(self._width - base, 0))
        if table and table.one_hot:
            names = sorted(self._indicators)
            table = replace(table, indicators=tuple(names))
            places = np.arange(table.named_width)
            places[[self._indicators[name] for name in names]] = places[len(table.numeric) :].copy()
            renumbering = Renumbering(places, table.named_width - MAX_TABLE_FEATURES, table.width)
        if table and table.hash_bits:
            buckets = (self._buckets or BucketFinder(table.hash_bits)).finish()
            table = replace(table, buckets=buckets)
            # With a copy, so that the table does not keep what the look-ups need.
            renumbering = replace(renumbering, width=table.width, buckets=replace(buckets))
        labels = self._labels.finish()
        data = DataRecord(
            stored=(rows or GrowingRows()).finish(renumbering),
            n_features=renumbering.width,
            index_base=self._base,
            feature_part=self._feature_part,
            table=table,
            labels=labels,
            label_names=self._unite_labels(labels) if self._has_labels else (),
            label_type=self._label_type,
            has_labels=self._has_labels,
            weights=self._weights.finish(),
            score_offsets=self._score_offsets.finish(),
            qids=self._qids.finish() if len(self._qids) else None,
            notes=self._notes + (table.twins() if table else ()),
        )
        return data, renumbering

    def _provisional_rows(self, part: DataRecord) -> SparseRows:
        first, table, base = self._first, part.table, part.index_base
        if (first is None, self._base is None) != (table is None, base is None):
            raise InputError(
                f"{self._source}: some files are tables and some are not; see --format"
            )
        if not (first and table):
            self._base = None if base is None else min(base, self._base or 0)
            self._width = max(self._width, part.n_features and part.n_features + (base or 0))
            columns = part.rows.columns
            return part.rows._replace(columns=columns + np.uint32(base)) if base else part.rows
        self._first = merged(first, table)
        if table.numeric != first.numeric:
            part = part.aligned_to(table := replace(table, numeric=first.numeric))
        if not (table.one_hot or table.buckets):
            return part.rows
        if self._previous is None or self._previous[0] is not table:
            self._previous = table, self._register(table)
        return part.rows._replace(columns=self._previous[1].of(part.rows.columns))

    def _register(self, table: Schema) -> Renumbering:
        known, first = self._indicators, len(table.numeric)
        named = [known.setdefault(name, first + len(known)) for name in table.indicators]
        if first + len(known) > MAX_TABLE_FEATURES:
            counts = Counter({c: sum(n.startswith(f"{c}=") for n in known) for c in table.one_hot})
            column = shlex.quote(counts.most_common(1)[0][0])
            found = f"--one-hot {column} passes the limit of {MAX_TABLE_FEATURES:,} features"
            raise InputError(f"{self._source}: {found}; give --hash {column}")
        shift = _first_bucket(table) - table.named_width
        places = table.feature_numbers() + shift if table.buckets else np.arange(table.named_width)
        places[: table.named_width] = [*range(first), *named]
        return Renumbering(places, shift, 2**32)

    def _unite_labels(self, labels: Floats) -> tuple[str, ...]:
        """If any batch has names, all labels become places among the names of all."""
        if not (known := sorted({name for _, names in self._label_names for name in names})):
            return ()
        given: set[Label] = set(known)
        for rows, names in self._label_names:
            if not names and len(given) <= MAX_CLASSES:
                given.update(np.unique(labels[rows]).tolist())
        try:
            new = united_labels(given)
        except InputError as error:
            raise InputError(f"{self._source}: {error}") from None
        if new is None:
            word = next(name for name in known if numbers_of([name]) is None)[:40]
            cause = f"is not a number, and there are over {MAX_CLASSES:,} different labels"
            raise InputError(f"{self._source}: the label {word!r} {cause}")
        if united := sorted({name for name in new.values() if isinstance(name, str)}):
            new = {label: bisect_left(united, str(name)) for label, name in new.items()}
        for rows, names in self._label_names:
            if names or united:
                used, codes = np.unique(labels[rows], return_inverse=True)
                own = [names[int(at)] for at in used] if names else used.tolist()
                labels[rows] = np.array([new[label] for label in own])[codes]
        return tuple(united)


def _first_bucket(table: Schema) -> int:
    """Its provisional number."""
    return MAX_TABLE_FEATURES if table.one_hot else table.named_width


def join(
    parts: Iterable[DataRecord], source: str, on_bytes: Callable[[int], None] = lambda _: None
) -> DataRecord:
    """Their rows in turn, with features matched by name. `on_bytes` hears what they take so far."""
    joiner, growing, count, checked = Joiner(source), GrowingRows(), 0, 0
    for part in parts:
        growing.append(joiner.add(part))
        count += part.n_samples
        on_bytes(held := growing.nbytes + joiner.nbytes)
        if part.table and held > checked + _BYTES_BETWEEN_CHECKS:
            _check_room(source, part.table, count, checked := held)
    data = joiner.finish(growing)[0]
    release_batches()
    return data


def _check_room(source: str, table: Schema, count: int, held: int) -> None:
    """Crosses and n-grams make gigabytes of a small file, and training needs as much again."""
    flags = ["--cross"] * bool(table.crosses) + ["--ngrams"] * (table.ngrams > 1)
    if flags and held > (free := free_memory()):
        found = f"with {' and '.join(flags)}, the first {count:,} rows take {size_text(held)}"
        left = f"only {size_text(free)} of memory is left for the others and for training"
        raise InputError(f"{source}: {found}, and {left}; make fewer keys, or use more machines")
