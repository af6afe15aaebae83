"""What a task needs to join its fit."""

from __future__ import annotations

from dataclasses import dataclass

from ...errors import ServerUnavailableError
from ..wire.credentials import Credentials


@dataclass(frozen=True)
class Ticket:
    """Small and picklable. Its token may only work, and is good for one server."""

    address: str
    credentials: Credentials
    patience: float
    """How many seconds a task tries to reach the server."""
    remedy: str
    """What to tell a user whose tasks cannot."""

    def unreachable(self, rank: int, cause: str) -> ServerUnavailableError:
        tried = f"worker {rank} could not reach the driver at {self.address}"
        return ServerUnavailableError(f"{tried} in {self.patience:g} s: {cause}; {self.remedy}")
