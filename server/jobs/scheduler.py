"""Starting the queue's jobs, and sending them back to it when others need their room."""

from __future__ import annotations

import asyncio
import gc
import logging
import time
from collections.abc import Callable

from ps.base.platform import return_free_memory
from ps.engine.supervision.lost_workers import Timeouts
from ps.v1.worker_pb2 import EndJob, JoinResponse, SuspendJob

from ..workers.membership import Member, Membership
from .execution import TICK_SECONDS, Execution
from .fit import PushObserver
from .job import ServerJob
from .queue import JobQueue
from .room import MAX_RUNNING_JOBS, Room
from .turns import Turns

_log = logging.getLogger(__name__)
# Results also make room by growing old, which nothing announces.
_IDLE_SECONDS = 60.0
# A job's objects refer to each other. For fewer bytes, Python may collect them when it likes.
_WORTH_COLLECTING = 2**24


class Scheduler:
    """Jobs run together only on workers that take turns. On any others they keep their order."""

    def __init__(
        self,
        queue: JobQueue,
        membership: Membership,
        timeouts: Timeouts,
        checkpoint_seconds: float,
        on_push: PushObserver | None = None,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._queue, self._membership, self._timeouts = queue, membership, timeouts
        self._checkpoint_seconds, self._on_push = checkpoint_seconds, on_push
        self._clock, self._turns, self._room = clock, Turns(clock), Room(queue.budget)
        self._running: dict[ServerJob, tuple[Execution, asyncio.Task[None]]] = {}
        self._known = dict[ServerJob, None]()
        """The jobs that workers may have heard of, and have not been told the end of."""
        self._members = set[Member]()
        self._gains_at_start: dict[ServerJob, int] = {}
        self._heirs: dict[ServerJob, ServerJob] = {}
        """For a job that is being suspended, the one that is to have its room."""

    async def run(self) -> None:
        """Until the queue is closed, and each running job has ended or has been stored."""
        queue = self._queue
        await queue.fail_those_that_crash()
        try:
            while self._running or not queue.is_closed:
                self._start_jobs()
                await queue.change(TICK_SECONDS if self._running else _IDLE_SECONDS)
                if self._take_back_jobs() > _WORTH_COLLECTING:
                    gc.collect()
                    return_free_memory()
                self._turns.advance()
        finally:
            tasks = [task for _, task in self._running.values()]
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    def _start_jobs(self) -> None:
        queue, room, members = self._queue, self._room, set(self._membership.members.values())
        room.gains += len(members - self._members)
        room.follow_budget()
        room.on_workers = sum(m.memory_budget for m in members if not m.set_aside)
        self._members = members
        if members and not any(member.takes_turns for member in members):
            for execution, _ in list(self._running.values())[1:]:
                execution.suspend()  # Such workers serve a job only once it is alone.
        takes_turns = bool(members) and all(member.takes_turns for member in members)
        if self._heirs or (self._running and not takes_turns):
            return
        ready, now = queue.ready(), self._clock()
        for job in ready:
            job.stay.waiting_since = min(job.stay.waiting_since, now)
        ready = sorted(ready, key=lambda job: job.stay.waiting_since) if takes_turns else ready[:1]
        first = None if self._running else room.next_alone([job.stay for job in ready])
        for job in sorted(ready, key=lambda job: job.stay is not first):
            if job.stay is first or (self._running and room.may_try(job.stay)):
                self._start(job)
            elif self._running and (stay := room.to_suspend_for(job.stay)):
                other = next(other for other in self._running if other.stay is stay)
                self._heirs[other] = job
                self._running[other][0].suspend()
                return
            elif room.is_too_small_for(job.stay):
                job.wait_for("more memory, as from another worker")
            elif len(room.running) < MAX_RUNNING_JOBS:
                job.wait_for("memory that other jobs hold")

    def _start(self, job: ServerJob) -> None:
        self._queue.start(job)
        self._room.running.append(job.stay)
        self._known[job], self._gains_at_start[job] = None, self._room.gains
        job.stay.begin()
        job.turn = self._turns.add(job.stay.served)
        shared = self._queue, self._membership, self._room, self._timeouts, self._on_push
        execution = Execution(job, job.turn, *shared)
        task = asyncio.create_task(execution.run(self._checkpoint_seconds))
        task.add_done_callback(lambda _: self._queue.note_change())
        self._running[job] = execution, task

    def _take_back_jobs(self) -> int:
        """Returns the bytes that they had claimed."""
        heirs, freed = [], 0
        for job, (_, task) in list(self._running.items()):
            if task.done():
                task.result()
                del self._running[job]
                freed += job.stay.on_server
                self._take_back(job, heir := self._heirs.pop(job, None))
                heirs += [heir] if heir else []
        for job in [job for job in self._known if job.has_ended and job not in self._running]:
            del self._known[job]
            self._tell(JoinResponse(end_job=EndJob(job_id=job.id)))
            self._room.gains += 1
            for execution, _ in self._running.values():
                execution.note_room()
        for heir in heirs:
            if heir in self._queue.ready() and self._room.could_hold(
                heir.stay, heir.stay.on_server
            ):
                self._start(heir)
        return freed

    def _take_back(self, job: ServerJob, heir: ServerJob | None) -> None:
        assert job.turn is not None
        self._turns.remove(job.turn)
        self._room.running.remove(job.stay)
        job.turn, job.stay.crowded_at = None, self._gains_at_start.pop(job)
        if job.has_ended or self._queue.is_closed:
            return
        self._tell(JoinResponse(suspend_job=SuspendJob(job_id=job.id)))
        if heir is not None:
            _log.info("job %s is suspended, to make room for job %s", job.id, heir.id)
            self._room.note_suspension(job.stay, self._clock())

    def _tell(self, frame: JoinResponse) -> None:
        """A worker that takes no turns would apply it to whichever job it has."""
        for member in self._membership.members.values():
            if member.takes_turns or (frame.HasField("end_job") and not self._running):
                member.send([frame])
