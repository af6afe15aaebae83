"""The binary shard: a data set's arrays as the kernels read them, mapped rather than loaded.

docs/formats.md gives the layout. Opening reads only the header; arrays are checked at first use.
"""

from __future__ import annotations

import json
import struct
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from itertools import chain
from pathlib import Path
from typing import IO, Any

import numpy as np

from ... import migrations
from ...base.arrays import Array, Floats, index_type
from ...base.limits import MAX_CLASSES, MAX_VALUE
from ...base.text import stored_text
from ...base.threads import ThreadTeam
from ...data.labels import SHOWN_LABELS
from ...data.record import DataRecord
from ...data.rows import SparseRows
from ...data.rows.loops import is_well_formed
from ...data.schema import Schema
from ...data.summary import DataSummary
from ...errors import InputError
from ..storage.files import MALFORMED
from .detection import SHARD_MAGIC
from .reader import Batch, Reader, Share, Wanted

_PAGE, _BATCH_ENTRIES = 4096, 2**20
_PREFIX = struct.Struct("<8sIII")
"""The magic, the version, and the length and CRC-32 of the JSON that follows."""
_OPTIONAL = ("qids", "weights", "names", "score_offsets")
_STORED = (
    *("n_samples", "n_features", "n_nonzeros", "index_base", "labels", "mean_squared_norm"),
    *("feature_part", "feature_parts", "label_checksum", "shards"),
)


@dataclass(frozen=True)
class Contents:
    """Which of the optional arrays a shard has."""

    has_qids: bool
    has_residuals: bool
    has_weights: bool
    name_bytes: int
    has_score_offsets: bool
    bucket_bytes: int | None
    """None if the table has every bucket, or none."""

    @classmethod
    def of(cls, arrays: Mapping[str, Array], has_residuals: bool) -> Contents:
        qids, weights, names, offsets = (len(arrays[name]) for name in _OPTIONAL)
        buckets = len(arrays["buckets"]) if "buckets" in arrays else None
        return cls(qids > 0, has_residuals, weights > 0, names, offsets > 0, buckets)


def per_row_arrays(data: DataRecord) -> dict[str, Array]:
    """All but the rows' entries, and so the names too."""
    table = data.table and data.table.to_plain()
    names = {"table": table, "label_names": data.label_names, "label_type": data.label_type}
    text = np.frombuffer(json.dumps(names).encode() * any(names.values()), np.uint8)
    qids = np.empty(0) if data.qids is None else data.qids
    optional = qids, data.weights, text, data.score_offsets
    arrays = dict(zip(_OPTIONAL, optional, strict=True), labels=data.labels)
    if data.table and data.table.buckets:
        arrays["buckets"] = np.frombuffer(data.table.buckets.packed, np.uint8)
    return arrays


