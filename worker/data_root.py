"""The files that a pool worker may read: listing them, checking them, and loading a part."""

from __future__ import annotations

import os
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace

from ps.data.bin_sketch import Sketches, joined_sketches
from ps.data.division import Part, SourceFile
from ps.data.record import DataRecord
from ps.errors import CocoaError, InputError
from ps.io.arrow_memory import prepare_to_keep_rows
from ps.io.binning import check_start, sketch_files
from ps.io.encoding.joining import join
from ps.io.formats.reader import Share
from ps.io.options import ReadOptions
from ps.io.reading import read_batches
from ps.io.reconciling import reconciled
from ps.io.storage.input_file import InputFile

from .confinement import Root
from .divisibility import large_files, most_ranges
from .inventory import as_cells, cells_of, expand, identities_of, request_pool, stamps_of

Files = list[SourceFile]
Runs = Iterator[tuple[SourceFile, DataRecord]]


class DataRoot:
    """Its methods block, and are thread-safe. None trusts a path that it is given.

    Bad input raises `InputError`, and a store that is down raises `CocoaError`. Both name files by
    their paths below the root.
    """

    def __init__(self, root: str) -> None:
        self._root = Root(root, "data")
        prepare_to_keep_rows()  # A listing may import Arrow before any load does.
        self._read_before: dict[str, object] = {}
        """The latest version of each file of which a range was read."""

    def list(self, paths: Sequence[str], options: ReadOptions) -> Files:
        """In input order."""
        _refuse_weight_file(options)
        if not paths:
            raise InputError("no data files were given")

        def look_inside(file: SourceFile) -> int:
            with self._opening(file) as opened:
                return most_ranges(opened, options)

        with self._root.hidden():
            files = expand(self._root, paths)
            found = reconciled(list(map(self._input_file, files)), options)
        pairs = zip(files, found, strict=True)
        files = [replace(file, cells=as_cells(own.cells), names=own.names) for file, own in pairs]
        paths_of_large = large_files(files)
        large = {file.path: file for file in files if file.path in paths_of_large}
        with request_pool() as pool:
            answers = dict(zip(large, pool.map(look_inside, large.values()), strict=True))
        return [replace(file, most_ranges=answers.get(file.path, 1)) for file in files]

    def check(self, files: Sequence[SourceFile]) -> None:
        """Raises `InputError` for the first that has changed or vanished."""
        with self._root.hidden():
            stamps = stamps_of(self._root, [file.path for file in files])
        for file in files:
            if (stamp := stamps[file.path]) != (file.size, file.version):
                raise InputError(f"{file.path} {'changed' if stamp else 'vanished'} during the job")

    def look(self, files: Sequence[SourceFile]) -> None:
        """As `check`, in words for a worker that may be the odd one out."""
        with self._root.hidden():
            stamps = stamps_of(self._root, [file.path for file in files])
        for file in files:
            if (stamp := stamps[file.path]) is None:
                raise InputError(f"{file.path} is not below its --data-root")
            if stamp != (file.size, file.version):
                raise InputError(f"{file.path} has another size or time below its --data-root")
            if not (self._root.system or os.access(self._root.locate(file.path), os.R_OK)):
                raise InputError(f"it has no permission to read {file.path}")

    def identity(self, files: Sequence[SourceFile]) -> object:
        """What was read of them holds for as long as this stays the same."""
        self.check(files)
        return files, identities_of(self._root, files)

    def load(
        self,
        part: Part,
        options: ReadOptions,
        threads: int,
        on_bytes: Callable[[int], None],
        in_order: bool = False,
    ) -> DataRecord:
        """`on_bytes` hears how much the rows so far take, and last of all the exact size.

        Whatever it raises ends the load. A file's ranges take turns along it, so that they are
        alike even if it is sorted, unless they must be `in_order`.
        """
        held = 0

        def before_file(file: SourceFile) -> None:
            is_read_whole = options.format in ("npy", "npz") or file.path.endswith((".npy", ".npz"))
            on_bytes(held + file.size * is_read_whole)

        def note(size: int) -> None:
            nonlocal held
            on_bytes(held := size)

        with self.reading(part, options, threads, in_order, before_file) as runs:
            data = join((run for _, run in runs), part.name, note)
        on_bytes(data.nbytes)
        return data

    @contextmanager
    def reading(
        self,
        part: Part,
        options: ReadOptions,
        threads: int,
        in_order: bool,
        before_file: Callable[[SourceFile], None],
    ) -> Iterator[Runs]:
        """A part's rows in small runs. Only a block that ends well has read the listed versions.

        With `in_order` a file's ranges are contiguous.
        """
        share = Share(part.index, part.count, in_order)
        with (
            self._unchanged(part, options),
            closing(self._runs(part.files, share, options, threads, before_file)) as runs,
        ):
            yield runs

    def sketch(
        self, part: Part, options: ReadOptions, threads: int, before_file: Callable[[], None]
    ) -> Sketches:
        """Of the columns to be binned."""

        def of_file(file: SourceFile) -> Sketches:
            before_file()
            with self._opening(file) as opened:
                if not part.number and file is part.files[0]:
                    check_start(opened, options)
                return sketch_files([opened], options, threads, Share(part.index, part.count))

        with self._unchanged(part, options):
            return joined_sketches(map(of_file, part.files))

    @contextmanager
    def _unchanged(self, part: Part, options: ReadOptions) -> Iterator[None]:
        _refuse_weight_file(options)
        if not (part.files and 0 <= part.index < part.count) or (part.count > 1 and part.files[1:]):
            raise InputError(f"part {part.number} is neither whole files nor a range of one")
        before = self.identity(part.files)
        yield
        if self.identity(part.files) != before:
            raise InputError(f"{part.name} changed during the job")

    def _runs(
        self,
        files: Sequence[SourceFile],
        share: Share,
        options: ReadOptions,
        threads: int,
        before_file: Callable[[SourceFile], None],
    ) -> Generator[tuple[SourceFile, DataRecord]]:
        for file in files:
            before_file(file)
            identity = file, identities_of(self._root, [file])
            with self._opening(file) as opened:
                opened = replace(opened, is_sound=self._read_before.get(file.path) == identity)
                for run in read_batches([opened], options, threads, share):
                    if run.feature_part[1]:
                        cause = "is a part of a split by features, which only a ranked worker takes"
                        raise InputError(f"{file.path} {cause}")
                    yield file, run
            if share.count > 1:
                self._read_before[file.path] = identity

    def _input_file(self, file: SourceFile) -> InputFile:
        return InputFile(self._root.locate(file.path), file.path, cells_of(file), file.names)

    @contextmanager
    def _opening(self, file: SourceFile) -> Iterator[InputFile]:
        opened = self._input_file(file)
        try:
            with self._root.hidden(file.path, opened.location):
                yield opened
        except CocoaError:
            self.check([file])  # A file that is being replaced can look damaged.
            raise


def _refuse_weight_file(options: ReadOptions) -> None:
    if options.weight_file is not None:
        cause = "cannot be lined up with rows that are read in parts"
        raise InputError(f"--weight-file {options.weight_file} {cause}; give --weight-column")
