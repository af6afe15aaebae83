"""Calls to a server's JobService: with deadlines, retried while it is away, and typed errors."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

import grpc

from ...base import interrupts
from ...errors import (
    AccessError,
    CocoaError,
    InputError,
    LimitError,
    NotFoundError,
    ServerError,
    ServerUnavailableError,
    error_for,
)
from ...v1.jobs_pb2_grpc import JobServiceStub
from ..wire.channels import Explainer, call_metadata, never_connected, open_channel, reason_in
from ..wire.credentials import Credentials

Answer = TypeVar("Answer")

_RETRY_SECONDS = 0.05
# gRPC takes a deadline beyond its range to have passed.
_MAX_SECONDS = 1e8
_ERRORS: dict[grpc.StatusCode, type[CocoaError]] = {
    grpc.StatusCode.INVALID_ARGUMENT: InputError,
    grpc.StatusCode.NOT_FOUND: NotFoundError,
    grpc.StatusCode.UNAUTHENTICATED: AccessError,
    grpc.StatusCode.PERMISSION_DENIED: AccessError,
    grpc.StatusCode.RESOURCE_EXHAUSTED: LimitError,
}
_AWAY = (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.CANCELLED, grpc.StatusCode.DEADLINE_EXCEEDED)


class Stake(NamedTuple):
    """The job that a call is about. One that it is to queue goes by the request's id."""

    job_id: str
    is_new: bool = False
    has_ended: bool = False

    @property
    def fate(self) -> str:
        """A client cannot tell a dead server from a broken tunnel or network."""
        fate = f"job {self.job_id} {'has ended and is kept' if self.has_ended else 'goes on'}"
        fate = "the job may have been queued, and if so it goes on" if self.is_new else fate
        return f"{fate}, unless the server has stopped and has no --state-dir"


class Caller:
    """Thread-safe. Every RPC is safe to repeat."""

    def __init__(
        self, address: str, credentials: Credentials, timeout: float, advises: bool
    ) -> None:
        """If it `advises`, the error for a lost server says what becomes of the job."""
        self.address, self.timeout, self._token = address, timeout, credentials.token
        self._advises = advises
        self._explain = Explainer(address, credentials)
        with interrupts.held():
            self._channel = open_channel(address, credentials)
            self._stub, self._is_closed = JobServiceStub(self._channel), False

    def call(
        self, method: str, request: Any, timeout: float | None = None, stake: Stake | None = None
    ) -> Any:
        return self.retrying(
            lambda left: self.read(method, request, lambda c: c.result(), left), timeout, stake
        )

    def read(
        self, method: str, request: Any, take: Callable[[Any], Answer], timeout: float = math.inf
    ) -> Answer:
        """One try: what `take` makes of the call, which is then cancelled, as it is by Ctrl-C."""
        with interrupts.held():
            call = self.start(method, request, timeout)
            try:
                return interrupts.aside(lambda: take(call))
            finally:
                call.cancel()

    def start(self, method: str, request: Any, timeout: float = math.inf) -> Any:
        """A future of the response, or a stream of them. Either raises `grpc.RpcError`."""
        seconds = timeout if timeout < _MAX_SECONDS else None
        rpc = getattr(self._stub, method)
        request = iter(request) if isinstance(request, Iterable) else request  # A stream's frames.
        metadata = call_metadata(self.address, self._token)
        try:
            return getattr(rpc, "future", rpc)(request, timeout=seconds, metadata=metadata)
        except ValueError:
            if not self._is_closed:
                raise
            raise ServerError("the client is closed") from None

    def retrying(
        self,
        attempt: Callable[[float], Answer],
        timeout: float | None = None,
        stake: Stake | None = None,
    ) -> Answer:
        """`attempt` is given the seconds that are left."""
        seconds, cause, may_have_run = timeout or self.timeout, "", False
        deadline = time.monotonic() + seconds
        with interrupts.held():
            while (left := deadline - time.monotonic()) > 0:
                interrupts.check()
                try:
                    return attempt(left)
                except grpc.RpcError as error:
                    self.raise_unless_away(error)
                    is_late = error.code() == grpc.StatusCode.DEADLINE_EXCEEDED
                    cause = cause if cause and is_late else self._explain(error)
                    had_no_time = is_late and left < _RETRY_SECONDS
                    may_have_run |= not (had_no_time or never_connected(error) or reason_in(error))
                time.sleep(_RETRY_SECONDS)
        seconds += int(time.monotonic() - deadline)  # A stream may outlast the deadline.
        message = f"no server answered at {self.address} in {seconds:g} s: {cause}"
        if stake and stake.is_new and not may_have_run:
            message, stake = f"{message}; no job was queued", None
        if stake and self._advises:
            message += f"; {stake.fate}; client.job({stake.job_id!r}) finds it again"
        away = ServerUnavailableError(message)
        away.cause = cause
        if stake:
            away.job_id, away.fate = stake.job_id, stake.fate
        raise away

    def raise_unless_away(self, error: grpc.RpcError) -> None:
        if self._is_closed:
            raise ServerError("the client is closed") from None
        if error.code() == grpc.StatusCode.UNIMPLEMENTED:
            raise ServerError(f"the server does not know this call; upgrade it ({error.details()})")
        if error.code() not in _AWAY:
            kind = _ERRORS.get(error.code(), ServerError)
            raise error_for(reason_in(error), error.details() or "", kind) from None

    def close(self) -> None:
        self._is_closed = True
        with interrupts.held():
            self._channel.close()
