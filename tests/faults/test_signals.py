"""A signal at the worst moment: it stops the work, and never raises inside locking code."""

import json
import os
import signal
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from support import reference
from support.processes import (
    BIN,
    ENDLESS,
    FOR_EVER,
    ROOT,
    UNDER_WAY,
    cocoa,
    free_address,
    launched,
    wait_for,
)

import ps
from ps.base import interrupts

pytestmark = pytest.mark.slow


def rigged(processes, package, stop, *program):
    return processes.start("python", ROOT / "tests/support/tripwire.py", package, stop, *program)


def script(tmp_path, text):
    (path := tmp_path / "script.py").write_text(text)
    return path


def trip(process):
    process.send_signal(signal.SIGUSR1)
    return process.wait()


def test_a_worker_and_its_clients_signalled_inside_grpc_stop_cleanly(processes, small, tmp_path):
    server = processes.server(1)
    at, model = f"--server={server.address}", tmp_path / "model"
    flags = [at, "--rank=0", "--data", small[0], "--state-dir", tmp_path, "--checkpoint-every=1000"]
    worker = rigged(
        processes, "grpc", "SIGTERM", BIN / "cocoa-worker", *flags, "--signal-exit-code=143"
    )
    submit = rigged(processes, "grpc", "SIGINT", BIN / "cocoa", "submit", at, "-o", model, *ENDLESS)
    submit.wait_for_log(UNDER_WAY)
    assert trip(submit) == 3

    text = f"""
import signal, sys, ps
with ps.Client({server.address!r}) as client:
    job = client.submit(**{FOR_EVER})
    try:
        for progress in job.watch():
            print("round", progress.round, file=sys.stderr)
    except KeyboardInterrupt:
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
        assert job.model().coef.any()
"""
    program = rigged(processes, "grpc", "SIGINT", script(tmp_path, text))
    program.wait_for_log(UNDER_WAY)
    assert trip(program) == 0
    assert trip(worker) == 143

    assert ps.load_model(model).coef.any()
    assert (tmp_path / "worker-0/alpha.checkpoint").exists()
    assert "lost the server" not in worker.err.read_text()


@pytest.mark.parametrize(
    ("package", "way"), [("threading", []), ("logging", []), ("grpc", ["--workers=1"])]
)
def test_train_signalled_inside_a_lock_saves_its_model(processes, small, tmp_path, package, way):
    train = [BIN / "cocoa", "train", small[0], "-o", tmp_path / "model", *ENDLESS, *way]
    run = rigged(processes, package, "SIGTERM", *train)
    run.wait_for_log(UNDER_WAY)
    children = launched(run.pid)
    assert len(children) == 2 * len(way)
    assert trip(run) == 3
    assert ps.load_model(tmp_path / "model").coef.any()
    assert not any(child.is_running() for child in children)


_SIGNAL_BEFORE = """
import pkgutil, signal, sys
from ps.cli import main, signals
signals._DEAF_SECONDS = 0  # As if each step took longer than that.
home, name = sys.argv.pop(1).rsplit(".", 1)
step = getattr(owner := pkgutil.resolve_name(home), name)

def signalled(*args, **keywords):
    setattr(owner, name, step)
    print("signalled", file=sys.stderr)
    signal.raise_signal(signal.SIGTERM)
    return step(*args, **keywords)

setattr(owner, name, signalled)
main.main()
"""


@pytest.mark.parametrize(
    ("command", "step"),
    [
        ("train", "ps.engine.presolve.Reduction.restore"),
        ("train", "ps.cli.options.Outputs.save"),
        ("train", "ps.Model.save"),
        ("train", "ps.cli.summary.summarise"),
        ("train --workers=1", "ps.cluster.launcher.processes.ChildProcesses.__exit__"),
        ("submit", "ps.Client.close"),
        ("cv --values=1 --folds=2", "ps.cli.tables.table"),
    ],
)
def test_a_signal_after_training_loses_nothing(request, small, tmp_path, command, step):
    source = small[0]
    if command == "submit":
        source = f"--server={request.getfixturevalue('service').address}"
    args = [*command.split(), source, "--json", "-o", tmp_path / "model"]
    done = cocoa(script(tmp_path, _SIGNAL_BEFORE), step, *args, command="python")
    assert "signalled" in done.stderr
    coef = ps.load_model(tmp_path / "model").coef
    objective = reference.primal("hinge", *small[1:], 1 / 300, coef)
    assert json.loads(done.stdout)["primal"] == pytest.approx(objective)


def test_a_signal_while_cv_trains_on_all_the_rows_saves_the_best_model(small, tmp_path):
    text = f"""
import signal, ps
from ps.cli.main import main
from ps.selection.in_process import CrossValidation

stop = lambda _: signal.raise_signal(signal.SIGTERM)
CrossValidation.refit = lambda search: ps.train(search._data, on_progress=stop, **{FOR_EVER})
main()
"""
    args = ["cv", small[0], "--values=1", "--json", "-o", tmp_path / "model"]
    done = cocoa(script(tmp_path, text), *args, command="python", code=3)
    assert json.loads(done.stdout)["status"] == "cancelled"
    assert ps.load_model(tmp_path / "model").coef.shape == (20,)


