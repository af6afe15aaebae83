"""Counting the server's crashes against the job that it was working on at the time."""

from __future__ import annotations

import json
from collections import Counter
from contextlib import suppress
from pathlib import Path

MAX_CRASHES = 4


class Crashes:
    """A job's count is of those in a row: since it last got on, or the server stopped cleanly.

    The file is small and never synced, so the event loop does not wait for the disk. It only has to
    outlive the process, and if it is lost the counts start again.
    """

    def __init__(self, folder: Path | None) -> None:
        self._path = folder and folder / "crashes"
        self.counts, self._suspect = Counter[str](), ""
        with suppress(OSError, ValueError, TypeError):
            if self._path:
                self.counts.update(map(str, json.loads(self._path.read_bytes())))

    def suspect(self, job_id: str) -> None:
        """A crash from now on counts against this job."""
        if job_id != self._suspect:
            self._suspect = job_id
            self._write()

    def acquit(self, job_id: str) -> None:
        if self.counts.pop(job_id, 0):
            self._write()

    def let_go(self, job_id: str) -> None:
        """The server has stopped working on this job."""
        if job_id == self._suspect:
            self.suspect("")

    def _write(self) -> None:
        """Each id once for each crash, with the next one counted in advance."""
        ids = [*self.counts.elements(), *filter(None, [self._suspect])]
        with suppress(OSError):
            if self._path:
                self._path.touch()
                with self._path.open("r+") as file:  # Emptying it first would leave a gap.
                    file.write(json.dumps(ids).ljust(self._path.stat().st_size))
