"""When a pair of bounds counts as a proof."""

import numpy as np
import pytest
from support.records import record

import ps
from ps.methods.whole_job import make_run
from ps.objective.config import JobConfig
from ps.objective.problem import Problem, relative_gap


@pytest.mark.parametrize(
    ("primal", "dual", "gap"),
    [
        (4, 3, 0.25),
        (4, 4 + 1e-15, 0),
        (0, 0, 0),
        (0, -1, 1),
        (-3, -4, 0.25),
        (-3, -3, 0),
        (-3, 0, 1),
    ],
)
def test_the_relative_gap_is_0_only_where_the_bounds_meet(primal, dual, gap):
    assert relative_gap(primal, dual) == gap


def test_a_negative_objective_is_not_proved_by_the_first_bound_of_0():
    run = make_run(Problem(JobConfig(), record(ps.Dataset(np.eye(2), [1, -1])).summary()), 1)
    for primal, dual in [(1.0, -9.0), (-2.0, -5.0)]:
        run.record_certificate(run.w, primal, dual)
        assert not run.converged
    assert run.dual == -5
    run.record_certificate(run.w, -3.0, -3.0001)
    assert run.converged


@pytest.mark.parametrize("labels", [[1, -1, 1], [0, 1, 2]])
def test_a_bound_above_the_objective_proves_nothing(monkeypatch, labels):
    true_dual = Problem.dual
    monkeypatch.setattr(Problem, "dual", lambda *sums: 1.5 * true_dual(*sums))
    result = ps.train(ps.Dataset(np.eye(3), labels), loss="logistic")
    assert (result.converged, result.status, result.dual) == (False, "diverged", 0)
    assert "the lower bound passed the objective" in result.message
    assert result.model.coef.any()
