"""From paths to a `Dataset`."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator, Sequence

import numpy as np

from ..arrays import Array, index_type
from ..errors import InputError
from ..files import PathLike
from ..kernels.libsvm import ParsedArrays
from ..threads import available_cpus
from .chunks import Chunk, Share, read_chunks
from .dataset import Dataset
from .libsvm import parse_chunks
from .rows import SparseRows
from .sources import find_files, open_source

# The first line of a part that `cocoa split --by features` wrote.
FEATURE_PART = re.compile(rb"\s*# cocoa-ps feature part ([0-9]{1,6}) of ([0-9]{1,6})")


def read_data(path: PathLike | Sequence[PathLike], *, zero_based: bool | None = None) -> Dataset:
    """Read LIBSVM text from a file, a folder, a glob pattern, "-", or a list of those.

    Indices count from 1 unless the data contain index 0 or `zero_based` is true.
    Raises `InputError`, naming the file and line, if the input is bad or has no rows.
    """
    files = find_files(path)
    data = read_share(files, Share(), zero_based, available_cpus())
    if not data.n_samples:
        raise InputError(f"{', '.join(files)}: there are no rows")
    return data


def read_share(files: list[str], share: Share, zero_based: bool | None, threads: int) -> Dataset:
    """Read one worker's part: whole files if they divide evenly, or else a part of each."""
    if len(files) % share.count == 0:
        files, share = files[slice(*share.bounds(len(files)))], Share()
    builder = _DatasetBuilder()
    for chunk, parsed in parse_files(files, share, threads):
        if found := FEATURE_PART.match(chunk.text):
            if len(files) > 1 or share.count > 1 or builder.feature_part[1]:
                raise chunk.error(0, "each part of a split by features needs one worker of its own")
            builder.feature_part = (int(found[1]), int(found[2]))
        if zero_based is False and not parsed.columns.all():
            row = np.searchsorted(parsed.row_ends, np.argmin(parsed.columns), side="right")
            raise chunk.error(int(parsed.row_lines[row]), "index 0 in data declared one-based")
        builder.append(parsed)
    return builder.finish(zero_based)


def read_feature_share(
    files: list[str], share: Share, zero_based: bool | None, threads: int
) -> Dataset:
    """Read every row, and keep one worker's part of the features."""
    if is_feature_part(files[0]):
        return read_share(files, share, zero_based, threads)
    return read_share(files, Share(), zero_based, threads)._only_features(share.index, share.count)


def is_feature_part(file: str) -> bool:
    with open_source(file) as source:
        return bool(FEATURE_PART.match(source.read(100).removeprefix(codecs.BOM_UTF8)))


def parse_files(
    files: list[str], share: Share, threads: int
) -> Iterator[tuple[Chunk, ParsedArrays]]:
    for file in files:
        with open_source(file) as source:
            yield from parse_chunks(read_chunks(source, share), threads)


class _GrowingArray:
    """Grows in place, so that reading never holds two copies of the data."""

    def __init__(self, dtype: type[np.generic]) -> None:
        self.array: Array = np.empty(0, dtype)

    def append(self, items: Array) -> None:
        self.place(len(self.array), items)

    def place(self, start: int, items: Array) -> None:
        """Write `items` from `start` on, after zeros for whatever was skipped."""
        self.array.resize(start + len(items), refcheck=False)
        self.array[start:] = items


class _DatasetBuilder:
    def __init__(self) -> None:
        self._labels, self._qids = _GrowingArray(np.float64), _GrowingArray(np.uint64)
        self._offsets, self._columns = _GrowingArray(np.int64), _GrowingArray(np.uint16)
        self._values, self._residuals = _GrowingArray(np.float32), _GrowingArray(np.float32)
        self._offsets.append(np.zeros(1, np.int64))
        self.feature_part = (0, 0)
        self._highest_index, self._has_index_zero = 0, False

    def append(self, parsed: ParsedArrays) -> None:
        entries = len(self._columns.array)
        self._highest_index = max(self._highest_index, int(parsed.columns.max(initial=0)))
        self._has_index_zero |= parsed.columns.min(initial=1) == 0
        wide_enough = index_type(self._highest_index + 1)
        self._columns.array = self._columns.array.astype(wide_enough, copy=False)
        # These two stay empty for as long as they hold nothing but zeros.
        if len(self._residuals.array) or parsed.residuals.any():
            self._residuals.place(entries, parsed.residuals)
        if len(self._qids.array) or parsed.qids.any():
            self._qids.place(len(self._labels.array), parsed.qids)
        self._labels.append(parsed.labels)
        self._offsets.append(parsed.row_ends + entries)
        self._columns.append(parsed.columns)
        self._values.append(parsed.values)

    def finish(self, zero_based: bool | None) -> Dataset:
        base = 0 if zero_based or self._has_index_zero else 1
        columns = self._columns.array
        columns -= base
        rows = SparseRows(self._offsets.array, columns, self._values.array, self._residuals.array)
        width = self._highest_index + 1 - base if len(columns) else 0
        qids = self._qids.array if len(self._qids.array) else None
        data = Dataset._of(rows, self._labels.array + 0.0, width, base, qids)  # -0 is 0
        data._feature_part = self.feature_part
        return data
