"""Which of the running jobs may give the workers work now.

A job that is out of turn is *paused*: what it sends is withheld, and its clock stands still.
Nothing else changes for it, on the server or on the workers, so a change of turn costs nothing.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from operator import attrgetter

from ps.v1.worker_pb2 import JoinResponse

from ..workers.membership import Member

_SLICE_SECONDS = 0.5
# One slice in this many is for the job that has waited longest, or new jobs could starve it.
_CYCLE = 5


class Turn:
    """One job's."""

    def __init__(self, turns: Turns, served: float) -> None:
        self._turns, self.served, self.held_at = turns, served, turns.clock()
        self.clock = turns.clock
        self.awaits_answers: Callable[[], bool] = bool
        self._withheld: list[tuple[Member, Iterable[JoinResponse]]] = []
        self._paused_at = self._paused_for = 0.0
        self.is_urgent = False

    @property
    def is_paused(self) -> bool:
        return bool(self._withheld)

    def now(self) -> float:
        """The job's own time, which leaves out its pauses."""
        return (self._paused_at if self._withheld else self.clock()) - self._paused_for

    def send(self, member: Member, frames: Iterable[JoinResponse]) -> None:
        if self._turns.holder is self:
            member.send(frames)
            return
        if not self._withheld:
            self._paused_at = self.clock()
        self._withheld.append((member, frames))
        self._turns.advance()

    def resume(self) -> None:
        if self._withheld:
            self._paused_for += self.clock() - self._paused_at
        withheld, self._withheld = self._withheld, []
        for member, frames in withheld:
            member.send(frames)

    def make_urgent(self) -> None:
        """From now on it goes before the others, as a cancelled job must for its last moment."""
        self.is_urgent = True
        self._turns.advance()


class Turns:
    def __init__(self, clock: Callable[[], float]) -> None:
        self.clock, self._turns = clock, list[Turn]()
        self.holder: Turn | None = None
        self._counted_at, self._slice = clock(), 0

    def add(self, served: float) -> Turn:
        """For a job that has had the workers for this many seconds."""
        self._turns.append(turn := Turn(self, served))
        return turn

    def remove(self, turn: Turn) -> None:
        """What it has withheld is never sent."""
        self._turns.remove(turn)
        self.advance()

    def advance(self) -> None:
        """Call it several times in a slice."""
        now, holder = self.clock(), self.holder
        if holder is not None:
            holder.served, holder.held_at = holder.served + now - self._counted_at, now
        self._counted_at, last, self._slice = now, self._slice, int(now / _SLICE_SECONDS)
        ready = [turn for turn in self._turns if turn.is_paused or turn.awaits_answers()]
        ready = [turn for turn in ready if turn.is_urgent] or ready
        is_for_the_longest = self._slice % _CYCLE == 0
        chosen = min(
            ready, key=attrgetter("held_at" if is_for_the_longest else "served"), default=None
        )
        if chosen and holder and holder in ready and self._slice == last:
            is_far_behind = chosen.served + _SLICE_SECONDS <= holder.served
            if is_for_the_longest or not is_far_behind:
                return
        self.holder = chosen
        if chosen is not None:
            chosen.resume()
