"""Oversized jobs against daemons that have no `--memory`, under a real limit of 2 GiB."""

import os
import re
from contextlib import ExitStack
from pathlib import Path

import pytest
from support.oversized import HASHED, write_birds, write_wide
from support.pools import Pool
from support.processes import BIN, ENVIRONMENT, Process, Processes, cocoa

LIMIT = 2 * 2**30
_ROOT = Path("/sys/fs/cgroup")
# From those that no daemon could hold, to those near the limit on either side.
JOBS = [
    ["submit", "60000.svm", "--loss=softmax"],
    ["submit", "widest.svm", "--loss=logistic", "--scale"],
    ["submit", "widest.svm", "--loss=logistic", "--lambda=0"],
    ["submit", *HASHED, "--hash-bits=31", "--scale"],
    ["submit", "60000.svm", "--loss=hinge", "--max-rounds=1"],
    ["submit", "15000.svm", "--loss=softmax", "--max-rounds=8"],
    ["submit", "wide.svm", "--algorithm=owlqn", "--loss=logistic", "--tol=0", "--max-rounds=14"],
    ["submit", "wider.svm", "--loss=logistic", "--test=wider.svm"],
    ["submit", "wider.svm", "--loss=logistic", "--scale", "--test=wider.svm"],
    ["cv", "wide.svm", "--loss=logistic", "--folds=45", "--values=1", "--max-rounds=1"],
    ["submit", "tall.svm", "--loss=softmax", "--max-rounds=1"],
]


class Limited(Processes):
    """Each daemon of one command has a cgroup of its own."""

    def __init__(self, folder, command):
        super().__init__(folder)
        self._command, self.groups = command, []

    def start(self, command, *args, env=None):
        if command != self._command:
            return super().start(command, *args, env=env)
        self.groups.append(group := new_group(self, f"cocoa-{os.getpid()}-{len(self.groups)}"))
        entering = ["sh", "-c", 'echo $$ > "$0" && exec "$@"', group / "cgroup.procs"]
        process = Process([*entering, BIN / command, *args], self._folder / group.name, ENVIRONMENT)
        self.enter_context(process)
        self.callback(process.kill)
        return process


def new_group(stack: ExitStack, name):
    """Below this process's own, so that its limits still hold."""
    is_unified = (_ROOT / "cgroup.controllers").exists()
    try:
        lines = Path("/proc/self/cgroup").read_text()
        own = re.search(r"^0::/(.*)" if is_unified else r":memory:/(.*)", lines, re.MULTILINE)[1]
        (group := (_ROOT if is_unified else _ROOT / "memory") / own / name).mkdir()
        stack.callback(group.rmdir)
        (group / ("memory.max" if is_unified else "memory.limit_in_bytes")).write_text(str(LIMIT))
    except (OSError, TypeError) as error:
        pytest.skip(f"cannot make a cgroup with a memory limit: {error}")
    return group


def peak_of(group):
    files = group / "memory.peak", group / "memory.max_usage_in_bytes"
    return max((int(file.read_text()) for file in files if file.exists()), default=0)


@pytest.mark.parametrize("limited", ["cocoa-server", "cocoa-worker"])
def test_oversized_jobs_are_refused_or_fit_and_a_small_one_follows(tmp_path, limited):
    with Limited(tmp_path, limited) as processes:
        flags = [f"--state-dir={tmp_path}/state", "--checkpoint-every=1"]
        # The other daemons have the machine to themselves, but must not take it all.
        pool = Pool(processes, tmp_path, 2, *flags, *["--memory=8GB"] * (limited != "cocoa-server"))
        write_birds(pool.root / "birds.csv")
        for width in 15_000, 60_000:
            write_wide(pool.root / f"{width}.svm", width, classes=400, entries=400)
        write_wide(pool.root / "wide.svm", 4_500_000, entries=100)
        write_wide(pool.root / "widest.svm", 2**26, classes=3)
        write_wide(pool.root / "wider.svm", 20_000_000, entries=100)
        write_wide(
            pool.root / "tall.svm",
            100,
            classes=1000,
            rows=100_000 if limited == "cocoa-worker" else 2000,
            entries=1,
        )
        outcomes = []
        for job in JOBS:
            large = processes.start("cocoa", *job, pool.flag)
            pool.server.wait_for_log(f"(?s)(queued.*){{{2 * len(outcomes) + 1}}}")
            cocoa("submit", *HASHED, "--hash-bits=8", pool.flag)
            code, said = large.wait(), large.err.read_text()
            print(*job, f"exit code {code}", said.splitlines()[-1], sep="  ")
            outcomes.append(code)
            assert all(daemon.poll() is None for daemon in (pool.server, *pool.workers))
            assert code in (0, 3) or (code == 2 and re.search(r"needs .*[\d.]+ [MG]B", said)), said
        assert outcomes[0] == 2
        for group in processes.groups:
            print(f"peak of {group.name}: {peak_of(group) / 1e6:,.0f} MB, with cached files")
        assert {0, 3} & set(outcomes)
        assert not re.search(r"worker \d+ left", pool.server.err.read_text())
