"""What `Loss` promises, checked for every registered loss from its `value` alone."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.exponential_loss import Exponential
from support.reference import least_value
from support.share_loss import Share

from ps.objective.losses import LOSSES

pytestmark = pytest.mark.parametrize("kind", [*LOSSES.values(), Exponential, Share])
scores, numbers = st.floats(-4, 4), st.just(0.0) | st.floats(0.1, 4)
GRID = np.linspace(-6, 6, 12_001)


def label(loss, number):
    if loss.classifies:
        return 1.0 if number > 2 else -1.0
    return float(loss.labels.made_valid(np.array([number]))[0])


def alpha_at(loss, z, y):
    return loss.step(0.0, z, 1e-100, y)


def test_the_stated_properties_are_those_of_the_value(kind):
    loss, h = kind(), GRID[1] - GRID[0]
    for y in {label(loss, number) for number in (0.0, 0.5, 2.0, 3.0)}:
        values = np.array([loss.value(z, y) for z in GRID])
        slopes, curvatures = np.diff(values) / h, np.diff(values, 2) / h**2
        assert values.min() >= 0, "a loss is never negative"
        assert curvatures.min() >= -1e-4, "a loss is convex"
        assert np.abs(slopes).max() <= loss.max_slope * (1 + 1e-6)
        assert curvatures.max() <= loss.max_curvature * (1 + 1e-4)
        if loss.is_quadratic:
            assert np.ptp(curvatures) < 1e-4
        if loss.is_of_residual:
            assert [loss.value(z + 7, y + 7) for z in GRID[::50]] == pytest.approx(values[::50])
        if (power := loss.exposure_power) is not None:
            moved = [math.exp(power) * loss.value(z - 1, y / math.e) for z in GRID[::50]]
            assert moved == pytest.approx(values[::50])
        if loss.measure:
            assert min(loss.value(-1e300, y), loss.value(1e300, y)) >= 0, "even at such scores"
        # At a kink the second difference grows tenfold when the step is a tenth.
        coarse = np.diff(values[::20], 2).max() / (20 * h) ** 2
        assert loss.has_kink == (curvatures.max() > 5 * coarse)


@given(z=scores, number=numbers)
def test_the_conjugate_touches_the_value_at_each_slope_and_never_cuts_it(kind, z, number):
    loss = kind()
    y = label(loss, number)
    alpha = alpha_at(loss, z, y)
    assert loss.conjugate(alpha, y) == pytest.approx(-alpha * z - loss.value(z, y), abs=1e-6)
    supremum = -least_value(lambda other: alpha * other + loss.value(other, y), -8, 8)
    assert loss.conjugate(alpha, y) == pytest.approx(supremum, abs=1e-6)


@given(z=st.floats(-300, 300), number=numbers)
def test_the_slope_is_where_a_step_without_curvature_ends(kind, z, number):
    loss = kind()
    y = label(loss, number)
    assert loss.slope(z, y) == pytest.approx(-alpha_at(loss, z, y), rel=1e-9, abs=1e-12)


@given(alpha=st.floats(-6, 6), z=st.floats(-30, 30), number=numbers)
def test_no_alpha_gives_a_false_bound(kind, alpha, z, number):
    loss = kind()
    y = label(loss, number)
    assert loss.conjugate(alpha, y) >= -alpha * z - loss.value(z, y) - 1e-9
    assert abs(alpha) <= loss.max_slope or loss.conjugate(alpha, y) == math.inf


@given(alpha=st.floats(-2, 2), z=scores, log_q=st.floats(-4, 4), number=numbers, other=scores)
def test_no_feasible_alpha_beats_the_step(kind, alpha, z, log_q, number, other):
    loss, q = kind(), 10**log_q
    y = label(loss, number)

    def objective(a):
        return loss.conjugate(a, y) + (a - alpha) * z + q * (a - alpha) ** 2 / 2

    stepped, rival = loss.step(alpha, z, q, y), alpha_at(loss, other, y)
    assert math.isfinite(objective(stepped))
    best = least_value(objective, *sorted([stepped, rival]))
    assert objective(stepped) <= best + 1e-9 * max(1, abs(best))


@given(alpha=st.floats(-2, 2), z=st.floats(-40, 40), log_q=st.floats(-4, 6), number=numbers)
def test_a_rough_step_is_feasible_and_near_the_step(kind, alpha, z, log_q, number):
    loss, q = kind(), 10**log_q
    y = label(loss, number)
    exact, rough = loss.step(alpha, z, q, y), loss.rough_step(alpha, z, q, y)
    if not math.isnan(rough):
        assert math.isfinite(loss.conjugate(rough, y))
        assert abs(rough - exact) <= 0.25 * abs(exact - alpha) + 1e-12


@given(z=scores, number=numbers)
def test_the_conjugates_curvature_is_the_inverse_of_the_losss(kind, z, number):
    loss, h = kind(), 1e-3
    y = label(loss, number)
    below, here, above = (-alpha_at(loss, z + shift, y) for shift in (-h, 0, h))
    least, most = sorted([(here - below) / h, (above - here) / h])  # They differ at a corner.
    if most < 0.1 / h:  # Away from any kink.
        curvature = 1 / loss.conjugate_curvature(-here, y)
        assert 0.99 * least - 1e-2 <= curvature <= 1.01 * most + 1e-2


def test_its_default_and_its_examples_are_valid(kind):
    assert kind().fault() is None
    assert kind.labels.allows(np.array([*kind.labels.examples, *kind.labels.ends])).all()


def test_what_it_says_of_the_best_constant_is_true(kind):
    loss, weights = kind(), np.array([1.0, 3.0, 0.5, 1.0])
    labels = np.sort([label(loss, number) for number in (0.0, 0.25, 0.75, 3.0)])

    def mean_loss(z):
        return np.average([loss.value(z, y) for y in labels], weights=weights)

    least = least_value(mean_loss, -8, 8)
    if loss.needs_sketch_of_labels:
        assert mean_loss(loss.best_constant(labels, weights)) == pytest.approx(least)
    elif loss.measure:
        term, mean = loss.measure.label_term, np.average(labels, weights=weights, keepdims=True)
        assert np.average(term(labels), weights=weights) - term(mean)[0] == pytest.approx(least)
