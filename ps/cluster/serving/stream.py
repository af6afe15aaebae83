"""The worker's stream to the server."""

from __future__ import annotations

import logging
import secrets
import socket
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from itertools import chain
from queue import SimpleQueue
from typing import Any

import grpc
from grpc_health.v1.health_pb2 import HealthCheckRequest
from grpc_health.v1.health_pb2_grpc import HealthStub

from ...base import interrupts
from ...errors import (
    AccessError,
    CocoaError,
    InputError,
    ServerError,
    ServerUnavailableError,
    error_for,
)
from ...v1.worker_pb2 import Failure, Hello, JoinRequest
from ...v1.worker_pb2_grpc import WorkerServiceStub
from ..wire.channels import Explainer, call_metadata, open_channel, reason_in
from ..wire.credentials import Credentials
from ..wire.handshake import PROTOCOL_VERSION, hello_frames
from .dispatcher import Dispatcher
from .inbox import Inbox

_log = logging.getLogger(__name__)
_RETRY_SECONDS, _KNOCK_SECONDS, _REPORT_SECONDS = 0.1, 5.0, 2.0
_LONGEST_DEADLINE = 1e6  # gRPC takes no infinite one.


class FencedError(ServerError):
    """A newer process holds this worker's rank."""


# Any other status is the network's, or that of a server that is going away.
_REFUSALS: dict[grpc.StatusCode, type[CocoaError]] = {
    grpc.StatusCode.INVALID_ARGUMENT: InputError,
    grpc.StatusCode.FAILED_PRECONDITION: InputError,
    grpc.StatusCode.ALREADY_EXISTS: InputError,
    grpc.StatusCode.ABORTED: FencedError,
    grpc.StatusCode.UNAUTHENTICATED: AccessError,
    grpc.StatusCode.PERMISSION_DENIED: AccessError,
    grpc.StatusCode.RESOURCE_EXHAUSTED: ServerError,
}


class ServerStream:
    """Make it first of all: its age stands for the process's."""

    def __init__(
        self,
        address: str,
        credentials: Credentials,
        silence_seconds: float,
        set_ready: Callable[[bool], None] = lambda _: None,
    ) -> None:
        self._address, self._token, self._set_ready = address, credentials.token, set_ready
        self._channel = open_channel(address, credentials, silence_seconds)
        self._explain = Explainer(address, credentials)
        self._servers_health: Any = HealthStub(self._channel)
        self._instance, self._born = secrets.token_hex(8), time.monotonic()
        self._is_closed = threading.Event()

    def serve(self, hello: Hello, dispatcher: Dispatcher, patience: float) -> None:
        """Work for the server, joining it again whenever it comes back, until it releases us.

        An interrupt cancels the call, and is raised once the jobs are suspended.
        """
        with interrupts.held():
            interrupts.check()  # A worker that was told to stop must not join.
            serving = interrupts.in_background(lambda: self._serve(hello, dispatcher, patience))
            try:
                interrupts.result(serving)
            except KeyboardInterrupt:
                self.close()
                interrupts.wait(serving)
                raise

    def report_failed_start(self, rank: int, error: InputError, patience: float) -> None:
        """In place of `serve`. With no patience, only a server that is up hears of it."""
        frame = JoinRequest(failure=Failure(rank=rank, message=str(error), bad_input=True))
        if patience:
            _log.warning("cannot start: %s; waiting to tell the server at %s", error, self._address)
        with interrupts.held(), suppress(grpc.RpcError):
            answers = WorkerServiceStub(self._channel).Join(
                iter([frame]),
                timeout=min(patience, _LONGEST_DEADLINE) or _REPORT_SECONDS,
                metadata=call_metadata(self._address, self._token),
                wait_for_ready=bool(patience),
            )
            interrupts.aside(lambda: list(answers))

    def close(self) -> None:
        """Make `serve` return. Thread-safe."""
        self._is_closed.set()
        self._channel.close()

    def _serve(self, hello: Hello, dispatcher: Dispatcher, patience: float) -> None:
        _log.info("waiting for the server at %s", self._address)
        deadline, said = time.monotonic() + patience, ""
        while not self._is_closed.is_set():
            self._was_welcome, cause = False, "it ended the stream"
            try:
                # Joining only a server that answers keeps the Hello's uptime fresh.
                wait = min(_KNOCK_SECONDS, max(deadline - time.monotonic(), _RETRY_SECONDS))
                self._servers_health.Check(HealthCheckRequest(), timeout=wait)
                if self._follow_orders(hello, dispatcher):
                    return
            except ValueError:  # gRPC's word for a channel that was closed meanwhile.
                if not self._is_closed.is_set():
                    raise
            except grpc.RpcError as error:
                kind = _REFUSALS.get(error.code())
                # After its welcome, what is refused is a report, and the next job's may be fine.
                if kind is FencedError or (kind and not self._was_welcome):
                    refusal = f"the server at {self._address} refused this worker"
                    raise error_for(
                        reason_in(error), f"{refusal}: {error.details()}", kind
                    ) from None
                cause = self._explain(error)
            if self._is_closed.is_set():
                return
            if self._was_welcome:
                _log.warning("lost the server: %s", said := cause)
                deadline = time.monotonic() + patience
            elif time.monotonic() >= deadline:
                waited = f"waited {patience:g} s (--server-timeout) for the server"
                away = ServerUnavailableError(f"{waited} at {self._address}: {cause}")
                away.cause = cause
                raise away
            elif cause != said:
                _log.info("cannot join yet: %s", said := cause)
            self._is_closed.wait(_RETRY_SECONDS)

    def _follow_orders(self, hello: Hello, dispatcher: Dispatcher) -> bool:
        """Serve one stream; true if it ended in a release."""
        hello.protocol_version, hello.instance = PROTOCOL_VERSION, self._instance
        hello.host = socket.gethostname().encode(errors="replace").decode()
        hello.uptime_seconds = time.monotonic() - self._born
        if hello.HasField("pool"):
            hello.pool.cached[:] = dispatcher.cached
        outbox: SimpleQueue[Iterable[JoinRequest] | None] = SimpleQueue()
        outbox.put(hello_frames(hello))
        requests = chain.from_iterable(iter(outbox.get, None))

        def send(frames: Iterable[JoinRequest]) -> None:
            outbox.put(list(frames))  # Now, while their arrays are as they should be.

        stub, inbox = WorkerServiceStub(self._channel), Inbox(dispatcher, send)
        try:
            for frame in stub.Join(requests, metadata=call_metadata(self._address, self._token)):
                match frame.WhichOneof("frame"):
                    case "welcome":
                        self._was_welcome = True
                        self._set_ready(True)
                        if hello.HasField("pool"):
                            _log.info("joined the pool as worker %d", frame.welcome.rank)
                        else:
                            _log.info("joined as rank %d", hello.rank)
                    case "release":
                        dispatcher.end_all()
                        _log.info("released: %s", frame.release.reason)
                        return True
                    case _:
                        inbox.take(frame)
            return False
        finally:
            outbox.put(None)
            self._set_ready(False)
            dispatcher.suspend()
