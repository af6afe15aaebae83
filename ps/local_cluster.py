"""Training through a real server and worker processes on loopback."""

from __future__ import annotations

import logging
import os
import shutil
import stat
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from .algorithms import ALGORITHMS
from .client import Client, Job
from .config import JobConfig
from .data.sources import STANDARD_INPUT
from .errors import InputError, Interrupted, ServerError
from .result import Progress, Result
from .threads import available_cpus

if TYPE_CHECKING:
    from .data.dataset import Dataset

_log = logging.getLogger(__name__)
_POLL_SECONDS = 0.02
_CANCEL_SECONDS = 1.5
_ERROR_PREFIX = "error: "


def train_on_local_cluster(
    data: Dataset | list[str],
    config: JobConfig,
    *,
    workers: int,
    zero_based: bool | None,
    local_solver: str | None,
    on_progress: Callable[[Progress], None],
) -> Result:
    """Blocks. No process outlives the call, and none outlives this process if it is killed."""
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="cocoa-")))
        relayed: set[str] = set()

        def start(name: str, module: str, *flags: str) -> _Daemon:
            daemon = _Daemon(name, module, list(flags), relayed)
            stack.callback(daemon.kill)
            return daemon

        server = start("the server", "ps_server", "--listen=127.0.0.1:0", f"--workers={workers}")
        if isinstance(data, list):
            shard_flags = [_file_flags(data, workers, zero_based, scratch)] * workers
        else:
            shard_flags = _handoff_flags(data, workers, config, scratch)
        address = server.read_address()
        threads = config.threads or max(1, available_cpus() // workers)
        common = [f"--server={address}", f"--threads={threads}"]
        common += [f"--local-solver={local_solver}"] if local_solver else []
        common += ["--by=features"] if ALGORITHMS[config.method].by_features else []
        daemons = [server] + [
            start(f"worker {rank}", "ps_worker", f"--rank={rank}", *common, *flags)
            for rank, flags in enumerate(shard_flags)
        ]
        job = stack.enter_context(Client(address)).submit(**vars(config))
        while job._is_queued():  # Once it runs, the server notices a lost worker itself.
            for daemon in daemons:
                daemon.raise_if_exited()
            time.sleep(_POLL_SECONDS)
        return follow(job, on_progress)


def follow(job: Job, on_progress: Callable[[Progress], None]) -> Result:
    """Wait for a job's result. Ctrl-C cancels it, and raises `Interrupted` with its best model."""
    try:
        for progress in job.watch():
            on_progress(progress)
        return job.result()
    except KeyboardInterrupt:
        with suppress(ServerError):  # It has no model yet, or the server does not answer.
            job._cancel_within(_CANCEL_SECONDS)
            raise Interrupted(job.result()) from None
        raise


def _file_flags(
    files: list[str], workers: int, zero_based: bool | None, scratch: Path
) -> list[str]:
    flags = [f"--split={workers}"]
    if zero_based is not None:
        flags.append("--zero-based" if zero_based else "--one-based")
    return flags + [f"--data={_shareable(file, scratch / str(i))}" for i, file in enumerate(files)]


def _shareable(file: str, folder: Path) -> str:
    """A path that other processes can open. A pipe can be read only once, so it is copied."""
    is_stdin = file == STANDARD_INPUT
    if not is_stdin and not file.startswith("/dev/") and stat.S_ISREG(Path(file).stat().st_mode):
        return file
    folder.mkdir()
    copy = folder / ("standard input" if is_stdin else Path(file).name)
    with copy.open("wb") as target, ExitStack() as stack:
        source = sys.stdin.buffer if is_stdin else stack.enter_context(Path(file).open("rb"))
        shutil.copyfileobj(source, target)
    return str(copy)


def _handoff_flags(
    data: Dataset, workers: int, config: JobConfig, scratch: Path
) -> list[list[str]]:
    from .data.partition import partition
    from .data.shard_file import save_shard

    if data._feature_part[1]:
        raise InputError("each part of a split by features needs one worker: pass their file names")
    shards = partition(data, workers, config.partition, config.seed)
    if ALGORITHMS[config.method].by_features:
        shards = (data._only_features(rank, workers) for rank in range(workers))
    flags = []
    for rank, shard in enumerate(shards):
        save_shard(shard, path := scratch / f"{rank}.shard")
        flags.append([f"--data={path}"])
    return flags


class _Daemon:
    """A child that exits when its standard input closes, as it does however this process ends."""

    def __init__(self, name: str, module: str, flags: list[str], relayed: set[str]) -> None:
        self._name, self._relayed, self._last_words = name, relayed, ""
        self._process = subprocess.Popen(
            # -P keeps a user's ps.py in the working directory from shadowing the package.
            [sys.executable, "-P", "-m", module, "--supervised", *flags],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            errors="replace",
            env={key: value for key, value in os.environ.items() if not key.startswith("COCOA_")},
            process_group=0,  # Ctrl-C is for this process alone, which must still fetch the model.
        )
        self._relay = threading.Thread(target=self._relay_log, daemon=True)
        self._relay.start()

    def read_address(self) -> str:
        assert self._process.stdout is not None
        address: str = self._process.stdout.readline().strip()
        if not address:
            self._process.wait()
            self.raise_if_exited()
        return address

    def raise_if_exited(self) -> None:
        if (code := self._process.poll()) is None:
            return
        self._relay.join()
        cause = self._last_words.removeprefix(_ERROR_PREFIX)
        if code == 2:
            raise InputError(cause)
        raise ServerError(f"{self._name} exited with code {code}" + (cause and f": {cause}"))

    def kill(self) -> None:
        with self._process:
            self._process.kill()
            self._relay.join()

    def _relay_log(self) -> None:
        assert self._process.stderr is not None
        for line in map(str.rstrip, self._process.stderr):
            self._last_words = line
            if not line.startswith(_ERROR_PREFIX) and line not in self._relayed:
                self._relayed.add(line)
                _log.info("%s", line)
