"""The embedding, with threads in the place of an engine's tasks."""

import os
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from support.embedded import fit_threads, listening
from support.processes import FOR_EVER, deaf_address, free_address, wait_for
from support.records import record
from support.reference import make_rows

import ps
from ps.base.interrupts import in_background
from ps.cluster.embedding.conferring import confer
from ps.cluster.embedding.kernel_cache import cache_variables
from ps.cluster.embedding.portable import portable
from ps.cluster.embedding.server import EmbeddedServer, LateTasksError
from ps.cluster.embedding.worker import work
from ps.engine.supervision.lost_workers import Retries
from ps.errors import OtherDataError, WorkersLostError
from ps.objective.config import JobConfig

X, Y = make_rows(200, 10)
HALVES = [record(ps.Dataset(X[rank::2], Y[rank::2])) for rank in range(2)]
SETTINGS = {"loss": "logistic", "intercept": True, "tol": 1e-10}


@pytest.fixture(autouse=True)
def nothing_is_left(tmp_path, monkeypatch):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    before = listening()
    yield
    wait_for(lambda: not fit_threads(), 20)
    assert listening() <= before
    assert not list(scratch.glob("cocoa-????????"))


def start_tasks(server, shards):
    ticket = pickle.loads(pickle.dumps(server.ticket))

    def run():
        with ThreadPoolExecutor(len(shards)) as pool:
            list(pool.map(partial(work, ticket), range(len(shards)), shards, [1] * len(shards)))

    server.attend(ended := in_background(run), lambda: None)
    return ended


@pytest.mark.slow
def test_shards_with_no_rows_or_one_class_train_job_after_job():
    shards = [record(ps.Dataset(X[rows], Y[rows])) for rows in (Y > 0, slice(0), Y <= 0, slice(0))]
    threads = set(threading.enumerate())
    with EmbeddedServer(4) as server:
        ended = start_tasks(server, shards)
        for C in (1, 10):
            result = server.train(JobConfig(C=C, **SETTINGS))
            expected = ps.train(ps.Dataset(X, Y), C=C, **SETTINGS)
            assert result.converged
            np.testing.assert_allclose(result.model.coef, expected.model.coef, atol=1e-3)
    assert ended.result(0) is None
    wait_for(lambda: set(threading.enumerate()) <= threads, 20)


@pytest.mark.slow
def test_off_loopback_each_fit_has_its_own_certificate_and_token(monkeypatch):
    monkeypatch.setattr("ps.cluster.embedding.server.is_loopback", lambda _: False)
    port = int(free_address().split(":")[1])
    with (
        EmbeddedServer(2, bind="127.0.0.1", port=port) as server,
        EmbeddedServer(2, bind="127.0.0.1") as other,
    ):
        ours, theirs = server.ticket, other.ticket
        assert ours.address == f"127.0.0.1:{port}"
        assert ours.credentials.token not in repr(ours)
        with pytest.raises(ps.ServerUnavailableError, match="certificate"):
            work(replace(theirs, address=ours.address, patience=2), 0, HALVES[0])
        with_their_token = replace(ours.credentials, token=theirs.credentials.token)
        with pytest.raises(ps.AccessError, match="not valid"):
            work(replace(ours, credentials=with_their_token), 0, HALVES[0])
        with (
            pytest.raises(ps.ServerError, match="port is in use"),
            EmbeddedServer(1, bind="127.0.0.1", port=port) as third,
        ):
            start_tasks(third, HALVES[:1])
        start_tasks(server, HALVES)
        assert server.train(JobConfig(**SETTINGS)).converged


@pytest.mark.slow
def test_a_task_that_never_starts_is_named_and_the_others_are_released():
    with EmbeddedServer(3, worker_timeout=3) as server:
        ended = start_tasks(server, HALVES)
        with pytest.raises(LateTasksError, match=r"2 of 3 did not start or come back in 3 s"):
            server.train(JobConfig())
    assert ended.result(0) is None


@pytest.mark.slow
def test_tasks_that_cannot_reach_the_driver_say_what_to_set():
    with deaf_address() as (host, port):
        where = {"host": host, "bind": "127.0.0.1", "port": port}
        with EmbeddedServer(2, **where, connect_timeout=1, remedy="set it") as server:
            start_tasks(server, HALVES)
            with pytest.raises(ps.ServerUnavailableError, match=r"at 127.0.0.2.*listens.*set it"):
                server.train(JobConfig())


