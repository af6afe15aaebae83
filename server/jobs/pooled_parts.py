"""A job's data in a pool: carrying loads and time between its `Placer` and the workers."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator

from ps.data.division import Part, keys_of
from ps.engine.connections import Connection, HeldPart, name_workers
from ps.engine.extra_memory import ExtraMemory
from ps.engine.placer import Load, Placer
from ps.engine.supervisor import Timeouts
from ps.errors import InputError, ServerError
from ps.io.options import ReadOptions
from ps.objective.algorithms import ALGORITHMS
from ps.v1 import tasks_pb2 as pb
from ps.wire.files import flags_to_proto
from ps.wire.records import summary_from_proto, to_proto

from ..workers.membership import Member, Membership
from .job import PartPlace, ServerJob
from .tasks import Answer, OpenTasks

_log = logging.getLogger(__name__)


class PooledParts:
    def __init__(
        self,
        job: ServerJob,
        membership: Membership,
        tasks: OpenTasks,
        options: ReadOptions,
        timeouts: Timeouts,
        extra: ExtraMemory,
    ) -> None:
        self._extra = extra
        self._job, self._membership, self._tasks = job, membership, tasks
        self._flags, self._grace = flags_to_proto(options), timeouts.grace
        parts, earlier, config = job.record.parts, job.record.result, job.config
        self.placer = Placer(
            parts,
            keys_of(parts, options.as_flags()),
            timeouts.grace,
            1 if ALGORITHMS[config.method].by_features else config.nodes or math.inf,
            {shard.rank: shard.fingerprint for shard in earlier.shards} if earlier else None,
        )
        self._members: dict[int, Member] = {}
        self._loads: dict[Member, tuple[int, Answer]] = {}
        self._joined_at = -math.inf
        self._may_get_room_back = earlier is not None

    @property
    def connections(self) -> dict[int, Connection | None]:
        return self.placer.connections

    @property
    def is_loading(self) -> bool:
        return bool(self._loads)

    def obstacle(self) -> str | None:
        placer = self.placer
        if placer.is_whole:
            return None
        if not self._members:
            return "a worker"
        if absent := placer.absent():
            return f"{name_workers(absent)} to come back, for up to {self._grace:g} s"
        if shortage := placer.shortage():
            return f"more memory: {shortage}"
        return f"{placer.count_unloaded():,} of {len(placer.parts):,} parts to load"

    def places(self) -> Iterator[PartPlace]:
        for part in self.placer.parts:
            yield PartPlace(part, *self.placer.whereabouts(part.number))

    def refresh(self, now: float) -> None:
        """Raises if the job cannot go on."""
        placer, before = self.placer, self.connections
        self._take_loads()
        self._follow_members(now)
        for load in placer.advance(now):
            self._start(load)
        if placer.is_whole and self.connections is not before:
            self._may_get_room_back = True
            shares = (f"{len(c.parts)} on worker {n}" for n, c in self.connections.items() if c)
            _log.info("job %s has its parts loaded: %s", self._job.id, ", ".join(shares))
        # Workers start one by one, and one that was lost may be replaced.
        is_final = not self._may_get_room_back and now >= self._joined_at + self._grace
        if is_final and (shortage := placer.shortage()):
            raise InputError(shortage)

    def _follow_members(self, now: float) -> None:
        present = self._membership.members
        for number, member in list(self._members.items()):
            if present.get(number) is not member:
                del self._members[number]
                self._loads.pop(member, None)
                self._may_get_room_back = True
                self.placer.leave(number, now)
        for number in sorted(present.keys() - self._members.keys()):
            member = self._members[number] = present[number]
            self._joined_at = max(self._joined_at, member.joined_at)
            able = member.connection.capabilities
            self.placer.join(number, member.memory_budget, member.cached, able)

    def _start(self, load: Load) -> None:
        keys, member = self.placer.keys, self._members[load.worker]
        part: Part = self.placer.parts[load.part]
        order = pb.LoadPart(
            part=to_proto(part, pb.Part),
            key=keys[load.part],
            keep=[keys[n] for n in load.keep],
            extra_row_bytes=self._extra.row_bytes,
            extra_entry_bytes=self._extra.entry_bytes,
        )
        answer = self._tasks.ask(member, pb.Task(flags=self._flags, load_part=order))
        self._loads[member] = load.part, answer

    def _take_loads(self) -> None:
        for member, (number, answer) in list(self._loads.items()):
            if not answer.done() or (report := answer.result()) is None:
                continue
            del self._loads[member]
            loaded, held = self._tasks.checked(report).loaded, None
            member.cached = tuple(loaded.cached)
            if loaded.HasField("summary"):
                if fault := (summary := summary_from_proto(loaded.summary)).fault():
                    raise ServerError(f"worker {member.rank} misdescribed a part: {fault}")
                held = HeldPart(number, self.placer.keys[number], summary, loaded.fingerprint[:64])
            self.placer.note_load(member.rank, held, loaded.memory_bytes, member.cached)
