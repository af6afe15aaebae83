"""The worker's life: loading any shard and checkpoint, serving, and saving at the end."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial

from ps.base import interrupts
from ps.base.threads import available_cpus
from ps.cluster.serving.dispatcher import Dispatcher
from ps.cluster.serving.row_worker import hello_for
from ps.cluster.serving.stream import FencedError, ServerStream
from ps.cluster.wire.credentials import Credentials
from ps.cluster.wire.handshake import NO_RANK, capabilities_to_proto
from ps.data.record import DataRecord
from ps.engine.supervision.capabilities import BUILT_IN
from ps.engine.supervision.participant import Participant
from ps.errors import InputError
from ps.io.binning import to_read_again
from ps.io.formats.reader import Share
from ps.io.options import ReadOptions
from ps.io.reading import read_share
from ps.io.storage.finding import find_files
from ps.io.storage.input_file import InputFile, load_list
from ps.methods.node.custom_solver import load_local_solver
from ps.v1.worker_pb2 import Hello, PoolOffer

from .checkpointer import Checkpointer
from .data_root import DataRoot
from .health import Health
from .output_root import OutputRoot
from .own_shard import OwnShard, room_beside, storage_of
from .part_cache import PartCache, default_budget
from .split_files import describe_files
from .tasks import TaskRunner

_log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class WorkerSettings:
    """Each is the flag of the same name."""

    server: str
    rank: int | None
    data_root: str | None
    output_root: str | None
    memory: int | None
    data: tuple[str, ...]
    data_list: str | None
    split: int | None
    by: str
    threads: int | None
    allow_new_data: bool
    local_solver: str | None
    state_dir: str | None
    checkpoint_every: float
    server_timeout: float
    silence_timeout: float
    health: str | None
    signal_exit_code: int | None
    supervised: bool


def work(settings: WorkerSettings, options: ReadOptions, credentials: Credentials) -> None:
    """Returns when the server releases the worker."""
    with ExitStack() as stack:
        _work(settings, options, credentials, stack)


def _work(
    settings: WorkerSettings, options: ReadOptions, credentials: Credentials, stack: ExitStack
) -> None:
    # A mistake in any of these should not wait for the data.
    with interrupts.held():
        health = Health(settings.health)
        stream = ServerStream(
            settings.server, credentials, settings.silence_timeout, health.set_ready
        )
    try:
        hello, participant, checkpointer, runner = _load(settings, options, stack)
    except InputError as error:
        if interrupts.dismiss():  # A library has made an error of the signal.
            interrupts.break_in()
        if settings.rank is not None:
            # A scheduler starts the daemons in any order, and nobody watches this one's exit.
            is_scheduled = settings.signal_exit_code is not None
            patience = settings.server_timeout if is_scheduled else 0
            stream.report_failed_start(settings.rank, error, patience)
        raise
    with interrupts.held():
        checkpointer.keep(participant.alphas, settings.checkpoint_every)
        try:
            spare = hello.pool.memory_budget // 8  # Half of what the default budget leaves over.
            dispatcher = Dispatcher(
                participant, settings.threads, checkpointer.note_change, runner, spare
            )
            stream.serve(hello, dispatcher, settings.server_timeout)
        except FencedError:
            checkpointer.stop(saves=False)  # The folder may be its successor's too.
            raise
        finally:
            checkpointer.stop(saves=True)


def _load(
    settings: WorkerSettings, options: ReadOptions, stack: ExitStack
) -> tuple[Hello, Participant, Checkpointer, TaskRunner]:
    solver = load_local_solver(settings.local_solver) if settings.local_solver else None
    make_runner = partial(
        TaskRunner,
        None if settings.data_root is None else DataRoot(settings.data_root),
        None if settings.output_root is None else OutputRoot(settings.output_root),
        threads=settings.threads or available_cpus(),
    )
    if settings.rank is None:
        cache = PartCache(settings.memory or default_budget())
        hello = Hello(rank=NO_RANK, pool=PoolOffer(memory_budget=cache.budget, takes_turns=True))
        checkpointer, runner = Checkpointer(None, 0), make_runner(cache)
        participant = Participant(None, None, solver)
    else:
        checkpointer = Checkpointer(settings.state_dir, settings.rank)
        files = load_list(settings.data_list) if settings.data_list else find_files(settings.data)
        listed = describe_files(files) if settings.split else None
        own = _read_shard(stack.enter_context(to_read_again(files, options)), settings, options)
        shard = own.data
        _log.info("loaded %s rows", f"{shard.n_samples:,}")
        hello, runner = hello_for(shard, settings.rank), make_runner(own)
        hello.fingerprint = own.fingerprint(hello.fingerprint)
        hello.MergeFrom(Hello(split=settings.split or 0, **listed or {}))
        if settings.memory or not settings.supervised:  # As on the server.
            storage = storage_of(shard, hello.shard.used_features)
            hello.MergeFrom(Hello(room=room_beside(shard, settings.memory), **storage._asdict()))
        hello.shard.is_one_based = options.zero_based is False
        earlier = partial(_every_kth_row, files, settings, options, shard)
        kept = checkpointer.load(hello.fingerprint, settings.allow_new_data, earlier)
        participant = Participant(None, kept, solver, is_ranked=True)
    hello.capabilities.CopyFrom(capabilities_to_proto(replace(BUILT_IN, tasks=runner.kinds)))
    return hello, participant, checkpointer, runner


def _read_shard(
    files: Sequence[InputFile], settings: WorkerSettings, options: ReadOptions
) -> OwnShard:
    share = Share() if settings.split is None else Share(settings.rank or 0, settings.split)
    threads = settings.threads or available_cpus()
    options = replace(options, has_other_shards=settings.split is None)
    return OwnShard(files, share, settings.by == "features", options, threads)


def _every_kth_row(
    files: list[InputFile], settings: WorkerSettings, options: ReadOptions, shard: DataRecord
) -> str | None:
    """The fingerprint of the shard that the first release made of the same table."""
    if settings.split is None or settings.by == "features" or shard.index_base is not None:
        return None
    if options.bins:  # It had no such flag.
        return None
    whole = read_share(files, Share(), options, settings.threads or available_cpus())
    return whole.every(settings.rank or 0, settings.split).fingerprint()
