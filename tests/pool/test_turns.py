"""How a pool's jobs share its workers. All times are those of the simulated clock."""

import asyncio
from dataclasses import replace

import pytest
from ps_server.crashes import MAX_CRASHES
from ps_server.jobs.room import MAX_RUNNING_JOBS
from support.team_jobs import (
    ENDLESS,
    FILES,
    SHORT,
    SLOW,
    check_certificate,
    need_of_one_job,
    write_files,
)
from support.team_simulation import TIMEOUTS, Team

from ps.engine.supervision.supervisor import Supervisor


@pytest.fixture
def team(tmp_path):
    write_files(tmp_path / "root")
    return Team(tmp_path)


@pytest.fixture
def tight(team):
    """Its workers have room for one of the larger jobs, and not for two."""
    return Team(team.folder, budget=int(1.05 * need_of_one_job(team.folder)))


async def seconds_of(team, *jobs):
    """From their submission until all have ended, with the jobs."""
    start = team.now
    ids = [await team.submit(name, **settings) for name, settings in jobs]
    ended = [await team.ended(job_id) for job_id in ids]
    for job in ended:
        check_certificate(job)
    return team.now - start, ended


async def under_way(team, name="a", **settings):
    job = team.job(await team.submit(name, **ENDLESS | settings))
    await team.until(lambda: len(job.history) > 5)
    return job


@pytest.mark.slow
@pytest.mark.parametrize("endless", [1, 3, MAX_RUNNING_JOBS + 2])
def test_a_short_job_ends_soon_behind_endless_ones(team, endless):
    async def scenario():
        await seconds_of(team, short := ("b", SLOW | {"max_rounds": 12}))
        alone, _ = await seconds_of(team, short)
        jobs = [team.job(await team.submit("a", **ENDLESS)) for _ in range(endless)]
        await asyncio.sleep(6 * endless)
        assert all(job.progress().round > 10 for job in jobs)
        behind, _ = await seconds_of(team, short)
        assert 1 < alone <= behind + 0.1 < alone + 2.5

    team.run(scenario)


def test_pauses_change_neither_a_model_nor_its_time_and_traffic(team):
    async def scenario():
        await seconds_of(team, job := ("a", SLOW | {"max_rounds": 60}))
        alone, (first,) = await seconds_of(team, job)
        together, pair = await seconds_of(team, job, job)
        assert together < 2.05 * alone
        assert team.seen["pauses"] > 50
        for result in (each.state.result for each in pair):
            assert result.model.coef.tolist() == first.state.result.model.coef.tolist()
            assert result.bytes_sent == pytest.approx(first.state.result.bytes_sent, rel=0.01)
            assert result.train_seconds == pytest.approx(first.state.result.train_seconds, rel=0.1)
        assert team.seen["reads"] == FILES

    team.run(scenario)


def test_a_long_job_advances_under_a_stream_of_short_ones(team):
    async def scenario():
        long = await under_way(team)
        before = long.progress().seconds
        seconds, _ = await seconds_of(team, *[("b", SLOW | {"max_rounds": 8})] * 24)
        # It shares every fifth slice with whichever of the others have waited long.
        share = (long.progress().seconds - before) / seconds
        assert 1 / 5 / MAX_RUNNING_JOBS < share < 1 / 5

    team.run(scenario)


def test_a_paused_job_is_cancelled_with_a_last_certificate(team):
    async def scenario():
        long = await under_way(team)
        await team.submit("b", **ENDLESS)
        await team.until(lambda: long.turn.is_paused)
        await team.queue.cancel(long)
        check_certificate(long)
        assert (long.state.result.status, long.history[-1].round) == (
            "cancelled",
            long.state.result.rounds,
        )

    team.run(scenario)


