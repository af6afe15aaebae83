"""One budget of retries bounds every kind of work. The server is real, but has no network."""

import asyncio
from itertools import count

import pytest
from ps_server.jobs.queue import JobQueue
from ps_server.jobs.scheduler import Scheduler
from ps_server.store import Store
from ps_server.workers.membership import Member, Membership
from ps_server.workers.pool import Pool
from support.records import record
from support.reference import make_rows

import ps
from ps.base.threads import ThreadTeam
from ps.cluster.wire import orders
from ps.cluster.wire.arrays import Reassembler, read_message
from ps.cluster.wire.records import start_from_proto, to_proto
from ps.cluster.wire.tallies import tally_to_proto
from ps.data.division import Part, SourceFile
from ps.engine.supervision.capabilities import BUILT_IN, READS_CELLS, Capabilities
from ps.engine.supervision.connections import Connection
from ps.engine.supervision.lost_workers import Timeouts
from ps.engine.supervision.participant import Participant
from ps.model.scoring import Tally
from ps.objective.config import JobConfig
from ps.v1 import common_pb2, jobs_pb2
from ps.v1.tasks_pb2 import Task, TaskReport

DATA = ps.Dataset(*make_rows(30, 3))
PARTS = tuple(Part(n, (SourceFile(f"part-{n}", 100, "1"),)) for n in range(5))
TASKS = frozenset({READS_CELLS, "load_part", "check_files", "score_files", "score_loaded"})
ABLE = Capabilities(BUILT_IN.settings, BUILT_IN.orders, TASKS)
TOO_OFTEN = "more than 10 times with no progress in between"


class Server:
    def __init__(self, kind, size=1):
        self.queue, self.membership = JobQueue(Store(None)), kind(size, Store(None))
        self.losses, self._numbers = 0, count()

    def run(self, scenario, config=JobConfig(), **record):  # noqa: B008
        """Returns the job's state once it has ended."""

        async def main():
            self.job = await self.queue.submit(config, **record)
            beside = asyncio.gather(
                Scheduler(self.queue, self.membership, Timeouts(grace=0), 5).run(), scenario()
            )
            ended = asyncio.ensure_future(self.job.settled.wait())
            await asyncio.wait([beside, ended], return_when=asyncio.FIRST_COMPLETED)
            beside.cancel()
            await asyncio.gather(beside, return_exceptions=not beside.done())
            return self.job.state

        return asyncio.run(main())

    def join(self):
        if self.membership.is_pool:
            rank, connection = next(self._numbers), Connection((), ABLE)
        else:
            rank, connection = 0, Connection.ranked(0, record(DATA).summary(), "rows", ABLE)
        self.membership.join(member := Member(rank, "", connection, "", 0.0, memory_budget=10**6))
        return member

    async def keep_a_worker(self, dies_of):
        """It is asked about each frame and each task, and is replaced whenever it dies."""
        participant = Participant(record(DATA))
        while True:
            await self._work(member := self.join(), participant, dies_of)
            self.membership.leave(member)
            self.losses += 1

    async def _work(self, member, participant, dies_of):
        while True:
            for frame in await member.outbox.get():
                if not (listener := self.membership.listeners.get(self.job.id)):
                    continue
                if frame.HasField("start_job"):
                    participant.begin(start_from_proto(frame.start_job), ThreadTeam(1))
                elif frame.HasField("node_order"):
                    job, order = Reassembler().feed(orders.read(frame.node_order))
                    if dies_of(order):
                        return
                    listener.on_report(member, participant.handle(job, order))
                elif frame.HasField("task"):
                    if dies_of(task := Reassembler().feed(read_message(frame.task, Task))):
                        return
                    report = TaskReport(job_id=task.job_id, serial=task.serial)
                    report.loaded.summary.CopyFrom(
                        to_proto(record(DATA).summary(), common_pb2.DataSummary)
                    )
                    if task.HasField("score_files"):
                        (tally := Tally(record(ps.train(DATA).model))).add(record(DATA), DATA.y)
                        report.tally.CopyFrom(tally_to_proto(tally))
                    listener.on_task_report(member, report)


def asked(kind, *paths):
    return jobs_pb2.Job(kind=kind, data=jobs_pb2.JobData(paths=paths))


def test_a_worker_that_keeps_dying_without_progress_ends_the_job_by_name():
    server = Server(Membership)
    state = server.run(lambda: server.keep_a_worker(lambda _: True))
    assert state.error == f"the job ended without a model: lost worker 0 {TOO_OFTEN}"
    assert server.losses == 11


def test_progress_renews_the_budget_and_the_best_model_is_kept():
    server, gaps = Server(Membership), set()

    def dies_of(_):
        """Once for each of the first 15 gaps, and from then on always."""
        before = len(gaps)
        gaps.update(progress.relative_gap for progress in server.job.history)
        return len(gaps) > before or len(gaps) >= 15

    config = JobConfig(loss="logistic", algorithm="cocoa", gamma=0.01, tol=0, check_every=1)
    result = server.run(lambda: server.keep_a_worker(dies_of), config).result
    assert (result.status, result.message) == ("worker-lost", f"lost worker 0 {TOO_OFTEN}")
    assert server.losses == 14 + 11
    assert result.model.coef.any()


def test_a_worker_may_come_and_go_while_the_job_waits_for_another():
    server = Server(Membership, size=2)

    async def scenario():
        for _ in range(30):
            member = server.join()
            await asyncio.sleep(0)
            server.membership.leave(member)
        assert server.job.waiting_for == "workers 0 and 1"
        await server.queue.cancel(server.job)

    assert server.run(scenario).error == "the job ended without a model: the job was cancelled"


def test_a_part_that_kills_each_of_its_workers_ends_the_job_by_name():
    server = Server(Pool)
    state = server.run(
        lambda: server.keep_a_worker(lambda task: task.load_part.part.number == 3),
        details=asked("train", "rows"),
        parts=PARTS,
    )
    assert state.error.endswith(f"lost the worker that had part-3 {TOO_OFTEN}")
    assert server.losses == 11


@pytest.mark.parametrize(
    ("kind", "paths", "lost"),
    [(Membership, [], "worker 0"), (Pool, ["rows"], "the worker that had task 1 (score_files)")],
)
def test_scoring_has_the_same_budget(kind, paths, lost):
    server = Server(kind)
    state = server.run(
        lambda: server.keep_a_worker(lambda _: True),
        details=asked("evaluate", *paths),
        parts=PARTS * len(paths),
        given_model=record(ps.train(DATA).model),
    )
    assert state.error == f"the job did not finish: lost {lost} {TOO_OFTEN}"
    assert server.losses == 11


def test_a_test_that_kills_its_workers_after_the_fit_does_not_cost_the_job_its_result():
    server = Server(Membership)

    def dies_of(work):
        return isinstance(work, Task) and server.job.history

    state = server.run(lambda: server.keep_a_worker(dies_of), test_parts=PARTS)
    assert state.result.converged
    assert state.test_error == f"lost the worker that had task 6 (score_files) {TOO_OFTEN}"
