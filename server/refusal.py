"""Turning a request away with a gRPC status."""

from __future__ import annotations

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

import grpc

from ps import errors
from ps.cluster.wire.channels import REASON_KEY

Context = grpc.aio.ServicerContext[Any, Any]
Code = grpc.StatusCode

# gRPC drops details over 8 kB.
_MAX_DETAILS = 1000
_CODE_OF: dict[type[errors.CocoaError], Code] = {
    errors.OutOfTurnError: Code.FAILED_PRECONDITION,
    errors.OversizeError: Code.RESOURCE_EXHAUSTED,
    errors.LimitError: Code.RESOURCE_EXHAUSTED,
    errors.ServerUnavailableError: Code.UNAVAILABLE,
    errors.ProtocolError: Code.INVALID_ARGUMENT,
    errors.InputError: Code.INVALID_ARGUMENT,
}
_REASON_OF = {
    Code.UNAUTHENTICATED: errors.AccessError.reason,
    Code.PERMISSION_DENIED: errors.AccessError.reason,
    Code.NOT_FOUND: errors.NotFoundError.reason,
}


class RefusalError(errors.CocoaError):
    def __init__(self, code: Code, cause: str, reason: str = "") -> None:
        super().__init__(cause)
        self.code, self.reason = code, reason or _REASON_OF.get(code, "refused")


@asynccontextmanager
async def refusing(context: Context) -> AsyncIterator[None]:
    """End the call with the status that stands for any error raised on purpose in the block."""
    try:
        yield
    except errors.CocoaError as error:
        usual = next((c for kind, c in _CODE_OF.items() if isinstance(error, kind)), Code.INTERNAL)
        code = error.code if isinstance(error, RefusalError) else usual
        await context.abort(code, str(error)[:_MAX_DETAILS], ((REASON_KEY, error.reason),))
