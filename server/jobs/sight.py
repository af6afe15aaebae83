"""Which workers see a job's files as the others do. The job does without the rest."""

from __future__ import annotations

import asyncio
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence

from ps.engine.supervision.connections import name_workers
from ps.errors import InputError
from ps.v1 import tasks_pb2 as pb

from ..workers.membership import Member, Membership
from ..workers.pool import Pool
from .job import ServerJob

Ask = Callable[[Member, pb.Task], asyncio.Future[pb.TaskReport | None]]
Reports = dict[Member, pb.TaskReport]
# If these agree on a job's files, the rest need not list them.
_FIRST_LISTERS = 3
_POLL_SECONDS = 0.2
# A worker that cannot reach its store takes many seconds to say so, at each question.
PATIENCE_SECONDS = 1.0


class Sight:
    """A worker is set aside only on another's word. What none can see is the job's own fault."""

    def __init__(self, job: ServerJob, membership: Membership, ask: Ask) -> None:
        self._job, self._membership, self._ask = job, membership, ask
        self._aside = {member for member in membership.members.values() if member.set_aside}
        """Those that an earlier job has set aside must first pass a look."""
        self._writes_elsewhere = set[Member]()
        """Each has claimed a folder of its own, and so would pass one."""

    @property
    def members(self) -> dict[int, Member]:
        return {m.rank: m for m in self._offered() if m not in self._aside}

    @property
    def is_mostly_aside(self) -> bool:
        return 2 * len(self.members) <= len(self._offered())

    def lack(self) -> str:
        """What a job without members waits for."""
        aside = sorted(member.rank for member in self._offered() if member in self._aside)
        return f"a worker other than {name_workers(aside)} (set aside)" if aside else "a worker"

    def who_can(self, kind: str) -> list[Member]:
        """Also if they are set aside."""
        return [m for m in self._offered() if kind in m.connection.capabilities.tasks]

    async def listing(self, task: pb.Task) -> pb.TaskReport | None:
        """What most workers list, or else an error. None if all that were asked have left."""
        listers = sorted(self.who_can("list_files"), key=self._aside.__contains__)
        first = min(_FIRST_LISTERS, len(listers if self.is_mostly_aside else self.members))
        reports = await self._ask_each(listers[:first], task)
        if len(_views(reports)) != 1 or any(report.error for report in reports.values()):
            reports |= await self._ask_each(listers[first:], task)
        reports = await self._with_latecomers(reports, "list_files", task)
        if not (views := _views(reports)):
            return next(iter(reports.values()), None)
        winners = _most_credible(views, reports)
        self._take_back(winners)
        for member, report in reports.items():
            if report.error:
                self._set_aside(member, winners[0], report.error)
        # A file may have arrived between two listings, so a look must confirm the difference.
        others = [member for view in views if view is not winners for member in view]
        look = pb.Look(files=reports[winners[0]].listing.files)
        for member, report in (await self._look(others, look)).items():
            if report.error:
                self._set_aside(member, winners[0], report.error)
        return reports[winners[0]]

    async def is_blind(self, member: Member, failed: pb.Task) -> bool:
        """Whether it failed because it cannot see what another can. It is then set aside."""
        if not (look := _look_for(failed)).ListFields():
            return False
        own = (await self._look([member], look)).get(member)
        if own is None or not own.error:
            return False
        others = [other for other in self.who_can("look") if other is not member]
        reports = await self._look(others, look) | {member: own}
        reports = await self._with_latecomers(reports, "look", pb.Task(look=look))
        if not (seeing := [other for other, report in reports.items() if not report.error]):
            return False
        self._take_back(seeing)
        for other, report in reports.items():
            if report.error:
                self._set_aside(other, seeing[0], report.error)
        return True

    async def claim_output(self, task: pb.Task) -> pb.TaskReport | None:
        """A claim that most workers see, or else an error. None if another must claim it."""
        writers = [member for member in self.who_can("claim_output") if member not in self._aside]
        refusals: Reports = {}
        for member in writers[:_FIRST_LISTERS]:
            if (report := (await self._ask_each([member], task)).get(member)) is None:
                return None
            if not report.error:
                rest = [other for other in writers if other not in refusals]
                looks = await self._look(rest, pb.Look(output=task.claim_output.path))
                return report if self._agree_on_output(refusals | looks) else None
            refusals[member] = report
        return next(iter(refusals.values()), None)

    async def look_again(self, files: Iterable[pb.SourceFile]) -> None:
        """Take back those that now see the files, as after a mount was mended."""
        if not (aside := [member for member in self._offered() if member in self._aside]):
            return
        look = pb.Look(files=files, output=self._job.details.predictions.output)
        for member, report in (await self._look(aside, look)).items():
            if report.error:
                member.set_aside = member.set_aside or report.error
            else:
                self._take_back([member])

    def _agree_on_output(self, reports: Reports) -> bool:
        """False if the worker that has claimed it is the odd one."""
        blind = [member for member, report in reports.items() if report.error]
        seeing = [member for member in reports if member not in blind]
        if blind and len(seeing) in (0, len(blind)):
            raise InputError(f"worker {blind[0].rank}: {reports[blind[0]].error}")
        if len(seeing) >= len(blind):
            for member in blind:
                self._set_aside(member, seeing[0], reports[member].error)
            return True
        self._writes_elsewhere.update(seeing)
        for member in seeing:
            self._set_aside(member, blind[0], "its --output-root is not that of most workers")
        return False

    def _offered(self) -> list[Member]:
        """A worker that takes no turns must wait until one job is left."""
        is_alone = len(self._membership.listeners) <= 1
        return [m for m in self._membership.members.values() if m.takes_turns or is_alone]

    async def _with_latecomers(self, reports: Reports, kind: str, task: pb.Task) -> Reports:
        """If all have failed, a worker that is on its way back may yet succeed."""
        pool = self._membership
        left = pool.seconds_until_all_are_back if isinstance(pool, Pool) else 0.0
        while reports and all(report.error for report in reports.values()):
            if newcomers := [member for member in self.who_can(kind) if member not in reports]:
                reports = reports | await self._ask_each(newcomers, task)
            elif (left := left - _POLL_SECONDS) > 0:
                await asyncio.sleep(_POLL_SECONDS)
            else:
                break
        return reports

    async def _look(self, members: Iterable[Member], look: pb.Look) -> Reports:
        able = [member for member in members if "look" in member.connection.capabilities.tasks]
        return await self._ask_each(able, pb.Task(look=look))

    async def _ask_each(self, members: Sequence[Member], task: pb.Task) -> Reports:
        """Without those that have left, or are set aside, slow, and too few to win a vote."""
        offered, clock = set(self._offered()), asyncio.get_running_loop().time
        began, answers = clock(), {m: self._ask(m, task) for m in members if m in offered}
        trusted = [await answer for member, answer in answers.items() if member not in self._aside]
        successes = sum(not report.error for report in trusted if report)
        if late := [answer for answer in answers.values() if not answer.done()]:
            patience = PATIENCE_SECONDS + clock() - began
            await asyncio.wait(late, timeout=patience if len(late) <= successes else None)
        done = {member: answer.result() for member, answer in answers.items() if answer.done()}
        return {member: report for member, report in done.items() if report}

    def _set_aside(self, member: Member, witness: Member, error: str) -> None:
        member.set_aside = f"{error[:300]}, unlike worker {witness.rank}"
        self._aside.add(member)
        self._job.warn(f"worker {member.rank} is set aside: {member.set_aside}")

    def _take_back(self, members: Iterable[Member]) -> None:
        for member in set(members) - self._writes_elsewhere:
            self._aside.discard(member)
            member.set_aside = ""


