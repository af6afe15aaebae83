"""One output folder, on a disk or in an object store, in which a file can be made only once."""

from __future__ import annotations

import errno
import os
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from ps.base.platform import sync_file, sync_folder
from ps.errors import CocoaError, InputError
from ps.io.storage.files import DRAFT_PATTERN, draft_name
from ps.io.storage.urls import naming_failures

# What a file system without hard links answers.
_NO_LINKS = (errno.EPERM, errno.ENOSYS, errno.EOPNOTSUPP)
_UPLOAD_CHUNK_BYTES = 2**23
_START_BYTES = 1024


class OutputFolder(ABC):
    @abstractmethod
    def names(self) -> dict[str, bool]:
        """Each with whether it is a regular file. None are there if the folder is not."""

    @abstractmethod
    def has(self, name: str) -> bool:
        """As a regular file."""

    @abstractmethod
    def start_of(self, name: str) -> bytes | None:
        """None if there is no such file."""

    @abstractmethod
    def creating(self, name: str) -> AbstractContextManager[IO[bytes]]:
        """The file appears whole once the block ends well, unless another was there first."""

    @abstractmethod
    def create(self, name: str, content: bytes) -> None:
        """The same for a few bytes. It makes the folder too, and of two at once only one wins."""

    @abstractmethod
    def clear_drafts(self) -> None: ...


class DiskFolder(OutputFolder):
    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def names(self) -> dict[str, bool]:
        with suppress(FileNotFoundError), os.scandir(self._folder) as entries:
            return {entry.name: entry.is_file(follow_symlinks=False) for entry in entries}
        return {}

    def has(self, name: str) -> bool:
        return not (path := self._folder / name).is_symlink() and path.is_file()

    def start_of(self, name: str) -> bytes | None:
        if not self.has(name):
            return None
        with (self._folder / name).open("rb") as file:
            return file.read(_START_BYTES)

    @contextmanager
    def creating(self, name: str, is_small: bool = False) -> Iterator[IO[bytes]]:
        draft, target = self._folder / draft_name(), self._folder / name
        try:
            with draft.open("xb") as file:
                yield file
                file.flush()
                sync_file(file.fileno())
            _name_once(draft, target, is_small)
        except OSError:
            if not self.has(name):  # Else another was first, and may have cleared this draft.
                raise
        finally:
            draft.unlink(missing_ok=True)
        sync_folder(self._folder)

    def create(self, name: str, content: bytes) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)
        with self.creating(name, is_small=True) as file:
            file.write(content)

    def clear_drafts(self) -> None:
        for draft in self._folder.glob(DRAFT_PATTERN):
            draft.unlink(missing_ok=True)


def _name_once(draft: Path, target: Path, is_small: bool) -> None:
    try:
        os.link(draft, target)  # Unlike a rename, it never replaces.
    except OSError as error:
        if error.errno not in _NO_LINKS or os.path.lexists(target):
            raise
        if not is_small:  # Only the same part of the same job can come between.
            draft.rename(target)
            return
        with target.open("xb") as file:
            file.write(draft.read_bytes())


class StoreFolder(OutputFolder):
    def __init__(self, system: Any, path: str, url: str) -> None:
        self._system, self._path, self._url = system, path, url
        self._is_s3 = url.startswith("s3")

    def names(self) -> dict[str, bool]:
        entries = []
        with naming_failures(self._url), suppress(FileNotFoundError):
            entries = self._system.ls(self._path, detail=True)
        if any(entry["name"] == self._path and entry["size"] for entry in entries):
            raise InputError(f"{self._url} is a file, and no folder")
        return {
            entry["name"].rstrip("/").rpartition("/")[2]: entry["type"] == "file"
            for entry in entries
            if entry["name"].rstrip("/") != self._path
        }

    def has(self, name: str) -> bool:
        with naming_failures(f"{self._url}/{name}"), suppress(FileNotFoundError):
            return bool(self._system.info(f"{self._path}/{name}")["type"] == "file")
        return False

    def start_of(self, name: str) -> bytes | None:
        with naming_failures(f"{self._url}/{name}"), suppress(FileNotFoundError):
            return bytes(self._system.cat_file(f"{self._path}/{name}", start=0, end=_START_BYTES))
        return None

    @contextmanager
    def creating(self, name: str) -> Iterator[IO[bytes]]:
        with tempfile.NamedTemporaryFile(prefix="cocoa-") as file:
            yield file
            file.flush()
            if self.has(name):  # Not every store obeys the condition below.
                return
            how = {"chunksize": _UPLOAD_CHUNK_BYTES, "max_concurrency": 2} if self._is_s3 else {}
            try:
                with naming_failures(f"{self._url}/{name}", "cannot write "):
                    self._system.put_file(file.name, f"{self._path}/{name}", mode="create", **how)
            except CocoaError:
                if not self.has(name):
                    raise

    def create(self, name: str, content: bytes) -> None:
        with self.creating(name) as file:
            file.write(content)

    def clear_drafts(self) -> None:
        """An unfinished upload shows in no listing, but is paid for."""
        if not self._is_s3:
            return
        bucket, _, prefix = f"{self._path}/part-".partition("/")
        with suppress(OSError):  # The right to write need not include this one.
            found = self._system.call_s3("list_multipart_uploads", Bucket=bucket, Prefix=prefix)
            for upload in found.get("Uploads", ()):
                own = {"Key": upload["Key"], "UploadId": upload["UploadId"]}
                self._system.call_s3("abort_multipart_upload", Bucket=bucket, **own)
