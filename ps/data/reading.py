"""From paths to a `Dataset`."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..arrays import index_type
from ..errors import InputError
from ..files import PathLike
from ..kernels.libsvm import ParsedArrays
from ..threads import available_cpus
from ..urls import downloaded, is_url
from .chunks import Share
from .dataset import Dataset
from .growing import GrowingArray
from .pieces import is_feature_part, open_shard, read_pieces
from .rows import SparseRows
from .shard_file import is_shard_file
from .sources import find_files


def read_data(path: PathLike | Sequence[PathLike], *, zero_based: bool | None = None) -> Dataset:
    """Read LIBSVM text or binary shards from a file, folder, glob, URL, "-", or a list of those.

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
    is_remote = is_url(files[0])  # Even a part of such a file costs its whole download.
    if len(files) % share.count == 0 or (is_remote and len(files) > share.count):
        files, share = files[slice(*share.bounds(len(files)))], Share()
    with downloaded(files) as local:
        return _read_local(local, share, zero_based, threads)


def _read_local(files: list[str], share: Share, zero_based: bool | None, threads: int) -> Dataset:
    if len(files) == share.count == 1 and is_shard_file(files[0]):
        return open_shard(files[0], zero_based)
    builder = _DatasetBuilder(bool(zero_based))
    for piece in read_pieces(files, share, zero_based, threads):
        if piece.feature_part[1]:
            if len(files) > 1 or share.count > 1 or builder.feature_part[1]:
                rule = "each part of a split by features needs one worker of its own"
                raise InputError(f"{piece.source}: {rule}")
            builder.feature_part = piece.feature_part
        builder.append(piece.rows)
        builder.is_zero_based |= piece.is_zero_based
    return builder.finish()


def read_feature_share(
    files: list[str], share: Share, zero_based: bool | None, threads: int
) -> Dataset:
    """Read every row, and keep one worker's part of the features."""
    with downloaded(files) as local:
        if is_feature_part(local[0]):
            return read_share(local, share, zero_based, threads)
        whole = read_share(local, Share(), zero_based, threads)
    return whole._only_features(share.index, share.count)


class _DatasetBuilder:
    def __init__(self, is_zero_based: bool) -> None:
        self._labels, self._qids = GrowingArray(np.float64), GrowingArray(np.uint64)
        self._offsets, self._columns = GrowingArray(np.int64), GrowingArray(np.uint16)
        self._values, self._residuals = GrowingArray(np.float32), GrowingArray(np.float32)
        self._offsets.append(np.zeros(1, np.int64))
        self.feature_part = (0, 0)
        self._highest_index, self.is_zero_based = 0, is_zero_based

    def append(self, parsed: ParsedArrays) -> None:
        entries = len(self._columns)
        self._highest_index = max(self._highest_index, int(parsed.columns.max(initial=0)))
        if (wide_enough := index_type(self._highest_index + 1)) != self._columns.dtype:
            narrow, self._columns = self._columns.finish(), GrowingArray(wide_enough)
            self._columns.append(narrow)
        # These two stay empty for as long as they hold nothing but zeros.
        if len(self._residuals) or parsed.residuals.any():
            self._residuals.place(entries, parsed.residuals)
        if len(self._qids) or parsed.qids.any():
            self._qids.place(len(self._labels), parsed.qids)
        self._labels.append(parsed.labels)
        self._offsets.append(parsed.row_ends + entries)
        self._columns.append(parsed.columns)
        self._values.append(parsed.values)

    def finish(self) -> Dataset:
        base, columns = 0 if self.is_zero_based else 1, self._columns.finish()
        columns -= base
        rows = SparseRows(
            self._offsets.finish(), columns, self._values.finish(), self._residuals.finish()
        )
        width = self._highest_index + 1 - base if len(columns) else 0
        qids = self._qids.finish() if len(self._qids) else None
        data = Dataset._of(rows, self._labels.finish() + 0.0, width, base, qids)  # -0 is 0
        data._feature_part = self.feature_part
        return data
