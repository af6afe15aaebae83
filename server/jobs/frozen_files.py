"""The files that a job names: listed once, stored, and watched for changes."""

from __future__ import annotations

import asyncio
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace

from ps.cluster.wire.files import files_in, flags_to_proto
from ps.cluster.wire.records import to_proto
from ps.data.division import Part, divide
from ps.errors import InputError, LimitError, ServerError
from ps.io.options import ReadOptions
from ps.selection.search import overlap_refusal
from ps.v1 import tasks_pb2 as pb

from ..store import Store
from ..workers.membership import Membership
from .job import ServerJob
from .sight import PATIENCE_SECONDS
from .tasks import OpenTasks

_CHECK_SECONDS = 5.0
# However many files there are, checking takes no more than this share of a worker's time.
_MAX_BUSY_SHARE = 0.05


class FrozenFiles:
    def __init__(
        self, job: ServerJob, tasks: OpenTasks, membership: Membership, store: Store
    ) -> None:
        self._job, self._tasks, self._membership, self._store = job, tasks, membership, store
        self._are_listed, self._has_looked = asyncio.Event(), asyncio.Event()

    @property
    def options(self) -> ReadOptions:
        return self._job.record.options

    @property
    def test_options(self) -> ReadOptions:
        return self.options.without_roles()

    async def freeze(self) -> None:
        """A job that resumes keeps the lists that it had."""
        data = self._job.details.data
        if not (data.paths or data.test_paths or data.validation_paths):
            return
        if not self._all_parts():
            await self._list_and_store()
        self._are_listed.set()
        if self._tasks.sight.is_mostly_aside:  # The job may need their memory.
            with suppress(TimeoutError):
                await asyncio.wait_for(self._has_looked.wait(), PATIENCE_SECONDS)

    async def _list_and_store(self) -> None:
        job, data = self._job, self._job.details.data
        parts = await self._list(list(data.paths), self.options)
        test_parts = await self._list(list(data.test_paths), self.test_options)
        trained = {file.path for part in parts for file in part.files}
        job.details.trains_on_test = any(f.path in trained for p in test_parts for f in p.files)
        later = await self._list(list(data.validation_paths), self.test_options)
        for path in (file.path for part in later for file in part.files if file.path in trained):
            raise overlap_refusal(path)
        job.record = replace(job.record, parts=parts, test_parts=test_parts, validation_parts=later)
        try:
            await self._store.stored(self._store.save_job(job.snapshot()))
        except LimitError as error:
            job.warn(f"the list of files will not survive a restart: {error}")

    async def check(self) -> None:
        """Raises `InputError` with a file that has changed or gone."""
        if files := list(_files_of(self._job.record.parts)):
            await self._tasks.ask_any(pb.Task(check_files=pb.Listing(files=files)))

    async def watch(self) -> None:
        """Returns only by raising as `check` does. Loaded rows show no change by themselves."""
        await self._are_listed.wait()
        spent, clock, parts = 0.0, self._tasks.now, self._all_parts()
        while True:
            await self._tasks.sight.look_again(_files_of(parts))
            self._has_looked.set()
            await asyncio.sleep(max(_CHECK_SECONDS, spent / _MAX_BUSY_SHARE))
            started = clock()
            await self.check_if_possible()
            spent = min(clock() - started, 60.0)

    async def check_if_possible(self) -> None:
        """The rows were checked as they were read, so a lack of workers does no harm here."""
        try:
            if self._tasks.sight.members:
                await self.check()
        except ServerError as error:
            self._job.warn(f"could not check that the files are unchanged: {error}")

    def _all_parts(self) -> list[Part]:
        record = self._job.record
        return [*record.parts, *record.test_parts, *record.validation_parts]

    async def _list(self, paths: list[str], options: ReadOptions) -> tuple[Part, ...]:
        if not paths:
            return ()
        task = pb.Task(flags=flags_to_proto(options), list_files=pb.ListFiles(paths=paths))
        if not (files := files_in((await self._tasks.list_files(task)).listing)):
            raise InputError(f"{', '.join(paths)}: no data files there")
        return tuple(divide(files, len(self._membership.members)))


def _files_of(parts: Iterable[Part]) -> Iterator[pb.SourceFile]:
    files = dict.fromkeys(file for part in parts for file in part.files)
    yield from (to_proto(file, pb.SourceFile) for file in files)
