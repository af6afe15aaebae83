"""Real daemons that are killed, frozen, cut off, replaced, added and retired."""

import shutil
import signal
from contextlib import suppress

import psutil
import pytest
from ps_server.records import parse_job
from support import reference
from support import stage as staging
from support.processes import ENDLESS, FOR_EVER, cocoa, free_address, launched, wait_for
from support.relay import Relay
from support.stage import DAMPED_METHODS, METHODS, Stage, assert_optimal, damage, settings_of

import ps
from ps.io.storage.checkpoints import decode

pytestmark = pytest.mark.slow


class Ordeal(Stage):
    """Its workers' network is slow and its gap out of reach, so one job lasts through it all."""

    def __init__(self, processes, folder, method):
        super().__init__(processes, folder, method)
        self.relays = [Relay(self.address, delay=0.02) for _ in range(4)]
        for relay in self.relays:
            processes.callback(relay.close)
        self.size = 3 if method.startswith("features") else 2

    def start_server(self, tol=0):
        return super().start_server(self.size, "--no-fixed-workers", *self.own_job(tol=tol))

    def start_worker(self, rank, part=None):
        return super().start_worker(rank, part, self.relays[rank].address)

    def start_all(self):
        for rank in range(self.size):
            self.start_worker(rank)
        self.start_server()

    def stop_all(self, signal_number):
        daemons = [self.server, *self.workers.values()]
        for daemon in daemons:
            daemon.send_signal(signal_number)
        return [daemon.wait() for daemon in daemons]

    def wait_for_checkpoints(self):
        """Until the newest two of each daemon are from after the first rounds."""
        for pattern in (
            "server/job-*.checkpoint",
            "worker-0/*.checkpoint",
            "worker-1/*.checkpoint",
        ):
            versions = set()

            def has_three(pattern=pattern, versions=versions):
                for path in self.state.glob(pattern):
                    with suppress(FileNotFoundError):
                        versions.add(path.read_bytes())
                return len(versions) >= 3

            wait_for(has_three)


def a_worker_dies(stage):
    stage.workers[1].kill()
    stage.wait_until_missing(1)
    stage.start_worker(1).wait_for_log("goes on warm")


def a_worker_freezes(stage):
    stage.workers[0].send_signal(signal.SIGSTOP)
    stage.wait_until_missing(0)
    stage.workers[0].send_signal(signal.SIGCONT)


def a_worker_is_cut_off_and_loses_an_acknowledgement(stage):
    stage.relays[1].is_cut = True
    stage.wait_until_missing(1)
    stage.relays[1].is_cut = False


def the_server_dies_and_returns_with_a_gap_in_reach(stage):
    stage.server.kill()
    stage.server.wait()
    stage.start_server(tol=staging.TOL).wait_for_log("goes on from round [1-9]")


def everything_dies_and_the_disks_suffer(stage):
    stage.wait_for_checkpoints()
    stage.stop_all(signal.SIGKILL)
    shutil.rmtree(stage.state / "worker-0")
    damaged = [
        *stage.state.glob("server/job-*.checkpoint"),
        *stage.state.glob("worker-1/*.checkpoint"),
    ]
    assert damaged  # A kill in the middle of a save may leave a daemon only its previous one.
    for path in damaged:
        damage(path)
    stage.start_all()
    stage.server.wait_for_log("goes on from round [1-9]")
    stage.workers[0].wait_for_log("started from zero")
    stage.workers[1].wait_for_log("goes on warm")
    logs = stage.server.err.read_text() + stage.workers[1].err.read_text()
    assert all(f"{path} is damaged" in logs for path in damaged)


def two_processes_claim_a_rank(stage):
    older = stage.workers[1]
    stage.start_worker(1)
    assert older.wait() == 1
    assert "a newer worker has joined as rank 1" in older.err.read_text()


