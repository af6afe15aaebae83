"""Finding the edges of the bins in files, which must come before any row is encoded."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path

from ..base.threads import available_cpus
from ..data.bin_sketch import Sketches, edges_from, joined_sketches
from .encoding.sketching import sketch_table
from .encoding.streaming import encode
from .formats.opening import open_reader
from .formats.reader import WHOLE, Share
from .options import ReadOptions
from .reconciling import reconciled
from .storage.input_file import InputFile
from .storage.pipes import without_pipes

Files = Sequence[InputFile]


@contextmanager
def with_edges(files: Files, options: ReadOptions) -> Iterator[tuple[Files, ReadOptions]]:
    """The same, ready to be read by one process."""
    with to_read_again(files, options) as files:
        if options.lacks_edges:
            check_start(files[0], options)
            sketches = sketch_files(files, options, available_cpus())
            options = replace(options, edges=edges_from([sketches]))
        yield files, options


@contextmanager
def to_read_again(files: Files, options: ReadOptions) -> Iterator[Files]:
    """With copies in place of any pipes, if they must be sketched first."""
    if not options.lacks_edges:
        yield files
        return
    with tempfile.TemporaryDirectory(prefix="cocoa-", ignore_cleanup_errors=True) as folder:
        yield reconciled(without_pipes(files, Path(folder)), options)


def check_start(file: InputFile, options: ReadOptions) -> None:
    """So that a mistake in the flags need not wait until every file is sketched."""
    with (
        open_reader(file, options, need="head") as reader,
        closing(encode(reader, replace(options, edges={}), 1, WHOLE)) as batches,
    ):
        next(batches, None)


def sketch_files(
    files: Files, options: ReadOptions, threads: int, share: Share = WHOLE
) -> Sketches:
    """The shares' sketches together are those of all the rows."""
    return joined_sketches(_sketches(files, options, threads, share))


def _sketches(files: Files, options: ReadOptions, threads: int, share: Share) -> Iterator[Sketches]:
    dealt = len(files) - len(files) % share.count  # As many as divide evenly go whole.
    for number in (*range(*share.bounds(dealt)), *range(dealt, len(files))):
        own = WHOLE if number < dealt else share
        with open_reader(
            files[number], options, threads, "all" if own == WHOLE else "part"
        ) as table:
            if table.is_table:
                yield sketch_table(table, options, threads, own)
