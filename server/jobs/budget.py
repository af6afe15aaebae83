"""The server's `--memory`, which running jobs share with kept models and with clients' calls."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager

from ps.base.sizes import size_text
from ps.engine.memory import SERVERS_OWN_BYTES, left_for_jobs
from ps.errors import InputError, LimitError

from .ended import EndedJobs
from .job import ServerJob

# Calls may take this much of the server's own bytes, so that no job shuts small ones out.
_SPARE_BYTES = 2**25


class Budget:
    def __init__(
        self,
        limit: float,
        ended: EndedJobs,
        running: Collection[ServerJob],
        waiting: Collection[ServerJob],
        on_room: Callable[[], None],
    ) -> None:
        """The queue keeps its two lists up to date. `on_room` hears that a large call has ended."""
        self.limit, self.for_jobs = limit, left_for_jobs(limit, SERVERS_OWN_BYTES)
        self._ended, self._running, self._waiting, self._on_room = ended, running, waiting, on_room
        self._lent = 0

    @property
    def is_lending(self) -> bool:
        """Calls hold memory that jobs will get back."""
        return self._lent > _SPARE_BYTES or self._ended.is_being_read

    def for_running(self) -> float:
        """What the running jobs may take together, beyond the models that they came with."""
        return self.for_jobs - self._kept() - max(self._lent - _SPARE_BYTES, 0)

    def free(self) -> float:
        return self.for_running() - sum(job.stay.growth for job in self._running)

    def drop_spare_results(self) -> None:
        """Until those that are left fit in the memory that is free."""
        self._ended.keep_within(self.free())

    def refusal(self, what: str, need: int, own: int = 0, remedy: str = "") -> InputError:
        """For something that would not fit even alone, and already holds `own` bytes."""
        have = f"which has {size_text(self.for_jobs)} for jobs (--memory {size_text(self.limit)})"
        remedies = [remedy, "give the server more memory"]
        if need <= self.for_jobs:
            have += f", but keeps {size_text(self._kept() - own)} of other jobs' models"
            remedies[0] = "fetch or cancel those"
        cause = f"{what} needs {size_text(need)} of the server's memory, {have}"
        return InputError(f"{cause}; {', or '.join(filter(None, remedies))}")

    @contextmanager
    def lending(self, what: str, size: int) -> Iterator[None]:
        """To a call. Raises `LimitError` if there is no room now."""
        if size > self.for_jobs + _SPARE_BYTES:
            raise self.refusal(what, size)
        self._lent += size
        try:
            if self._lent > _SPARE_BYTES:
                if (free := self.free()) < 0:
                    cause = f"{what} needs {size_text(size)} of the server's memory"
                    left = f"other jobs and calls leave {size_text(max(size + free, 0))}"
                    raise LimitError(f"{cause}, and {left}; try again when one has ended")
                self.drop_spare_results()
            yield
        finally:
            if self._waiting and self.is_lending:
                self._on_room()
            self._lent -= size

    def _kept(self) -> int:
        unfinished = (*self._running, *self._waiting)
        return sum(job.stay.kept for job in unfinished) + self._ended.pinned_bytes()
