"""Giving all of a job's rows the same bins: the workers sketch theirs, and the server finds edges.

The edges follow from the rows alone. So none are stored, and a restarted server finds the same.
"""

from __future__ import annotations

import asyncio
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import chain

from ps.cluster.wire.bins import edges_to_proto, sketches_from_proto
from ps.cluster.wire.records import summary_from_proto, to_proto
from ps.data.bin_sketch import Sketches, edges_from, joined_sketches
from ps.data.bins import EdgesByColumn, by_column
from ps.data.division import Part
from ps.data.schema import Schema
from ps.engine.supervision.connections import Connection
from ps.errors import ServerError
from ps.v1 import common_pb2
from ps.v1 import tasks_pb2 as pb

from ..workers.membership import Member
from .tasks import Answer, OpenTasks

# Their sketches are held together, at up to 100 kB for each column of 16 bins.
_PARTS_AT_ONCE = 128


async def edges_of_parts(
    tasks: OpenTasks, parts: Sequence[Part], flags: common_pb2.DataFlags
) -> EdgesByColumn:
    """In a pool, before any part is loaded."""
    whole: Sketches = {}
    for start in range(0, len(parts), _PARTS_AT_ONCE):
        some = (to_proto(part, pb.Part) for part in parts[start : start + _PARTS_AT_ONCE])
        reports = await tasks.share_out([pb.Task(flags=flags, sketch_part=part) for part in some])
        found = (sketches_from_proto(report.sketches) for report in reports)
        whole = await asyncio.to_thread(joined_sketches, chain([whole], found))
    return edges_from([whole])


class RankedBins:
    """A ranked worker arrives with edges of its own, and reads its files again with the job's.

    It is asked in every job, since an earlier one may have left it with any edges.
    """

    def __init__(self, tasks: OpenTasks, given: Schema | None) -> None:
        """The bins of a `given` model stay as they are. So do those of a binary shard."""
        self._tasks, self._given = tasks, given
        self._sketches: dict[Member, Sketches] = {}
        self._asked: dict[Member, Answer] = {}
        self._binned: dict[Member, Connection] = {}
        self._edges: EdgesByColumn = {}
        self._basis = set[Member]()
        """Those from whom the edges came."""

    @property
    def is_waiting(self) -> bool:
        return bool(self._asked)

    def connection_of(self, member: Member) -> Connection | None:
        """None until its rows have the job's bins."""
        return self._binned.get(member) if _can_rebin(member.connection) else member.connection

    def refresh(self, members: Collection[Member], are_all: bool) -> None:
        """The edges change when a rank is added or retired."""
        self._take_answers(members)
        able = [member for member in members if _can_rebin(member.connection)]
        unknown = [member for member in able if member not in self._sketches]
        self._ask(unknown, pb.Task(sketch_shard=pb.SketchShard()))
        if unknown or not (able and are_all):
            return
        if self._basis != set(members):
            fixed = _fixed_edges(member.connection for member in members)
            edges = {**edges_from(self._sketches.values()), **fixed, **_edges_in(self._given)}
            if edges != self._edges:
                self._edges, self._binned, self._asked = edges, {}, {}
            self._basis = set(members)
        if behind := [member for member in able if member not in self._binned]:
            self._ask(behind, pb.Task(rebin_shard=edges_to_proto(self._edges)))

    def _ask(self, members: Iterable[Member], task: pb.Task) -> None:
        for member in (member for member in members if member not in self._asked):
            name = f"the rows of rank {member.rank} to bin"
            self._asked[member] = self._tasks.ask(member, task, name=name)

    def _take_answers(self, members: Collection[Member]) -> None:
        for kept in self._sketches, self._asked, self._binned:
            for gone in kept.keys() - members:
                del kept[gone]
        for member in [member for member, answer in self._asked.items() if answer.done()]:
            if (report := self._asked.pop(member).result()) is None:
                continue
            self._tasks.checked(report)
            if member not in self._sketches:
                self._sketches[member] = sketches_from_proto(report.sketches)
                continue
            if fault := (summary := summary_from_proto(report.loaded.summary)).fault():
                raise ServerError(f"worker {member.rank} misdescribed its shard: {fault}")
            part = replace(member.own, summary=summary)
            self._binned[member] = replace(member.connection, parts=(part,))


def as_if_binned_alike(
    arrived: Mapping[int, Connection], given: Schema | None
) -> dict[int, Connection]:
    """To tell whether these workers could train together, before they have agreed on edges."""
    fixed = {**_fixed_edges(arrived.values()), **_edges_in(given)}

    def alike(connection: Connection) -> Connection:
        part = connection.parts[0]
        if not (_can_rebin(connection) and (table := part.summary.table)):
            return connection
        edges = tuple(fixed.get(column, ()) for column in _edges_in(table))
        summary = replace(part.summary, table=replace(table, bin_edges=edges))
        return replace(connection, parts=(replace(part, summary=summary),))

    return {rank: alike(connection) for rank, connection in arrived.items()}


def _can_rebin(connection: Connection) -> bool:
    return "rebin_shard" in connection.capabilities.tasks


def _fixed_edges(connections: Iterable[Connection]) -> EdgesByColumn:
    tables = (each.parts[0].summary.table for each in connections if not _can_rebin(each))
    return next(filter(None, map(_edges_in, tables)), {})


def _edges_in(table: Schema | None) -> EdgesByColumn:
    return by_column(table.binned, table.bin_edges) if table else {}
