"""The worker's stream to the server."""

from __future__ import annotations

import logging
import time
from concurrent.futures import ThreadPoolExecutor
from queue import SimpleQueue

import grpc

from ps.errors import InputError, ServerError
from ps.v1.common_pb2 import DataSummary
from ps.v1.worker_pb2 import Hello, JoinRequest
from ps.v1.worker_pb2_grpc import WorkerServiceStub
from ps.wire.channels import PROTOCOL_VERSION, open_channel
from ps.wire.packets import Reassembler
from ps.wire.records import to_proto

from .assignment import Assignment, Resident

_log = logging.getLogger(__name__)
_RETRY_SECONDS = 0.2
_SERVER_GONE = (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.CANCELLED)


def serve(address: str, rank: int, split: int | None, resident: Resident) -> None:
    """Work for the server, joining it again whenever it comes back, until it releases us."""
    summary = to_proto(resident.shard._summary(), DataSummary)
    hello = Hello(protocol_version=PROTOCOL_VERSION, rank=rank, shard=summary, split=split or 0)
    with open_channel(address) as channel:
        while True:
            _log.info("waiting for the server at %s", address)
            try:
                if _follow_orders(WorkerServiceStub(channel), hello, resident):
                    _log.info("released")
                    return
            except grpc.RpcError as error:
                if error.code() not in _SERVER_GONE:
                    bad_input = error.code() == grpc.StatusCode.INVALID_ARGUMENT
                    cause = f"the server at {address} refused this worker: {error.details()}"
                    raise (InputError if bad_input else ServerError)(cause) from None
            _log.warning("lost the server")
            time.sleep(_RETRY_SECONDS)


def _follow_orders(stub: WorkerServiceStub, hello: Hello, resident: Resident) -> bool:
    """Serve one stream; true if it ended in a release.

    Kernels run on another thread, so this one hears of a cancelled job or a signal at once.
    """
    outbox: SimpleQueue[JoinRequest | None] = SimpleQueue()
    outbox.put(JoinRequest(hello=hello))
    compute = ThreadPoolExecutor(1, thread_name_prefix="cocoa-solve")
    reassembler, job = Reassembler(), None
    try:
        for frame in stub.Join(iter(outbox.get, None), wait_for_ready=True):
            match kind := frame.WhichOneof("frame"):
                case "welcome":
                    _log.info("joined as rank %d", hello.rank)
                case "start_job":
                    job = Assignment(frame.start_job, outbox.put)
                    compute.submit(job.prepare, resident)
                case "order" | "continuation":
                    if (complete := reassembler.feed(getattr(frame, kind))) and job:
                        compute.submit(job.carry_out, *complete, time.monotonic())
                case "end_job" if job:
                    job.drop()
                    job = None
                case "release":
                    return True
        return False
    finally:
        outbox.put(None)
        compute.shutdown(wait=False, cancel_futures=True)
        if job:
            job.drop()
