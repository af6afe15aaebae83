"""Where a pool job's parts are, as workers come and go. No I/O; time arrives as an argument.

There are two placements. The job trains on the *active* one, while workers load what the *target*
one gives them. Once they all have, the target becomes active, which to the `Supervisor` is one
more change of connections. So a join costs no pause, and a certificate never lacks a part.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ..base.sizes import size_text
from ..data.division import Part
from ..errors import InputError
from .placement import Demand, Offer, Placement, even_out, pack, place
from .supervision.capabilities import BUILT_IN, Capabilities
from .supervision.connections import Connection, HeldPart
from .supervision.stragglers import Effort, SpeedWatch


class Load(NamedTuple):
    worker: int
    part: int
    keep: list[int]
    expected_bytes: int
    """A guess at all that the job will need on that worker."""


@dataclass
class _Worker:
    budget: int
    has: set[int]
    """As far as is known."""
    capabilities: Capabilities
    speed: float = 1.0
    held_by_others: int = 0
    """Of its budget, as it last said."""
    confirmed: set[int] = field(default_factory=set)
    """The parts that it has loaded for this job, and must keep."""
    loading: int | None = None
    left_at: float | None = None


class Placer:
    """Never blocks; not thread-safe. Call `advance` after any change, and as time passes."""

    def __init__(
        self,
        parts: Sequence[Part],
        keys: Sequence[str],
        grace: float,
        most_holders: float = math.inf,
        fingerprints: Mapping[int, str] | None = None,
        earlier: Placement | None = None,
    ) -> None:
        """An earlier run of the job saw the `fingerprints`, and left its alphas at `earlier`."""
        self.parts, self.keys, self._grace, self._most_holders = parts, keys, grace, most_holders
        self._numbers = {key: number for number, key in enumerate(keys)}
        self._needs = [0] * len(parts)
        self._demand = Demand([part.size for part in parts], self._needs)
        self.model_bytes = 0
        """What the job needs on each of its workers, beside the parts."""
        self._fingerprints = dict(fingerprints or {})
        self.held: dict[int, HeldPart] = {}
        """Those that have been loaded, by any worker."""
        self._workers: dict[int, _Worker] = {}
        self._active: Placement = {}
        self._target: Placement = dict(earlier or {})
        self._is_stale, self._speeds = True, SpeedWatch()
        self.connections: dict[int, Connection | None] = {}
        """Of the active placement, with None for a lost worker. Replaced, and never changed."""

    @property
    def is_whole(self) -> bool:
        return bool(self.connections) and all(self.connections.values())

    @property
    def expected_bytes(self) -> int:
        """A guess at all that the job needs, on its workers together."""
        holders = len(set(self._target.values())) or 1
        return self._expected(range(len(self.parts))) + holders * self.model_bytes

    @property
    def most_bytes(self) -> int:
        """That the job needs on any one of its workers."""
        return max(map(self._expected, _by_worker(self._active).values())) + self.model_bytes

    @property
    def is_crowded(self) -> bool:
        """It lacks memory that other jobs hold. A job that could never fit has a `shortage`."""
        workers = self._workers.values()
        if self.is_whole or self.absent() or not any(w.held_by_others for w in workers):
            return False
        alone = {n: Offer(w.budget - self.model_bytes) for n, w in self._offered().items()}
        if len(self._target) < len(self.parts):
            return len(pack(self._demand, alone)) == len(self.parts)
        room = sum(max(offer.budget, 0) for offer in self._offers().values())
        is_tight = self._expected(range(len(self.parts))) > room
        return is_tight and room < sum(max(offer.budget, 0) for offer in alone.values())

    def join(
        self, number: int, budget: int, cached: Iterable[str], able: Capabilities = BUILT_IN
    ) -> None:
        """A worker that is back within the grace has its old number, and keeps its parts."""
        speed = self._workers[number].speed if number in self._workers else 1.0
        self._workers[number] = _Worker(budget, self._parts_in(cached), able, speed)
        self._is_stale = True

    def leave(self, number: int, now: float) -> None:
        worker = self._workers[number]
        worker.left_at, worker.confirmed, worker.loading = now, set(), None
        if number in self.connections:
            self.connections = self.connections | {number: None}
        if number not in self._target.values():
            del self._workers[number]
        self._is_stale = True

    def parts_for(self, number: int) -> list[Part]:
        """Those that a worker has or is to load, beginning with the one that it is loading."""
        own = [part for part in self.parts if self._target.get(part.number) == number]
        return sorted(own, key=lambda part: part.number != self._workers[number].loading)

    def allow_for(self, extra: Callable[[HeldPart], int], model_bytes: int) -> None:
        """The job needs this much more, which one more load makes each worker set aside."""
        for number, held in self.held.items():
            self._needs[number] += extra(held)
        for worker in self._workers.values():
            worker.confirmed, worker.loading = set(sorted(worker.confirmed)[1:]), None
        self.model_bytes, self._is_stale = model_bytes, True
        self._active, self.connections = {}, {}

    def limit_holders(self, most: int) -> None:
        self._most_holders = min(self._most_holders, most)

    def note_room(self) -> None:
        """Another job has given its memory back."""
        for worker in self._workers.values():
            self._is_stale |= worker.held_by_others > 0
            worker.held_by_others = 0

    def note_load(
        self,
        number: int,
        held: HeldPart | None,
        need: int,
        cached: Iterable[str],
        held_by_others: int = 0,
    ) -> None:
        """`held` is None if the part did not fit. Raises `InputError` if it has other rows now."""
        worker = self._workers[number]
        worker.held_by_others = held_by_others
        assert worker.loading is not None
        part, worker.loading, worker.has = worker.loading, None, self._parts_in(cached)
        if held is None:
            # A worker's own count cannot be checked, but it must not be asked the same for ever.
            room = self._room_on(worker) - sum(self._needs[kept] for kept in worker.confirmed)
            self._needs[part], self._is_stale = max(self._needs[part], need, room + 1), True
            return
        if self._fingerprints.setdefault(part, held.fingerprint) != held.fingerprint:
            raise InputError(f"{self.parts[part].name} has changed since the job began")
        self.held.setdefault(part, held)
        self._needs[part] = max(self._needs[part], need)
        worker.confirmed.add(part)
        worker.has.add(part)

    def note_efforts(self, efforts: Mapping[int, Effort], now: float) -> None:
        """A worker that stays slow counts as slow for the rest of the job, so nothing swings."""
        if not self.is_whole or self._target != self._active:
            return
        loads = Counter[int]()
        for part, worker in self._active.items():
            loads[worker] += self._demand.sizes[part]
        for number, speed in self._speeds.slow_workers(efforts, loads, now).items():
            self._workers[number].speed = min(self._workers[number].speed, speed)
            self._is_stale = True

    def advance(self, now: float) -> list[Load]:
        """What to load next. Each worker has one load at a time, which `note_load` ends."""
        for number, worker in list(self._workers.items()):
            if worker.left_at is not None and now >= worker.left_at + self._grace:
                del self._workers[number]
                self._is_stale = True
        if self._is_stale:
            self._is_stale = False
            self._plan()
        if self.is_whole and self._target == self._active:
            return []
        if self.count_unloaded():
            return self._next_loads()
        self._activate()
        return []

    def count_unloaded(self) -> int:
        return len(self.parts) - sum(map(self._is_loaded, self._target))

    def absent(self) -> list[int]:
        """The workers whose parts wait for them."""
        return [number for number, worker in self._workers.items() if worker.left_at is not None]

    def shortage(self) -> str | None:
        """Says so, with the sizes, if a part fits no worker."""
        homeless = set(range(len(self.parts))) - self._target.keys()
        if not (homeless and self._workers) or self.absent():
            return None
        part = max(homeless, key=self._needs.__getitem__)
        budgets = sorted((worker.budget for worker in self._offered().values()), reverse=True)
        listed = ", ".join([*map(size_text, budgets[:8]), *["..."] * (len(budgets) > 8)])
        files, own = size_text(sum(self._demand.sizes)), size_text(self._needs[part])
        model = f", the model {size_text(self.model_bytes)} on each worker" * bool(self.model_bytes)
        return (
            f"{self.parts[part].name} needs at least {own} of memory, and no worker has room: the"
            f" data ({files} of files) need at least {size_text(sum(self._needs))}{model}, and"
            f" the workers' budgets are {listed}; add workers, or raise their --memory"
        )

    def whereabouts(self, part: int) -> tuple[int | None, str]:
        """Its worker, and its state as in the protocol's `PartPlace`."""
        if (number := self._target.get(part)) is None:
            return None, "waiting"
        if (worker := self._workers[number]).left_at is not None:
            return number, "lost"
        if self.is_whole:
            return number, "loaded" if self._active[part] == number else "moving"
        if part in worker.confirmed:
            return number, "loaded"
        return number, "loading" if worker.loading == part else "waiting"

    def _plan(self) -> None:
        demand, offers = self._demand, self._offers()
        self._target = place(demand, offers, self._target)
        if not offers or any(offer.is_away for offer in offers.values()):
            return
        if len(self._target) < len(self.parts):
            if len(packed := pack(demand, offers)) < len(self.parts):
                return
            self._target = packed
        self._target = even_out(demand, offers, self._target, may_read=self.is_whole)

    def _offered(self) -> dict[int, _Worker]:
        holders = set(self._target.values())

        def merit(number: int) -> tuple[bool, int, int]:
            worker = self._workers[number]
            return number not in holders, -self._room_on(worker), -len(worker.has)

        chosen = sorted(self._workers, key=merit)
        return {n: self._workers[n] for n in chosen[: int(min(self._most_holders, len(chosen)))]}

    def _offers(self) -> dict[int, Offer]:
        pinned = self._pinned()
        return {
            number: Offer(self._room_on(w), w.speed, w.has, pinned[number], w.left_at is not None)
            for number, w in self._offered().items()
        }

    def _room_on(self, worker: _Worker) -> int:
        return worker.budget - worker.held_by_others - self.model_bytes

    def _expected(self, parts: Iterable[int]) -> int:
        """A part that has not been read is taken to swell as the others did."""
        sizes, needs = self._demand.sizes, self._needs
        swelling = sum(needs[n] for n in self.held) / max(sum(sizes[n] for n in self.held), 1)
        return sum(max(needs[n], int(swelling * sizes[n]) * (n not in self.held)) for n in parts)

    def _pinned(self) -> dict[int, set[int]]:
        return _by_worker(self._active if self.is_whole else {})

    def _next_loads(self) -> list[Load]:
        loads, pinned = [], self._pinned()
        if len(self._target) < len(self.parts) and not self.absent():
            return []
        for number, own in _by_worker(self._target).items():
            worker = self._workers[number]
            if worker.left_at is None and worker.loading is None and own - worker.confirmed:
                # Cached parts come first, or they might be dropped to make room for the others.
                part = min((part not in worker.has, part) for part in own - worker.confirmed)[1]
                worker.confirmed &= own | pinned[number]
                worker.loading = part
                expected = self._expected(own | pinned[number]) + self.model_bytes
                loads.append(Load(number, part, sorted(worker.confirmed), expected))
        return loads

    def _activate(self) -> None:
        self._active, self._is_stale, self._speeds = dict(self._target), True, SpeedWatch()
        self.connections = {
            number: Connection(
                tuple(self.held[part] for part in sorted(own)), self._workers[number].capabilities
            )
            for number, own in sorted(_by_worker(self._active).items())
        }

    def _is_loaded(self, part: int) -> bool:
        return part in self._workers[self._target[part]].confirmed

    def _parts_in(self, keys: Iterable[str]) -> set[int]:
        return {self._numbers[key] for key in keys if key in self._numbers}


def _by_worker(placement: Placement) -> dict[int, set[int]]:
    parts = defaultdict(set)
    for part, worker in placement.items():
        parts[worker].add(part)
    return parts
