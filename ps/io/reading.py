"""From files or a frame to a `DataRecord`: all of the rows, or one worker's share."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..base.threads import available_cpus
from ..data.notes import READ, warn_of
from ..data.record import DataRecord
from ..data.schema import Schema
from ..errors import InputError
from .arrow_memory import prepare_to_keep_rows
from .binning import with_edges
from .encoding.joining import join
from .encoding.streaming import encode
from .formats.opening import format_of, open_reader
from .formats.reader import WHOLE, Reader, Share
from .formats.sources import open_source
from .formats.weight_file import read_weights
from .matrices import read_frame
from .options import FILE_OPTIONS, ReadOptions
from .reconciling import reconciled
from .storage.input_file import InputFile
from .storage.ranges import RangedFile
from .storage.urls import downloaded, is_url

Files = Sequence[InputFile]
# Tables of up to this size cost little to read whole, and every K-th row is the best mix.
SMALL_LOCAL_BYTES, SMALL_REMOTE_BYTES = 2**22, 2**20


def read_whole_frame(frame: Any, options: ReadOptions) -> DataRecord:
    remembered = ("quote", "na_values") if options.like or options.earlier else ()
    for name in (name for name in FILE_OPTIONS if name not in remembered):
        if getattr(options, name) not in (None, ()):
            raise InputError(f"{name} is for files, and not for a data frame")
    return _told(_with_weight_file(read_frame(frame, options), options), "the data frame")


def read_whole(files: Files, options: ReadOptions) -> DataRecord:
    with with_edges(files, options) as (files, options):
        return _told(read_share(files, WHOLE, options, available_cpus()), names_of(files))


def _told(data: DataRecord, source: str) -> DataRecord:
    notes, data.notes = data.notes, ()
    warn_of(notes)
    check_has_rows(source, data.n_samples)
    return data


def read_for_model(
    files: Files, options: ReadOptions, table: Schema | None, width: int
) -> DataRecord:
    """Labelled rows for a model of that width, which was trained on that table or on none."""
    data = read_whole(files, options.for_model(table, needs_labels=True))
    check_width(files[0].name, data, table, width)
    return data


def names_of(files: Files) -> str:
    return ", ".join([*(file.name for file in files[:5]), *["..."] * (len(files) > 5)])


def check_has_rows(source: str, count: int) -> None:
    if not count:
        raise InputError(f"{source}: there are no rows")


def check_width(file: str, data: DataRecord, table: Schema | None, width: int) -> None:
    """A table's columns go by position, for a model that was trained on none."""
    if data.table and not table and data.n_samples and data.full_width != width:
        found = f"{file} has {data.full_width} features, but the model has {width}"
        raise InputError(f"{found}; see --label and --drop")


def is_libsvm_or_shard(file: InputFile, options: ReadOptions) -> bool:
    """False also if it cannot be known without using the file up, or downloading it."""
    if not file.is_on_disk:
        return False
    with open_source(file, options.encoding) as source:
        return format_of(source, options) in ("libsvm", "shard")


def read_batches(
    files: Files,
    options: ReadOptions,
    threads: int,
    share: Share = WHOLE,
    whole_tables: bool = False,
) -> Iterator[DataRecord]:
    """The share of each file's rows, a few at a time. With `whole_tables`, all of a table's."""
    tables = WHOLE if whole_tables else share
    dealt = len(files) - len(files) % tables.count
    for number, file in enumerate(reconciled(files, options)):
        with open_reader(file, options, threads, "part" if share.count > 1 else "all") as reader:
            if reader.feature_part[1] and (len(files) > 1 or share.count > 1):
                rule = "each part of a split by features needs one worker of its own"
                raise InputError(f"{reader.source}: {rule}")
            if reader.has_indices or number >= dealt:
                yield from _rows_of(
                    reader, options, threads, share if reader.has_indices else tables
                )
            elif number % tables.count == tables.index:  # As many as divide evenly go whole.
                yield from _rows_of(reader, options, threads, WHOLE)


def _rows_of(
    reader: Reader, options: ReadOptions, threads: int, share: Share
) -> Iterator[DataRecord]:
    count = 0
    for rows in encode(reader, options, threads, share):
        count += sum(note.count for note in rows.notes if note.kind == READ)
        yield rows
    if not (count or reader.is_empty or share.count > 1):
        raise InputError(f"{reader.source} has content, but no rows; see --format")


def read_share(files: Files, share: Share, options: ReadOptions, threads: int) -> DataRecord:
    """Read one worker's part: whole files if they divide evenly, or else a part of each."""
    prepare_to_keep_rows()
    if options.weight_file is not None:  # Only the whole data set lines up with it.
        data = read_share(files, WHOLE, replace(options, weight_file=None), threads)
        return _every(_with_weight_file(data, options), share)
    # Even a part of a file in a store may cost its whole download.
    files, is_remote = reconciled(files, options), is_url(files[0].location)
    if len(files) % share.count == 0 or (is_remote and len(files) > share.count):
        files, share = files[slice(*share.bounds(len(files)))], WHOLE
    if share.count == 1 and len(files) == 1:
        with open_reader(files[0], options, threads) as reader:
            return reader.mapped or join(_rows_of(reader, options, threads, WHOLE), reader.source)
    if share.count == 1:
        return join(read_batches(files, options, threads), names_of(files))
    with ExitStack() as stack:
        files, sizes = zip(*(_at_hand(file, options, stack) for file in files), strict=True)
        is_small = sum(sizes) <= (SMALL_REMOTE_BYTES if is_remote else SMALL_LOCAL_BYTES)
        data = join(read_batches(files, options, threads, share, is_small), names_of(files))
    is_table = data.table or (data.n_samples and data.index_base is None)
    return _every(data, share) if is_table and is_small else data


def read_feature_share(
    files: Files, share: Share, options: ReadOptions, threads: int
) -> DataRecord:
    """Read every row, and keep one worker's part of the features."""
    prepare_to_keep_rows()
    with ExitStack() as stack:
        files = [local_copy(files[0], stack), *files[1:]]
        with open_reader(files[0], options) as reader:
            is_divided = reader.feature_part[1]
        data = read_share(files, share if is_divided else WHOLE, options, threads)
    part = data if is_divided else data.only_features(share.index, share.count)
    part.notes = data.notes
    return part


def local_copy(file: InputFile, stack: ExitStack) -> InputFile:
    (path,) = stack.enter_context(downloaded([file.location]))
    return replace(file, location=path, shown=file.name)


def _at_hand(file: InputFile, options: ReadOptions, stack: ExitStack) -> tuple[InputFile, int]:
    """With its size. Only a table of which a part can be fetched stays in its store."""
    if is_url(file.location) and RangedFile.at(file.location):
        with open_source(file, need="head") as source:
            if source.size and format_of(source, options) in ("csv", "tsv", "parquet"):
                return file, source.size
    file = local_copy(file, stack)
    return file, Path(file.location).stat().st_size if file.is_on_disk else 0


def _every(data: DataRecord, share: Share) -> DataRecord:
    """All the workers have read all of it, so only one passes on its notes."""
    own = data.every(share.index, share.count)
    own.notes = () if share.index else data.notes
    return own


def _with_weight_file(data: DataRecord, options: ReadOptions) -> DataRecord:
    if options.weight_file is not None:
        if len(data.weights) and not options.like:
            raise InputError("these binary shards have weights already; leave out --weight-file")
        data.weights = read_weights(options.weight_file, data.n_samples)
    return data
