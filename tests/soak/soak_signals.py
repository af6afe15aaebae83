"""Signals at random moments: each command ends, with the right code and with what it must save.

COCOA_TEST_SIGNALS says how many, in all.
"""

import json
import math
import os
import random
import re
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
from support.processes import ENDLESS, ENVIRONMENT, FOR_EVER, ROOT, free_address, launched, wait_for

import ps

SIGNALS = int(os.environ.get("COCOA_TEST_SIGNALS", "1000"))
STOPS = [signal.SIGTERM, signal.SIGINT, signal.SIGHUP]
HUNG_SECONDS = 30

pytestmark = pytest.mark.timeout(300 + SIGNALS)


class Forked:
    """A command under forker.py."""

    def __init__(self, forker, log, command, *arguments):
        self._forker, self.err = forker, log
        log.write_text("")
        print(json.dumps([command, list(map(str, arguments)), str(log)]), file=forker.stdin)
        forker.stdin.flush()
        self.pid = int(forker.stdout.readline())

    def wait_for_log(self, pattern):
        return wait_for(lambda: re.search(pattern, self.err.read_text()))

    def wait(self, seconds):
        wait_for(lambda: not psutil.pid_exists(self.pid), seconds)
        return int(self._forker.stdout.readline())


@pytest.fixture
def fork(small, tmp_path):
    with subprocess.Popen(
        [sys.executable, ROOT / "tests/soak/forker.py", small[0], json.dumps(FOR_EVER)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        env=ENVIRONMENT,
        process_group=0,
    ) as forker:
        yield lambda *command: Forked(forker, tmp_path / "forked.err", *command)
        with suppress(ProcessLookupError):
            os.killpg(forker.pid, signal.SIGKILL)


@pytest.fixture
def stop(request):
    """Signals a process within so many seconds, and returns its exit code."""
    chance, sent, started = random.Random(request.node.name), [], time.monotonic()

    def stop(process, within):
        time.sleep(chance.uniform(0, within))
        sent.append(chance.choice(STOPS))
        os.kill(process.pid, sent[-1])
        try:
            code = process.wait(HUNG_SECONDS)
        except (AssertionError, subprocess.TimeoutExpired):
            pytest.fail(f"signal {len(sent)}, {sent[-1].name}, hung it:\n{process.err.read_text()}")
        assert "Traceback" not in process.err.read_text(), process.err.read_text()
        return code

    yield stop
    print(f" {len(sent)} signals in {time.monotonic() - started:.0f} s")


def turns(percent):
    return range(math.ceil(SIGNALS * percent / 100))


def assert_saved(model):
    ps.load_model(model)
    model.unlink()


def test_busy_workers(processes, fork, stop, small, tmp_path):
    server, checkpoint = processes.server(1), tmp_path / "worker-0/alpha.checkpoint"
    flags = [f"--server={server.address}", "--rank=0", "--data", small[0], "--state-dir", tmp_path]
    with ps.Client(server.address) as client:
        job, saved = client.submit(**FOR_EVER), b""

        def rounds():
            return (job.status()["progress"] or {}).get("round", 0)

        for _ in turns(80):
            worker = fork("cocoa-worker", *flags, "--checkpoint-every=1e3", "--signal-exit-code=7")
            worker.wait_for_log("goes on warm" if saved else "started from zero")
            wait_for(lambda before=rounds(): rounds() > before + 2)  # noqa: B008
            assert stop(worker, 0.02) == 7
            earlier, saved = saved, checkpoint.read_bytes()
            assert saved != earlier


def test_submit(processes, fork, stop, small, tmp_path):
    server, model = processes.server(1), tmp_path / "model"
    processes.worker(server.address, 0, small[0])
    for _ in turns(5):
        submit = fork("cocoa", "submit", f"--server={server.address}", "-o", model, *ENDLESS)
        submit.wait_for_log("round")
        assert stop(submit, 0.2) == 3
        assert_saved(model)


def test_clients_that_wait_for_an_answer(fork, stop, tmp_path):
    commands = [["status"], ["cancel"], ["pull", "-o", tmp_path / "model"], ["retire", 0]]
    for turn in turns(2):
        with socket.create_server(("127.0.0.1", 0)) as mute:
            at = f"--server=127.0.0.1:{mute.getsockname()[1]}"
            client = fork("cocoa", *commands[turn % 4], at, "--timeout=1000")
            with mute.accept()[0]:
                assert stop(client, 0.05) == 1


@pytest.mark.parametrize(("percent", "workers"), [(5, 0), (2, 1)], ids=["in process", "launcher"])
def test_train(fork, stop, small, tmp_path, percent, workers):
    model, way = tmp_path / "model", [f"--workers={workers}"] if workers else []
    for _ in turns(percent):
        train = fork("cocoa", "train", small[0], "-o", model, *ENDLESS, *way)
        train.wait_for_log("round")
        children = launched(train.pid)
        assert len(children) == 2 * workers
        assert stop(train, 0.2) == 3
        assert_saved(model)
        assert not any(child.is_running() for child in children)


def test_cv(fork, stop, small):
    """Its fits are short, so a signal often falls between two."""
    costs = ",".join(str(1 + step / 1000) for step in range(5000))
    for _ in turns(3):
        cv = fork("cocoa", "cv", small[0], "--values", costs, "--algorithm=cocoa", "--max-rounds=2")
        cv.wait_for_log("auc_recall")
        assert stop(cv, 0.1) == 1


def test_commands_that_are_still_starting(processes, stop, small, tmp_path):
    """These are not forked. Each has set its handlers by the time that it loads gRPC or Numba."""
    model = tmp_path / "model"
    for turn in turns(3):
        if is_worker := turn % 3 == 0:
            run = processes.worker(free_address(), 0, small[0], "--signal-exit-code=7")
        else:
            way = ["--workers=1"] * (turn % 3 - 1)
            run = processes.start("cocoa", "train", small[0], "-o", model, *ENDLESS, *way)
        maps = Path(f"/proc/{run.pid}/maps")
        wait_for(lambda maps=maps: re.search("cygrpc|llvmlite", maps.read_text()))
        assert stop(run, 1.0) == (7 if is_worker else 3 if model.exists() else 1)
        model.unlink(missing_ok=True)
