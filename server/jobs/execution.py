"""Running one job: its steps in turn, with a clock and checkpoints beside them."""

from __future__ import annotations

import asyncio
import logging
from functools import partial
from typing import TYPE_CHECKING, Any

from ps.engine.supervision.connections import pose
from ps.engine.supervision.lost_workers import Timeouts
from ps.errors import CocoaError, CrowdedError, ServerError
from ps.model import ModelRecord, model_record
from ps.model.blank import blank_model
from ps.objective.problem import Problem

from ..workers.membership import Membership
from .checkpoints import Checkpoints, step_of
from .cross_validation import Search
from .data import JobData
from .details import CV, EVALUATE, PREDICT
from .fit import PushObserver
from .frozen_files import FrozenFiles
from .job import ServerJob
from .marks import Marker
from .needs import Needs
from .own_shards import OwnShards
from .pooled_parts import PooledParts
from .queue import JobQueue
from .room import Room
from .scoring import Scoring, note_measures
from .state import Phase, State
from .tasks import OpenTasks
from .turns import Turn
from .workers import JobWorkers

if TYPE_CHECKING:
    from ps.model.scoring import Evaluation

_log = logging.getLogger(__name__)
TICK_SECONDS = 0.1


class Execution:
    """It lasts from a start of the job until its end or suspension."""

    def __init__(
        self,
        job: ServerJob,
        turn: Turn,
        queue: JobQueue,
        membership: Membership,
        room: Room,
        timeouts: Timeouts,
        on_push: PushObserver | None,
    ) -> None:
        self._job, self._turn, self._queue, self._membership = job, turn, queue, membership
        self._needs, self._is_to_be_suspended = Needs(job, room, queue.bytes_before(job)), False
        tasks = OpenTasks(job, turn, membership, timeouts)
        self._data: JobData = (
            PooledParts(job, membership, tasks, self._needs, timeouts.grace, turn.clock)
            if membership.is_pool
            else OwnShards(job, membership, tasks, self._needs, queue.last_on_ranks())
        )
        suspect = partial(queue.crashes.suspect, job.id)
        self._workers = JobWorkers(
            job, turn, self._data, tasks, membership, timeouts, on_push, suspect
        )
        self._marker = Marker(job, membership.roster, self._workers.worker_stats)
        self._files = FrozenFiles(job, tasks, membership, queue.store)
        self._checkpoints = Checkpoints(job, queue.store, queue.crashes, turn.clock)

    async def run(self, checkpoint_seconds: float) -> None:
        """Until the job has ended, is back in the queue, or has been stored for the next server."""
        job, queue, workers = self._job, self._queue, self._workers
        self._membership.listeners[job.id] = workers
        steps, watch = asyncio.create_task(self._steps()), asyncio.create_task(self._files.watch())
        try:
            last = await self._keep_time(steps, watch, checkpoint_seconds)
        finally:
            del self._membership.listeners[job.id]
            workers.let_go()
            workers.tasks.close()
            steps.cancel()
            watch.cancel()
            await asyncio.gather(steps, watch, return_exceptions=True)
            job.wait_for(None)
        if last is None and job.state.is_cancelled:
            last = job.latest_state().cancelled(job.record)
        if last is not None:
            await queue.conclude(job, last)
            return
        self._checkpoints.leave(is_stopping=queue.is_closed)
        if not queue.is_closed:
            queue.put_back(job)

    def suspend(self) -> None:
        self._is_to_be_suspended = True

    def note_room(self) -> None:
        self._data.note_room()

    async def _steps(self) -> None:
        await self._workers.gather()
        await self._files.freeze()
        job = self._job
        if job.record.parts:
            job.state = job.state.work()
        await (self._score() if job.details.kind in (EVALUATE, PREDICT) else self._train())

    async def _hold(self) -> None:
        await self._data.prepare()
        await self._workers.hold()
        self._job.state = self._job.state.work()

    async def _train(self) -> None:
        job, workers, files = self._job, self._workers, self._files
        await self._hold()
        if job.config.is_lean:
            _log.info("job %s is lean, for lack of memory", job.id)
        if job.record.test_parts and job.state.result is None and not job.details.trials:
            await self._test(blank_model(self._problem()), warns=False)
        if job.details.kind == CV and job.config.C is None:
            job.choose_cost(await Search(job, workers, files.test_options).best_cost())
        result = await workers.fit(await self._queue.result_before(job))
        workers.let_go()
        if result.status in ("cancelled", "worker-lost", "failed"):
            return
        if job.config.is_lean and not result.converged:
            job.warn("the job was short of memory, so it did without what would have saved time")
        await files.check_if_possible()
        if job.record.test_parts:
            try:
                note_measures(job.details, await self._test(model_record(result.model)))
            except CrowdedError:
                raise
            except CocoaError as error:
                job.state = job.state.untested(error)

    def _problem(self) -> Problem:
        holders = {rank: own for rank, own in self._workers.connections().items() if own}
        may_lack_parts, prior = bool(self._membership.retired), self._job.record.prior
        return pose(self._job.config, holders, may_lack_parts, prior=prior)

    async def _test(self, model: ModelRecord, warns: bool = True) -> Evaluation:
        job, options = self._job, self._files.test_options
        scoring = Scoring(job, self._workers, model, warns)
        return await scoring.of_files(job.record.test_parts, options, job.details.data.test_paths)

    async def _score(self) -> None:
        job, workers, files, parts = self._job, self._workers, self._files, self._job.record.parts
        assert job.record.given_model is not None
        members = self._membership.members.values()
        if not parts:
            await self._hold()
        self._needs.of_scoring(job.record.given_model, len(parts or members), members)
        scoring = Scoring(job, workers, job.record.given_model)
        if job.details.kind == PREDICT:
            rows = await scoring.predict(parts, files.options)
            await files.check()
            await scoring.finish(parts)
            job.details.scored_rows = rows
        elif parts:
            found = await scoring.of_files(parts, files.options, job.details.data.paths)
            await files.check_if_possible()
            note_measures(job.details, found)
        else:
            note_measures(job.details, await scoring.of_loaded())

    async def _keep_time(
        self, steps: asyncio.Task[None], watch: asyncio.Task[None], checkpoint_seconds: float
    ) -> State | None:
        """The state in which the job ends. None if it is to go on later."""
        job, queue, workers = self._job, self._queue, self._workers
        ends: list[asyncio.Future[Any]] = [steps, watch, workers.fault]
        while True:
            await asyncio.wait(ends, timeout=TICK_SECONDS, return_when=asyncio.FIRST_COMPLETED)
            self._follow_stay()
            if done := next((end for end in reversed(ends) if end.done()), None):
                if isinstance(failure := done.exception() or done.result(), CrowdedError):
                    return None
                if failure:
                    return job.latest_state().failed(_as_our_error(failure), job.record)
                return job.state.finished()
            if job.state.is_cancelled and job.state.phase is not Phase.FITTING:
                return job.state.cancelled(job.record)
            if self._is_to_be_suspended or (queue.is_closed and queue.store.folder):
                return None
            workers.tick()
            self._marker.tick(self._turn.clock())
            if job.waiting_for and not (self._turn.awaits_answers() or self._checkpoints.is_saving):
                queue.crashes.let_go(job.id)
            self._checkpoints.save_if_due(checkpoint_seconds)

    def _follow_stay(self) -> None:
        job, stay, workers = self._job, self._job.stay, self._workers
        step = step_of(job) if workers.has_done_a_round else None
        stay.follow(self._turn.served, workers.is_loading, step)
        stay.on_workers = self._data.expected_bytes or stay.on_workers
        stay.lacks_memory = self._data.lacks_memory
        run = job.supervisor.certified_run if job.supervisor else None
        is_about_to_end = job.state.phase is Phase.TESTING or (run is not None and run.converged)
        stay.has_advanced &= not is_about_to_end


def _as_our_error(failure: BaseException) -> CocoaError:
    """Anything else ends the job, and never the server."""
    if isinstance(failure, CocoaError):
        return failure
    _log.debug("the job's failure", exc_info=failure)
    return ServerError(f"the job failed: {failure!r}")
