"""The kernels' own exp and log, on which the certificate rests, against the C library's."""

import math

import numba
import numpy as np
import pytest

from ps.base.jit import elementary
from ps.methods.kernels.sums import sum_conjugates, sum_losses, sums_by_sign
from ps.objective.losses import make_loss

_RANDOM = np.random.default_rng(0)
_SIZES = np.concatenate(
    [
        np.exp(_RANDOM.uniform(-745, 709.7, 20_000)),
        _RANDOM.uniform(0, 3, 40_000),
        _RANDOM.uniform(0, 760, 20_000),
        1 - np.exp(_RANDOM.uniform(-37, 0, 5000)),
        [0, 1, 5e-324, 2.0**-1022, 709.78, 709.79, 745.1, 745.2, 1.7e308, np.inf, np.nan],
    ]
)


@pytest.mark.parametrize("name", ["exp", "expm1", "log", "log1p"])
def test_each_is_within_four_units_in_the_last_place(name):
    function = getattr(elementary, name)

    @numba.njit(error_model="numpy")
    def apply(numbers, found):
        for i in range(len(numbers)):
            found[i] = function(numbers[i])

    numbers = np.concatenate([_SIZES, -_SIZES])
    apply(numbers, found := np.empty(len(numbers)))
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(numbers.astype(np.longdouble)).astype(np.float64)
    is_finite = np.isfinite(expected)
    np.testing.assert_array_equal(found[~is_finite], expected[~is_finite])
    np.testing.assert_array_max_ulp(found[is_finite], expected[is_finite], 4)


@pytest.mark.parametrize("count", [0, 3, 128, 20_001])
@pytest.mark.parametrize("name", ["logistic", "poisson"])
def test_the_sums_are_those_of_exact_addition(name, count):
    loss, random = make_loss(name), np.random.default_rng(count)
    scores, weights = random.normal(0, 2, count), random.random(count)
    labels = random.choice([-1.0, 1.0] if loss.classifies else [0.0, 1.0, 7.0], count)
    alpha = -np.array([loss.slope(z, y) for z, y in zip(scores, labels, strict=True)])
    for add_up, term, at in (
        (sum_losses, loss.value, scores),
        (sum_conjugates, loss.conjugate, alpha),
    ):
        terms = weights * [term(*row) for row in zip(at, labels, strict=True)]
        error = add_up(loss, at, labels, weights) - math.fsum(terms)
        assert abs(error) <= 1e-15 * np.abs(terms).sum()
    by_sign = [math.fsum(weights * np.maximum(sign * alpha, 0)) for sign in (1, -1)]
    assert sums_by_sign(alpha, weights) == pytest.approx(by_sign, rel=5e-16, abs=0)


@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
@pytest.mark.parametrize("place", [0, 130, 298])
def test_one_bad_number_spoils_a_sum(bad, place):
    loss, numbers, labels = make_loss("logistic"), np.full(299, 0.5), np.ones(299)
    numbers[place] = bad
    assert sum_losses(loss, numbers, labels, np.empty(0)) == math.inf
    assert not math.isfinite(sum_conjugates(loss, numbers, labels, np.empty(0)))
