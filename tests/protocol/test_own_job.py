"""What a restarted server does about the job in its own flags."""

import asyncio
from dataclasses import replace

import pytest
from ps_server.jobs.own_job import take_up
from ps_server.jobs.queue import JobQueue
from ps_server.records import JobRecord
from ps_server.store import Store
from support import reference

import ps
from ps.objective.config import JobConfig

pytestmark = pytest.mark.slow

CONFIG = JobConfig(loss="logistic")


def restart(folder, status, is_delivered, config, is_service):
    """After own job "a" ended so, while "b" was running. Returns the own job, and the queue."""
    result = replace(ps.train(ps.Dataset(*reference.make_rows(20, 3))), status=status)
    own = JobRecord(id="a", number=0, config=CONFIG, is_own=True, has_ended=True, result=result)

    async def start():
        store = Store(folder)
        with store._lock:
            store.save_job(replace(own, is_delivered=is_delivered))
            await store.stored(store.save_job(JobRecord(id="b", number=1, config=CONFIG)))
            job = await take_up(queue := JobQueue(store), config, is_service)
            return job, [job.id for job in queue._waiting]

    return asyncio.run(start())


@pytest.mark.parametrize(("status", "is_delivered"), [("converged", True), ("cancelled", False)])
def test_a_service_does_not_run_a_settled_job_again(tmp_path, status, is_delivered):
    assert restart(tmp_path, status, is_delivered, CONFIG, is_service=True) == (None, ["b"])


def test_a_job_that_stopped_short_goes_on_behind_the_one_that_was_running(tmp_path):
    job, waiting = restart(tmp_path, "max-rounds", False, replace(CONFIG, tol=1e-9), True)
    assert waiting == ["b", "a"]
    assert job.history


def test_a_diverged_job_starts_afresh(tmp_path):
    job, _ = restart(tmp_path, "diverged", False, CONFIG, is_service=False)
    assert job.id != "a"
    assert not job.history


@pytest.mark.parametrize("algorithm", ["auto", "gd"])
def test_a_delivered_result_serves_only_the_very_same_flags(tmp_path, algorithm):
    job, _ = restart(tmp_path, "converged", True, replace(CONFIG, algorithm=algorithm), False)
    assert (job.twin is not None) == (algorithm == "auto")