@pytest.mark.slow
@pytest.mark.parametrize("rounds", [30, 400])
def test_jobs_that_do_not_fit_together_do_not_thrash(tight, rounds):
    async def scenario():
        jobs = [(name, SLOW | {"max_rounds": rounds}) for name in "abc"]
        in_order = [await seconds_of(tight, job) for job in jobs]
        together, ended = await seconds_of(tight, *jobs)
        assert together < 1.2 * sum(seconds for seconds, _ in in_order)
        for job, (_, (alone,)) in zip(ended, in_order, strict=True):
            assert job.state.result.dual == pytest.approx(alone.state.result.dual, rel=1e-2)
        return sum(job.state.result.resumptions for job in ended)

    assert (tight.run(scenario) > 2) == (rounds == 400)


@pytest.mark.parametrize("name", ["tiny", "b"])
def test_an_endless_job_that_fills_the_memory_makes_way_and_keeps_its_progress(tight, name):
    async def scenario():
        long = await under_way(tight)
        await asyncio.sleep(20)
        dual = long.progress().dual
        seconds, _ = await seconds_of(tight, (name, SHORT))
        assert seconds < 4
        assert long.progress().dual >= dual
        count = len(long.history)
        await tight.until(lambda: len(long.history) > count + 1, 10)
        assert long.best().resumptions == 1
        assert long.progress().dual > dual  # With its alphas lost, that would take 25 s.

    tight.run(scenario)


def test_a_job_that_waits_for_memory_says_so_and_starts_when_a_worker_joins(tight):
    async def scenario():
        first = tight.job(await tight.submit("a", **ENDLESS))
        await tight.until(lambda: first.history)
        second = tight.job(await tight.submit("b", **SHORT))
        await tight.until(lambda: second.waiting_for == "memory that other jobs hold", 3)
        tight.add_worker(budget=10**9)
        assert (await tight.ended(second.id, 8)).state.result.converged
        assert first.turn

    tight.run(scenario)


def test_a_warm_start_waits_only_for_an_earlier_job_on_its_files(team):
    async def scenario():
        await team.submit("b", **ENDLESS)
        first = await team.submit("a", **SLOW | {"gamma": 0.1, "tol": 1e-3})
        warm = team.job(await team.submit("a", **SHORT, warm_start=True))
        await team.until(lambda: warm.waiting_for == f"job {first}, to start from its model", 1)
        await team.ended(warm.id)
        assert team.job(first).has_ended
        assert warm.history[0].primal == pytest.approx(team.job(first).state.result.primal, 1e-3)

    team.run(scenario)


def test_beside_a_worker_that_takes_no_turns_jobs_keep_their_order(team):
    async def scenario():
        pair = [await under_way(team, name) for name in "ab"]
        plain = team.add_worker(takes_turns=False)
        await team.until(lambda: len(team.pool.members) == 3)
        third = team.job(await team.submit("c", **SHORT))
        await asyncio.sleep(5)
        assert (plain.cache.keys, third.has_begun) == ([], False)
        await team.queue.cancel(pair[0])
        await team.until(lambda: plain.cache.keys)
        assert third.waiting_for == f"job {pair[1].id}"
        await team.queue.cancel(pair[1])
        check_certificate(await team.ended(third.id))

    team.run(scenario)


def test_a_job_that_keeps_crashing_the_server_fails_by_name_and_the_others_go_on(team, monkeypatch):
    receive = Supervisor.receive

    def crashing(supervisor, *report):
        if supervisor._config.seed == 13 and supervisor.attempt.run.rounds >= 8:
            team.stop_writing()
        return receive(supervisor, *report)

    async def scenario():
        innocent = (await under_way(team)).id
        guilty = await team.submit("b", **ENDLESS, seed=13)
        for _ in range(MAX_CRASHES):
            await team.until(lambda: team.queue.store.folder is None, 60)
            await team.inject("kill the server")
        state = (await team.ended(guilty, 1)).state
        cause = state.error or state.result.message
        assert f"crashed {MAX_CRASHES} times in a row while it ran job {guilty}" in cause
        await seconds_of(team, ("c", SHORT))
        assert not team.job(innocent).has_ended

    monkeypatch.setattr(Supervisor, "receive", crashing)
    team.run(scenario)


