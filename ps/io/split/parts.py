"""Dividing data into parts, one for each worker: binary shards, or text as it was spelled."""

from __future__ import annotations

import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from itertools import chain
from pathlib import Path
from typing import IO, Any

import numpy as np

from ...base.threads import available_cpus, run_ahead
from ...errors import InputError
from ..arrow_memory import require_pyarrow
from ..binning import with_edges
from ..encoding.streaming import encode
from ..formats.libsvm.scanner import keep_features
from ..formats.opening import open_reader
from ..formats.reader import WHOLE, Reader, Wanted
from ..options import ROLE_OPTIONS, ReadOptions
from ..reading import Files, check_has_rows, names_of
from ..reconciling import reconciled
from ..storage.files import check_writable, replace_atomically
from ..storage.input_file import naming_os_errors
from .shards import write_shards

_SUFFIXES = ("svm", "shard", "parquet")
_NEED_BINARY = (*ROLE_OPTIONS, "weight_file", "missing", "decimal")


def split_files(
    files: Files,
    parts: int,
    folder: Path,
    *,
    by_features: bool,
    binary: bool = False,
    **flags: Any,
) -> list[Path]:
    """Part k gets the rows, or else the indices, that are k modulo `parts`. Bad input writes none.

    Dealing in turn keeps the parts alike even if the input is sorted. `flags` are the data flags.
    """
    options = ReadOptions.pop_from(flags)
    if not binary and (flag := options.first_of(*_NEED_BINARY)):
        remedy = f"give {flag} to what reads them, or --binary"
        raise InputError(f"these parts keep every cell: {remedy}")
    with with_edges(files, options) as (files, options):
        return _split(files, parts, folder, by_features, binary, options)


def _split(
    files: Files, parts: int, folder: Path, by_features: bool, binary: bool, options: ReadOptions
) -> list[Path]:
    files, source, threads = reconciled(files, options), names_of(files), available_cpus()
    rest = _readers(files, options, binary)
    if (first := next(rest, None)) is None:
        raise InputError(f"{source}: there are no rows")
    if not binary and not first.has_indices and (by_features or not first.is_table):
        raise InputError(f"{first.source}: such parts need --binary")
    readers, suffix = chain([first], rest), "parquet" if first.is_table else "svm"
    inputs = [*(file.location for file in files), *filter(None, [options.weight_file])]
    targets = _prepared(folder, parts, "shard" if binary else suffix, inputs)
    with ExitStack() as stack:
        outputs = [stack.enter_context(replace_atomically(target)) for target in targets]
        if binary:
            spools = stack.enter_context(tempfile.TemporaryDirectory(prefix=".cocoa-", dir=folder))
            batches = (rows for each in readers for rows in encode(each, options, threads, WHOLE))
            how = by_features, options.weight_file, Path(spools), source
            count = write_shards(batches, outputs, *how)
        elif first.is_table:
            require_pyarrow("a table's parts are written as Parquet")
            from .tables import common_types, write_parquet_parts

            kinds = common_types(_readers(files, options, False), options) if files[1:] else {}
            count = write_parquet_parts(readers, outputs, options, kinds)
        else:
            count = _write_texts(readers, outputs, by_features)
        check_has_rows(source, count)
    return targets


def _readers(files: Files, options: ReadOptions, binary: bool) -> Iterator[Reader]:
    """Each can be read only until the next is asked for."""
    kinds = set()
    for file in files:
        with open_reader(file, options, available_cpus()) as reader:
            if reader.feature_part[1]:
                raise InputError(f"{reader.source}: this is already a part of a split by features")
            if reader.is_empty:
                continue
            kinds.add(reader.is_table)
            if len(kinds) > 1 and not binary:
                raise InputError(f"{names_of(files)}: some are tables and some are not")
            yield reader


def _prepared(folder: Path, parts: int, suffix: str, files: list[str]) -> list[Path]:
    targets = [folder / f"part-{index}.{suffix}" for index in range(parts)]
    present = {path for any_suffix in _SUFFIXES for path in folder.glob(f"part-*.{any_suffix}")}
    if leftovers := sorted(present - set(targets)):
        raise InputError(f"{leftovers[0]} is from another split; remove it or use another folder")
    with naming_os_errors(f"cannot make the folder {folder}"):
        folder.mkdir(parents=True, exist_ok=True)
    for target in targets:
        check_writable(target, inputs=files)
    return targets


def _write_texts(readers: Iterable[Reader], outputs: Sequence[IO[bytes]], by_features: bool) -> int:
    """Returns the number of rows."""
    parts, dealt = len(outputs), 0
    for index, output in enumerate(outputs if by_features else []):
        output.write(f"# cocoa-ps feature part {index} of {parts}\n".encode())
    for reader in readers:
        for batch in run_ahead(reader.batches(Wanted()), available_cpus()):
            if batch.text is None:
                raise InputError(f"{batch.source} is no text, so its parts need --binary")
            if by_features:
                texts = _feature_texts(batch.text[0], parts)
            else:
                rows = np.array(batch.text[0].splitlines(), dtype=object)[batch.text[1]]
                turns = (rows[(part - dealt) % parts :: parts] for part in range(parts))
                texts = (b"\n".join([*own, b""]) for own in turns)
            for output, text in zip(outputs, texts, strict=True):
                output.write(text)
            dealt += batch.n_rows
    return dealt


def _feature_texts(text: bytes, parts: int) -> Iterator[bytes]:
    kept = np.empty(len(text), np.uint8)
    for part in range(parts):
        yield kept[: keep_features(np.frombuffer(text, np.uint8), part, parts, kept)].tobytes()
