"""A simulated pool that is short of memory."""

import numpy as np
import pytest
from support.oversized import write_wide
from support.records import model_of, record
from support.team_jobs import ENDLESS, SHORT, check_certificate, write_files
from support.team_simulation import Team

# So low a limit leaves a quarter of itself for jobs.
LIMIT_PER_BYTE = 4


@pytest.fixture
def needs(tmp_path):
    """Of the server's memory, for an endless job on one worker and on two."""
    write_files(tmp_path / "root")

    def need_on(workers):
        async def scenario():
            job = team.job(await team.submit("a", **ENDLESS))
            await team.until(lambda: job.history)
            return job.details.server_bytes

        return (team := Team(tmp_path, state=f"trial-{workers}")).run(scenario, workers)

    return need_on(1), need_on(2)


@pytest.mark.slow
def test_jobs_that_do_not_fit_together_change_places(tmp_path, needs):
    async def scenario():
        jobs = [team.job(await team.submit(name, **ENDLESS)) for name in "ab"]

        def have_all_advanced():
            assert sum(job.supervisor is not None for job in jobs) <= 1
            return team.seen["put back"] > 3 and all(len(job.history) > 5 for job in jobs)

        await team.until(have_all_advanced)
        check_certificate(await team.ended(await team.submit("c", **SHORT)))
        assert not any(job.has_ended for job in jobs)

    (team := Team(tmp_path, memory=LIMIT_PER_BYTE * 1.6 * needs[1])).run(scenario)


def test_a_worker_for_which_the_server_has_no_room_stays_idle(tmp_path, needs):
    async def scenario():
        job = team.job(await team.submit("a", **ENDLESS))
        await team.until(lambda: job.history)
        team.add_worker()
        await team.until(lambda: len(team.pool.members) == 2 and len(job.history) > 50)
        assert (job.has_ended, len({place.worker for place in job.places()})) == (False, 1)
        await team.queue.cancel(job)
        refused = await team.ended(await team.submit("a", **ENDLESS | {"nodes": 100}))
        assert refused.state.reason == "bad-input"
        assert "give a lower --nodes" in refused.state.error

    (team := Team(tmp_path, memory=LIMIT_PER_BYTE * sum(needs) / 2)).run(scenario, workers=1)


def test_after_a_restart_with_less_memory_a_job_ends_with_its_model(tmp_path, needs):
    async def scenario():
        job_id = await team.submit("a", **ENDLESS)
        await team.until(lambda: len(team.job(job_id).history) > 50)
        team.memory = LIMIT_PER_BYTE * needs[0] / 2
        await team.inject("kill the server")
        check_certificate(job := await team.ended(job_id))
        assert job.state.result.status == "failed"
        assert "of the server's memory" in job.state.result.message

    (team := Team(tmp_path)).run(scenario)


def test_a_warm_start_counts_the_model_that_it_follows(tmp_path, needs):
    write_wide(tmp_path / "root/wide.svm", needs[1] // 4, rows=20, entries=2)

    async def scenario():
        assert (await team.ended(await team.submit("wide.svm", **SHORT))).state.result
        team.memory = LIMIT_PER_BYTE * 2 * needs[1]
        await team.inject("kill the server")
        refused = await team.ended(await team.submit("a", warm_start=True, **SHORT))
        assert "drop --warm-start" in refused.state.error
        check_certificate(await team.ended(await team.submit("a", **SHORT)))

    (team := Team(tmp_path)).run(scenario)


def test_workers_that_are_nearly_full_of_rows_make_no_job_lean(tmp_path):
    write_files(tmp_path / "root")

    async def scenario():
        job = await team.ended(await team.submit("a", **SHORT))
        check_certificate(job)
        assert not job.config.is_lean
        return job.details.worker_bytes

    need = (team := Team(tmp_path, state="roomy")).run(scenario, workers=1)
    (team := Team(tmp_path, budget=int(1.05 * need))).run(scenario, workers=1)


def test_a_lean_job_that_stops_short_says_that_it_was_lean(tmp_path):
    (tmp_path / "root").mkdir()
    write_wide(tmp_path / "root/wide.svm", 2**16, rows=100, entries=2)

    async def scenario():
        for tol in 0, 1e-3:
            asked = SHORT | {"tol": tol, "max_rounds": 1000 if tol else 1}
            job = await team.ended(await team.submit("wide.svm", **asked))
            assert job.config.is_lean
            assert ("short of memory" in " ".join(job.warnings)) == (not tol)

    (team := Team(tmp_path, memory=LIMIT_PER_BYTE * 15 * 8 * 2**16)).run(scenario)


def test_a_worker_without_room_for_a_model_leaves_the_scoring_to_the_others(tmp_path):
    write_files(tmp_path / "root")
    plain = {"intercept": 0.0, "classes": None, "loss": "squared", "index_base": 1}
    model = record(model_of(coef=np.zeros(200_000), **plain))

    async def scenario():
        team.add_worker(budget=10**6)
        await team.until(lambda: len(team.pool.members) == 2)
        job = await team.ended(await team.submit("a", kind="evaluate", model=model))
        assert (job.state.error, job.details.scored_rows) == ("", 240)
        team.workers[0].kill()
        await team.until(lambda: len(team.pool.members) == 1)
        job = await team.ended(await team.submit("a", kind="evaluate", model=model))
        assert job.state.reason == "bad-input"
        assert "which has 1.0 MB" in job.state.error

    (team := Team(tmp_path)).run(scenario, workers=1)