def a_shard_is_given_twice(stage):
    twin = stage.processes.worker(stage.address, 7, stage.parts[1])
    assert twin.wait() == 2
    assert "rank 7 has the same shard as rank 1" in twin.err.read_text()


def the_shards_change(stage):
    """It leaves parts 1 and 2."""
    if stage.size == 3:
        stage.client.retire(2)
        assert stage.workers.pop(2).wait() == 0
        stage.wait_for_rounds()
    stage.start_worker(3, part=2).wait_for_log("joined as rank 3")
    stage.wait_for_rounds()
    cocoa("retire", 0, "--server", stage.address)
    assert stage.workers.pop(0).wait() == 0


@pytest.mark.parametrize("method", ["dual sync", "features async", "gradient", *DAMPED_METHODS])
def test_one_job_survives_every_fault_and_ends_at_the_optimum(processes, tmp_path, method):
    stage = Ordeal(processes, tmp_path, method)
    stage.start_all()
    stage.wait_for_rounds()
    stage.wait_for_checkpoints()
    for fault in (
        a_worker_dies,
        a_worker_freezes,
        a_worker_is_cut_off_and_loses_an_acknowledgement,
        everything_dies_and_the_disks_suffer,
        two_processes_claim_a_rank,
        a_shard_is_given_twice,
        the_shards_change,
    ):
        fault(stage)
        stage.wait_for_rounds()
    the_server_dies_and_returns_with_a_gap_in_reach(stage)
    for relay in stage.relays:
        relay.delay = 0

    assert [daemon.wait() for daemon in (stage.server, *stage.workers.values())] == [0, 0, 0]
    figures, model = stage.outcome()
    assert [shard["rank"] for shard in figures["shards"]] == [1, 3]
    assert figures["resumptions"] >= 6
    assert_optimal(method, figures, model, parts=(1, 2))
    assert ("damped" in figures["method"]) == (method in DAMPED_METHODS)
    assert "Newton" not in figures["method"]


def test_a_server_that_is_killed_returns_with_its_model_and_its_damping(processes, tmp_path):
    stage = Stage(processes, tmp_path, "damped sync")

    def stored():
        for path in stage.state.glob("server/job-*.checkpoint"):
            with suppress(FileNotFoundError):
                return decode(path.read_bytes(), parse_job).result
        return None

    relay = Relay(stage.address, delay=0.005)
    processes.callback(relay.close)
    stage.start_server(2, *stage.own_job(tol=0, check_every=5))
    for rank in range(2):
        stage.start_worker(rank, address=relay.address)
    wait_for(lambda: (now := stored()) and now._damping not in (0, 1) and now.relative_gap < 0.9)
    stage.server.kill()
    stage.server.wait()
    before = wait_for(stored)

    # The gap is small enough already, so the job ends at its first certificate.
    assert stage.start_server(2, *stage.own_job(tol=0.9, check_every=5)).wait() == 0
    after = stored()
    assert (after.converged, after.rounds) == (True, before.rounds)
    assert after._damping == before._damping
    assert after.model.coef == pytest.approx(before.model.coef)


@pytest.mark.parametrize("layout", ["dual", "features"])
def test_a_worker_that_stays_away_is_named_and_async_jobs_go_on_meanwhile(
    processes, tmp_path, layout
):
    stage = Stage(processes, tmp_path, layout)
    stage.start_server(3, "--worker-timeout=1", "--silence-timeout=1")
    for rank in range(3):
        stage.start_worker(rank)
    for method in [name for name in METHODS if (name[0] == "f") == (layout == "features")]:
        slow = {"step_size": 1e-6} if method == "gradient" else {"gamma": 1e-6}
        stage.wait_until_missing()
        job = stage.client.submit(**settings_of(method) | slow)
        stage.wait_for_rounds()
        stage.workers[2].send_signal(signal.SIGSTOP)
        noticed = wait_for(lambda: (now := stage.client.status())["missing_ranks"] == [2] and now)
        noticed_at, result = noticed["jobs"][-1]["progress"]["round"], job.result()
        stage.workers[2].send_signal(signal.SIGCONT)

        assert result.status == "worker-lost"
        assert result.message == "waited 1 s (--worker-timeout) for worker 2"
        assert (result.rounds > noticed_at) == method.endswith("async")
        problem = "logistic", staging.X, staging.Y, staging.LAMBDA
        rho = METHODS[method].get("l1_ratio", 0)
        assert result.primal == pytest.approx(reference.primal(*problem, result.model.coef, rho))
        assert result.dual <= reference.optimum(*problem, rho)


