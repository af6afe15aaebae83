"""The workers of a pool, which have numbers in place of ranks, and none of which is needed."""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Callable
from itertools import count

from ps.base.limits import MAX_WORKERS
from ps.base.sizes import size_text

from ..refusal import Code, RefusalError
from ..store import Store
from .membership import Member, Membership

_log = logging.getLogger(__name__)
# A worker that has lost its server, and is still alive, is back within this long.
_RETURN_SECONDS = 10.0


class Pool(Membership):
    """Its `size` is the fewest workers with which a job starts, and its `ranks` those present."""

    is_pool = True

    def __init__(
        self, size: int, store: Store, clock: Callable[[], float] = time.monotonic
    ) -> None:
        super().__init__(size, store)
        self.ranks, self.retired = set(), set()
        self._unused, self._numbers = count(), dict[str, int]()
        self._clock, self._lost_at = clock, -math.inf

    @property
    def seconds_until_all_are_back(self) -> float:
        return max(self._lost_at + _RETURN_SECONDS - self._clock(), 0.0)

    def expect_returns(self) -> None:
        """Workers have been lost, by this server or by the one before it."""
        self._lost_at = self._clock()

    def number_for(self, instance: str) -> int:
        """A process that connects again keeps its number, and so any parts that wait for it."""
        number = self._numbers.pop(instance, None)
        if number not in self.members and len(self.members) >= MAX_WORKERS:
            raise RefusalError(
                Code.RESOURCE_EXHAUSTED, f"a pool has at most {MAX_WORKERS:,} workers"
            )
        self._numbers[instance] = number = next(self._unused) if number is None else number
        if len(self._numbers) > 2 * MAX_WORKERS:
            del self._numbers[next(iter(self._numbers))]
        return number

    def join(self, member: Member) -> None:
        self._replace_holder(member)
        self.ranks.add(member.rank)
        budget, present = size_text(member.memory_budget), len(self.members)
        _log.info(
            "worker %d joined with %s for parts (%d in the pool)", member.rank, budget, present
        )
        self._notify()

    def leave(self, member: Member) -> None:
        if self.members.get(member.rank) is member:
            self.ranks.remove(member.rank)
            self.expect_returns()
        super().leave(member)

    def _check_retirement(self, rank: int) -> None:
        remedy = "stop the worker, and its parts move to the others"
        raise RefusalError(Code.FAILED_PRECONDITION, f"a pool has no ranks to retire; {remedy}")
