"""A job's data when each worker has arrived with a part of its own."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace

from ps.data.agreement import check_all_have_features, check_same_coding, check_same_flags
from ps.engine.memory import Training
from ps.engine.supervision.connections import (
    Connection,
    check_capabilities,
    covered_by,
    name_workers,
    pose,
)
from ps.errors import InputError, OtherDataError, ServerUnavailableError
from ps.objective.class_weights import BALANCED
from ps.objective.losses import make_loss
from ps.objective.problem import Problem
from ps.result import CoveredShard

from ..workers.membership import Member, Membership
from .bins import RankedBins, as_if_binned_alike
from .data import JobData
from .details import TRAIN
from .job import ServerJob
from .needs import Needs, remedy_on_ranks
from .tasks import OpenTasks

_LISTED = 5


class OwnShards(JobData):
    """Ranks may join and retire under a plain fit. A job of several steps freezes them."""

    def __init__(
        self,
        job: ServerJob,
        membership: Membership,
        tasks: OpenTasks,
        needs: Needs,
        last: ServerJob | None,
    ) -> None:
        model = job.record.uploaded_model
        self._given = model.table if model else None
        self._bins = RankedBins(tasks, self._given)
        self._job, self._membership, self._needs, self._last = job, membership, needs, last
        self._shards = job.stored_shards
        """Those that the job is on."""
        self._whole: dict[int, Connection] = {}
        """The last connections among which none was missing."""
        self._known: dict[int, Connection] = {}
        """The latest with which each rank arrived, also if its worker is away."""

    @property
    def connections(self) -> dict[int, Connection | None]:
        return {
            rank: self._bins.connection_of(held) if held else None
            for rank, held in self._members.items()
        }

    @property
    def is_loading(self) -> bool:
        return self._bins.is_waiting

    @property
    def _members(self) -> dict[int, Member | None]:
        ranks = self.fingerprints() if self._is_frozen else self._membership.ranks
        return {rank: self._membership.members.get(rank) for rank in ranks}

    @property
    def _is_frozen(self) -> bool:
        return bool(self._job.record.frozen_shards)

    @property
    def _is_fitting(self) -> bool:
        """Until then a job that its workers cannot run is refused, rather than a worker."""
        return bool(self._job.supervisor and self._job.supervisor.attempt)

    def refresh(self) -> None:
        """Warn if the data are not what they were."""
        job, ranks = self._job, self._members
        members = [member for member in ranks.values() if member]
        arrived = {member.rank: member.connection for member in members}
        self._known = {r: held for r, held in (self._known | arrived).items() if r in ranks}
        if self._membership.fatal_cause and not job.has_begun:
            raise InputError(self._membership.fatal_cause)
        self._bins.refresh(members, are_all=len(members) == len(ranks))
        present = {rank: held for rank, held in self.connections.items() if held is not None}
        if len(present) < len(ranks) or present == self._whole:
            return
        self._check_agreement()
        shards = covered_by(present.values())
        if not self._shards:
            warn_of_other_shards(job, self._last, shards)
        elif changes := _changes(self._shards, shards):
            if self._is_frozen:
                raise InputError(f"the shards changed during the job: {changes}")
            job.warn(f"the shards changed during the job: {changes}")
        self._count_memory(present)
        self._whole, self._shards = present, shards
        if job.details.kind != TRAIN:
            job.record = replace(job.record, frozen_shards=shards)

    def obstacle(self) -> str | None:
        missing, why = self.missing_ranks(), self._membership.why_missing
        causes = [why[rank] for rank in missing if rank in why]
        if missing:
            return "; ".join([name_workers(missing), *causes[:1]])
        behind = [rank for rank, held in self.connections.items() if held is None]
        return f"the bins of {name_workers(behind)}" if behind else None

    def missing_ranks(self) -> list[int]:
        return sorted(rank for rank, held in self._members.items() if held is None)

    def names_of(self, lost: Member) -> list[str]:
        """One that comes and goes while the job waits for another sets nothing back."""
        held = self._bins.connection_of(lost)
        return [f"worker {lost.rank}"] if held and self._whole.get(lost.rank) is held else []

    def fingerprints(self) -> dict[int, str]:
        return {shard.rank: shard.fingerprint for shard in self._shards}

    def check_newcomer(self, member: Member) -> None:
        job, rank = self._job, member.rank
        if self.fingerprints().get(rank, member.own.fingerprint) != member.own.fingerprint:
            retire = "" if self._is_frozen else "retire the rank, "
            remedy = f"bring that shard back, {retire}or cancel the job"
            raise OtherDataError(f"job {job.id} began on other data for rank {rank}; {remedy}")
        if self._whole:
            self._check_agreement(member)
        if self._is_frozen:
            return
        if self._is_fitting:
            known = as_if_binned_alike(self._known | {rank: member.connection}, self._given)
            self._pose(known, may_lack_parts=True)
        elif job.history:
            check_capabilities({rank: member.connection}, job.config, None)
            if not self._whole and rank not in self._membership.ranks:
                # Only their shards can show whether the job can take this one.
                raise ServerUnavailableError(f"job {job.id} first needs its own workers back")

    def check_retirement(self, rank: int) -> None:
        if self._is_frozen and rank in self.fingerprints():
            raise InputError("its steps must all cover the same rows; cancel it first")
        rest = {other: held for other, held in self._known.items() if other != rank}
        if self._is_fitting and rest:
            self._pose(as_if_binned_alike(rest, self._given), may_lack_parts=True)

    def _pose(self, connections: Mapping[int, Connection], may_lack_parts: bool) -> Problem:
        return pose(self._job.config, connections, may_lack_parts, prior=self._job.record.prior)

    def _count_memory(self, present: dict[int, Connection]) -> None:
        if self._job.record.given_model:
            return
        try:
            problem = self._pose(present, bool(self._membership.retired))
        except InputError:  # The fit says so, and keeps any model that it has.
            return
        members = [self._membership.members[rank] for rank in present]
        is_centred = all(member.storage.is_centred for member in members)  # They share one origin.
        storages = {member: member.storage._replace(is_centred=is_centred) for member in members}

        def needs(training: Training) -> dict[Member, int]:
            return {m: training.on_ranked_worker(m.own.summary, storages[m]) for m in members}

        def fits_workers(training: Training) -> bool:
            return all(need <= (member.room or need) for member, need in needs(training).items())

        training = self._needs.of_training(problem, len(members), fits_workers)
        by_member = needs(training)
        self._needs.check_workers(by_member, remedy_on_ranks(training, max(by_member.values())))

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
        loss = make_loss(config.loss)
        is_binary = loss.classifies and not (loss.stacks_classes or names_classes)
        is_one_set = self._membership.is_one_set or all(member.is_split for member in members)
        if not is_one_set:
            check_all_have_features(shards)
        if is_binary and not (is_one_set or self._job.record.given_model):
            check_same_coding(shards)


def warn_of_other_shards(
    job: ServerJob, last: ServerJob | None, shards: Sequence[CoveredShard]
) -> None:
    """`last` is the latest job that trained on ranked workers."""
    if last and last.state.result and (changes := _changes(last.state.result.shards, shards)):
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
