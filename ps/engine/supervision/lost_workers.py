"""How long a job waits for its workers, and how often it goes on after losing one."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass


@dataclass(frozen=True)
class Timeouts:
    worker: float = 600
    """For a rank to join, or to come back."""
    order: float = 3600
    """For a connected worker to answer."""
    grace: float = 3
    """For a worker of a pool to come back, before its parts move."""

    def waited_for(self, awaited: str) -> str:
        return f"waited {self.worker:g} s (--worker-timeout) for {awaited}"

    def waited_for_answer(self, silent: str) -> str:
        return f"waited {self.order:g} s (--order-timeout) for an answer from {silent}"


class Retries:
    """Work that kills whoever takes it must not be tried for ever. Progress renews the budget."""

    def __init__(self, budget: int = 10) -> None:
        self.budget, self._spent = budget, Counter[str]()

    def spend(self, name: str) -> bool:
        """Count one loss under this name. False if that is one too many."""
        self._spent[name] += 1
        return self._spent[name] <= self.budget

    def renew(self) -> None:
        self._spent.clear()
