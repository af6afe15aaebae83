"""What --state-dir keeps, refuses and survives."""

import json
import resource
import shutil
import signal
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from ps_server.records import parse_job
from ps_worker.checkpointer import parse_record
from support import reference
from support.processes import (
    ENDLESS,
    FOR_EVER,
    NO_BYTECODE,
    STORED,
    UNDER_WAY,
    cocoa,
    free_address,
    wait_for,
)
from support.stage import damage

import ps
from ps.io.storage.checkpoints import CheckpointFile, decode, encode
from ps.migrations import VERSIONS

pytestmark = pytest.mark.slow


def as_saved(record, arrays):
    return record["step"], arrays["a"].tolist()


def save(file, step):
    file.save({"step": step}, {"a": np.full(3, step)})


def test_a_crash_at_any_step_of_a_save_leaves_the_old_or_the_new(tmp_path, monkeypatch):
    file, replace, found = CheckpointFile(tmp_path, "x"), Path.replace, []

    def look_around(path, target):
        found.append(file.load(as_saved)[0])
        replace(path, target)
        found.append(file.load(as_saved)[0])

    save(file, 1)
    save(file, 2)
    monkeypatch.setattr(Path, "replace", look_around)
    save(file, 3)
    assert found == [2, 2, 2, 3]


def test_a_damaged_checkpoint_gives_way_to_the_previous_which_is_then_kept(tmp_path):
    file = CheckpointFile(tmp_path, "x")
    save(file, 1)
    damage(file.path)
    assert file.load(as_saved) == (1, [1, 1, 1])
    save(file, 2)
    damage(file.path)
    assert file.load(as_saved) == (1, [1, 1, 1])
    damage(tmp_path / "x.checkpoint.previous")
    assert file.load(as_saved) is None


@pytest.mark.parametrize("bug", [AttributeError, KeyError, TypeError, ValueError, ps.InputError])
def test_a_bug_in_the_reader_sets_no_sound_checkpoint_aside(tmp_path, bug):
    def parse(*_):
        raise bug("ours")

    file = CheckpointFile(tmp_path, "x")
    save(file, 1)
    save(file, 2)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(ps.InputError, match=f"is undamaged, .*{bug.__name__}"):
        file.load(parse)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_every_cut_and_flipped_byte_is_noticed():
    whole = b"".join(encode({"step": 1}, {"a": np.ones(3)}))
    assert decode(whole, as_saved) == (1, [1, 1, 1])
    for at in range(len(whole)):
        for damaged in (whole[:at], whole[:at] + bytes([whole[at] ^ 4]) + whole[at + 1 :]):
            with pytest.raises(ps.InputError, match="wrong checksum"):
                decode(damaged, as_saved)


def test_a_newer_format_is_refused_and_left_alone(tmp_path, monkeypatch):
    file = CheckpointFile(tmp_path, "x")
    with monkeypatch.context() as later:
        later.setitem(VERSIONS, "checkpoint", 99)
        file.save({"step": 1}, {})
    with pytest.raises(ps.InputError, match="format 99; upgrade"):
        file.load(as_saved)
    assert file.path.exists()


def test_a_state_folder_stored_in_format_1_opens_whole_and_its_job_goes_on(processes, tmp_path):
    state = shutil.copytree(STORED / "state-1", tmp_path / "state")
    server = processes.server(2, "--state-dir", state)  # Its rank 1 is retired.
    worker = processes.worker(server.address, 0, state / "rows.csv", "--state-dir", state)
    with ps.Client(server.address) as client:
        resumed, finished = (job.result() for job in client.jobs())
    assert (finished.primal, finished.rounds) == (2.1779310715844087, 44)
    assert finished.model.coef[1].tolist() == [0.9835515584161789, -0.3791729195307804]
    assert finished.model.scale.tolist() == [5, 5]
    assert finished.model.feature_names == ("length", "width")
    assert finished.model.predict([[9, 1], [1, 9]]).tolist() == ["tall", "wide"]

    data = ps.read_data(state / "rows.csv")
    signs = [np.where(data.y == label, 1, -1) for label in ("small", "tall", "wide")]
    best = sum(reference.optimum("squared-hinge", data.X.toarray(), y, 1 / 6) for y in signs)
    assert resumed.converged
    assert resumed.dual <= best <= resumed.primal
    assert "goes on from round 21" in server.err.read_text()
    assert "goes on warm" in worker.err.read_text()


