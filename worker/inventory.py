"""Which files are below a root, with their sizes and versions. Nothing here is cached."""

from __future__ import annotations

import os
import stat
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from ps.data.division import SourceFile
from ps.errors import InputError
from ps.io.storage.finding import list_disk, refuse_repeats
from ps.io.storage.listing import Checked, Found, files_below, split_pattern
from ps.io.storage.trees import DiskTree, Entry, StoreTree
from ps.io.storage.urls import naming_failures

from .confinement import Root

_REQUESTS_AT_ONCE = 16
# A listing gives 1,000 files a request, but their folder may have far more than are wanted.
_MOST_ASKED_SINGLY = 64
_VERSION_KEYS = ("ETag", "generation", "etag", "mtime", "LastModified", "last_modified", "created")


class Stamp(NamedTuple):
    size: int
    version: str


@contextmanager
def request_pool() -> Iterator[ThreadPoolExecutor]:
    pool = ThreadPoolExecutor(_REQUESTS_AT_ONCE, thread_name_prefix="cocoa-list")
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


def expand(root: Root, paths: Sequence[str]) -> list[SourceFile]:
    """Files, folders and patterns, as `find_files` would."""
    files: list[SourceFile] = []
    checked: Checked = set()
    for path in paths:
        if not (found := (_in_store if root.system else _on_disk)(root, path, checked)):
            raise InputError(f"{path}: no data files there")
        for file in found:
            own = root.below(file.location)
            stamp = _stamp_in_store(own, file.info) if root.system else _local_stamp(root, own)
            if stamp is None:
                raise InputError(f"{own}: no such file")
            files.append(SourceFile(own, *stamp, as_cells(file.cells)))
    refuse_repeats((file.path, root.locate(file.path)) for file in files)
    return files


def cells_of(file: SourceFile) -> dict[str, str | None]:
    pairs = (cell.partition("=") for cell in file.cells)
    return {k.replace("%3D", "=").replace("%25", "%"): v if mark else None for k, mark, v in pairs}


def as_cells(cells: Mapping[str, str | None]) -> tuple[str, ...]:
    """A key may have an = of its own."""
    return tuple(
        key.replace("%", "%25").replace("=", "%3D") + ("" if cell is None else f"={cell}")
        for key, cell in cells.items()
    )


def identities_of(root: Root, files: Sequence[SourceFile]) -> list[tuple[int, int]]:
    """These change even if a file is replaced by one of the same size and time, as by `cp -p`.

    Each machine's copy of a file has its own, so they cannot be its version.
    """
    with root.hidden():
        found = [Path(root.locate(file.path)).stat() for file in files if not root.system]
    return [(status.st_ino, status.st_ctime_ns) for status in found]


def stamps_of(root: Root, paths: Sequence[str]) -> Mapping[str, Stamp | None]:
    """None for a file that is gone."""
    if not root.system:
        return {path: _local_stamp(root, path) for path in paths}
    folders = defaultdict[str, list[str]](list)
    for path in dict.fromkeys(paths):
        folders[root.relative(path).rpartition("/")[0]].append(path)

    def ask(folder: str, own: list[str]) -> dict[str, Stamp | None]:
        entries = []
        with (
            naming_failures(root.locate(folder if own[1:] else own[0])),
            suppress(FileNotFoundError),
        ):
            if own[1:]:
                entries = root.system.ls(root.in_store(folder), detail=True)
            else:
                entries = [root.system.info(root.in_store(own[0]))]
        found = {entry["name"]: entry for entry in entries if entry["type"] == "file"}
        return {path: _stamp_in_store(path, found.get(root.in_store(path))) for path in own}

    is_many = len(paths) > _MOST_ASKED_SINGLY
    with request_pool() as pool:
        answers = [
            pool.submit(ask, folder, asked)
            for folder, own in folders.items()
            for asked in ([own] if is_many else [[path] for path in own])
        ]
        return {path: stamp for answer in answers for path, stamp in answer.result().items()}


def _local_stamp(root: Root, path: str) -> Stamp | None:
    place = Path(root.locate(root.relative(path)))
    with root.hidden(path):
        try:
            status = place.stat()
        except (FileNotFoundError, NotADirectoryError):
            return None
    if not stat.S_ISREG(status.st_mode):  # Opening a pipe could wait for ever.
        raise InputError(f"{path} is not a regular file")
    return Stamp(status.st_size, str(status.st_mtime_ns))


def _stamp_in_store(path: str, entry: Mapping[str, Any] | None) -> Stamp | None:
    if entry is None:
        return None
    if entry.get("islink") or entry["type"] != "file":
        raise InputError(f"{path} is not a regular file")
    if (version := next(filter(None, map(entry.get, _VERSION_KEYS)), None)) is None:
        raise InputError(f"{path}: the store gives it no version, so a change would go unseen")
    return Stamp(int(entry["size"]), str(version).strip('"'))


def _on_disk(root: Root, path: str, checked: Checked) -> list[Found]:
    def admit(entry: Entry) -> None:
        if os.path.realpath(entry.path) != entry.path:
            root.locate(root.below(entry.path))

    root.locate(relative := root.relative(path))  # It refuses a link that leads outside.
    return list_disk(relative, checked, DiskTree(admit), root.locate(""))


def _in_store(root: Root, path: str, checked: Checked) -> list[Found]:
    def admit(link: Entry) -> None:
        raise InputError(f"{root.below(link.location)} is not a regular file")

    relative = root.relative(path)
    with naming_failures(location := root.locate(relative)):
        if (is_folder := StoreTree(root.system).is_folder(root.in_store(relative))) is False:
            return [Found(location, info=root.system.info(root.in_store(relative)))]
    fixed, pattern = ([relative], "") if is_folder else split_pattern(relative.split("/"))
    top = Entry(root.locate("/".join(fixed)), root.in_store("/".join(fixed)))
    with request_pool() as pool:
        return files_below(StoreTree(root.system, admit, pool.map), top, pattern, checked)
