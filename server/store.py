"""The server's state folder: a checkpoint for each job, and one for the ranks.

An empty file marks a job's result as fetched, so that its model need not be written again.

One thread does all the writing, in order, so the event loop never waits for the disk.
"""

from __future__ import annotations

import asyncio
import logging
import re
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from ps.base.limits import MAX_WORKERS
from ps.base.platform import lock_file
from ps.errors import InputError, LimitError, ServerError
from ps.io.storage.checkpoints import SUFFIX, CheckpointFile, open_folder, remove_drafts

from .records import JOB_ID, JobRecord, describe_job, parse_job

_log = logging.getLogger(__name__)
_JOB_FILE = re.compile(rf"(job-{JOB_ID}){re.escape(SUFFIX)}(\.previous)?")

Saving = Future[str | None]
"""Ends with None, or with why the write failed."""


@dataclass(frozen=True)
class Ranks:
    """How the ranks differ from 0 to --workers - 1."""

    added: list[int] = field(default_factory=list)
    retired: list[int] = field(default_factory=list)


class Store:
    """Without a folder it holds nothing, and every write succeeds at once."""

    def __init__(self, state_dir: str | None) -> None:
        self.folder = None if state_dir is None else Path(state_dir) / "server"
        self._writer = ThreadPoolExecutor(1, thread_name_prefix="cocoa-store")
        self._last_failure: str | None = None
        if self.folder is not None:
            open_folder(self.folder)
            self._lock = (self.folder / "lock").open("a")
            try:
                lock_file(self._lock, wait=False)
            except BlockingIOError:
                raise InputError(f"another server is using {self.folder}") from None
            remove_drafts(self.folder)

    def load_ranks(self) -> Ranks:
        return (self.folder and CheckpointFile(self.folder, "ranks").load(_parse_ranks)) or Ranks()

    def load_jobs(self) -> Iterator[JobRecord]:
        """One by one, since their models may not fit in memory together. Oldest file first."""
        if self.folder is None:
            return
        paths = sorted(self.folder.iterdir(), key=lambda path: -path.lstat().st_mtime_ns)
        found = (_JOB_FILE.fullmatch(path.name) for path in paths)
        for name in reversed(dict.fromkeys(match[1] for match in found if match)):
            if record := (file := CheckpointFile(self.folder, name)).load(parse_job):
                if record.has_ended:
                    file.replace_previous(_without_model(record))
                yield record

    def load_ending(self, job_id: str) -> tuple[float, bool]:
        """When an ended job was stored, and whether its result has been fetched."""
        assert self.folder is not None
        file = CheckpointFile(self.folder, f"job-{job_id}")
        stored_at = file.path.stat().st_mtime if file.path.exists() else time.time()
        return stored_at, _fetched_mark(file).exists()

    async def load_job(self, job_id: str) -> JobRecord | None:
        assert self.folder is not None
        file = CheckpointFile(self.folder, f"job-{job_id}")
        try:
            return await asyncio.wrap_future(self._writer.submit(file.load, parse_job))
        except OSError as error:
            raise ServerError(f"cannot read {file.path}: {error.strerror}") from None

    def save_ranks(self, ranks: Ranks) -> Saving:
        return self._write("ranks", lambda file: file.save(asdict(ranks), {}))

    def save_job(self, job: JobRecord) -> Saving:
        def write(file: CheckpointFile) -> None:
            if job.has_ended:
                file.save_last(*describe_job(job))
                file.replace_previous(_without_model(job))
            else:
                file.save(*describe_job(job))

        return self._write(f"job-{job.id}", write)

    def mark_fetched(self, job_id: str) -> Saving:
        return self._write(f"job-{job_id}", lambda file: _fetched_mark(file).touch())

    def unmark_fetched(self, job_id: str) -> Saving:
        return self._write(f"job-{job_id}", lambda file: _fetched_mark(file).unlink(True))

    def remove_job(self, job_id: str) -> Saving:
        self.unmark_fetched(job_id)
        return self._write(f"job-{job_id}", CheckpointFile.remove)

    async def stored(self, saving: Saving) -> None:
        """Wait for a write. Raises `LimitError` if it failed."""
        if failure := await asyncio.shield(asyncio.wrap_future(saving)):
            raise LimitError(failure)

    async def flush(self) -> None:
        await asyncio.wrap_future(self._writer.submit(lambda: None))

    def _write(self, name: str, write: Callable[[CheckpointFile], None]) -> Saving:
        if (folder := self.folder) is None:  # An embedded server must leave no thread behind.
            (done := Saving()).set_result(None)
            return done

        def attempt() -> str | None:
            file, failure = CheckpointFile(folder, name), None
            try:
                write(file)
            except OSError as error:
                failure = f"cannot write {file.path}: {error.strerror}"
                if failure != self._last_failure:
                    _log.error("error: %s; what was stored before is unharmed", failure)
            self._last_failure = failure
            return failure

        return self._writer.submit(attempt)


def _without_model(job: JobRecord) -> dict[str, Any]:
    """What is left of an ended job if its checkpoint is damaged."""
    lost = f"the model of job {job.id} was damaged in the state folder; submit the job again"
    return describe_job(replace(job, result=None, error=lost) if job.result else job)[0]


def _fetched_mark(file: CheckpointFile) -> Path:
    return file.path.with_suffix(".fetched")


def _parse_ranks(record: dict[str, Any], _: object) -> Ranks:
    ranks = Ranks(*([int(rank) for rank in record[name]] for name in ("added", "retired")))
    if not all(0 <= rank < MAX_WORKERS for rank in (*ranks.added, *ranks.retired)):
        raise ValueError("it has an impossible rank")
    return ranks