def _layout(
    summary: DataSummary, contents: Contents
) -> tuple[dict[str, tuple[np.dtype[Any], int, int]], int]:
    """Each array's type, length and place, and the size of the file."""
    rows, entries = summary.n_samples, summary.n_nonzeros
    layout, end = {}, _PAGE
    for name, dtype, length in (
        ("labels", "<f8", rows),
        ("qids", "<u8", rows * contents.has_qids),
        ("offsets", "<i8", rows + 1),
        ("columns", index_type(summary.n_features).newbyteorder("<").str, entries),
        ("values", "<f4", entries),
        ("residuals", "<f4", entries * contents.has_residuals),
        ("weights", "<f8", rows * contents.has_weights),
        ("names", "u1", contents.name_bytes),
        ("score_offsets", "<f8", rows * contents.has_score_offsets),
        ("buckets", "u1", contents.bucket_bytes or 0),
    ):
        layout[name] = (np.dtype(dtype), length, end)
        end += -(-length * np.dtype(dtype).itemsize // _PAGE) * _PAGE
    return layout, end


def write_shard(
    file: IO[bytes],
    summary: DataSummary,
    pieces: Iterable[Mapping[str, Array]],
    contents: Contents,
) -> None:
    """Each piece continues the arrays that it names."""
    layout, size = _layout(summary, contents)
    places = {name: place for name, (_, _, place) in layout.items()}
    checksums = dict.fromkeys(layout, 0)
    for piece in pieces:
        for name, items in piece.items():
            dtype, length, _ = layout[name]
            if length:
                content = np.ascontiguousarray(items, dtype).data.cast("B")
                file.seek(places[name])
                places[name] += file.write(content)
                checksums[name] = zlib.crc32(content, checksums[name])
    file.truncate(size)
    stored = {name: getattr(summary, name) for name in _STORED}
    stored["labels"] = summary.labels[:SHOWN_LABELS]
    header = json.dumps({"summary": stored, **asdict(contents), "crc32": checksums}).encode()
    version = migrations.VERSIONS["shard"]
    file.seek(0)
    file.write(_PREFIX.pack(SHARD_MAGIC, version, len(header), zlib.crc32(header)) + header)


def save_shard(data: DataRecord, path: Path) -> None:
    arrays, rows = per_row_arrays(data), data.rows
    contents = Contents.of(arrays, len(rows.residuals) > 0)
    summary = data.changed(stored=rows, weights=np.empty(0)).summary()
    with path.open("wb") as file:
        write_shard(file, summary, chain([arrays], rows.as_stored()), contents)


class MappedRecord(DataRecord):
    """A `DataRecord` whose arrays stay in its file."""

    def __init__(self, path: str, name: str = "", is_known_sound: bool = False) -> None:
        self.name, self._is_known_sound = name or path, is_known_sound
        try:
            self._file = np.memmap(path, np.uint8, "r")
            self._read_header()
        except InputError:
            raise
        except OSError as error:
            raise InputError(f"{self.name}: {error.strerror}") from None
        except MALFORMED as error:
            raise self._damaged(f"its header cannot be read ({error})") from None

    def _read_header(self) -> None:
        page = self._file[:_PAGE].tobytes()
        _, version, length, checksum = _PREFIX.unpack_from(page)
        migrations.check_version("shard", version, self.name)
        if zlib.crc32(text := page[_PREFIX.size :][:length]) != checksum:
            raise ValueError("wrong checksum")
        header = migrations.shard_header(json.loads(text), version)
        fields: dict[str, Any] = {name: header["summary"][name] for name in _STORED}
        fields["labels"] = tuple(fields["labels"])
        self._described = stored = DataSummary(**fields)
        if cause := stored.fault():
            raise ValueError(cause)
        flags = ("has_qids", "has_residuals", "has_weights", "has_score_offsets")
        has = {name: bool(header[name]) for name in flags}
        buckets = None if header["bucket_bytes"] is None else abs(int(header["bucket_bytes"]))
        contents = Contents(name_bytes=abs(int(header["name_bytes"])), bucket_bytes=buckets, **has)
        self._layout, size = _layout(stored, contents)
        self._crc32 = {name: header["crc32"][name] for name in self._layout}
        if len(self._file) != size:
            raise self._damaged(f"it has {len(self._file):,} bytes in place of {size:,}")
        self.n_features, self.index_base = stored.n_features, stored.index_base
        self.feature_part = (stored.feature_part, stored.feature_parts)
        if len(names := self._mapped("names")):
            self._read_names(names, version, buckets is not None)
        if stored.n_samples and contents.has_score_offsets != bool(
            self.table and self.table.offset
        ):
            raise self._damaged("its offsets do not go with its table")

    def _read_names(self, content: Array, version: int, has_buckets: bool) -> None:
        packed = self._mapped("buckets").tobytes()
        found = zlib.crc32(content.data), zlib.crc32(packed)
        if found != (self._crc32["names"], self._crc32["buckets"]):
            raise self._damaged("its names have the wrong checksum")
        names = migrations.shard_names(json.loads(content.tobytes()), version)
        self.label_names = tuple(map(stored_text, names["label_names"]))
        self.label_type = stored_text(names["label_type"])
        if list(self.label_names) != sorted(set(self.label_names))[:MAX_CLASSES]:
            raise self._damaged("the names of its labels are not sorted")
        try:
            buckets = packed if has_buckets else None
            self.table = table = (
                Schema.from_plain(names["table"], buckets) if names["table"] else None
            )
        except InputError as error:
            raise self._damaged(str(error)) from None
        if table and (table.width != self.n_features or not table.is_sorted()):
            raise self._damaged("its table does not name each feature")

    @property
    def n_samples(self) -> int:
        return self._described.n_samples

    @property
    def is_mapped(self) -> bool:
        """`stored` would first read and check the whole file."""
        return True

    def summary(self) -> DataSummary:
        return replace(self._described, **self.label_summary())

    def checksums(self) -> list[int]:
        known = dict(self._crc32)
        if self.table and self.table.buckets:
            known["columns"] = self.columns_checksum(self._mapped("columns"))
        return [known[name] for name in ("labels", *SparseRows._fields)]

    @cached_property
    def stored(self) -> SparseRows:  # type: ignore[override]
        return SparseRows(*(self._arrays[name] for name in SparseRows._fields))

    @cached_property
    def labels(self) -> Floats:  # type: ignore[override]
        labels = np.array(self._mapped("labels"))
        if zlib.crc32(labels.data) != self._crc32["labels"] or not (abs(labels) <= MAX_VALUE).all():
            raise self._damaged("its labels have the wrong checksum, or are not finite")
        if self.label_names and not np.isin(labels, range(len(self.label_names))).all():
            raise self._damaged("one of its labels has no name")
        return labels

    @cached_property
    def weights(self) -> Floats:  # type: ignore[override]
        weights = np.array(self._mapped("weights"))
        is_sound = ((weights >= 0) & (weights <= MAX_VALUE)).all()
        if zlib.crc32(weights.data) != self._crc32["weights"] or not is_sound:
            raise self._damaged("its weights have the wrong checksum, or are out of range")
        return weights

    @cached_property
    def score_offsets(self) -> Floats:  # type: ignore[override]
        offsets = np.array(self._mapped("score_offsets"))
        is_sound = (abs(offsets) <= MAX_VALUE).all()
        if zlib.crc32(offsets.data) != self._crc32["score_offsets"] or not is_sound:
            raise self._damaged("its score offsets have the wrong checksum, or are not finite")
        return offsets

    @cached_property
    def qids(self) -> Array | None:  # type: ignore[override]
        return self._arrays["qids"] if len(self._arrays["qids"]) else None

    @cached_property
    def _arrays(self) -> dict[str, Array]:
        arrays = {name: self._mapped(name) for name in ("qids", *SparseRows._fields)}
        if self._is_known_sound:
            return arrays
        found = ThreadTeam(len(arrays)).map(
            lambda array: zlib.crc32(array.data), [*arrays.values()]
        )
        if found != [self._crc32[name] for name in arrays]:
            raise self._damaged("its arrays have the wrong checksums")
        rows = SparseRows(*(arrays[name] for name in SparseRows._fields))
        if not is_well_formed(rows, self.n_features):
            raise self._damaged("it has a bad index, or a number that is not finite")
        return arrays

    def _mapped(self, name: str) -> Array:
        dtype, length, place = self._layout[name]
        return self._file[place : place + length * dtype.itemsize].view(dtype)

    def _damaged(self, cause: str) -> InputError:
        return InputError(f"{self.name} is a damaged binary shard: {cause}; split the data again")


class ShardFile(Reader):
    def __init__(self, data: MappedRecord) -> None:
        self.source, self.mapped, self.feature_part = data.name, data, data.feature_part
        self.has_indices, self.is_empty = data.index_base is not None, not data.n_samples

    def _batches(self, wanted: Wanted) -> Iterator[Callable[[], Batch]]:
        assert self.mapped is not None
        count = 1 + len(self.mapped.rows.columns) // (wanted.share.count * _BATCH_ENTRIES)
        own = wanted.share.rows(self.mapped.n_samples)
        for number in range(count):
            rows = own[slice(*Share(number, count).bounds(len(own)))]
            taken = self.mapped.take(np.arange(rows.start, rows.stop, rows.step))
            yield partial(Batch, self.source, len(rows), rows=taken)