def test_every_wait_has_a_bound(processes, small, tmp_path):
    lonely_server = processes.server(2, "--worker-timeout=0.2", "--exit-when-done")
    lonely_worker = processes.worker(free_address(), 0, small[0], "--server-timeout=0.3")
    (solver := tmp_path / "stuck.py").write_text("import time\ndef solve(_): time.sleep(1000)\n")
    flags = ["--algorithm=cocoa+", "--exit-when-done", "-o", tmp_path / "model"]
    ps.train(small[0], algorithm="cocoa+")  # Compiling would count as not answering.
    server = processes.server(1, "--order-timeout=3", *flags)
    processes.worker(server.address, 0, small[0], f"--local-solver={solver}:solve")

    assert [daemon.wait() for daemon in (lonely_server, lonely_worker, server)] == [1, 1, 3]
    assert "(--worker-timeout) for workers 0 and 1" in lonely_server.err.read_text()
    assert "(--server-timeout) for the server" in lonely_worker.err.read_text()
    assert "(--order-timeout) for an answer from worker 0" in server.out.read_text()
    assert ps.load_model(tmp_path / "model").coef.shape == (20,)


def test_under_a_scheduler_a_server_that_fails_leaves_its_workers_to_the_next(
    processes, small, tmp_path
):
    address = free_address()
    flags = ["--listen", address, "--workers=2", "--state-dir", tmp_path, "--exit-when-done"]
    command = ["cocoa-server", *flags, "--signal-exit-code=143"]
    early = processes.worker(address, 0, small[0], "--split=2")
    while "joined as rank 0" not in early.err.read_text():
        assert processes.start(*command, "--worker-timeout=2").wait() == 1
    daemons = [
        early,
        processes.start(*command),
        processes.worker(address, 1, small[0], "--split=2"),
    ]
    assert [daemon.wait(60) for daemon in daemons] == [0, 0, 0]


def test_an_older_process_that_wakes_up_cannot_take_its_rank_back(processes, small):
    server = processes.server(1, "--silence-timeout=1")
    older = processes.worker(server.address, 0, small[0])
    older.wait_for_log("joined as rank 0")
    older.send_signal(signal.SIGSTOP)
    newer = processes.worker(server.address, 0, small[0])
    server.wait_for_log("worker 0 left")
    newer.wait_for_log("joined as rank 0")
    older.send_signal(signal.SIGCONT)
    assert older.wait() == 1
    assert "a newer worker has joined as rank 0" in older.err.read_text()
    with ps.Client(server.address) as client:
        assert client.submit().result().converged


