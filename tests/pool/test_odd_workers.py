"""Workers of a simulated pool that do not see what the others see, or cannot read a frame."""

import asyncio
import shutil

import pytest
from support.records import record
from support.team_jobs import ENDLESS, SHORT, check_certificate, write_files
from support.team_simulation import Team

import ps
from ps.v1 import jobs_pb2


@pytest.fixture
def team(tmp_path):
    write_files(tmp_path / "root")
    return Team(tmp_path)


def copy_of_root(team, name="other"):
    return shutil.copytree(team.folder / "root", team.folder / name)


def reasons(team):
    return {rank: it.set_aside for rank, it in team.pool.members.items() if it.set_aside}


async def join(team, *roots, **more):
    for root in roots:
        count = len(team.pool.members)
        team.add_worker(root, **more)
        await team.until(lambda count=count: len(team.pool.members) > count)


def spoil_files(root, fault):
    if fault == "empty":
        shutil.rmtree(root / "a")
    elif fault == "one file less":
        (root / "a/3.svm").unlink()
    elif fault == "other rows":
        shutil.copy(root / "b/3.svm", root / "a/3.svm")


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["empty", "one file less", "other rows"])
@pytest.mark.parametrize("place", [0, 2, 4])
def test_the_odd_worker_is_set_aside_until_it_sees_the_files(team, fault, place):
    spoil_files(other := copy_of_root(team), fault)

    async def scenario():
        await join(team, *["root"] * place, "other", *["root"] * (4 - place))
        job = await team.ended(await team.submit("a", **ENDLESS | {"max_rounds": 20}))
        check_certificate(job)
        # In the last place it is noticed only if it is given a part that it lacks.
        assert list(reasons(team)) in (
            [[place]] if fault == "empty" or place < 4 else [[place], []]
        )
        assert job.warnings == [f"worker {n} is set aside: {r}" for n, r in reasons(team).items()]
        check_certificate(await team.ended(await team.submit("a", **SHORT)))

        shutil.copytree(team.folder / "root", other, dirs_exist_ok=True)
        job = team.job(await team.submit("a", **ENDLESS))
        await team.until(lambda: not reasons(team) and job.history, 20)

    team.run(scenario, workers=0)


@pytest.mark.parametrize("roots", [["other", "root"], ["other", "other", "other", "root"]])
@pytest.mark.parametrize("kind", ["train", "evaluate"])
def test_one_worker_that_sees_the_files_is_enough(team, roots, kind):
    async def scenario():
        await join(team, *roots)
        model = record(ps.train(team.folder / "root/a").model) if kind == "evaluate" else None
        job = await team.ended(await team.submit("a", kind=kind, model=model, **SHORT))
        assert (job.details.scored_rows or job.state.result.n_samples) == 240
        assert list(reasons(team)) == list(range(len(roots) - 1))
        assert reasons(team)[0].endswith(f"unlike worker {len(roots) - 1}")

    team.run(scenario, workers=0)


@pytest.mark.parametrize("others", [1, 2, 4])
def test_a_worker_that_is_slow_to_fail_holds_up_only_the_first_job(team, others):
    async def scenario():
        await join(team, "empty", *["root"] * others)
        team.workers[0].seconds_to_fail = 30
        model = record(ps.train(team.folder / "root/a").model)
        await team.ended(await team.submit("a", **SHORT))
        for kind, given in ("train", None), ("evaluate", model):
            job = await team.ended(await team.submit("a", kind=kind, model=given, **SHORT), 8)
            assert (job.details.scored_rows or job.state.result.n_samples) == 240
        assert list(reasons(team)) == [0]

    team.run(scenario, workers=0)


def test_a_worker_that_stays_aside_does_not_fill_the_log(team, caplog):
    async def scenario():
        await join(team, "empty", "root")
        await team.submit("a", **ENDLESS)
        await asyncio.sleep(10)
        assert "worker 0 is set aside" in caplog.text
        caplog.clear()
        await asyncio.sleep(12)
        assert not caplog.text

    caplog.set_level("INFO")
    team.run(scenario, workers=0)


def test_the_odd_worker_gains_no_say_by_a_job_on_files_that_only_it_has(team):
    spoil_files(other := copy_of_root(team), "other rows")
    (other / "b").rename(other / "own")

    async def scenario():
        await join(team, "other", "root", "root")
        await team.ended(await team.submit("own", **SHORT))
        assert list(reasons(team)) == [1, 2]
        for worker in team.workers[1:]:
            worker.stall(5)
        check_certificate(await team.ended(await team.submit("a", **SHORT)))
        assert list(reasons(team)) == [0]

    team.run(scenario, workers=0)


def test_of_two_workers_with_other_rows_neither_is_believed(team):
    spoil_files(copy_of_root(team), "other rows")

    async def scenario():
        await join(team, "root", "other")
        job = await team.ended(await team.submit("a", **SHORT))
        assert "workers 0 and 1 see different files, such as a/3.svm" in job.state.error
        assert not reasons(team)

    team.run(scenario, workers=0)


