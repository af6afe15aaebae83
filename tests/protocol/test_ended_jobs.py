"""What a server keeps in memory of the jobs that have ended."""

import asyncio
import gc
import weakref
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pytest
from ps_server.jobs.queue import JobQueue
from ps_server.store import Store
from support.records import changed
from support.reference import make_rows

import ps
from ps.objective.config import JobConfig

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


def test_with_a_state_folder_older_models_are_served_from_it(tmp_path, monkeypatch):
    monkeypatch.setattr("ps_server.jobs.ended.memory_limit", lambda: 64 * 2.5 * MODEL_BYTES)

    async def scenario():
        with (store := Store(tmp_path))._lock:
            assert await end_jobs(JobQueue(store), 6) == [4, 5]
            queue = JobQueue(store)  # As after a restart.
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


def test_without_one_the_containers_limit_decides_how_many_are_remembered(monkeypatch):
    monkeypatch.setattr("ps_server.jobs.ended.memory_limit", lambda: 4 * 3.5 * MODEL_BYTES)

    async def scenario():
        assert await end_jobs(queue := JobQueue(Store(None)), 6) == [3, 4, 5]
        assert len(queue.jobs) == 3

    asyncio.run(scenario())


@pytest.mark.parametrize("budget", ["memory", "disk", "count"])
def test_at_the_budget_new_jobs_are_refused_and_accepted_ones_wait(tmp_path, monkeypatch, budget):
    name, value = {
        "memory": ("memory_limit", lambda: 4 * 2.5 * MODEL_BYTES),
        "disk": ("MAX_KEPT_MODEL_BYTES", 2.5 * MODEL_BYTES),
        "count": ("MAX_UNFETCHED_JOBS", 3),
    }[budget]
    monkeypatch.setattr(f"ps_server.jobs.ended.{name}", value)

    async def scenario(store):
        await end_jobs(queue := JobQueue(store), 2, fetches=False)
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
