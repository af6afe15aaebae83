"""A job's data in a pool: carrying loads and time between its `Placer` and the workers."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from itertools import takewhile

from ps.base.sizes import size_text
from ps.cluster.wire.bins import edges_to_proto
from ps.cluster.wire.files import flags_to_proto
from ps.cluster.wire.records import summary_from_proto, to_proto
from ps.data.division import keys_of
from ps.engine.memory import ExtraMemory, Training
from ps.engine.placer import Load, Placer
from ps.engine.supervision.connections import Connection, HeldPart, name_workers, pose
from ps.engine.supervision.stragglers import Effort
from ps.errors import CrowdedError, InputError, ServerError
from ps.objective.algorithms import ALGORITHMS
from ps.v1 import tasks_pb2 as pb

from ..workers.membership import Member, Membership
from .bins import edges_of_parts
from .data import JobData
from .details import CV
from .job import PartPlace, ServerJob
from .needs import Needs, remedy_for
from .tasks import Answer, OpenTasks

_log = logging.getLogger(__name__)
# Whole parts leave some of a budget unused.
_PACKED_SHARE = 0.9


class PooledParts(JobData):
    def __init__(
        self,
        job: ServerJob,
        membership: Membership,
        tasks: OpenTasks,
        needs: Needs,
        grace: float,
        clock: Callable[[], float],
    ) -> None:
        """The `clock` runs on while the job is paused."""
        self._clock, self._needs = clock, needs
        self._job, self._membership, self._tasks, self._grace = job, membership, tasks, grace
        self._options = job.record.options
        self._extra: ExtraMemory | None = None
        """It depends on the classes, so it is known only once every part has been loaded."""
        self._members: dict[int, Member] = {}
        self._loads: dict[Member, tuple[int, Answer]] = {}
        self._joined_at = -math.inf
        self._may_get_room_back = job.state.result is not None
        has_folds = job.details.kind == CV and not job.details.data.validation_paths
        is_to_deal = has_folds and job.config.C is None
        self._in_order = is_to_deal or bool(job.details.folds_checksum)
        """Folds follow from the rows' places in the input, so ranges must not take turns."""

    @cached_property
    def _placer(self) -> Placer:
        """Once the files are listed, and any bins are known."""
        parts, config = self._job.record.parts, self._job.config
        flags = [*self._options.as_flags(), *map(ascii, sorted((self._job.edges or {}).items()))]
        flags += [ascii(self._options.earlier)] if self._options.earlier else []
        keys, suffix = keys_of(parts, flags), "-in-order" * self._in_order
        return Placer(
            parts,
            [key + suffix * (part.count > 1) for key, part in zip(keys, parts, strict=True)],
            self._grace,
            1 if ALGORITHMS[config.method].by_features else config.nodes or math.inf,
            {shard.rank: shard.fingerprint for shard in self._job.stored_shards},
            self._job.placement,
        )

    @property
    def connections(self) -> dict[int, Connection | None]:
        return self._placer.connections

    @property
    def is_loading(self) -> bool:
        return bool(self._loads)

    @property
    def parts_read(self) -> int:
        return len(self._placer.held)

    @property
    def expected_bytes(self) -> int:
        return self._placer.expected_bytes if self._members else 0

    @property
    def lacks_memory(self) -> bool:
        """Any other job that is short of it is about to be refused."""
        return bool(self._may_get_room_back and self._members and self._placer.shortage())

    def note_room(self) -> None:
        if self._members:
            self._placer.note_room()

    def lack_of_workers(self) -> str | None:
        """A job that has begun goes on with any worker."""
        least = 1 if self._job.record.parts else self._membership.size
        present = len(self._membership.members)
        return None if present >= least else f"workers: {present} of {least} have joined"

    def names_of(self, lost: Member) -> list[str]:
        return [f"the worker that had {part.name}" for part in self._placer.parts_for(lost.rank)]

    def note_efforts(self, efforts: Mapping[int, Effort], now: float) -> None:
        self._placer.note_efforts(efforts, now)

    def obstacle(self) -> str | None:
        placer = self._placer
        if placer.is_whole:
            return None
        if not self._members:
            return self._tasks.sight.lack()
        if absent := placer.absent():
            return f"{name_workers(absent)} to come back, for up to {self._grace:g} s"
        if shortage := placer.shortage():
            return f"more memory: {shortage}"
        return f"{placer.count_unloaded():,} of {len(placer.parts):,} parts to load"

    def places(self) -> Iterator[PartPlace]:
        for part in self._placer.parts:
            yield PartPlace(part, *self._placer.whereabouts(part.number))

    async def prepare(self) -> None:
        if self._options.bins and self._job.edges is None:
            flags = flags_to_proto(self._options)
            self._job.edges = await edges_of_parts(self._tasks, self._job.record.parts, flags)

    def refresh(self) -> None:
        placer, before, now = self._placer, self.connections, self._clock()
        self._take_loads()
        self._follow_members()
        self._advance(now)
        if placer.is_whole and self.connections is not before:
            self._count_memory(now)
        if placer.is_whole and self.connections is not before:
            self._may_get_room_back, self._job.details.worker_bytes = True, placer.most_bytes
            self._job.placement = {
                part.number: n for n, c in self.connections.items() if c for part in c.parts
            }
            shares = (f"{len(c.parts)} on worker {n}" for n, c in self.connections.items() if c)
            _log.info("job %s has its parts loaded: %s", self._job.id, ", ".join(shares))
        if placer.is_crowded:
            raise CrowdedError
        # Workers start one by one, and one that was lost may be replaced.
        is_final = not self._may_get_room_back and now >= self._joined_at + self._grace
        if is_final and (shortage := placer.shortage()):
            raise InputError(shortage)

    def _advance(self, now: float) -> None:
        for load in self._placer.advance(now):
            self._start(load)

    def _count_memory(self, now: float) -> None:
        placer, holders = self._placer, {number: c for number, c in self.connections.items() if c}
        problem = pose(self._job.config, holders, prior=self._job.record.prior)
        training = self._needs.of_training(problem, len(placer.parts), self._fits_workers)
        if self._extra is not None:
            return
        self._extra = extra = self._extra_for(training)
        if extra.job_bytes >= (most := max(m.memory_budget for m in self._members.values())):
            cause = f"the job needs {size_text(extra.job_bytes)} on each worker beside its parts"
            remedy = f"{remedy_for(training)}, or give the workers more memory"
            raise InputError(f"{cause}, and their budget is at most {size_text(most)}; {remedy}")
        # Each worker costs the server memory, so one that joins later may have to stay idle.
        counts = range(len(holders), len(placer.parts) + 1)
        fitting = takewhile(lambda count: self._needs.fits_server(training.on(count)), counts)
        placer.limit_holders(max(fitting, default=len(holders)))
        if any(extra):  # The workers have the parts already, and only count them again.
            self._loads.clear()
            placer.allow_for(lambda part: extra.for_part(part.summary), extra.job_bytes)
            self._advance(now)

    def _extra_for(self, training: Training) -> ExtraMemory:
        fullest = max((c.parts for c in self.connections.values() if c), key=len)
        return training.in_pool([part.summary for part in fullest])

    def _fits_workers(self, training: Training) -> bool:
        """If the parts are spread evenly over them all."""
        extra, budgets = (
            self._extra_for(training),
            [m.memory_budget for m in self._members.values()],
        )
        parts = sum(extra.for_part(part.summary) for part in self._placer.held.values())
        room = sum(max(budget - extra.job_bytes, 0) for budget in budgets)
        return self._placer.expected_bytes + parts <= _PACKED_SHARE * room

    def _follow_members(self) -> None:
        present = self._tasks.sight.members
        for number, member in list(self._members.items()):
            if present.get(number) is not member:
                self._let_go(number)
        for number in sorted(present.keys() - self._members.keys()):
            member = self._members[number] = present[number]
            self._joined_at = max(self._joined_at, member.joined_at)
            able = member.connection.capabilities
            self._placer.join(number, member.memory_budget, member.cached, able)

    def _let_go(self, number: int) -> None:
        """One that is set aside is not waited for."""
        self._loads.pop(member := self._members.pop(number), None)
        is_connected = self._membership.members.get(number) is member
        self._may_get_room_back |= not is_connected
        self._placer.leave(number, -math.inf if is_connected else self._clock())

    def _start(self, load: Load) -> None:
        keys, member = self._placer.keys, self._members[load.worker]
        part, extra = self._placer.parts[load.part], self._extra or ExtraMemory()
        order = pb.LoadPart(
            part=to_proto(part, pb.Part),
            key=keys[load.part],
            keep=[keys[n] for n in load.keep],
            extra_row_bytes=extra.row_bytes,
            extra_entry_bytes=extra.entry_bytes,
            extra_feature_bytes=extra.feature_bytes,
            in_order=self._in_order,
            model_bytes=self._placer.model_bytes,
            expected_bytes=load.expected_bytes,
            edges=edges_to_proto(self._job.edges or {}),
        )
        answer = self._tasks.ask(
            member, pb.Task(flags=flags_to_proto(self._options), load_part=order)
        )
        self._loads[member] = load.part, answer

    def _take_loads(self) -> None:
        for member, (number, answer) in list(self._loads.items()):
            if not answer.done():
                continue
            if (report := answer.result()) is None:  # It joins afresh, if it is still there.
                self._let_go(member.rank)
                continue
            del self._loads[member]
            loaded, held = self._tasks.checked(report).loaded, None
            member.cached = tuple(loaded.cached)
            if loaded.HasField("summary"):
                if fault := (summary := summary_from_proto(loaded.summary)).fault():
                    raise ServerError(f"worker {member.rank} misdescribed a part: {fault}")
                held = HeldPart(number, self._placer.keys[number], summary, loaded.fingerprint[:64])
            found = held, loaded.memory_bytes, member.cached, loaded.others_bytes
            self._placer.note_load(member.rank, *found)
