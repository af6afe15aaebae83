"""What one watcher has yet to hear of a job, beside its progress."""

from __future__ import annotations

import time

from ps.result import Progress
from ps.v1 import jobs_pb2 as pb
from ps.wire.records import to_proto

from ..jobs.job import ServerJob

# A wait that is over sooner is not worth a line.
_WAIT_SECONDS = 1.0


class Tidings:
    def __init__(self, job: ServerJob) -> None:
        self._job, self._warned, self._noted = job, set[str](), 0
        self._wait, self._wait_told_at = "", time.monotonic() - _WAIT_SECONDS / 2

    def beside(self, news: list[Progress]) -> pb.WatchJobResponse:
        job, now = self._job, time.monotonic()
        warnings = [warning for warning in job.warnings if warning not in self._warned]
        notes, self._noted = job.notes[self._noted :], len(job.notes)
        self._warned.update(warnings)
        wait = job.waiting_for and f"job {job.id} waits for {job.waiting_for}"
        wait += f", at place {job.place} in the queue" * (job.place > 0)
        if wait != self._wait and now >= self._wait_told_at + _WAIT_SECONDS:
            self._wait, self._wait_told_at = wait, now
            notes += filter(None, [wait])
        progress = [to_proto(entry, pb.Progress) for entry in news]
        return pb.WatchJobResponse(progress=progress, warnings=warnings, notes=notes)
