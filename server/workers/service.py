"""The server's end of each worker's stream."""

from __future__ import annotations

import asyncio
import logging
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import grpc
from google.protobuf.message import DecodeError

from ps.base.limits import MAX_NAME_BYTES
from ps.cluster.wire.arrays import PIECE_BYTES, Head, Reassembler, read_message
from ps.cluster.wire.handshake import MAX_SUMMARY_BYTES, read_shard
from ps.cluster.wire.orders import Addressed, read
from ps.data.summary import DataSummary
from ps.errors import CocoaError, LimitError, OutOfTurnError, ProtocolError, ServerUnavailableError
from ps.v1.tasks_pb2 import TaskReport
from ps.v1.worker_pb2 import Hello, JoinRequest, JoinResponse, Welcome

from ..refusal import Code, Context, RefusalError, refusing
from .admission import admit, check_version
from .membership import Listener, Member, Membership

_NAME = "ps.v1.WorkerService"

_log = logging.getLogger(__name__)
# A list of a million files, or the histograms of a thousand classes.
_MAX_TASK_REPORT_BYTES = max(2**28, MAX_SUMMARY_BYTES)
# A summary is held as bytes, as a message and as arrays. Only buckets make one that long.
_COPIES_OF_A_SUMMARY, _UNCOUNTED_BYTES = 6, MAX_NAME_BYTES


