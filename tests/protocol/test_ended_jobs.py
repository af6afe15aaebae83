"""What a server keeps in memory of the jobs that have ended."""

import asyncio
import gc
import weakref
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pytest
from ps_server.api.service import JobService
from ps_server.jobs import own_job
from ps_server.jobs.queue import JobQueue
from ps_server.jobs.room import Room, Stay
from ps_server.monitoring.download import Downloads
from ps_server.records import describe_job
from ps_server.store import Store
from support.records import changed, model_of, record
from support.reference import make_rows

import ps
from ps.errors import CrowdedError
from ps.io.storage.checkpoints import CheckpointFile
from ps.objective.config import JobConfig
from ps.v1.jobs_pb2 import GetJobRequest

WIDTH = 100_000
MODEL_BYTES = 8 * WIDTH


async def end_with(queue, job, result):
    await queue.conclude(job, job.state.work().fit().fitted(result).finished())


async def end_jobs(queue, count, fetches=True):
    result, held = ps.train(ps.Dataset(*make_rows(30, 3))), []
    for number in range(count):
        job = await queue.submit(JobConfig())
        queue.start(job)
        coef = np.full(WIDTH, float(number))
        await end_with(queue, job, replace(result, model=changed(result.model, coef=coef)))
        if fetches:
            queue.note_fetched(job)
        held.append(weakref.ref(coef))
    del coef
    await queue.store.flush()
    gc.collect()
    return [number for number, coef in enumerate(held) if coef() is not None]


def test_with_a_state_folder_older_models_are_served_from_it(tmp_path):
    memory = 64 * 2.5 * MODEL_BYTES

    async def scenario():
        with (store := Store(tmp_path))._lock:
            assert await end_jobs(JobQueue(store, memory), 6) == [4, 5]
            queue = JobQueue(store, memory)  # As after a restart.
            for number, job in enumerate(queue.jobs):
                assert sum(other.state.result.model is not None for other in queue.jobs) == 2
                result = await queue.result_of(job)
                assert result.history
                assert (result.model.coef == number).all()
            for file in store.folder.glob(f"job-{queue.jobs[0].id}*"):
                file.unlink()
            with pytest.raises(ps.ServerError, match="no longer in the state folder"):
                await queue.result_of(queue.jobs[0])

    asyncio.run(scenario())


def test_without_one_the_memory_decides_how_many_are_remembered():
    async def scenario():
        assert await end_jobs(queue := JobQueue(Store(None), 4 * 3.5 * MODEL_BYTES), 6) == [3, 4, 5]
        assert len(queue.jobs) == 3

    asyncio.run(scenario())


@pytest.mark.parametrize("budget", ["memory", "disk", "count"])
def test_at_the_budget_new_jobs_are_refused_and_accepted_ones_wait(tmp_path, monkeypatch, budget):
    memory = 4 * 2.5 * MODEL_BYTES if budget == "memory" else 10**10
    if budget == "disk":
        monkeypatch.setattr("ps_server.jobs.ended.MAX_KEPT_MODEL_BYTES", 2.5 * MODEL_BYTES)
    elif budget == "count":
        monkeypatch.setattr("ps_server.jobs.ended.MAX_UNFETCHED_JOBS", 3)

    async def scenario(store):
        await end_jobs(queue := JobQueue(store, memory), 2, fetches=False)
        third, fourth = [await queue.submit(JobConfig()) for _ in range(2)]
        queue.start(third)
        await end_with(queue, third, await queue.result_of(first := queue.jobs[0]))
        with pytest.raises(ps.LimitError, match=f"nobody has fetched .* job {first.id}"):
            await queue.submit(JobConfig())
        assert (queue.ready(), len(queue.jobs)) == ([], 4)
        assert "nobody has fetched" in fourth.waiting_for
        queue.note_fetched(first)
        assert queue.ready() == [fourth]
        queue.start(fourth)
        assert not fourth.waiting_for
        await queue.submit(JobConfig())
        await store.flush()

    store = Store(tmp_path if budget == "disk" else None)
    with store._lock if store.folder else nullcontext():
        asyncio.run(scenario(store))


def test_the_state_folder_keeps_nothing_but_results(tmp_path):
    model = model_of(coef=np.ones(WIDTH), intercept=0.0, classes=None, loss="squared", index_base=1)

    def stored_bytes():
        return sum(file.stat().st_size for file in (tmp_path / "server").iterdir())

    async def scenario(store):
        queue = JobQueue(store)
        job = await queue.submit(JobConfig(), given_model=record(model))
        unfinished = job.snapshot()
        await queue.cancel(job)
        assert stored_bytes() < MODEL_BYTES / 10
        await end_jobs(queue, 1)
        assert MODEL_BYTES < stored_bytes() < 1.1 * MODEL_BYTES

        file = CheckpointFile(store.folder, f"job-{job.id}")
        for state in unfinished, job.snapshot():  # As earlier releases left it.
            file.save(*describe_job(state))
        assert stored_bytes() > 2 * MODEL_BYTES
        assert [job.has_ended for job in JobQueue(store).jobs] == [True, True]
        assert stored_bytes() < 1.1 * MODEL_BYTES

    with (store := Store(tmp_path))._lock:
        asyncio.run(scenario(store))


