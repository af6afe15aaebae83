"""A job's data when each worker has arrived with a part of its own."""

from __future__ import annotations

import json
from collections.abc import Sequence

from ps.data.agreement import check_all_have_features, check_same_coding, check_same_flags
from ps.engine.connections import Connection, covered_by, name_workers
from ps.errors import InputError
from ps.objective.class_weights import BALANCED
from ps.objective.losses import SOFTMAX, make_loss
from ps.result import CoveredShard

from ..workers.membership import Member, Membership
from .job import ServerJob

_LISTED = 5


class OwnShards:
    """Ranks may join and retire under a plain fit. A job of several steps freezes them."""

    def __init__(self, job: ServerJob, membership: Membership, last: ServerJob | None) -> None:
        self._job, self._membership, self._last = job, membership, last
        self._seen = job.record.result.shards if job.record.result else job.record.frozen_shards
        self._frozen = {shard.rank: shard.fingerprint for shard in job.record.frozen_shards}
        self._checked: Sequence[CoveredShard] = ()

    @property
    def connections(self) -> dict[int, Connection | None]:
        members = self._membership.members
        return {
            rank: members[rank].connection if rank in members else None
            for rank in self._frozen or self._membership.ranks
        }

    def obstacle(self) -> str | None:
        missing = [rank for rank, connection in self.connections.items() if connection is None]
        return name_workers(missing) if missing else None

    def freeze(self) -> None:
        """Once nothing is missing."""
        self._job.freeze_shards(shards := covered_by(self.connections.values()))
        self._frozen = {shard.rank: shard.fingerprint for shard in shards}

    @property
    def is_frozen(self) -> bool:
        return bool(self._frozen)

    def check_newcomer(self, member: Member) -> None:
        fingerprint = member.own.fingerprint
        if self._frozen.get(member.rank, fingerprint) != fingerprint:
            cause = f"job {self._job.id} began on other data for rank {member.rank}"
            raise InputError(f"{cause}; bring that shard back, or cancel the job")
        if self._checked:  # A job that has yet to begin is refused, rather than the worker.
            self._check_agreement(member)

    def _check_agreement(self, *newcomers: Member) -> None:
        """Workers that divide one data set among themselves may each have met other classes."""
        config, members = self._job.config, [*self._membership.members.values(), *newcomers]
        ranks = {*self.connections, *(member.rank for member in newcomers)}
        shards = {m.rank: m.own.summary for m in members if m.rank in ranks}
        check_same_flags(shards)
        names_classes = (
            config.class_weight not in (None, BALANCED)
            and len(json.loads(str(config.class_weight))) > 2
        )
        is_binary = make_loss(config.loss).classifies and not (
            config.loss == SOFTMAX or names_classes
        )
        is_one_set = self._membership.is_one_set or all(member.is_split for member in members)
        if not is_one_set:
            check_all_have_features(shards)
        if is_binary and not (is_one_set or self._job.record.given_model):
            check_same_coding(shards)

    def refresh(self, now: float) -> None:
        """Warn if the data are not what they were."""
        if not all((connections := self.connections).values()):
            return
        if (shards := covered_by(connections.values())) != self._checked:
            self._check_agreement()
            self._checked = shards
        if self._frozen and {shard.rank: shard.fingerprint for shard in shards} != self._frozen:
            raise InputError(f"the shards changed during the job: {_changes(self._seen, shards)}")
        if not self._seen:
            warn_of_other_shards(self._job, self._last, shards)
        elif changes := _changes(self._seen, shards):
            self._job.warn(f"the shards changed during the job: {changes}")
        self._seen = shards


def warn_of_other_shards(
    job: ServerJob, last: ServerJob | None, shards: Sequence[CoveredShard]
) -> None:
    """`last` is the latest job that trained on ranked workers."""
    if last and last.record.result and (changes := _changes(last.record.result.shards, shards)):
        job.warn(f"the shards differ from those of job {last.id}: {changes}")


def _changes(before: Sequence[CoveredShard], after: Sequence[CoveredShard]) -> str:
    old, new = ({shard.rank: shard for shard in shards} for shards in (before, after))
    changes = []
    for rank in sorted(old.keys() | new.keys()):
        if rank not in new:
            changes.append(f"rank {rank} is gone, with {old[rank].n_samples:,} rows")
        elif rank not in old:
            changes.append(f"rank {rank} is new, with {new[rank].n_samples:,} rows")
        elif old[rank] != new[rank]:
            rows = f"{new[rank].n_samples:,} rows in place of {old[rank].n_samples:,}"
            is_as_long = old[rank].n_samples == new[rank].n_samples
            changes.append(f"rank {rank} has other data" + ("" if is_as_long else f", {rows}"))
    more = [f"and {len(changes) - _LISTED} more"] * (len(changes) > _LISTED)
    return "; ".join(changes[:_LISTED] + more)
