"""Progress on several classes says which of them is in training."""

import os
import pty
import subprocess
from itertools import groupby

import numpy as np
import pytest
from support import reference
from support.processes import BIN, ENDLESS, ENVIRONMENT, FOR_EVER, cocoa_here, wait_for

import ps
from ps.engine.supervision.stored_results import restore_result, store_result
from ps.io.storage.checkpoints import decode, encode
from ps.sklearn import LinearSVC

X, REAL = reference.make_rows(60, 4, "squared")
CODES = np.digitize(REAL, [-0.3, 0.3])
ODD, ODD_AS_SHOWN = "[/b]:cat:\x1b[2J", r"class [/b]:cat:\x1b[2J (1 of 3)  round "
NAMES = np.array([ODD, "plain", "z" * 500])


def turns(history):
    marks = ((entry.class_label, entry.class_number, entry.class_count) for entry in history)
    return [mark for mark, _ in groupby(marks)]


def reopened(record, arrays):
    return decode(b"".join(encode(record, arrays)), restore_result)


@pytest.fixture
def table(tmp_path):
    rows = [",".join([*map(str, row), name]) for row, name in zip(X, NAMES[CODES], strict=True)]
    (path := tmp_path / "rows.csv").write_text("\n".join(["a,b,c,d,label", *rows]))
    return path


@pytest.mark.parametrize(
    ("y", "expected"),
    [
        (NAMES[CODES], [(ODD, 1, 3), ("plain", 2, 3), ("z" * 57 + "...", 3, 3)]),
        (5 * CODES - 5, [("-5", 1, 3), ("0", 2, 3), ("5", 3, 3)]),
        (CODES > 0, [(None, 0, 0)]),
    ],
    ids=["names", "numbers", "two classes"],
)
def test_the_history_names_each_class_in_turn_and_so_does_its_checkpoint(y, expected):
    seen = []
    result = ps.train(ps.Dataset(X, y), on_progress=seen.append)
    assert turns(result.history) == expected
    assert turns(seen)[-1] == expected[-1]
    assert reopened(*store_result(result)).history == result.history


@pytest.mark.slow
def test_a_servers_clients_are_told_the_class(processes, table):
    server = processes.server(1)
    processes.worker(server.address, 0, table, "--label=label")
    at = f"--server={server.address}"
    with ps.Client(server.address) as client:
        job = client.submit()
        assert [number for _, number, _ in turns(job.result().history)] == [1, 2, 3]
        assert job.status()["progress"]["class_label"] is None

        job = client.submit(**FOR_EVER)
        assert turns([next(job.watch())]) == [(ODD, 1, 3)]
        assert ODD_AS_SHOWN.removesuffix("  round ") in cocoa_here("status", at)
        job.cancel()
    submit = processes.start("cocoa", "submit", at, *ENDLESS)
    submit.wait_for_log("elapsed")
    assert ODD_AS_SHOWN in submit.err.read_text()


def test_a_terminal_shows_the_label_as_text(table):
    screen, terminal = pty.openpty()
    args = [BIN / "cocoa", "train", table, "--label=label", *ENDLESS]
    env, shown = {**ENVIRONMENT, "TERM": "xterm", "COLUMNS": "120"}, bytearray()
    with subprocess.Popen(args, stdout=subprocess.DEVNULL, stderr=terminal, env=env) as run:
        os.close(terminal)
        try:
            wait_for(lambda: shown.extend(os.read(screen, 4096)) or b"elapsed" in shown)
        finally:
            run.kill()
            os.close(screen)
    assert ODD_AS_SHOWN.encode() in shown


def test_a_verbose_estimator_counts_the_classes(capsys):
    LinearSVC(verbose=1).fit(X, CODES)
    assert capsys.readouterr().out.splitlines()[-1].startswith("class 3 of 3  round ")
