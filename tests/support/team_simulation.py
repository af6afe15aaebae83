"""A whole pool with several jobs, on a network and a clock that a seed decides.

The server and the workers are real from their frames inwards, with real files and a real state
folder. Only gRPC, threads and time are replaced. Each worker has one core.
"""

import asyncio
import math
import random
from collections import Counter, deque
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from unittest.mock import patch

from ps_server.jobs.queue import JobQueue
from ps_server.jobs.scheduler import Scheduler
from ps_server.store import Store
from ps_server.workers.pool import Pool
from ps_server.workers.service import WorkerService
from ps_worker.data_root import DataRoot
from ps_worker.output_root import OutputRoot
from ps_worker.part_cache import PartCache
from ps_worker.tasks import TaskRunner

from ps.cluster.serving.dispatcher import Dispatcher
from ps.cluster.serving.inbox import Inbox
from ps.cluster.wire.handshake import NO_RANK, PROTOCOL_VERSION, capabilities_to_proto
from ps.engine.supervision.capabilities import BUILT_IN
from ps.engine.supervision.lost_workers import Timeouts
from ps.engine.supervision.participant import Participant
from ps.objective.config import JobConfig
from ps.v1 import jobs_pb2
from ps.v1.tasks_pb2 import TaskReport
from ps.v1.worker_pb2 import Hello, JoinRequest, JoinResponse, PoolOffer
from support.virtual_time import Inline, VirtualLoop

TIMEOUTS = Timeouts(worker=300, order=600, grace=1)
STEP_SECONDS, READ_SECONDS, ROOMY = 0.06, 0.5, 10**10
FAULTS = ["kill", "join", "swap", "cut", "join blind", "kill the server"]


class Thread:
    """In place of a worker's threads and executors."""

    def __init__(self, worker):
        self._worker, self._work = worker, deque()

    def put(self, work):
        if work is not None:
            self._work.append(work)
            self._worker.core.put_nowait(self._work)

    def submit(self, work, *arguments):
        self.put(partial(work, *arguments))

    def shutdown(self, **_):
        self._work.clear()


class Link:
    """One stream, and the server's context for it."""

    def __init__(self, team, worker):
        self._team, self._worker, self.is_up = team, worker, True
        self._up, self._down = asyncio.Queue(), asyncio.Queue()
        self._inbox = Inbox(worker.dispatcher, self._send)
        self._carrying = asyncio.create_task(self._carry())
        self._send([JoinRequest(hello=worker.hello())], at_once=True)

    def peer(self):
        return self._worker.name

    async def read(self):
        arrival, content = await self._up.get()
        await asyncio.sleep(arrival - self._team.now)
        return content

    async def write(self, content):
        self._down.put_nowait((self._team.arrival(), content))

    async def abort(self, _, details, __):
        self._team.refusals += [details] * self.is_up
        self.cut()

    def cut(self):
        """The server notices in its own time."""
        if self.is_up:
            self.is_up = False
            self._carrying.cancel()
            self._up.put_nowait((self._team.now + self._team.random.uniform(0, 2), None))
            self._worker.lose_server()

    def _send(self, frames, at_once=False):
        def post(contents):
            for content in contents if self.is_up else ():
                self._up.put_nowait((self._team.arrival(), content))

        frames = list(frames)
        posting = partial(post, [frame.SerializeToString() for frame in frames])
        if TaskReport.FromString(frames[0].task_report.data).error:
            self._worker.delay += self._worker.seconds_to_fail
        if at_once or self._worker.answers is None:
            posting()
        else:
            self._worker.answers.append(posting)

    async def _carry(self):
        while True:
            arrival, content = await self._down.get()
            await asyncio.sleep(arrival - self._team.now)
            self._team.acting = self._worker
            frame = self._worker.spoil(JoinResponse.FromString(content))
            self._inbox.take(frame)


class Worker:
    def __init__(self, team, name, root, output, budget, takes_turns):
        self._team, self.name, self._takes_turns, team.acting = team, name, takes_turns, self
        self.core, self.answers, self.link, self.is_alive = asyncio.Queue(), None, None, True
        self.root, self.seconds_to_fail = root, 0
        self.cache, self.spoil = PartCache(budget), lambda frame: frame
        self._tasks = TaskRunner(DataRoot(str(root)), OutputRoot(str(output)), self.cache, 1)
        self.dispatcher = Dispatcher(Participant(None), 1, tasks=self._tasks, idle_bytes=budget)
        self._working = asyncio.create_task(self._work())
        self._connect()

    def hello(self):
        offer = PoolOffer(
            memory_budget=self.cache.budget, cached=self.cache.keys, takes_turns=self._takes_turns
        )
        able = capabilities_to_proto(replace(BUILT_IN, tasks=self._tasks.kinds))
        return Hello(
            protocol_version=PROTOCOL_VERSION,
            rank=NO_RANK,
            instance=self.name,
            pool=offer,
            capabilities=able,
        )

    def kill(self):
        self.is_alive = False
        self._working.cancel()
        self.link.cut()

    def stall(self, seconds):
        Thread(self).put(partial(setattr, self, "delay", seconds))

    def lose_server(self):
        self.dispatcher.suspend()
        asyncio.get_running_loop().call_later(self._team.random.uniform(0, 2), self._connect)

    def _connect(self):
        if self.is_alive:
            self.link = Link(self._team, self)
            self._team.accept(self.link)

    async def _work(self):
        team = self._team
        while True:
            if work := await self.core.get():
                reads, self.answers, self.delay = team.seen["reads"], [], 0
                work.popleft()()
                answers, self.answers = self.answers, None
                assert sum(claim.held for claim in self.cache._claims) <= self.cache.budget
                seconds = READ_SECONDS * (team.seen["reads"] - reads) + STEP_SECONDS * len(answers)
                await asyncio.sleep(seconds + self.delay)
                for post in answers:
                    post()