def test_parts_leave_a_worker_that_joins_blind_or_loses_its_mount(team):
    other = copy_of_root(team)

    async def scenario():
        await join(team, "other", "root")
        job = team.job(await team.submit("a", **ENDLESS))
        await team.until(lambda: job.history)
        await join(team, "empty")
        await team.until(lambda: reasons(team), 5)
        assert reasons(team)[2].endswith(".svm is not below its --data-root, unlike worker 0")
        other.rename(team.folder / "away")
        await team.until(lambda: {place.worker for place in job.places()} == {1}, 20)
        (team.folder / "away").rename(other)
        await team.until(lambda: {place.worker for place in job.places()} == {0, 1}, 20)
        await asyncio.sleep(3)
        await team.queue.cancel(job)
        check_certificate(job)

    team.run(scenario, workers=0)


@pytest.mark.parametrize("is_listed", [False, True])
def test_a_blind_worker_that_is_the_first_back_after_a_restart_fails_no_job(team, is_listed):
    async def scenario():
        job_id = await team.submit("a", **ENDLESS | {"max_rounds": 30})
        await team.until(lambda: team.job(job_id).record.parts or not is_listed)
        team.workers[0].kill()
        await team.inject("kill the server")
        await join(team, "empty")
        await asyncio.sleep(5)
        await join(team, "root")
        check_certificate(await team.ended(job_id))

    team.run(scenario, workers=1)


@pytest.mark.parametrize("fault", ["absent", "malformed", "vanishes"])
def test_a_fault_that_all_workers_meet_fails_the_job_and_sets_none_aside(team, fault):
    if fault == "malformed":
        (team.folder / "root/a/3.svm").write_text("1 1:x\n")

    async def scenario():
        job = team.job(await team.submit("absent" if fault == "absent" else "a", **ENDLESS))
        if fault == "vanishes":
            await team.until(lambda: len(job.history) > 2)
            (team.folder / "root/a/3.svm").unlink()
        await team.ended(job.id, 20)
        cause = job.state.error or job.state.result.message
        assert cause.startswith("absent" if fault == "absent" else "a/3.svm")
        assert not reasons(team)

    team.run(scenario, workers=3)


@pytest.mark.parametrize("outputs", ["xoo", "oox", "ox"])
def test_predictions_go_where_most_workers_write(team, outputs, monkeypatch):
    monkeypatch.setattr("ps_server.jobs.frozen_files._CHECK_SECONDS", 0.01)
    monkeypatch.setattr("ps_server.jobs.frozen_files._MAX_BUSY_SHARE", 100)

    async def scenario():
        for output in outputs:
            await join(team, "root", output=output)
        asked = {"predictions": jobs_pb2.Predictions(output="p")}
        model = record(ps.train(team.folder / "root/a").model)
        return await team.ended(await team.submit("a", kind="predict", model=model, asked=asked))

    job = team.run(scenario, workers=0)
    if len(outputs) == 2:
        assert "--output-root must be the same shared folder" in job.state.error
    else:
        assert len(list(team.folder.glob("o/p/[!.]*"))) == 7
        assert not list(team.folder.glob("x/p/part*"))
        assert job.warnings[0].startswith(f"worker {outputs.index('x')} is set aside")


@pytest.mark.parametrize("outputs", ["xoo", "oox", "oooox", "ox"])
@pytest.mark.parametrize("full", "xo")
def test_most_workers_decide_if_the_folder_for_predictions_is_free(team, outputs, full):
    (team.folder / full / "p").mkdir(parents=True)
    (team.folder / full / "p/old.csv").touch()

    async def scenario():
        for output in outputs:
            await join(team, "root", output=output)
        asked = {"predictions": jobs_pb2.Predictions(output="p")}
        model = record(ps.train(team.folder / "root/a").model)
        return await team.ended(await team.submit("a", kind="predict", model=model, asked=asked))

    job, is_free = team.run(scenario, workers=0), full == "x" and len(outputs) > 2
    assert [path.parts[-3] for path in team.folder.glob("?/p/part-*")] == ["o"] * 6 * is_free
    assert ("p is not empty" in job.state.error) == (full == "o")


def of_an_unknown_kind(frame):
    if frame.node_order.HasField("solve"):
        frame.node_order.ClearField("solve")


def of_too_many_bytes(frame):
    if frame.HasField("start_job"):
        frame.start_job.packed_model.type, frame.start_job.packed_model.length = 1, 2**40


def of_an_unknown_loss(frame):
    if frame.HasField("start_job"):
        frame.start_job.config.loss = "newer"


def of_a_damaged_task(frame):
    if frame.HasField("task"):
        frame.task.data = b"\xff" * len(frame.task.data)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (of_an_unknown_kind, "of no kind that this release knows"),
        (of_too_many_bytes, "a message announces"),
        (of_an_unknown_loss, "newer"),
        (of_a_damaged_task, "is not a Task"),
    ],
)
def test_a_frame_that_a_worker_cannot_handle_fails_that_job_alone(team, spoil, cause):
    async def scenario():
        (worker,), (member,) = team.workers, team.pool.members.values()
        worker.spoil = lambda frame: spoil(frame) or frame
        job = await team.ended(await team.submit("a", **ENDLESS), 10)
        assert cause in (job.state.error or job.state.result.message)
        worker.spoil = lambda frame: frame
        check_certificate(await team.ended(await team.submit("a", **SHORT)))
        assert list(team.pool.members.values()) == [member]

    team.run(scenario, workers=1)
