"""Comparing the starts of several files, so that each can then be read by itself, by any worker."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from ..base.threads import run_ahead
from ..errors import InputError
from .formats.opening import format_of, reader_of
from .formats.sources import LINE_BREAK, open_source
from .options import ReadOptions
from .storage.input_file import InputFile
from .storage.ranges import RangedFile
from .storage.urls import is_url

_REQUESTS_AT_ONCE = 16


@dataclass(frozen=True)
class _FileStart:
    is_table: bool
    lacks_features: bool
    names: tuple[str, ...]
    """Empty without a header."""
    width: int
    index: frozenset[str]


def reconciled(files: Sequence[InputFile], options: ReadOptions) -> Sequence[InputFile]:
    """Each with the columns that it lacks, and their common names. Refuses one that is no data."""
    if len(files) < 2 or files[0].is_reconciled:
        return files
    known: dict[bytes, _FileStart] = {}
    looks = (partial(_start_of, file, options, known) for file in files)
    is_remote = is_url(files[0].location)
    found = run_ahead(looks, _REQUESTS_AT_ONCE) if is_remote else (look() for look in looks)
    starts = {at: start for at, start in enumerate(found) if start}
    _check_kinds({files[at].name: start for at, start in starts.items()})
    headers = list(dict.fromkeys(start.names for start in starts.values() if start.names))
    columns: dict[str, None] = {}
    respelled = {names: _as_in(columns, names) for names in headers}
    done = [replace(file, is_reconciled=True) for file in files]
    keys = {key: None for at in starts for key in files[at].cells}
    unused = {name for start in starts.values() for name in start.index} | {""}
    for at, start in starts.items() if headers else ():
        if not start.names and not options.like and (headers[1:] or start.width != len(headers[0])):
            cause = "has no header, and its columns cannot be matched to those of the other files"
            raise InputError(f"{files[at].name} {cause}")
        if (
            start.names
            and len(headers[0]) == start.width
            and not {*headers[0]} & {*respelled[start.names]}
        ):
            cause = "has none of the first file's columns; if it lacks only the header, add that"
            raise InputError(f"{files[at].name} {cause}")
        names = respelled.get(start.names, headers[0] if start.width == len(headers[0]) else ())
        own = {name.casefold() for name in files[at].cells} | unused | set(names)
        lacked = [n for n in columns | keys if not {n, n.casefold() if n in keys else n} & own]
        cells = {**files[at].cells, **dict.fromkeys(lacked if names else ())}
        done[at] = replace(done[at], cells=cells, names=() if names == start.names else names)
    return done


def _as_in(columns: dict[str, None], names: tuple[str, ...]) -> tuple[str, ...]:
    """As the earlier files spell them. New ones are added."""
    counts, own = Counter(name.casefold() for name in names), set(names)
    earlier = {name.casefold(): name for name in columns if name not in own}
    is_open = [name not in columns and counts[name.casefold()] == 1 for name in names]
    pairs = zip(names, is_open, strict=True)
    names = tuple(earlier.get(name.casefold(), name) if may else name for name, may in pairs)
    columns |= dict.fromkeys(names)
    return names


def _check_kinds(starts: dict[str, _FileStart]) -> None:
    if not all(start.lacks_features for start in starts.values()):
        # LIBLINEAR's commands end in their output, which reads as rows with only a label.
        for name in (name for name, start in starts.items() if start.lacks_features):
            cause = "has no features, unlike the other files, and so is no data"
            raise InputError(f"{name} {cause}; an output file goes after -o")
    if len(kinds := {start.is_table: name for name, start in reversed(starts.items())}) > 1:
        cause = "some are tables and some are not; see --format"
        raise InputError(f"{', '.join(sorted(kinds.values()))}: {cause}")


def _start_of(
    file: InputFile, options: ReadOptions, known: dict[bytes, _FileStart]
) -> _FileStart | None:
    """None if it is empty, or a look would cost a whole reading. `known` is by header line."""
    if not (RangedFile.at(file.location) if is_url(file.location) else file.is_on_disk):
        return None
    with open_source(file, options.encoding, "head") as source:
        line, *rest = LINE_BREAK.split(source.head, maxsplit=1)
        if line in known and rest and rest[0].strip():
            return known[line]
        if format_of(source, options) in ("npy", "npz", "shard"):
            return None
        with reader_of(source, file, options) as reader:
            names = tuple(reader.names or ())
            start = _FileStart(
                reader.is_table, reader.lacks_features(), names, reader.width, reader.index
            )
    if reader.delimiter and names and all(name.encode() in line for name in names):
        known[line] = start
    return None if reader.is_empty and not names else start
