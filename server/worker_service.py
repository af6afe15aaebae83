"""The server's end of each worker's stream."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator

import grpc

from ps.data.summary import DataSummary
from ps.errors import ProtocolError
from ps.limits import MAX_INDEX
from ps.v1.worker_pb2 import JoinRequest, JoinResponse, Welcome
from ps.v1.worker_pb2_grpc import WorkerServiceServicer
from ps.wire.channels import PROTOCOL_VERSION
from ps.wire.packets import Reassembler
from ps.wire.records import from_proto

from .roster import Member, Roster

Context = grpc.aio.ServicerContext[JoinRequest, JoinResponse]


class WorkerService(WorkerServiceServicer):
    def __init__(self, roster: Roster) -> None:
        self._roster = roster

    async def Join(self, frames: AsyncIterator[JoinRequest], context: Context) -> None:  # type: ignore[override]
        member = await self._admit(await anext(frames, JoinRequest()), context)
        member.send([JoinResponse(welcome=Welcome())])
        self._roster.join(member)
        reading = asyncio.create_task(self._read(member, frames))
        replaced = asyncio.create_task(member.has_left.wait())
        tasks = (reading, replaced, asyncio.create_task(self._write(member, context)))
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        finally:
            self._roster.leave(member)
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
        if replaced in done:
            await context.abort(
                grpc.StatusCode.ABORTED, f"another worker has joined as rank {member.rank}"
            )
        if reading in done and isinstance(error := reading.exception(), ProtocolError):
            await context.abort(grpc.StatusCode.INVALID_ARGUMENT, str(error))

    async def _admit(self, first: JoinRequest, context: Context) -> Member:
        hello, size = first.hello, self._roster.size
        if not first.HasField("hello"):
            await context.abort(grpc.StatusCode.INVALID_ARGUMENT, "the first frame must be a Hello")
        if hello.protocol_version != PROTOCOL_VERSION:
            cause = f"the server speaks protocol {PROTOCOL_VERSION}, not {hello.protocol_version}"
            await context.abort(grpc.StatusCode.FAILED_PRECONDITION, cause)
        if hello.rank >= size:
            cause = f"there is no rank {hello.rank}: the server's ranks are 0 to {size - 1}"
            await context.abort(grpc.StatusCode.INVALID_ARGUMENT, cause)
        if hello.split not in (0, size):
            cause = f"--split {hello.split} must equal the server's --workers {size}"
            await context.abort(grpc.StatusCode.INVALID_ARGUMENT, cause)
        if hello.shard.n_features > MAX_INDEX + 1 or hello.shard.index_base > 1:
            cause = f"a shard's indices must start at 0 or 1, and end by {MAX_INDEX:,}"
            await context.abort(grpc.StatusCode.INVALID_ARGUMENT, cause)
        return Member(hello.rank, context.peer(), from_proto(hello.shard, DataSummary))

    async def _read(self, member: Member, frames: AsyncIterator[JoinRequest]) -> None:
        reassembler = Reassembler()
        async for frame in frames:
            member.bytes_moved += frame.ByteSize()
            listener, kind = self._roster.listener, frame.WhichOneof("frame")
            if kind in ("report", "continuation"):
                if (complete := reassembler.feed(getattr(frame, kind))) and listener:
                    listener.on_report(member, *complete)
            elif kind != "failure":
                raise ProtocolError("after its Hello a worker sends only reports and failures")
            elif listener:
                listener.on_failure(member, frame.failure)

    async def _write(self, member: Member, context: Context) -> None:
        """The only writer, because a stream allows one write at a time."""
        while True:
            for frame in await member.outbox.get():
                member.bytes_moved += frame.ByteSize()
                await context.write(frame)
