"""A running job's data: parts, and the workers that hold them.

A pool's parts move to whichever workers are there. A ranked worker's shard is a part that cannot
move, so the job waits for that worker instead.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable, Mapping

from ps.engine.supervision.connections import Connection
from ps.engine.supervision.stragglers import Effort

from ..workers.membership import Member
from .job import PartPlace


class JobData:
    """It lasts as long as the job runs, but is refreshed only while the job needs its parts."""

    @property
    @abstractmethod
    def connections(self) -> Mapping[int, Connection | None]:
        """Who holds which parts, with None for a worker that is missing."""

    @property
    def is_loading(self) -> bool:
        return False

    @property
    def parts_read(self) -> int:
        """How many have been loaded for the job at least once. Each one is progress."""
        return 0

    @property
    def expected_bytes(self) -> int:
        """Of the memory that jobs share on the workers."""
        return 0

    @property
    def lacks_memory(self) -> bool:
        """It waits for more workers, since it would not fit on these even alone."""
        return False

    async def prepare(self) -> None:
        """What must be done before the first `refresh`."""

    @abstractmethod
    def refresh(self) -> None:
        """Follow the workers and the time. Raises if the job cannot go on."""

    @abstractmethod
    def obstacle(self) -> str | None:
        """What the job waits for. None if every part is held."""

    @abstractmethod
    def names_of(self, lost: Member) -> list[str]:
        """Its name for each part that its loss sets back, with the likeliest cause first."""

    def lack_of_workers(self) -> str | None:
        """What the job waits for before its first step."""
        return None

    def places(self) -> Iterable[PartPlace]:
        """Of the parts that can move."""
        return ()

    def note_efforts(self, efforts: Mapping[int, Effort], now: float) -> None:
        """Parts that can move leave a worker that stays slow."""

    def note_room(self) -> None:
        """Another job has given its memory back."""

    def fingerprints(self) -> dict[int, str]:
        """Of the parts that cannot move, by rank."""
        return {}

    def missing_ranks(self) -> list[int]:
        return []

    def check_newcomer(self, member: Member) -> None:
        """Raises if the job could not go on with a part that this worker brings."""

    def check_retirement(self, rank: int) -> None:
        """Raises `InputError` if the job could not go on without this rank's part."""
