"""Deciding whether a worker's Hello lets it in."""

from __future__ import annotations

import hashlib
import math

from ps.base.limits import MAX_WORKERS
from ps.cluster.wire.handshake import PROTOCOL_VERSION, capabilities_from_proto
from ps.data.summary import DataSummary
from ps.engine.memory import Storage
from ps.engine.supervision.connections import Connection, check_name_bytes
from ps.errors import ProtocolError
from ps.v1.worker_pb2 import Hello, JoinRequest

from ..refusal import Code, RefusalError
from .membership import Member, Membership
from .pool import Pool

_MAX_NAME = 64
_POOL_TASKS = {"list_files", "check_files", "load_part"}


def check_version(first: JoinRequest) -> None:
    """Nothing else in a frame means anything until this has passed."""
    if not first.HasField("hello"):
        raise ProtocolError("the first frame must be a Hello")
    if (version := first.hello.protocol_version) != PROTOCOL_VERSION:
        cause = f"the server speaks protocol {PROTOCOL_VERSION}, and this worker {version}"
        remedy = "upgrade the server and its workers together"
        raise RefusalError(Code.FAILED_PRECONDITION, f"{cause}; {remedy}")


def admit(
    hello: Hello,
    shard: DataSummary,
    arrived: float,
    address: str,
    membership: Membership,
    allow_identical: bool,
) -> Member:
    """The member that a Hello introduces, given when it began to arrive. Raises to refuse it."""
    _check_kind(hello, membership)
    if isinstance(membership, Pool):
        return _pool_member(hello, address, membership)
    check_name_bytes(shard)
    if cause_of_fault := _fault(hello, membership.size) or shard.fault():
        raise ProtocolError(cause_of_fault)
    fingerprint = hello.fingerprint or hashlib.sha256(repr(shard).encode()).hexdigest()[:16]
    is_distinct = allow_identical or not (hello.fingerprint and shard.n_samples)
    born, able = arrived - hello.uptime_seconds, capabilities_from_proto(hello.capabilities)
    connection = Connection.ranked(hello.rank, shard, fingerprint, able)
    member = Member(
        hello.rank, address, connection, hello.instance, born, is_distinct, hello.split > 0
    )
    member.files, member.host = (hello.files_digest, tuple(hello.files)), hello.host[:_MAX_NAME]
    member.room = hello.room
    member.storage = Storage(hello.is_mapped, hello.is_centred, hello.is_float32, hello.is_tall)
    if member.rank not in membership.retired:
        _check_against_others(member, membership)
    return member


def _check_kind(hello: Hello, membership: Membership) -> None:
    rank, size = hello.rank, membership.size
    if membership.is_pool and not hello.HasField("pool"):
        cause = "it is a pool; start the worker with --data-root, in place of --rank and --data"
    elif hello.HasField("pool") and not membership.is_pool:
        cause = "it needs workers with --rank and --data; for a pool, start the server with --pool"
    elif membership.is_fixed and rank >= size and rank not in membership.ranks:
        cause = f"it has --fixed-workers, so the ranks are 0 to {size - 1}, and not {rank}"
        cause += "; to add shards, start the server with --no-fixed-workers"
    else:
        return
    raise RefusalError(Code.FAILED_PRECONDITION, cause)


def _pool_member(hello: Hello, address: str, pool: Pool) -> Member:
    if not (0 < len(hello.instance) <= _MAX_NAME and hello.pool.memory_budget):
        raise ProtocolError("a worker of a pool needs an instance and a memory budget")
    if not (able := capabilities_from_proto(hello.capabilities)).tasks >= _POOL_TASKS:
        raise ProtocolError(f"a worker of a pool needs the task {min(_POOL_TASKS - able.tasks)}")
    number, connection = pool.number_for(hello.instance), Connection((), able)
    member = Member(
        number, address, connection, hello.instance, born=0.0, host=hello.host[:_MAX_NAME]
    )
    member.memory_budget, member.cached = hello.pool.memory_budget, tuple(hello.pool.cached)
    member.takes_turns = hello.pool.takes_turns
    return member


def _fault(hello: Hello, size: int) -> str | None:
    if hello.rank >= MAX_WORKERS:
        return f"rank {hello.rank} is past the limit of {MAX_WORKERS:,} workers"
    if hello.split not in (0, size):
        return f"--split {hello.split} must equal the server's --workers {size}"
    if not all(len(name) <= _MAX_NAME for name in (hello.fingerprint, hello.instance)):
        return f"a fingerprint and an instance have at most {_MAX_NAME} characters"
    if not 0 <= hello.uptime_seconds < math.inf:
        return f"the uptime is {hello.uptime_seconds}"
    return None


def _check_against_others(member: Member, membership: Membership) -> None:
    holder = membership.members.get(member.rank)
    if holder and holder.instance != member.instance and holder.born > member.born:
        cause = f"a newer worker has joined as rank {member.rank}, from {holder.address}"
        raise RefusalError(Code.ABORTED, cause)
    _check_same_split(member, membership)
    # The job knows the shards of its workers that are away.
    listeners = membership.listeners.values()
    held = {rank: own for job in listeners for rank, own in job.fingerprints().items()}
    held |= {rank: other.own.fingerprint for rank, other in membership.members.items()}
    for rank, fingerprint in held.items():
        is_same = rank != member.rank and fingerprint == member.own.fingerprint
        other = membership.members.get(rank)
        are_split = member.is_split and (other is None or other.is_split)
        if is_same and rank in membership.ranks and not (member.is_distinct or are_split):
            cause = f"rank {member.rank} has the same shard as rank {rank}, so its rows"
            remedy = "give the workers --split K, or the server --allow-identical-shards"
            raise RefusalError(Code.ALREADY_EXISTS, f"{cause} would count twice; {remedy}")
    for listener in listeners:
        listener.check_newcomer(member)


def _check_same_split(member: Member, membership: Membership) -> None:
    for rank, other in membership.members.items():
        are_split = member.is_split and other.is_split and rank != member.rank
        if are_split and (difference := _difference_of_files(member, other)):
            remedy = "restore the files, or stop all the workers and then start them again"
            cause = f"{difference}, so shards would overlap or leave rows out"
            raise RefusalError(Code.ALREADY_EXISTS, f"{cause}; {remedy}")


def _difference_of_files(member: Member, other: Member) -> str | None:
    """A custom worker need not tell of its files."""
    (digest, files), (others_digest, others_files) = member.files, other.files
    if not (digest and others_digest) or digest == others_digest:
        return None
    for one, own, another, theirs in (
        (member, files, other, set(others_files)),
        (other, others_files, member, set(files)),
    ):
        if odd := next((file for file in own if file not in theirs), None):
            return f"rank {one.rank} has split {odd[:300]}, and rank {another.rank} has not"
    return f"ranks {member.rank} and {other.rank} have split different lists of files"
