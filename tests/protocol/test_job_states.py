"""How a job ends, from each phase, and what a restart keeps of that."""

from dataclasses import replace

import pytest
from ps_server.jobs.job import ServerJob
from ps_server.jobs.state import Phase, State
from ps_server.records import JobRecord
from support.reference import make_rows

import ps
from ps.errors import WorkersLostError
from ps.objective.config import JobConfig

JOB = JobRecord(id="0a", number=0, config=JobConfig())


@pytest.fixture(scope="module")
def converged():
    return ps.train(ps.Dataset(*make_rows(30, 3)))


@pytest.mark.parametrize(
    ("error", "rounds", "status"),
    [
        (ps.InputError("why"), 0, None),
        (ps.InputError("why"), 5, "failed"),
        (WorkersLostError("why"), 0, "worker-lost"),
    ],
)
def test_an_error_throws_away_no_model_that_took_work(converged, error, rounds, status):
    best = replace(converged, converged=False, rounds=rounds)
    state = State(result=best).start().work().fit().failed(error, JOB)
    assert state.phase is Phase.ENDED
    if status:
        assert (state.result.status, state.result.message, state.error) == (status, "why", "")
    else:
        assert state.result is None
        assert isinstance(state.exception, ps.InputError)


def test_a_checkpoint_stays_converged_only_under_its_own_tolerance(converged):
    waiting = State(result=replace(converged, relative_gap=1e-5)).start()
    assert waiting.cancelled(JOB).result.converged
    stricter = replace(JOB, config=JobConfig(tol=1e-6))
    assert waiting.cancelled(stricter).result.status == "cancelled"


def test_a_job_cannot_skip_a_phase_or_leave_the_last():
    for state in (State(), State().start(), State().start().work().finished()):
        with pytest.raises(AssertionError, match="cannot go from"):
            state.fit()


def test_a_restart_keeps_the_outcome_and_queues_an_unfinished_job_again(converged):
    job = ServerJob(JOB)
    testing = job.state.start().work().fit().fitted(converged).asked_to_stop()
    assert State.of(job.snapshot(testing)) == State(result=converged, is_cancelled=True)
    ended = testing.untested(ps.InputError("bad rows")).finished()
    assert State.of(job.snapshot(ended)) == ended
