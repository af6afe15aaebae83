"""The parts that a worker of a pool has loaded, within its memory budget."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass

from ps.base.container import memory_limit
from ps.data.record import DataRecord
from ps.data.summary import DataSummary
from ps.engine.extra_memory import ExtraMemory
from ps.engine.supervision.connections import check_name_bytes

# A job holds a part's rows, a copy joined with the worker's other parts, and renumbered columns.
_COPIES = 3
# Alpha, scores, norms and the like.
_BYTES_PER_ROW = 96
# The interpreter, the kernels and the readers' buffers come first, and the model's vectors last.
_RESERVED_BYTES, _SHARE_OF_THE_REST, _LEAST_BUDGET = 600_000_000, 0.8, 50_000_000


def default_budget() -> int:
    return max(int(_SHARE_OF_THE_REST * (memory_limit() - _RESERVED_BYTES)), _LEAST_BUDGET)


class NoRoomError(Exception):
    def __init__(self, need: int) -> None:
        self.need = need


@dataclass(frozen=True)
class CachedPart:
    data: DataRecord
    summary: DataSummary
    fingerprint: str
    need: int
    identity: object
    """Of the files, when they were read."""

    def need_with(self, extra: ExtraMemory) -> int:
        return self.need + extra.for_part(self.summary)


class PartCache:
    """`load` is for one thread. `parts` may be read from any."""

    def __init__(self, budget: int) -> None:
        self.budget = budget
        self._entries: dict[str, CachedPart] = {}
        """The least recently used first. Replaced, and never changed."""

    @property
    def parts(self) -> Mapping[str, DataRecord]:
        return {key: entry.data for key, entry in self._entries.items()}

    def load(
        self,
        key: str,
        identity: object,
        keep: Collection[str],
        read: Callable[[Callable[[int], None]], DataRecord],
        extra: ExtraMemory,
    ) -> CachedPart:
        """`read` must tell its argument how many bytes it holds. Raises `NoRoomError`."""

        def make_room(need: int) -> None:
            others = self._without(key)
            kept = sum(others[k].need_with(extra) for k in others if k in keep)
            if (room := self.budget - kept - need) < 0:
                raise NoRoomError(need)
            idle = [other for other in others if other not in keep]
            while sum(others[other].need for other in idle) > room:
                self._entries = self._without(idle.pop(0))

        if (entry := self._entries.get(key)) is None or entry.identity != identity:
            self._entries, entry = self._without(key), None
            data = read(lambda held: make_room(_COPIES * held))
            held = sum(array.nbytes for array in data.rows)
            make_room(need := _COPIES * held + _BYTES_PER_ROW * data.n_samples)
            check_name_bytes(summary := data.summary())
            entry = CachedPart(data, summary, data.fingerprint(), need, identity)
        make_room(entry.need_with(extra))
        self._entries = self._without(key) | {key: entry}
        return entry

    def _without(self, unwanted: str) -> dict[str, CachedPart]:
        return {key: entry for key, entry in self._entries.items() if key != unwanted}