class Team:
    def __init__(self, folder, seed=0, budget=ROOMY, state="state", memory=math.inf):
        """Its workers read the files in the folder's `root`."""
        self.folder, self.random, self._budget = folder, random.Random(seed), budget
        self.memory = memory
        """Of each server that starts from now on."""
        self.seen, self.refusals, self._workers = Counter(), [], []
        self._state, self._server_tasks, self.acting = folder / state, [], None

    @property
    def now(self):
        return asyncio.get_running_loop().time()

    @property
    def workers(self):
        return [worker for worker in self._workers if worker.is_alive]

    def run(self, scenario, workers=2):
        """Returns what the coroutine function does."""
        with ExitStack() as stack:
            self._patch(stack)
            runner = stack.enter_context(asyncio.Runner(loop_factory=VirtualLoop))
            return runner.run(self._run(scenario, workers))

    def arrival(self):
        return self.now + self.random.expovariate(1000)

    def add_worker(self, root="root", output="out", budget=None, takes_turns=True):
        (self.folder / root).mkdir(exist_ok=True)
        places = self.folder / root, self.folder / output
        name = f"process-{len(self._workers)}"
        self._workers.append(Worker(self, name, *places, budget or self._budget, takes_turns))
        return self._workers[-1]

    def accept(self, link):
        self._server_tasks.append(asyncio.create_task(self._service._join(None, link)))

    async def submit(self, *paths, kind="train", model=None, asked=None, **settings):
        """Returns the job's id, which outlasts a server."""
        details = jobs_pb2.Job(kind=kind, data=jobs_pb2.JobData(paths=paths), **asked or {})
        job = await self.queue.submit(JobConfig(**settings), details=details, given_model=model)
        return job.id

    def job(self, job_id):
        return self.queue.find(job_id)

    async def until(self, condition, seconds=1000):
        deadline = self.now + seconds
        while not condition():
            assert self.now < deadline, [(j.state.phase, j.waiting_for) for j in self.queue.jobs]
            self.seen["pauses"] += any(job.turn and job.turn.is_paused for job in self.queue.jobs)
            for task in [self._scheduling, *(worker._working for worker in self.workers)]:
                assert not task.done(), task.result()
            await asyncio.sleep(0.1)

    async def ended(self, job_id, seconds=1000):
        await self.until(lambda: self.job(job_id).has_ended, seconds)
        await self.queue.result_of(job := self.job(job_id))
        return job

    def stop_writing(self):
        """For the server's state folder, this is the moment of a crash."""
        self.queue.store.folder = self.queue.crashes._path = None

    async def inject(self, fault):
        sighted = [worker for worker in self.workers if worker.root.name == "root"]
        if fault in ("join", "swap") or (fault == "kill" and len(sighted) == 1):
            self.add_worker()
        if fault in ("kill", "swap"):
            self.random.choice(sighted).kill()
        elif fault == "cut":
            self.random.choice(self.workers).link.cut()
        elif fault == "join blind":
            self.add_worker("empty")
        elif fault == "kill the server":
            await self._kill_server()
            self._start_server()

    async def _run(self, scenario, workers):
        self._start_server()
        for _ in range(workers):
            self.add_worker()
        await self.until(lambda: len(self.pool.members) == workers)
        try:
            return await scenario()
        finally:
            for worker in self.workers:
                worker.kill()
            await self._kill_server()

    def _start_server(self):
        store = Store(str(self._state))
        store._writer = Inline()
        self.queue, self.pool = JobQueue(store, self.memory), Pool(1, store, lambda: self.now)
        if self.queue.jobs:
            self.pool.expect_returns()
        self._service = WorkerService(self.pool, 10, allow_identical=False)
        scheduler = Scheduler(self.queue, self.pool, TIMEOUTS, 1, clock=lambda: self.now)
        self._scheduling = asyncio.create_task(scheduler.run())

    async def _kill_server(self):
        self.queue.store._lock.close()
        self.stop_writing()
        tasks, self._server_tasks = [self._scheduling, *self._server_tasks], []
        for worker in self.workers:
            worker.link.cut()
        for task in tasks:
            task.cancel()
        for task in tasks:
            with suppress(asyncio.CancelledError):
                await task

    def _patch(self, stack):
        def counted(name, function):
            def call(*arguments, **keywords):
                self.seen[name] += 1
                return function(*arguments, **keywords)

            return call

        changes = {
            "ps.cluster.serving.dispatcher._Thread": lambda: Thread(self.acting),
            "ps_worker.tasks.ThreadPoolExecutor": lambda *_: Thread(self.acting),
            "ps.cluster.serving.assignment.time": SimpleNamespace(monotonic=lambda: self.now),
            "ps_worker.data_root.DataRoot.load": counted("reads", DataRoot.load),
            "ps_server.jobs.queue.JobQueue.put_back": counted("put back", JobQueue.put_back),
            "os.fsync": lambda _: None,
        }
        for name, value in changes.items():
            stack.enter_context(patch(name, value))
