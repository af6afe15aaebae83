"""The server's end of a method: reports in, orders out. Time arrives as an argument."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from ..methods.core.nodes import NodesLostError
from ..methods.core.run import Run
from ..methods.messages import Envelope
from ..methods.whole_job import run_job

# How long a driver lets a cancelled job work on a last certificate, before taking the one it has.
CANCEL_GRACE_SECONDS = 0.75


class Coordinator:
    """Steps a method's script over a fixed set of nodes. Never blocks; not thread-safe."""

    def __init__(self, run: Run, now: float) -> None:
        self.run, self.finished = run, False
        self._started, self._is_halted = now - run.seconds, False
        self._script = run_job(run)
        self.set_clock(now)

    def start(self) -> list[Envelope]:
        return self._step(lambda: next(self._script))

    def receive(self, report: Envelope, now: float) -> list[Envelope]:
        self.set_clock(now)
        return self._step(lambda: self._script.send(report))

    def lose(self, nodes: Iterable[int], now: float) -> list[Envelope]:
        """An asynchronous method goes on without them. Any other halts, and never finishes."""
        self.set_clock(now)
        self.run.nodes.lose(nodes)
        return self._step(lambda: self._script.throw(NodesLostError()))

    def set_clock(self, now: float) -> None:
        if not self.finished:
            self.run.nodes.now = now - self._started

    def cancel(self) -> None:
        """Ask for a last certificate at the end of this round."""
        self.run.stop("cancelled", "the job was cancelled")

    def abandon(self) -> None:
        """Finish now, with the last certificate."""
        self.finished = True
        self._script.close()

    def _step(self, advance: Callable[[], None]) -> list[Envelope]:
        if self.finished or self._is_halted:
            return []
        try:
            with np.errstate(over="ignore", invalid="ignore"):  # Divergence is reported instead.
                advance()
        except StopIteration:
            self.finished = True
        except NodesLostError:
            self._is_halted = True
            self.run.nodes.awaited.clear()
        return self.run.nodes.take_orders()
