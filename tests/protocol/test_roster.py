"""Who is remembered as lost, slow or returned, and what is marked on a job's curve."""

from types import SimpleNamespace

from ps_server.jobs.marks import MAX_MARKS, Marker
from ps_server.workers.roster import MAX_LOST, REMEMBERED_SECONDS, Roster

from ps.engine.supervision.stragglers import WorkerStats
from ps.v1 import jobs_pb2 as pb


def kinds(roster):
    return [(event.kind, event.rank) for event in roster.events_after(0)]


def test_in_a_pool_a_new_worker_on_a_lost_ones_host_has_returned():
    roster = Roster()
    for number, host in enumerate(["a", "a", "b", ""]):
        roster.note_join(number, host, "", is_pool=True)
    for number in 0, 2, 3:
        roster.note_loss(number)
    for number, host in [(4, "c"), (5, ""), (6, "a"), (7, "a")]:
        roster.note_join(number, host, "", is_pool=True)
    assert kinds(roster)[-4:] == [("joined", 4), ("joined", 5), ("returned", 6), ("joined", 7)]
    assert [worker.rank for worker in roster.lost] == [3, 2]
    roster.note_loss(6)
    roster.note_join(6, "a", "", is_pool=True)
    assert roster.present[6].returns == 2


def test_a_rank_returns_from_any_host_and_never_in_anothers_place():
    roster = Roster()
    roster.note_join(0, "a", "", is_pool=False)
    roster.note_loss(0)
    roster.note_join(1, "a", "", is_pool=False)
    roster.note_join(0, "b", "", is_pool=False)
    assert kinds(roster) == [("joined", 0), ("lost", 0), ("joined", 1), ("returned", 0)]
    assert (roster.present[0].host, roster.lost) == ("b", [])


def test_only_the_latest_losses_are_kept_and_only_for_a_day():
    clock = SimpleNamespace(now=0.0)
    roster = Roster(lambda: clock.now)
    for number in range(3 * MAX_LOST):
        clock.now = number
        roster.note_join(number, f"pod-{number}", "", is_pool=True)
        roster.note_loss(number)
    assert [worker.rank for worker in roster.lost][::-1] == [*range(2 * MAX_LOST, 3 * MAX_LOST)]
    clock.now += REMEMBERED_SECONDS - 0.5
    assert [worker.rank for worker in roster.lost] == [3 * MAX_LOST - 1]


class Marked:
    """A job whose own clock runs at half the speed, as if it took turns with another."""

    def __init__(self):
        self.now, self.is_straggler, self.supervisor, self.details = 0.0, False, object(), pb.Job()
        self.roster = Roster()
        self.roster.note_join(0, "a", "", is_pool=False)
        self._marker = Marker(
            self, self.roster, lambda: {0: WorkerStats(is_straggler=self.is_straggler)}
        )

    def progress(self):
        return SimpleNamespace(seconds=self.now / 2)

    def run(self, seconds, is_straggler=False):
        self.is_straggler = is_straggler
        for _ in range(2 * seconds):
            self.now += 0.5
            self._marker.tick(self.now)
        return [(mark.kind, mark.seconds) for mark in self.details.marks]


def test_a_spell_of_slowness_is_marked_once_by_the_jobs_clock_and_a_late_answer_never():
    job = Marked()
    job.run(1, is_straggler=True)
    assert (job.run(9), job.roster.present[0].slow_at) == ([], None)
    job.run(100, is_straggler=True), job.run(10)
    assert job.run(10, is_straggler=True) == [("slow", 6.25)]
    job.run(70)
    assert job.run(5, is_straggler=True) == [("slow", 6.25), ("slow", 101.25)]


def test_a_job_keeps_its_latest_marks():
    job = Marked()
    for _ in range(MAX_MARKS):
        job.roster.note_loss(0)
        job.run(1)
        job.roster.note_join(0, "a", "", is_pool=False)
        marks = job.run(1)
    assert len(marks) == MAX_MARKS
    assert marks[-2:] == [("lost", job.now / 2 - 0.75), ("returned", job.now / 2 - 0.25)]