def test_accepted_jobs_and_finished_models_survive_and_clients_wait(processes, small, tmp_path):
    address, state = free_address(), ["--state-dir", tmp_path / "state"]
    command = ["cocoa-server", "--listen", address, "--workers=1", *state]
    server, _ = processes.start(*command), processes.worker(address, 0, small[0], *state)
    with ps.Client(address, timeout=60) as client:
        finished = client.submit(loss="logistic")
        before, endless, queued = (
            finished.result(),
            client.submit(**FOR_EVER),
            client.submit(loss="squared"),
        )
        watching = endless.watch()
        next(watching)
        assert "another server is using" in cocoa(*command[1:], command=command[0], code=2).stderr
        server.kill()
        server.wait()
        processes.start(*command)

        after = finished.result()
        assert after.model.coef.tolist() == before.model.coef.tolist()
        assert vars(after) | {"model": None} == vars(before) | {"model": None}
        next(progress for progress in watching if progress.round > 50)
        endless.cancel()
        problem, result = ("squared", *small[1:], 1 / 300), queued.result()
        reference.assert_certified(
            vars(result), result.model, reference.optimum(*problem), *problem
        )


def test_sigterm_checkpoints_and_other_data_or_objectives_are_refused(processes, small, tmp_path):
    address = free_address()
    state = ["--state-dir", tmp_path / "state", "--checkpoint-every=1000"]
    own = [
        "--listen",
        address,
        "--workers=1",
        *state,
        "--exit-when-done",
        "--json",
        "--loss=logistic",
    ]
    server = processes.start("cocoa-server", *own, *ENDLESS)
    worker = processes.worker(address, 0, small[0], *state, "--signal-exit-code=143")
    server.wait_for_log(UNDER_WAY)
    for daemon in (server, worker):
        daemon.send_signal(signal.SIGTERM)
    assert (server.wait(), worker.wait()) == (3, 143)
    stopped_at = json.loads(server.out.read_text())["rounds"]

    refusal = cocoa(*own, "--loss=hinge", command="cocoa-server", code=2).stderr
    assert "another objective (--loss was logistic, not hinge)" in refusal
    other = reference.write_libsvm(tmp_path / "other", small[1][1:], small[2][1:])
    refusal = cocoa(
        f"--server={address}", "--rank=0", "--data", other, *state, command="cocoa-worker", code=2
    ).stderr
    assert "alpha.checkpoint was made from other data" in refusal

    server = processes.start("cocoa-server", *own, *ENDLESS)
    allowed = processes.worker(address, 0, other, *state, "--allow-new-data")
    assert allowed.wait() == 2  # The server still guards the job.
    assert "is not used" in allowed.err.read_text()
    assert "began on other data for rank 0" in allowed.err.read_text()
    server.kill()
    server.wait()

    def run(*flags, data=small[0]):
        daemons = (
            processes.start("cocoa-server", *own, *flags),
            processes.worker(address, 0, data, *state),
        )
        assert [daemon.wait() for daemon in daemons] == [0, 0]
        return json.loads(daemons[0].out.read_text()), daemons[1].err.read_text()

    resumed, log = run()
    assert "goes on warm" in log
    assert resumed["rounds"] > stopped_at > 0
    assert (
        resumed["dual"] <= reference.optimum("logistic", *small[1:], 1 / 300) <= resumed["primal"]
    )
    again, _ = run()
    assert (again["rounds"], again["primal"]) == (resumed["rounds"], resumed["primal"])
    assert run(data=other)[0]["n_samples"] == 299  # A delivered job binds nobody.


def has_ended(path):
    with suppress(FileNotFoundError):
        return decode(path.read_bytes(), parse_record).has_ended
    return False


def test_a_full_disk_is_reported_and_harms_nothing(processes, tmp_path):
    """A limit on the size of files stands in for the disk."""
    data = reference.write_libsvm(
        tmp_path / "data", *reference.make_rows(3000, 3000, density=0.002)
    )
    state = ["--state-dir", tmp_path / "state", "--checkpoint-every=0.05"]
    server = processes.server(1, *state, env=NO_BYTECODE)
    worker = processes.worker(server.address, 0, data, *state, env=NO_BYTECODE)
    with ps.Client(server.address) as client:
        first = client.submit(C=2)
        coef = first.result().model.coef
        alphas = tmp_path / "state/worker-0/alpha.checkpoint"
        wait_for(lambda: has_ended(alphas))
        for daemon in (server, worker):
            resource.prlimit(daemon.pid, resource.RLIMIT_FSIZE, (10_000, 10_000))
        with pytest.warns(UserWarning, match="cannot write .*checkpoint: File too large"):
            assert client.submit().result().converged
        worker.wait_for_log("cannot write .*alpha.checkpoint")
        resource.prlimit(server.pid, resource.RLIMIT_FSIZE, (100, 100))
        with pytest.raises(ps.LimitError, match="cannot write"):
            client.submit()
        assert len(client.status()["jobs"]) == 2

    kept = CheckpointFile(tmp_path / "state/server", f"job-{first.id}").load(parse_job)
    assert kept.result.model.coef.tolist() == coef.tolist()
    assert (
        CheckpointFile(tmp_path / "state/worker-0", "alpha")
        .load(parse_record)
        .alphas.values[0]
        .any()
    )
    assert not list((tmp_path / "state/server").glob(".*"))