def _views(reports: Reports) -> list[list[Member]]:
    """The workers that could list the files, grouped by what they found."""
    views = defaultdict[bytes, list[Member]](list)
    for member, report in reports.items():
        if not report.error:
            views[report.listing.SerializeToString()].append(member)
    return list(views.values())


def _most_credible(views: list[list[Member]], reports: Reports) -> list[Member]:
    """The largest group or, among equals, the one that sees all that the others do."""
    most = max(map(len, views))
    tied = [view for view in views if len(view) == most]
    files = [{(f.path, f.size, f.version) for f in reports[v[0]].listing.files} for v in tied]
    every = set().union(*files)
    if every in files:
        return tied[files.index(every)]
    odd = min(every - files[0])
    other = next(view for view, own in zip(tied, files, strict=True) if odd in own)
    workers = name_workers([tied[0][0].rank, other[0].rank])
    remedy = "give them the same --data-root, or wait until the files are written"
    raise InputError(f"{workers} see different files, such as {odd[0]}; {remedy}")


def _look_for(task: pb.Task) -> pb.Look:
    """What a worker must see to carry it out."""
    parts = task.sketch_part, task.load_part.part, task.score_files, task.predict_part.part
    files = [*task.check_files.files, *(file for part in parts for file in part.files)]
    return pb.Look(
        files=files, output=task.predict_part.predictions.output or task.finish_output.path
    )