class WorkerService:
    def __init__(
        self,
        membership: Membership,
        hello_seconds: float,
        allow_identical: bool,
        lending: Callable[[str, int], AbstractContextManager[None]] = lambda *_: nullcontext(),
    ) -> None:
        """`lending` is that of the server's budget of memory."""
        self._membership, self._hello_seconds = membership, hello_seconds
        self._allow_identical, self._lending = allow_identical, lending

    def add_to(self, server: grpc.aio.Server) -> None:
        """Frames pass gRPC as bytes, since asking a message for its size serialises it again."""
        join: dict[str, Any] = {"Join": grpc.stream_stream_rpc_method_handler(self._join)}
        server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(_NAME, join)])

    async def _join(self, _: object, context: Context) -> None:
        async with refusing(context):
            first = JoinRequest()
            try:
                first = await _greeting_frame(context, time.monotonic() + self._hello_seconds)
                if first.failure.HasField("rank"):
                    self._membership.note_failed_start(first.failure)
                    return
                check_version(first)
                member = await self._admit(first.hello, context)
                await self._serve(member, context)
            except ServerUnavailableError:
                raise
            except CocoaError as error:
                if first.HasField("hello") and first.hello.rank in self._membership.missing:
                    self._membership.why_missing[first.hello.rank] = f"refused: {error}"
                _log.warning("turned away the worker at %s: %s", context.peer(), error)
                raise

    async def _admit(self, hello: Hello, context: Context) -> Member:
        reassembler: Reassembler[DataSummary] = Reassembler(MAX_SUMMARY_BYTES)
        arrived, shard = time.monotonic(), reassembler.feed(read_shard(hello))
        deadline = arrived + self._hello_seconds * (1 + hello.packed_shard.length // PIECE_BYTES)
        size = _COPIES_OF_A_SUMMARY * (hello.packed_shard.length - _UNCOUNTED_BYTES)
        try:
            with self._lending("the summary of this shard", size) if size > 0 else nullcontext():
                while shard is None:
                    if not (frame := await _greeting_frame(context, deadline)).continuation:
                        raise ProtocolError("the Hello's summary was cut off")
                    shard = reassembler.feed(frame.continuation)
        except LimitError as error:  # The worker then waits for room.
            raise ServerUnavailableError(str(error)) from None
        return admit(hello, shard, arrived, context.peer(), self._membership, self._allow_identical)

    async def _serve(self, member: Member, context: Context) -> None:
        member.send([JoinResponse(welcome=Welcome(rank=member.rank))])
        self._membership.join(member)
        reading = asyncio.create_task(self._read(member, context))
        writing = asyncio.create_task(self._write(member, context))
        try:
            ends: list[asyncio.Future[Any]] = [reading, writing, member.refusal]
            await asyncio.wait(ends, return_when=asyncio.FIRST_COMPLETED)
        finally:
            self._membership.leave(member)
            reading.cancel()
            writing.cancel()
            fault, _ = await asyncio.gather(reading, writing, return_exceptions=True)
        if member.refusal.done():
            raise member.refusal.result()
        if isinstance(fault, CocoaError):
            raise fault

    async def _read(self, member: Member, context: Context) -> None:
        reassembler: Reassembler[Addressed | TaskReport] = Reassembler()
        job_id = ""
        while isinstance(content := await context.read(), bytes):
            try:
                if not (frame := _parsed(content)).HasField("continuation"):
                    job_id = frame.node_report.job_id
                self._membership.bytes_received += self._counted(job_id, content)
                self._take(member, frame, reassembler)
            except CocoaError as error:
                member.fault = str(error)
                raise

    def _take(
        self, member: Member, frame: JoinRequest, reassembler: Reassembler[Addressed | TaskReport]
    ) -> None:
        complete = None
        match frame.WhichOneof("frame"):
            case "node_report":
                self._listeners_for(member, frame.node_report.job_id)
                # One piece has come already, so a report that is a little too long can be told why.
                most = member.largest_answer + PIECE_BYTES
                complete = reassembler.feed(read(frame.node_report), most)  # type: ignore[arg-type]
            case "task_report" if member.connection.capabilities.tasks:
                head: Head[Any] = read_message(frame.task_report, TaskReport)
                complete = reassembler.feed(head, _MAX_TASK_REPORT_BYTES)
            case "continuation":
                complete = reassembler.feed(frame.continuation)
            case "failure":
                for listener in self._listeners_for(member, frame.failure.job_id or None):
                    listener.on_failure(member, frame.failure)
            case _:
                allowed = "node_report, continuation and failure"
                raise ProtocolError(f"after this Hello the only frames are {allowed}")
        if isinstance(complete, TaskReport):
            for listener in self._listeners_for(member, complete.job_id):
                listener.on_task_report(member, complete)
        elif complete:
            for listener in self._listeners_for(member, complete[0]):
                listener.on_report(member, complete[1])

    def _listeners_for(self, member: Member, job_id: str | None) -> list[Listener]:
        """That of this job if it still runs, or of all. Raises if the worker never had the job."""
        listeners = self._membership.listeners
        if not (job_id is None or job_id in listeners or job_id in member.job_ids):
            raise OutOfTurnError(f"this worker was given no job {job_id[:40]!r}")
        if self._membership.members.get(member.rank) is not member:
            return []
        return [listener for own, listener in listeners.items() if job_id in (None, own)]

    async def _write(self, member: Member, context: Context) -> None:
        """The only writer, because a stream allows one write at a time."""
        while True:
            job_id = ""
            for frame in await member.outbox.get():
                job_id = job_id or frame.node_order.job_id or frame.start_job.job_id
                content = frame.SerializeToString()
                self._membership.bytes_sent += self._counted(job_id, content)
                await context.write(content)

    def _counted(self, job_id: str, content: bytes) -> int:
        if listener := self._membership.listeners.get(job_id):
            listener.on_bytes(len(content))
        return len(content)


async def _greeting_frame(context: Context, deadline: float) -> JoinRequest:
    """An empty one if the stream has ended."""
    try:
        async with asyncio.timeout(deadline - time.monotonic()):
            return _parsed(await context.read() or b"")
    except TimeoutError:
        raise RefusalError(Code.DEADLINE_EXCEEDED, "no Hello came, or only part of one") from None


def _parsed(content: bytes) -> JoinRequest:
    try:
        return JoinRequest.FromString(content)
    except DecodeError:
        raise ProtocolError("a frame is not a JoinRequest") from None
