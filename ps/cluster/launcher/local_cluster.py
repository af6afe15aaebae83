"""Training through a real server and worker processes on loopback."""

from __future__ import annotations

import os
import secrets
import sys
import tempfile
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from ...base import interrupts
from ...base.threads import available_cpus
from ...errors import InputError, Interrupted, ServerError
from ...io.options import ReadOptions
from ...io.storage.files import SCRATCH_VARIABLE
from ...io.storage.input_file import InputFile, save_list
from ...io.storage.pipes import shareable, without_pipes
from ...io.storage.urls import is_url
from ...model import Model
from ...objective.algorithms import ALGORITHMS
from ...objective.config import JobConfig
from ...result import Progress, Result
from ..client.blocking import Client, InternalClient, Job
from ..wire.credentials import TOKEN_VARIABLE
from .processes import Child, ChildProcesses

if TYPE_CHECKING:
    from ...data.record import DataRecord

_CANCEL_SECONDS = 1.5
_WEIGHT_FILE_VARIABLE = "COCOA_WEIGHT_FILE"


def train_on_local_cluster(
    data: DataRecord | list[InputFile],
    config: JobConfig,
    *,
    workers: int,
    worker_timeout: float | None,
    options: ReadOptions,
    prior: Model | None,
    local_solver: str | None,
    on_progress: Callable[[Progress], None],
) -> Result:
    """Blocks. No process outlives the call, and none outlives this process if it is killed."""
    with ExitStack() as stack:
        with interrupts.held():
            scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="cocoa-")))
            token = secrets.token_urlsafe(32)
            variables = {TOKEN_VARIABLE: token, SCRATCH_VARIABLE: str(scratch)}
            if local_solver:  # Workers must find its package where this process would.
                variables["PYTHONPATH"] = os.pathsep.join(sys.path)
            if is_url(options.weight_file):  # Any user can read a command line.
                variables[_WEIGHT_FILE_VARIABLE] = str(options.weight_file)
            children = stack.enter_context(ChildProcesses(variables))
            own = ["--listen=127.0.0.1:0", f"--workers={workers}", "--allow-identical-shards"]
            own += [f"--worker-timeout={worker_timeout}"] if worker_timeout else []
            server = children.start("the server", "ps_server", own)
        if isinstance(data, list):
            shard_flags = [_file_flags(data, workers, options, scratch)] * workers
        else:
            shard_flags = _handoff_flags(data, workers, config, scratch)
        address = interrupts.aside(server.read_address)
        threads = config.threads or max(1, available_cpus() // workers)
        common = [f"--server={address}", f"--threads={threads}", f"--state-dir={scratch}"]
        common += [f"--local-solver={local_solver}"] if local_solver else []
        common += ["--by=features"] if ALGORITHMS[config.method].by_features else []
        with interrupts.held(), stack.pop_all():  # The cleaning up is held too.
            for rank, flags in enumerate(shard_flags):
                arguments = [f"--rank={rank}", *common, *flags]
                children.start(f"worker {rank}", "ps_worker", arguments, restarts=True)
            with InternalClient(address, token=token) as client:
                job = client.submit(prior=prior, **config.as_keywords())
                return _see_through(client, job, children, server, on_progress)


def _see_through(
    client: Client,
    job: Job,
    children: ChildProcesses,
    server: Child,
    on_progress: Callable[[Progress], None],
) -> Result:
    def give_up(child: Child) -> None:
        with suppress(ServerError):
            client.close() if child is server else job.cancel()

    def report(progress: Progress) -> None:
        children.note_progress(progress.relative_gap)
        on_progress(progress)

    children.watch(give_up)
    try:
        result = follow(job, report)
    except ServerError as error:
        raise children.failure or error from None
    if children.failure is None or result.converged:
        return result
    return replace(result, status="worker-lost", message=str(children.failure))


def follow(job: Job, on_progress: Callable[[Progress], None], cancels: bool = True) -> Result:
    """Wait for a job's result. If Ctrl-C `cancels` it, `Interrupted` has its best model."""
    with interrupts.held():
        try:
            for progress in job.watch():
                on_progress(progress)
            return job.result()
        except KeyboardInterrupt:
            if not cancels:
                raise
            with suppress(ServerError):  # It has no model yet, or the server does not answer.
                job._cancel_within(_CANCEL_SECONDS)  # noqa: SLF001
                raise Interrupted(job.result()) from None
            raise


def _file_flags(
    files: list[InputFile], workers: int, options: ReadOptions, scratch: Path
) -> list[str]:
    """The list goes by a private file. It may be long, or hold secrets, or change if made again."""
    from ...io.reconciling import reconciled

    if options.weight_file is not None:
        options = replace(options, weight_file=shareable(options.weight_file, scratch / "weights"))
    save_list(reconciled(without_pipes(files, scratch), options), listed := scratch / "files.json")
    if is_url(options.weight_file):
        options = replace(options, weight_file=None)  # It is in the workers' environment.
    return [f"--split={workers}", f"--data-list={listed}", *options.as_flags()]


def _handoff_flags(
    data: DataRecord, workers: int, config: JobConfig, scratch: Path
) -> list[list[str]]:
    from ...data.partition import partition
    from ...io.formats.shard_file import save_shard

    if data.feature_part[1]:
        raise InputError("each part of a split by features needs one worker: pass their file names")
    shards = partition(data, workers, config.partition, config.seed)
    if ALGORITHMS[config.method].by_features:
        shards = (data.only_features(rank, workers) for rank in range(workers))
    flags = []
    for rank, shard in enumerate(shards):
        save_shard(shard, path := scratch / f"{rank}.shard")
        flags.append([f"--data={path}"])
    return flags
