"""What `auto` chooses, from shapes alone: no rows are made and nothing is trained."""

import pytest

from ps.data.summary import DataSummary
from ps.methods.auto.plan import Course, Method, plan
from ps.methods.core.costs import NodeShape
from ps.objective.config import JobConfig
from ps.objective.problem import Problem

SHAPES = {  # Rows, features, and non-zeros in a row.
    "tall": (100_000, 20, 20),
    "square": (1000, 50, 10),
    "pixels": (60_000, 784, 400),
    "text": (100_000, 50_000, 60),
}


def plan_for(shape, nodes=1, feature_parts=0, **settings):
    rows, features, each = SHAPES[shape]
    data = DataSummary(rows, features, rows * each, 1, (-1, 1), 1.0, feature_parts=feature_parts)
    problem = Problem(JobConfig(nodes=nodes, **settings), data)
    return plan(problem, [NodeShape(rows // nodes, rows * each // nodes, features)] * nodes)


@pytest.mark.parametrize(
    ("shape", "nodes", "settings", "first", "if_unstable", "if_slow"),
    [
        ("text", 1, {}, "SDCA", None, "CG_NEWTON"),
        ("text", 1, {"mode": "async"}, "SDCA", None, "CG_NEWTON"),
        ("text", 1, {"local_steps": 50}, "COCOA", None, "CG_NEWTON"),
        ("text", 1, {"l1_ratio": 0.5}, "PROXIMAL_SDCA", None, None),
        ("text", 1, {"l1_ratio": 1}, "PROXIMAL_SDCA", None, None),
        ("text", 1, {"l1_ratio": 0.5, "loss": "logistic"}, "PROXIMAL_SDCA", None, None),
        ("text", 1, {"l1_ratio": 1, "loss": "squared"}, "PROXIMAL_SDCA", None, None),
        ("text", 1, {"l1_ratio": 1, "loss": "squared", "positive": True}, "DAMPED", None, None),
        ("text", 8, {}, "DAMPED", "COCOA", "CG_NEWTON"),
        ("text", 8, {"mode": "async"}, "ASYNC_DAMPED", "COCOA", "CG_NEWTON"),
        ("text", 8, {"l1_ratio": 0.5, "loss": "logistic"}, "DAMPED", "PROX_COCOA", None),
        ("text", 8, {"l1_ratio": 1, "mode": "async"}, "DAMPED", None, None),
        ("text", 8, {"feature_parts": 1}, "FEATURE_NEWTON", None, None),
        ("tall", 1, {}, "SDCA", None, "DENSE_NEWTON"),
        ("tall", 1, {"loss": "squared"}, "DENSE_NEWTON", None, None),
        ("tall", 1, {"l1_ratio": 1}, "DENSE_NEWTON", None, None),
        ("tall", 4, {"loss": "logistic"}, "DENSE_NEWTON", None, None),
        ("tall", 64, {}, "DENSE_NEWTON", None, None),
        ("tall", 4, {}, "DAMPED", "COCOA", "DENSE_NEWTON"),
        ("tall", 64, {"mode": "async"}, "ASYNC_DAMPED", "COCOA", "DENSE_NEWTON"),
        ("tall", 64, {"local_steps": 50}, "DAMPED", "COCOA", "DENSE_NEWTON"),
        ("square", 4, {"loss": "logistic"}, "DAMPED", "COCOA", "DENSE_NEWTON"),
        ("square", 4, {"l1_ratio": 1}, "DENSE_NEWTON", None, None),
        ("pixels", 1, {"loss": "logistic"}, "SDCA", None, "DENSE_NEWTON"),
        ("pixels", 1, {"loss": "logistic", "C": 1000}, "DENSE_NEWTON", None, None),
        ("pixels", 4, {}, "DAMPED", "COCOA", "DENSE_NEWTON"),
        ("pixels", 4, {"l1_ratio": 0.5}, "DAMPED", "PROX_COCOA", "DENSE_NEWTON"),
        ("pixels", 4, {"l1_ratio": 1}, "DENSE_NEWTON", None, None),
    ],
    ids=str,
)
def test_the_choice_of_methods(shape, nodes, settings, first, if_unstable, if_slow):
    chosen = plan_for(shape, nodes, **settings)
    methods = [chosen.first, chosen.if_unstable, chosen.if_slow]
    assert methods == [name and Method[name] for name in (first, if_unstable, if_slow)]
    assert (chosen.budget is None) == (if_slow is None)


def test_a_plan_is_a_value():
    assert len({plan_for("text", 8), plan_for("text", 8), plan_for("text", 4)}) == 2


def test_the_budget_waits_longer_near_the_end():
    budget = plan_for("tall", 4).budget
    passes = 1.5 * budget.allowed / budget.costs.one_pass
    assert budget.is_spent(20, passes, relative_gap=0.1)
    assert not budget.is_spent(20, passes / 2, relative_gap=0.1)
    assert not budget.is_spent(20, passes, relative_gap=5e-4)


@pytest.mark.parametrize(
    ("course", "ending"),
    [
        (Course(), ""),
        (Course(True), "; the gap stopped falling, so the damping was lowered"),
        (
            Course(True, 70, 90),
            "; the gap stopped falling, so after round 70 sync CoCoA+ with per-feature sigma' and"
            " shrinking; that was slow, so after round 90 sync Newton's method by conjugate"
            " gradients",
        ),
    ],
)
def test_the_summary_tells_the_plan_as_far_as_it_went(course, ending):
    summary = plan_for("text", 8, mode="async").summary(course)
    assert summary == "async damped CoCoA+ with shrinking" + ending
