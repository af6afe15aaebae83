"""A fit that has converged, and is on the pass that finds its precisions."""

from collections import deque

import pytest
from support.records import record
from support.reference import make_rows
from support.simulation import JOB, TIMEOUTS

import ps
from ps.base.threads import ThreadTeam
from ps.engine.coordinator import CANCEL_GRACE_SECONDS
from ps.engine.supervision.connections import Connection, Start
from ps.engine.supervision.participant import Participant
from ps.engine.supervision.supervisor import Supervisor
from ps.objective.config import JobConfig


@pytest.mark.parametrize("fault", ["loss", "failure", "cancel"])
def test_a_fault_then_ends_it_at_once_with_its_certified_model(fault):
    shard = record(ps.Dataset(*make_rows(60, 4)))
    supervisor, worker = Supervisor(JOB, JobConfig("logistic"), TIMEOUTS), Participant(shard)
    letters = deque(supervisor.set_connections({0: Connection.ranked(0, shard.summary(), "")}, 0.0))
    while not supervisor.attempt.run.converged:
        if isinstance(letter := letters.popleft()[1], Start):
            worker.begin(letter, ThreadTeam(1))
        elif report := worker.handle(JOB, letter):
            letters += supervisor.receive(0, report, 0.0)
    assert supervisor.outcome is None
    if fault == "loss":
        supervisor.set_connections({0: None}, 0.0)
    elif fault == "failure":
        supervisor.note_failure(0, supervisor.attempt.generation, "out of memory", False)
    else:
        supervisor.cancel(0.0)
    supervisor.tick(CANCEL_GRACE_SECONDS)
    result = supervisor.outcome
    assert (result.converged, result.status, result.model.precision) == (True, "converged", None)
    assert ("no precisions" in result.message) == (fault == "loss")