@pytest.mark.slow
def test_an_interrupt_keeps_the_model_and_releases_the_tasks():
    def interrupt(progress):
        if progress.round:
            raise KeyboardInterrupt

    with EmbeddedServer(2) as server:
        ended = start_tasks(server, HALVES)
        with pytest.raises(ps.Interrupted) as caught:
            server.train(JobConfig(**FOR_EVER), interrupt)
    assert caught.value.result.status == "cancelled"
    assert ended.result(0) is None


@pytest.mark.slow
def test_a_task_that_is_lost_too_often_is_not_said_to_be_late(monkeypatch):
    monkeypatch.setattr("ps_server.jobs.workers.Retries", partial(Retries, 0))
    unwanted = Future()

    def drop(_):
        if not unwanted.done():
            unwanted.set_result(None)

    with EmbeddedServer(2) as server:
        in_background(partial(work, server.ticket, 1, HALVES[1], 1, unwanted))
        start_tasks(server, HALVES[:1])
        with pytest.raises(WorkersLostError, match=r"^lost worker 1 more than 0 times"):
            server.train(JobConfig(**FOR_EVER), drop)


def test_each_task_gets_the_reply_to_its_report_and_so_does_its_replacement():
    long = os.urandom(5 * 2**20)
    with EmbeddedServer(2) as server:
        asking = [partial(confer, server.ticket, *task) for task in enumerate([b"short", long])]
        tasks = list(map(in_background, asking))
        assert server.reports(lambda: None) == [b"short", long]
        server.reply([long, b"brief"])
        assert [task.result(20) for task in tasks] == [long, b"brief"]
        assert asking[1]() == b"brief"
        with pytest.raises(OtherDataError, match="other data for rank 0"):
            confer(server.ticket, 0, b"other")
        with pytest.raises(ps.ServerError, match="no rank '2'"):
            confer(server.ticket, 2, b"short")
        stranger = replace(server.ticket, credentials=replace(server.ticket.credentials, token="x"))
        with pytest.raises(ps.AccessError, match="not valid"):
            confer(stranger, 0, b"short")


def test_tasks_that_wait_for_a_reply_are_released():
    with EmbeddedServer(1) as server:
        server.attend(task := in_background(partial(confer, server.ticket, 0, b"?")), lambda: None)
        server.reports(lambda: None)
    assert task.result(0) == b""


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"host": "driver:7070"}, "not a host"),
        ({"port": 70_000}, "the port must be at most"),
        ({"worker_timeout": float("nan")}, "a timeout"),
    ],
)
def test_bad_settings_are_refused(given, cause):
    with pytest.raises(ps.InputError, match=cause):
        EmbeddedServer(2, **given)


def test_another_version_is_refused(monkeypatch):
    assert portable(abs)(-2) == 2
    with monkeypatch.context() as patch:
        patch.setattr("ps.cluster.embedding.portable.installed_version", lambda: "99.0")
        task = portable(abs)
    with pytest.raises(ImportError, match=r"and the driver 99.0; install cocoa-ps==99.0"):
        task(-2)


def test_a_process_without_the_package_says_so():
    cloudpickle = pytest.importorskip("pyspark.cloudpickle", reason="`make tools` installs it")
    script = "import pickle, sys; sys.modules['ps'] = None; pickle.load(sys.stdin.buffer)()"
    sent = cloudpickle.dumps(portable(work))
    done = subprocess.run([sys.executable, "-c", script], input=sent, capture_output=True)
    assert b"ImportError: cocoa-ps is missing or too old" in done.stderr


def test_without_a_home_kernels_go_to_a_private_folder(tmp_path, monkeypatch):
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))
    assert cache_variables() == {}
    monkeypatch.setenv("HOME", os.devnull)
    folder = Path(cache_variables()["XDG_CACHE_HOME"])
    assert folder.parent == tmp_path / "scratch"
    folder.chmod(0o777)
    assert cache_variables() == {}


def test_a_programs_own_handler_cannot_break_into_the_servers_start(monkeypatch):
    def handle(*_):
        raise KeyboardInterrupt

    def start(work):
        done = in_background(work)
        signal.raise_signal(signal.SIGINT)
        return done

    monkeypatch.setattr("ps.base.interrupts.in_background", start)
    usual = signal.signal(signal.SIGINT, handle)
    try:
        with pytest.raises(KeyboardInterrupt), EmbeddedServer(1):
            pytest.fail("the interrupt was lost")
        assert signal.getsignal(signal.SIGINT) is handle
    finally:
        signal.signal(signal.SIGINT, usual)
    assert not fit_threads()
