"""A task's one exchange with the driver before it becomes a worker: a report, and a reply.

Both ends have the same version of this package, so the call is no part of the protocol.
"""

from __future__ import annotations

import time
from collections.abc import Iterator
from typing import Any

import grpc

from ...errors import AccessError, error_for
from ..wire.arrays import PIECE_BYTES
from ..wire.channels import Explainer, call_metadata, open_channel, reason_in
from .ticket import Ticket

CONFER = "/ps.Embedding/Confer"
RANK_KEY = "cocoa-rank"
_RETRY_SECONDS, _SILENCE_SECONDS = 0.1, 30.0


def confer(ticket: Ticket, rank: int, report: bytes) -> bytes:
    """Blocks until the driver replies. The reply is empty if the fit needs no workers.

    A task that takes the place of a lost one gets the same reply, if its report is the same.
    """
    metadata = (*call_metadata(ticket.address, ticket.credentials.token), (RANK_KEY, str(rank)))
    explain = Explainer(ticket.address, ticket.credentials)
    deadline = time.monotonic() + ticket.patience
    with open_channel(ticket.address, ticket.credentials, _SILENCE_SECONDS) as channel:
        call: Any = channel.stream_stream(CONFER)
        while True:
            replies = call(in_pieces(report), metadata=metadata)
            try:
                return b"".join(replies)
            except grpc.RpcError as error:
                is_stranger = error.code() == grpc.StatusCode.UNAUTHENTICATED
                if reason := AccessError.reason if is_stranger else reason_in(error):
                    raise error_for(reason, error.details() or "") from None
                if replies.initial_metadata():  # The server had the report, and was then lost.
                    deadline = time.monotonic() + ticket.patience
                if time.monotonic() >= deadline:
                    raise ticket.unreachable(rank, explain(error)) from None
            time.sleep(_RETRY_SECONDS)


def in_pieces(content: bytes) -> Iterator[bytes]:
    return (content[start : start + PIECE_BYTES] for start in range(0, len(content), PIECE_BYTES))