def test_crashes_do_not_add_up_against_a_job_that_gets_on_between_them(team):
    async def scenario():
        job_id = await team.submit("a", **SLOW | {"tol": 1e-7, "gamma": 0.004})
        for _ in range(MAX_CRASHES + 2):
            await asyncio.sleep(7)
            assert not team.job(job_id).has_ended
            await team.inject("kill the server")
        assert (await team.ended(job_id)).state.result.converged

    team.run(scenario)


def test_stays_grow_for_a_method_that_forgets_what_it_has_learnt(tight):
    """Newton's method on a hinge needs longer than the least stay to get back to where it was."""

    async def scenario():
        first, stays = tight.job(await tight.submit("a", **ENDLESS)), []
        await tight.until(lambda: first.history)
        await tight.submit("b", **ENDLESS)
        for _ in range(3):
            await tight.until(lambda: first.turn)
            start = tight.now
            await tight.until(lambda: not first.turn)
            stays.append(tight.now - start)
        assert stays[2] > 3 * stays[0]

    tight.run(scenario)


def test_jobs_that_a_shrunken_pool_cannot_hold_wait_in_peace_and_time_out(tight, monkeypatch):
    monkeypatch.setattr("support.team_simulation.TIMEOUTS", replace(TIMEOUTS, worker=40))

    async def scenario():
        jobs = [tight.job(await tight.submit(name, **ENDLESS)) for name in "ab"]
        await tight.until(lambda: all(len(job.history) > 1 for job in jobs))
        tight.workers[0].kill()
        reads = tight.seen["reads"]
        await asyncio.sleep(30)
        assert all(job.waiting_for.startswith("more memory") for job in jobs)
        await tight.until(lambda: all(job.has_ended for job in jobs), 80)
        assert all("for more memory: " in job.state.result.message for job in jobs)
        assert tight.seen["reads"] - reads <= 3 * FILES

    tight.run(scenario)


def test_jobs_that_are_left_with_a_worker_that_takes_no_turns_go_on_one_by_one(team):
    async def scenario():
        pair = [await under_way(team, name, max_rounds=100) for name in "ab"]
        team.add_worker(takes_turns=False)
        team.workers[0].kill()
        for job in pair:
            check_certificate(await team.ended(job.id, 30))
            assert job.state.result.status == "max-rounds"

    team.run(scenario, workers=1)


def test_a_warm_start_finds_its_alphas_after_other_jobs_have_come_and_gone(team):
    async def scenario():
        settings = SLOW | {"gamma": 0.1, "max_rounds": 20}
        _, (first,) = await seconds_of(team, ("a", settings))
        await seconds_of(team, ("b", SHORT), ("c", SHORT))
        _, (warm,) = await seconds_of(team, ("a", settings | {"max_rounds": 1, "warm_start": True}))
        assert warm.state.result.dual > first.state.result.dual

    team.run(scenario)


@pytest.mark.parametrize(("idle_bytes", "kept"), [(10**6, 3), (0, 1)])
def test_a_worker_keeps_one_ended_job_for_each_data_set_while_it_has_room(team, idle_bytes, kept):
    async def scenario():
        (dispatcher := team.workers[0].dispatcher)._idle_bytes = idle_bytes
        for name in "abcab":
            await seconds_of(team, (name, SLOW | {"max_rounds": 2}))
        await asyncio.sleep(1)
        assert list(dispatcher._jobs) == [job.id for job in team.queue.jobs[-kept:]]

    team.run(scenario, workers=1)


def test_a_suspended_jobs_parts_go_back_to_the_workers_that_have_their_alphas(tight):
    async def scenario():
        job = await under_way(tight)
        tight.add_worker()
        await asyncio.sleep(15)
        before = [(place.worker, place.state) for place in job.places()]
        other = await tight.submit("b", **SLOW | {"max_rounds": 10})
        await tight.until(lambda: job.turn is None and tight.job(other).history)
        for member in tight.pool.members.values():
            member.cached = ()  # As if the other job had needed all the room.
        await tight.until(lambda: job.supervisor)
        assert [(place.worker, place.state) for place in job.places()] == before

    tight.run(scenario)