@pytest.mark.parametrize("has_folder", [False, True])
def test_calls_take_the_room_of_results_that_can_be_spared(tmp_path, monkeypatch, has_folder):
    monkeypatch.setattr("ps_server.jobs.budget._SPARE_BYTES", 0)

    async def scenario(store):
        await end_jobs(queue := JobQueue(store, 400 * MODEL_BYTES), 3, fetches=False)
        (read, fetched, unfetched), budget = queue.jobs, queue.budget
        queue.note_fetched(read)
        queue.note_fetched(fetched)
        pinned = 1 if has_folder else 2
        with pytest.raises(ps.InputError, match=r"needs 80\.8 MB .* has 80\.0 MB for jobs"):
            budget.lending("it", 101 * MODEL_BYTES).__enter__()
        async with queue.using_result(read):
            with pytest.raises(ps.LimitError, match="try again"):
                budget.lending("it", (100.5 - pinned) * MODEL_BYTES).__enter__()
            with budget.lending("it", (99.5 - pinned) * MODEL_BYTES):
                held = [job for job in queue.jobs if job.state.result.model is not None]
                assert held == [read, unfetched][:pinned]
                if has_folder:
                    with pytest.raises(ps.LimitError, match=f"model of job {unfetched.id} needs"):
                        await queue.result_of(unfetched)
        assert ((await queue.result_of(unfetched)).model.coef == 2).all()
        await store.flush()

    store = Store(tmp_path if has_folder else None)
    with store._lock if has_folder else nullcontext():
        asyncio.run(scenario(store))


def test_damage_costs_an_ended_job_its_model_alone(tmp_path):
    async def scenario(store):
        await end_jobs(queue := JobQueue(store), 1)
        queue.start(scored := await queue.submit(JobConfig()))
        scored.details.scored_rows = 7
        await queue.conclude(scored, scored.state.finished())
        JobQueue(store)  # A restart in between changes nothing.
        for file in store.folder.glob("job-*.checkpoint"):
            file.write_bytes(file.read_bytes()[:-1])
        fit, scored = JobQueue(store).jobs
        assert f"model of job {fit.id} was damaged" in fit.state.error
        assert (scored.has_ended, scored.state.error, scored.details.scored_rows) == (True, "", 7)

    with (store := Store(tmp_path))._lock:
        asyncio.run(scenario(store))


def test_a_job_waits_for_a_download_instead_of_being_refused(tmp_path):
    async def scenario(store):
        await end_jobs(queue := JobQueue(store, 400 * MODEL_BYTES), 1)
        room, stay, need = Room(queue.budget), Stay(), int(99.5 * MODEL_BYTES)
        room.running.append(stay)
        async with queue.using_result(queue.jobs[0]):
            for _ in range(2):  # The second would be its last try.
                with pytest.raises(CrowdedError):
                    room.claim(stay, need, "")
        room.claim(stay, need, "")

    with (store := Store(tmp_path))._lock:
        asyncio.run(scenario(store))


def test_a_job_whose_model_has_no_room_is_still_described(tmp_path, monkeypatch):
    monkeypatch.setattr("ps_server.jobs.budget._SPARE_BYTES", 0)

    async def scenario(store):
        await end_jobs(JobQueue(store), 2)
        queue = JobQueue(store, 4 * MODEL_BYTES)  # As after a restart with less memory.
        request = GetJobRequest(job_id=queue.jobs[0].id)
        assert (await JobService(queue, None).GetJob(request, None)).job.outcome.converged

        queue = JobQueue(store, 12 * MODEL_BYTES)
        with queue.budget.lending("another call", 2 * MODEL_BYTES):
            await own_job.mark_delivered(queue, job := queue.jobs[0])
        assert not job.record.is_delivered

    with (store := Store(tmp_path))._lock:
        asyncio.run(scenario(store))


def test_the_pages_download_counts_its_model_while_it_packs_it(tmp_path, monkeypatch):
    async def scenario(store):
        await end_jobs(queue := JobQueue(store, 400 * MODEL_BYTES), 1)
        free = [queue.budget.free()]
        monkeypatch.setattr(
            "ps_server.monitoring.download.pack_archive",
            lambda *_: free.append(queue.budget.free()),
        )
        (await Downloads(queue)._written(queue.jobs[0])).close()
        assert free[0] - free[1] >= MODEL_BYTES

    with (store := Store(tmp_path))._lock:
        asyncio.run(scenario(store))
