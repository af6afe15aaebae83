"""The folders that a pool worker may write: one for each job, with a file for each part."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from fnmatch import fnmatch
from pathlib import Path, PurePosixPath
from typing import IO

from ps.errors import InputError
from ps.io.storage.files import DRAFT_PATTERN
from ps.io.storage.urls import is_url

from .confinement import Root
from .output_folder import DiskFolder, OutputFolder, StoreFolder

CLAIM, SUCCESS = ".cocoa-job", "_SUCCESS"
_MUST_BE_SHARED = "every worker's --output-root must be the same shared folder or bucket"


def part_file(number: int) -> str:
    return f"part-{number:05}.csv"


class OutputRoot:
    """Its methods block, and are safe to repeat from any thread or worker.

    A hidden file in a folder names the job that has claimed it, and stays there. Errors are as
    `DataRoot`'s.
    """

    def __init__(self, root: str) -> None:
        if root and not is_url(root):
            with suppress(OSError):  # It is then refused as no folder.
                Path(root).mkdir(parents=True, exist_ok=True)
        self._root = Root(root, "output")
        if not self._root.system and not os.access(self._root.locate(""), os.W_OK):
            raise InputError(f"--output-root {root} is read-only")

    def claim(self, path: str, job_id: str) -> None:
        """Reserve a folder that is new or empty."""
        relative = self._root.relative(path)
        if not relative:
            raise InputError(f"{path} is the output root itself; name a folder in it")
        for above in map(str, PurePosixPath(relative).parents[:-1]):
            with self._opened(above) as folder:
                if folder.has(CLAIM):
                    raise InputError(f"{path} is inside {above}, which holds a job's predictions")
        with self._opened(path) as folder:
            is_empty = all(fnmatch(name, DRAFT_PATTERN) for name in folder.names())
            if is_empty:
                folder.create(CLAIM, _mark_of(job_id))
            if (mark := folder.start_of(CLAIM)) != _mark_of(job_id):
                cause = "is not empty" if mark is None else "belongs to another job"
                raise InputError(f"{path} {cause}, and output never overwrites; name a new folder")

    def look(self, path: str, job_id: str) -> None:
        """Raises `InputError` unless it sees the claim that some worker has made."""
        with self._opened(path) as folder:
            _check_claim(folder, path, job_id)

    @contextmanager
    def publishing(self, path: str, job_id: str, number: int) -> Iterator[IO[bytes]]:
        """Yield a file that becomes the part's if the block ends well, unless it has one."""
        with self._opened(path) as folder:
            _check_claim(folder, path, job_id)
            is_done = folder.has(part_file(number)) or folder.has(SUCCESS)
            with (
                Path(os.devnull).open("wb")
                if is_done
                else folder.creating(part_file(number)) as file
            ):
                yield file
                _check_claim(folder, path, job_id)  # The folder may have been removed meanwhile.

    def finish(self, path: str, job_id: str, parts: int) -> None:
        """Write _SUCCESS, if every part's file is there."""
        with self._opened(path) as folder:
            _check_claim(folder, path, job_id)
            names = folder.names()
            for name in map(part_file, range(parts)):
                if not names.get(name):
                    raise InputError(f"{path}/{name} is missing; {_MUST_BE_SHARED}")
            folder.clear_drafts()
            if not names.get(SUCCESS):
                folder.create(SUCCESS, b"")

    @contextmanager
    def _opened(self, path: str) -> Iterator[OutputFolder]:
        root = self._root
        place = root.locate(root.relative(path))
        with root.hidden(path):
            yield (
                StoreFolder(root.system, root.in_store(path), place)
                if root.system
                else DiskFolder(Path(place))
            )


def _mark_of(job_id: str) -> bytes:
    return f"{job_id}\n".encode()


def _check_claim(folder: OutputFolder, path: str, job_id: str) -> None:
    if folder.start_of(CLAIM) != _mark_of(job_id):
        raise InputError(f"{path} is not this job's folder on this worker; {_MUST_BE_SHARED}")
