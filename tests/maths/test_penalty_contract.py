"""What `Penalty` promises, checked for every registered penalty from its `value` alone."""

from dataclasses import fields

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from support import reference
from support.toy_penalties import TOYS

import ps
from ps.objective.penalties import PENALTIES
from ps.objective.penalties.elastic_net import ElasticNetWithFactors


def settings_of(kind):
    takes_ratio = any(field.name == "l1_ratio" for field in fields(kind))
    return [{"l1_ratio": rho} for rho in (0.0, 0.4, 1.0)] if takes_ratio else [{}]


FACTORED = [
    ElasticNetWithFactors(rho, positive, 1.0, np.array([1, 3]), np.array([0.25, 3.0]))
    for rho, positive in [(0.0, True), (0.4, False), (1.0, False), (1.0, True)]
]
every_penalty = pytest.mark.parametrize(
    "penalty",
    [kind(**some) for kind in (PENALTIES | TOYS).values() for some in settings_of(kind)] + FACTORED,
    ids=repr,
)
vectors = arrays(np.float64, 5, elements=st.floats(-6, 6))
curvatures = arrays(np.float64, 5, elements=st.floats(0.05, 20))


def within_bounds(penalty, vector):
    return penalty.prox(vector, 1.0)


@every_penalty
@given(a=vectors, b=vectors)
def test_the_value_is_0_at_0_and_as_convex_as_stated(penalty, a, b):
    a, b = within_bounds(penalty, a), within_bounds(penalty, b)
    assert penalty.value(np.zeros(5)) == 0 <= penalty.value(a)
    dip = (penalty.value(a) + penalty.value(b)) / 2 - penalty.value((a + b) / 2)
    assert dip >= penalty.strong_convexity / 8 * (a - b) @ (a - b) - 1e-9


@every_penalty
@given(pull=vectors, t=curvatures, other=vectors)
def test_no_point_beats_the_prox(penalty, pull, t, other):
    pull.flags.writeable = False
    w, rival = penalty.prox(pull, t), within_bounds(penalty, other)
    assert not np.shares_memory(w, pull)

    def objective(share):
        u = np.clip(w + share * (rival - w), np.minimum(w, rival), np.maximum(w, rival))
        return penalty.value(u) + t @ u**2 / 2 - pull @ u

    assert np.isfinite(objective(0))
    assert objective(0) <= reference.least_value(objective, 0, 1) + 1e-9


@every_penalty
@given(pull=vectors, t=curvatures)
def test_the_conjugate_touches_the_value_at_each_subgradient(penalty, pull, t):
    w = penalty.prox(pull, t)
    v = pull - t * w
    assert penalty.excess(v) == pytest.approx(1)
    assert penalty.conjugate(v) == pytest.approx(v @ w - penalty.value(w), abs=1e-8)
    if penalty.strong_convexity:
        assert penalty.conjugate_gradient(v) == pytest.approx(w, abs=1e-8)


@every_penalty
@given(v=vectors, far=vectors)
def test_no_v_gives_a_false_bound_once_divided_by_its_excess(penalty, v, far):
    v = v / penalty.excess(v)
    for w in within_bounds(penalty, 100 * far), within_bounds(penalty, 100 * v):
        assert penalty.conjugate(v) >= v @ w - penalty.value(w) - 1e-7


@every_penalty
@given(pull=vectors, t=curvatures)
def test_a_part_treats_its_features_as_the_whole_does(penalty, pull, t):
    some, inner = np.array([1, 2, 4]), np.array([0, 2])
    part, at = penalty.part(some).part(inner), some[inner]
    assert part.prox(pull[at], t[at]) == pytest.approx(penalty.prox(pull, t)[at])


@every_penalty
@given(w=vectors)
def test_the_short_cuts_hold(penalty, w):
    assert not penalty.prox(penalty.dead_zone * np.sign(w), 1.0).any()
    if penalty.l1_weight is not None:
        expected = penalty.strong_convexity / 2 * w @ w + penalty.l1_weight * np.abs(w).sum()
        assert penalty.value(w) == pytest.approx(expected)
    if (terms := penalty.terms(5)) is not None:
        expected = terms.l2 @ w**2 / 2 + terms.l1 @ np.abs(w)
        assert penalty.value(w) == pytest.approx(
            np.inf if terms.positive and min(w) < 0 else expected
        )
    if (scalar := penalty.as_loss()) is not None:
        assert sum(scalar.conjugate(-u, 1.0) for u in w) == pytest.approx(penalty.value(w))
        stepped = [-scalar.step(0.0, u, 2.0, 1.0) for u in w]
        assert stepped == pytest.approx(penalty.prox(w, 2.0))


@pytest.mark.parametrize(("positive", "excess"), [(False, np.inf), (True, 1)])
def test_no_shrinking_makes_an_unpenalised_feature_feasible(positive, excess):
    penalty = ElasticNetWithFactors(0.5, positive, 1.0, np.array([1, 3]), np.array([0.0, 2.0]))
    assert penalty.unpenalised(5).tolist() == [1]
    assert penalty.part(np.array([1, 2])).unpenalised(2).tolist() == [0]
    assert penalty.excess(np.array([9, 0, 9, 9, 9.0])) == 1
    assert penalty.excess(np.array([0, 1e-20, 0, 0, 0])) == np.inf
    assert penalty.excess(np.array([0, -1e-20, 0, 0, 0])) == excess


@pytest.mark.parametrize("nodes", [1, 3])
@pytest.mark.parametrize("name", PENALTIES)
def test_a_registered_penalty_trains_to_its_own_objective(name, nodes):
    X, y = reference.make_rows(120, 10, "logistic")
    result = ps.train(ps.Dataset(X, y), loss="logistic", penalty=name, lambda_=0.01, nodes=nodes)
    w = result.model.coef
    objective = reference.primal("logistic", X, y, 0, w) + 0.01 * PENALTIES[name]().value(w)
    assert result.converged
    assert result.dual * (1 - 1e-9) <= result.primal == pytest.approx(objective)