def test_changes_that_a_job_cannot_take_are_refused_and_it_goes_on(processes, tmp_path):
    rows = {"up": "1 1:1\n", "down": "-1 2:1\n", "third class": "0.5 1:1\n", "other": "1 3:1\n"}
    for name, text in rows.items():
        (tmp_path / name).write_text(text)
    server = processes.server(2, "--no-fixed-workers")
    for rank, name in enumerate(["up", "down"]):
        holder = processes.worker(server.address, rank, tmp_path / name)
    with ps.Client(server.address) as client:
        next((job := client.submit(**FOR_EVER)).watch())
        third = processes.worker(server.address, 2, tmp_path / "third class")
        other = processes.worker(server.address, 0, tmp_path / "other")
        with pytest.raises(ps.ServerError, match=r"could not go on without rank 1.*one class"):
            client.retire(1)
        with pytest.raises(ps.NotFoundError, match="there is no rank 9"):
            client.retire(9)
        assert (third.wait(), other.wait()) == (2, 2)
        assert f"job {job.id} began on other data for rank 0" in other.err.read_text()
        holder.kill()
        wait_for(lambda: client.status()["missing_ranks"])
        assert processes.worker(server.address, 3, tmp_path / "down").wait() == 2
        job.cancel()
        assert (job.result().status, job.result().resumptions) == ("cancelled", 0)

        client.retire(1)
        retired = processes.worker(server.address, 1, tmp_path / "down")
        assert retired.wait() == 0
        assert "rank 1 is retired" in retired.err.read_text()
        client.retire(1, undo=True)
        assert client.status()["missing_ranks"] == [1]


def test_a_newcomer_that_fails_does_not_cost_the_job_its_model(processes, tmp_path):
    (tmp_path / "with").write_text("1 qid:1 1:1\n-1 qid:2 2:1\n")
    (tmp_path / "without").write_text("1 1:1\n-1 2:2\n")
    server = processes.server(1, "--no-fixed-workers")
    processes.worker(server.address, 0, tmp_path / "with")
    with ps.Client(server.address) as client:
        job = client.submit(nodes=4, partition="qid", **FOR_EVER)
        next(progress for progress in job.watch() if progress.primal < 1)
        processes.worker(server.address, 1, tmp_path / "without")
        with pytest.warns(UserWarning, match="rank 1 is new"):
            result = job.result()
    assert (result.status, [shard.rank for shard in result.shards]) == ("failed", [0])
    assert "worker 1 failed: --partition qid needs" in result.message
    assert result.model.coef.any()


@pytest.mark.parametrize("method", METHODS | DAMPED_METHODS)
def test_the_launcher_restarts_a_worker_that_dies(method):
    killed = []

    def kill_once(_):
        if not killed:
            killed.append(launched(module="ps_worker")[0])
            killed[0].kill()

    data = ps.Dataset(staging.matrix_of(method), staging.Y)
    result = ps.train(data, workers=2, on_progress=kill_once, **settings_of(method))
    assert result.resumptions == 1
    assert_optimal(method, vars(result), result.model)
    assert not launched()


def test_the_launcher_gives_up_on_a_worker_that_always_dies(small, tmp_path):
    (solver := tmp_path / "fatal.py").write_text(
        "import os\nprint(' ' * 10**6, flush=True)\nos._exit(9)\n"
    )
    done = cocoa("train", small[0], "--workers=1", f"--local-solver={solver}:solve", code=1)
    assert "error: worker 0 exited with code 9" in done.stderr


def test_a_killed_launcher_leaves_no_process_and_no_file_and_its_token_was_secret(
    processes, small, tmp_path
):
    (scratch := tmp_path / "tmp").mkdir()
    flags = ["train", small[0], "--workers=2", *ENDLESS]
    launcher = processes.start("cocoa", *flags, env={"TMPDIR": str(scratch)})
    launcher.wait_for_log("round")
    children = psutil.Process(launcher.pid).children()
    frozen = launched(launcher.pid, "ps_worker")[0]
    address = next(word for word in frozen.cmdline() if word.startswith("--server="))[9:]
    with ps.Client(address) as stranger, pytest.raises(ps.AccessError):
        stranger.status()
    assert frozen.environ()["COCOA_TOKEN"] not in " ".join(frozen.cmdline())

    frozen.suspend()
    wait_for(lambda: frozen.status() == psutil.STATUS_STOPPED)
    launcher.kill()
    wait_for(lambda: not any(map(is_alive, children)))
    assert len(children) == 3
    assert not list(scratch.iterdir())


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False
