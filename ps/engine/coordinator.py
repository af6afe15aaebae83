"""The server's end of a job: reports in, orders out. Time arrives as an argument."""

from __future__ import annotations

from pkgutil import resolve_name

import numpy as np

from ..algorithms import ALGORITHMS
from ..messages import Envelope
from ..methods.nodes import Script
from ..methods.run import Run
from ..problem import Problem

# How long a driver lets a cancelled job work on a last certificate, before taking the one it has.
CANCEL_GRACE_SECONDS = 0.75


class Coordinator:
    """Steps a method's script. Never blocks; not thread-safe."""

    def __init__(self, problem: Problem, node_count: int, now: float) -> None:
        self.run = Run(problem, node_count)
        self.finished = False
        self._started = now
        script = resolve_name(ALGORITHMS[problem.config.method].script)
        self._script: Script[None] = script(self.run)

    def start(self) -> list[Envelope]:
        next(self._script)
        return self.run.nodes.take_orders()

    def receive(self, report: Envelope, now: float) -> list[Envelope]:
        if self.finished:
            return []
        self.run.seconds = self.run.nodes.now = now - self._started
        try:
            with np.errstate(over="ignore", invalid="ignore"):  # Divergence is reported instead.
                self._script.send(report)
        except StopIteration:
            self.finished = True
        return self.run.nodes.take_orders()

    def cancel(self) -> None:
        """Ask for a last certificate at the end of this round."""
        self.run.stop("cancelled", "the job was cancelled")

    def abandon(self) -> None:
        """Finish now, with the last certificate. Follows `cancel` or `run.stop`."""
        self.finished = True
        self._script.close()
