"""From an input file to the reader of its format."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from urllib.parse import unquote

from ...errors import InputError
from ..arrow_memory import require_pyarrow
from ..options import ROLE_OPTIONS, ReadOptions
from ..storage.input_file import InputFile
from ..storage.listing import cell_in
from ..storage.urls import is_url, is_web
from .arrays import read_npy, read_npz
from .detection import binary_format, text_format
from .libsvm.file import LibsvmFile
from .reader import Reader
from .shard_file import MappedRecord, ShardFile
from .sources import Need, Source, open_source


@contextmanager
def open_reader(
    file: InputFile, options: ReadOptions, threads: int = 1, need: Need = "all"
) -> Iterator[Reader]:
    with (
        open_source(file, options.encoding, need) as source,
        reader_of(source, file, options, threads) as reader,
    ):
        yield reader


@contextmanager
def reader_of(
    source: Source, file: InputFile, options: ReadOptions, threads: int = 1
) -> Iterator[Reader]:
    with ExitStack() as stack:
        kind = format_of(source, options)
        if kind == "libsvm":
            reader: Reader = LibsvmFile(source, options.zero_based)
        elif kind == "shard":
            reader = _shard(source, file, options)
        elif kind in ("npy", "npz"):
            reader = (read_npy if kind == "npy" else read_npz)(source, options)
        else:
            require_pyarrow(f"{source.name} is a table")
            if source.is_pipe or (kind == "parquet" and source.size is None):
                source = stack.enter_context(source.copied())
            if kind == "parquet":  # Its libraries take 15 MB.
                from .parquet import ParquetFile

                reader = ParquetFile(source, threads)
            else:
                from .csv.file import CsvFile

                reader = CsvFile(source, options, file.names)
        if reader.has_indices and not (reader.is_empty or options.like):
            if flag := options.first_of(*ROLE_OPTIONS):
                raise InputError(f"{flag} is for tables, but {file.name} is not one; see --format")
        elif reader.is_table:
            reader.constants, reader.names = file.cells, list(file.names) or reader.names
            reader.folders = _folders_above(file)
        yield reader


def _folders_above(file: InputFile) -> dict[str, str]:
    """A pool's file has none above the root. Of two with one key, the inner one counts."""
    path = file.name
    if is_web(path):
        path = unquote(path)
    elif path == file.location and not is_url(path):
        path = os.path.abspath(path).replace(os.sep, "/")  # noqa: PTH100  It follows no link.
    return {key: cell for name in path.split("/")[:-1] for key, cell in cell_in(name).items()}


def format_of(source: Source, options: ReadOptions) -> str:
    found = binary_format(source.head, source.name)
    if found == "shard":
        return found
    if not source.head.strip():  # Nothing is no table, whatever the flags say.
        return "libsvm"
    return options.format or found or text_format(source.head, source.name, options.expects_table)


def _shard(source: Source, file: InputFile, options: ReadOptions) -> Reader:
    if source.path is None:
        raise InputError(f"{source.name}: a binary shard must be a plain file, so it can be mapped")
    data, zero_based = MappedRecord(source.path, source.name, file.is_sound), options.zero_based
    if zero_based is not None and data.index_base not in (None, int(not zero_based)):
        based = "one" if data.index_base else "zero"
        cause = f"was split as {based}-based, and a binary shard stays that way"
        raise InputError(f"{source.name} {cause}")
    if data.index_base is None and (flag := options.first_of(*ROLE_OPTIONS)):
        cause = "is a binary shard, whose columns got their roles from `cocoa split`"
        raise InputError(f"{source.name} {cause}; leave out {flag}")
    return ShardFile(data)
