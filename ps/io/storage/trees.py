"""A disk and an fsspec store, seen alike: what is in a folder, and which kind of thing each is."""

from __future__ import annotations

import os
import stat
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from ...errors import InputError
from .input_file import naming_os_errors
from .urls import local_path, naming_failures

FILE, FOLDER, OTHER = "file", "directory", "other"


class Entry(NamedTuple):
    location: str
    """As the user spelled it."""
    path: str
    """As the store spells it."""
    info: Mapping[str, Any] = {}
    """What a store's listing said of it."""

    @property
    def name(self) -> str:
        return _last_name(self.path)

    def child(self, name: str) -> Entry:
        location, path = (own.removesuffix("/") for own in (self.location, self.path))
        return Entry(f"{location}/{name}", f"{path}/{name}")


def _last_name(path: str) -> str:
    return path.replace(os.sep, "/").rstrip("/").rpartition("/")[2]


@dataclass(frozen=True)
class DiskTree:
    admit: Callable[[Entry], object] | None = None
    """Confines the tree: it sees what may be a link before that is followed, and may raise."""
    map: Callable[..., Iterator[Any]] = map
    system: Any = None

    def entries(self, folder: Entry) -> list[Entry]:
        if self.admit:
            self.admit(folder)
        with naming_os_errors(f"{folder.location} cannot be listed"):
            return [Entry(str(own), str(own)) for own in Path(folder.path).iterdir()]

    def kind(self, entry: Entry) -> str:
        with naming_os_errors(f"cannot follow {entry.location}"):
            if self.admit and Path(entry.path).is_symlink():
                self.admit(entry)
            mode = Path(entry.path).stat().st_mode
        return FOLDER if stat.S_ISDIR(mode) else FILE if stat.S_ISREG(mode) else OTHER

    def real(self, folder: Entry) -> str:
        return os.path.realpath(folder.path)

    def above(self, folder: Entry) -> list[Entry]:
        return [Entry(str(parent), str(parent)) for parent in Path(self.real(folder)).parents]


@dataclass(frozen=True)
class StoreTree:
    system: Any
    admit: Callable[[Entry], object] | None = None
    """As a `DiskTree`'s."""
    map: Callable[..., Iterator[Any]] = map
    """A pool of threads' `map` lists several folders at once."""

    def entries(self, folder: Entry) -> list[Entry]:
        with naming_failures(folder.location, "cannot list " if folder.info else ""):
            listed, own = self.system.ls(folder.path, detail=True), folder.path.strip("/")
        folders = {info["name"] for info in listed if info["type"] == FOLDER}
        if folder.location.startswith("s3") and f"{own}/" in folders:
            raise InputError(f"cannot list {folder.location}: a key in it has two slashes in a row")
        return [
            Entry(folder.child(_last_name(info["name"])).location, info["name"], info)
            for info in listed
            if info["name"].strip("/") != own
            and not (info["type"] == FILE and info["name"] in folders and not info["size"])
        ]

    def kind(self, entry: Entry) -> str:
        if (kind := entry.info["type"]) in (FILE, FOLDER):
            return str(kind)
        if self.admit:
            self.admit(entry)
        with naming_failures(entry.location, "cannot follow "):
            kind = self.system.info(entry.path)["type"]
        return str(kind) if kind in (FOLDER, OTHER) else FILE

    def real(self, folder: Entry) -> str:
        return folder.path

    def above(self, folder: Entry) -> list[Entry]:
        path = os.path.realpath(folder.path) if local_path(folder.location) else folder.path
        return [Entry(folder.location, str(up)) for up in PurePosixPath(path).parents if up.name]

    def is_folder(self, path: str) -> bool | None:
        """False for a file. None if it is absent or closed: listing or reading it tells which."""
        try:
            info = self.system.info(path)
        except (FileNotFoundError, NotADirectoryError, PermissionError):
            return None
        if info["type"] == FILE and info.get("size") == 0:  # Some tools mark a folder that way.
            with suppress(FileNotFoundError, NotADirectoryError):
                names = self.system.ls(path, detail=False)
                return any(name.strip("/") != path.strip("/") for name in names)
        return bool(info["type"] == FOLDER)


Tree = DiskTree | StoreTree
