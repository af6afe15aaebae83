"""A ranked worker's shard, which it reads again if a job's bins have other edges than its own."""

from __future__ import annotations

import hashlib
import logging
import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ps.base.container import memory_limit
from ps.cluster.wire.bins import sketches_to_proto
from ps.data.bin_sketch import Sketches, edges_from
from ps.data.bins import EdgesByColumn, by_column
from ps.data.record import DataRecord
from ps.engine.memory import WORKERS_OWN_BYTES, Storage, left_for_jobs
from ps.errors import InputError
from ps.io.binning import check_start, sketch_files
from ps.io.formats.reader import WHOLE, Share
from ps.io.options import ReadOptions
from ps.io.reading import names_of, read_feature_share, read_share
from ps.io.storage.input_file import InputFile
from ps.methods.node.centring import is_centred
from ps.methods.node.reduced_rows import may_gain

_log = logging.getLogger(__name__)


class OwnShard:
    """Thread-safe."""

    def __init__(
        self,
        files: Sequence[InputFile],
        share: Share,
        by_features: bool,
        options: ReadOptions,
        threads: int,
    ) -> None:
        self._files, self._share, self._threads = files, share, threads
        self._read = read_feature_share if by_features else read_share
        self.sketches: Sketches = {}
        self._stamps, self._lock = _stamps_of(files) if options.bins else [], threading.Lock()
        if options.lacks_edges:
            check_start(files[0], options)
            self.sketches = sketch_files(files, options, threads, WHOLE if by_features else share)
        self._options = replace(options, edges=edges_from([self.sketches]))
        self.data = self._read(files, share, self._options, threads)
        table = self.data.table
        self.binned = [*by_column(table.binned, table.binned)] if table and options.bins else []
        """The columns whose edges it can change. Its sketches may be of other rows of the files."""
        self._labels = _digest_of_labels(self.data) if self.binned else ""

    def fingerprint(self, of_rows: str) -> str:
        """From that of the rows as they were first read, which do not show the binned numbers."""
        if not self.binned:
            return of_rows
        sketched = sketches_to_proto(self.sketches).SerializeToString(deterministic=True)
        return hashlib.sha256(of_rows.encode() + sketched).hexdigest()[:16]

    def rebinned(self, edges: EdgesByColumn, check: Callable[[], None]) -> DataRecord:
        """`check` raises if the job is over, whose edges must not replace those of the next."""
        with self._lock:
            check()
            own = {column: edges.get(column, ()) for column in self.binned}
            if own != self._options.edges:
                self._read_again(replace(self._options, edges=own))
            return self.data

    def _read_again(self, options: ReadOptions) -> None:
        cause = f"{names_of(self._files)} changed after this worker started"
        changed = InputError(f"{cause}, and --bins must read it again; restart the worker")
        if _stamps_of(self._files) != self._stamps:
            raise changed
        # The old rows go before the new ones come.
        self.data, self._options = self.data.take(np.arange(0)), replace(options, edges=None)
        data = self._read(self._files, self._share, options, self._threads)
        if _digest_of_labels(data) != self._labels:  # A URL has no stamp.
            raise changed
        self.data, self._options = data, options
        _log.info("read the rows again, with the job's bins")


def room_beside(shard: DataRecord, budget: int | None) -> int:
    """For a ranked worker's jobs. It has no cache to fill, so by default they may take the rest."""
    held = 0 if shard.is_mapped else shard.nbytes
    return max((budget or int(left_for_jobs(memory_limit(), WORKERS_OWN_BYTES))) - held, 1)


def storage_of(shard: DataRecord, used_features: int) -> Storage:
    """`used_features` is 0 if they were not counted."""
    if shard.is_mapped:
        return Storage(is_mapped=True)
    rows = shard.rows
    is_tall = not may_gain(rows, used_features or shard.n_features)
    return Storage(False, is_centred(rows), not len(rows.residuals), is_tall)


def _stamps_of(files: Sequence[InputFile]) -> list[tuple[int, int]]:
    found = (Path(file.location).stat() for file in files if file.is_on_disk)
    return [(stat.st_size, stat.st_mtime_ns) for stat in found]


def _digest_of_labels(data: DataRecord) -> str:
    return hashlib.sha256(np.ascontiguousarray(data.labels).data).hexdigest()