@pytest.mark.parametrize("call", ["ps.read_data(path)", "model.predict(data)"])
def test_ctrl_c_stays_out_of_the_locks_of_a_thread_pool(processes, small, tmp_path, call):
    text = f"""
import signal, ps, ps.data.rows.sparse, ps.model.record
ps.data.rows.sparse.MIN_ENTRIES_PER_THREAD, ps.model.record.available_cpus = 1, lambda: 2
data = ps.read_data(path := {str(small[0])!r})
model = ps.train(data).model
signal.raise_signal(signal.SIGUSR1)
try:
    {call}
except KeyboardInterrupt:
    raise SystemExit(7)
"""
    assert rigged(processes, "threading", "SIGINT", script(tmp_path, text)).wait() == 7


def test_a_signal_in_a_finaliser_is_not_lost(processes, small, tmp_path):
    text = f"""
import click, signal, ps
from ps.cli.running import run

class Finalised:
    def __del__(self):
        signal.raise_signal(signal.SIGTERM)

@click.command()
def command():
    Finalised()
    ps.read_data({str(small[0])!r})

run(command)
"""
    run = processes.start("python", script(tmp_path, text))
    assert (run.wait(), run.err.read_text().strip()) == (1, "error: interrupted")


def test_a_worker_stops_while_it_waits_for_its_data(processes, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    worker = processes.worker(free_address(), 0, pipe, "--signal-exit-code=143")
    with pipe.open("w"):
        worker.terminate()
        assert worker.wait() == 143


def test_a_client_stops_while_it_waits_for_an_answer(processes):
    with socket.create_server(("127.0.0.1", 0)) as mute:
        at = f"--server=127.0.0.1:{mute.getsockname()[1]}"
        status = processes.start("cocoa", "status", at, "--timeout=1000")
        with mute.accept()[0]:
            status.terminate()
            assert status.wait() == 1
    assert status.err.read_text().strip() == "error: interrupted"


def test_a_later_signal_breaks_into_what_is_stuck(processes, tmp_path):
    text = """
import click, logging, time
from ps.base import interrupts
from ps.cli import running, signals
signals._DEAF_SECONDS = 0.2

@click.command()
def command():
    with interrupts.held():
        logging.error("stuck")
        time.sleep(1000)

running.run(command)
"""
    run = processes.start("python", script(tmp_path, text))
    run.wait_for_log("stuck")
    wait_for(lambda: run.terminate() or run.poll() is not None)
    assert (run.returncode, run.err.read_text().split()) == (1, ["stuck", "error:", "interrupted"])


def test_ctrl_c_lets_a_callback_finish_and_raises_the_best_model(small):
    finished = []

    def press(_):
        signal.raise_signal(signal.SIGINT)
        finished.append(True)

    with pytest.raises(ps.Interrupted) as caught:
        ps.train(small[0], on_progress=press, **FOR_EVER)
    assert finished
    assert caught.value.result.status == "cancelled"
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_second_ctrl_c_breaks_into_a_callback(small):
    def press_twice(_):
        signal.raise_signal(signal.SIGINT)
        signal.raise_signal(signal.SIGINT)
        pytest.fail("the callback went on")

    with pytest.raises(ps.Interrupted):
        ps.train(small[0], on_progress=press_twice, **FOR_EVER)
    assert ps.train(small[0]).converged


def test_a_programs_own_handler_is_called_once_that_is_safe(small):
    events = []

    def press_once(_):
        if not events:
            signal.raise_signal(signal.SIGINT)
            events.append("pressed")

    before = signal.signal(signal.SIGINT, own := lambda *_: events.append("heard"))
    try:
        assert ps.train(small[0], on_progress=press_once).converged
        assert signal.getsignal(signal.SIGINT) is own
    finally:
        signal.signal(signal.SIGINT, before)
    assert events == ["pressed", "heard"]


def test_another_thread_trains_and_never_takes_the_main_threads_interrupt(small):
    trained = threading.Event()

    def train_meanwhile():
        with interrupts.held(), ThreadPoolExecutor(1) as pool:
            signal.raise_signal(signal.SIGINT)
            if pool.submit(ps.train, small[0]).exception() is None:
                trained.set()

    with pytest.raises(KeyboardInterrupt):
        train_meanwhile()
    assert trained.is_set()


@pytest.mark.parametrize("way", [[], ["--workers=1"]], ids=["in process", "workers"])
def test_a_signal_that_a_library_swallows_still_stops_training(processes, small, tmp_path, way):
    text = """
import contextlib, signal, ps.training
from ps.cli.main import main

def swallow_and_train(*arguments, **keywords):
    with contextlib.suppress(KeyboardInterrupt):
        signal.raise_signal(signal.SIGTERM)
    return ps.training.train(*arguments, **keywords)

ps.train = swallow_and_train
main()
"""
    flags = "train", small[0], "-o", tmp_path / "model", *ENDLESS, *way
    run = processes.start("python", script(tmp_path, text), *flags)
    assert (run.wait(), run.err.read_text().strip()) == (1, "error: interrupted")
