"""A ranked worker on rows that are already in this process."""

from __future__ import annotations

from ...data.record import DataRecord
from ...engine.supervision.capabilities import BUILT_IN
from ...engine.supervision.connections import check_name_bytes
from ...engine.supervision.participant import Participant
from ...v1.common_pb2 import DataSummary
from ...v1.worker_pb2 import Hello
from ..wire.credentials import Credentials
from ..wire.handshake import capabilities_to_proto
from ..wire.records import to_proto
from .dispatcher import Dispatcher
from .stream import ServerStream

_SILENCE_SECONDS = 30.0


def hello_for(shard: DataRecord, rank: int) -> Hello:
    check_name_bytes(summary := shard.summary_for_server())
    return Hello(
        rank=rank,
        shard=to_proto(summary, DataSummary),
        fingerprint=shard.fingerprint(),
        capabilities=capabilities_to_proto(BUILT_IN),
    )


class RowWorker:
    """It stores nothing, and leaves no thread behind."""

    def __init__(self, address: str, credentials: Credentials) -> None:
        self._stream = ServerStream(address, credentials, _SILENCE_SECONDS)

    def serve(self, shard: DataRecord, rank: int, threads: int | None, patience: float) -> None:
        """Blocks until released or closed. Raises if the server is away for `patience` seconds."""
        dispatcher = Dispatcher(Participant(shard), threads)
        try:
            self._stream.serve(hello_for(shard, rank), dispatcher, patience)
        finally:
            self.close()
            dispatcher.close()

    def close(self) -> None:
        """Thread-safe."""
        self._stream.close()
