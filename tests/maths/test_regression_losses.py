"""The Huber, quantile and Poisson losses, against SciPy and scikit-learn."""

from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import PoissonRegressor, QuantileRegressor
from support import reference
from support.records import record
from support.tailored_reference import Case, make_case

import ps
from ps.objective.losses import make_loss

every_loss = pytest.mark.parametrize("loss", ["huber", "quantile", "poisson"])
LAYOUTS = [{}, {"nodes": 3}, {"nodes": 3, "mode": "async"}]


@every_loss
@given(z=st.floats(-4, 4), y=st.just(0.0) | st.floats(0.1, 9), log_q=st.floats(-4, 4))
def test_value_conjugate_and_step_with_a_parameter_of_its_own(loss, z, y, log_q):
    case = make_case(loss)
    ours, q = make_loss(loss, case.epsilon or case.quantile), 10**log_q
    case.y = y
    assert ours.value(z, y) == pytest.approx(case._losses(z), abs=1e-12)
    # The step's answer is minus a slope of the loss, at the score that it leads to.
    alpha = ours.step(-0.1, z, q, y)
    score = z + q * (alpha + 0.1)
    assert ours.conjugate(alpha, y) == pytest.approx(-alpha * score - case._losses(score), abs=1e-7)


@pytest.mark.parametrize("y", [1.0, 1e6, 1e12])
@pytest.mark.parametrize("miss", [-3, -1e-3, 1e-4, 0.6, 2])
def test_poissons_formulas_keep_their_digits_at_large_counts(y, miss):
    loss, z, count = make_loss("poisson"), np.log(y) + miss, Decimal(y)
    exact = Decimal(z).exp() - count * Decimal(z) + count * count.ln() - count
    assert loss.value(z, y) == pytest.approx(float(exact), rel=1e-9)
    mean = count - Decimal(alpha := loss.step(0.0, z, 1e-100, y))
    assert float(mean) == pytest.approx(np.exp(z), rel=1e-13)
    exact = mean * mean.ln() - mean - count * count.ln() + count
    assert loss.conjugate(alpha, y) == pytest.approx(float(exact), rel=1e-11)


@given(z=st.floats(-1e30, 1e30), log_q=st.floats(-100, 60), y=st.sampled_from([-1, 0, 3, 1e38]))
def test_poisson_stays_finite_and_feasible_at_any_score(z, log_q, y):
    loss = make_loss("poisson")
    assert np.isfinite([loss.value(z, y), loss.conjugate(loss.step(0.0, z, 10**log_q, y), y)]).all()


@pytest.mark.slow
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("rho", [0, 0.5, 1])
@every_loss
def test_auto_solves_it_on_every_layout(loss, rho, intercept):
    case = make_case(loss, n=50, l1_ratio=rho, intercept=intercept, is_weighted=intercept)
    data, best = ps.Dataset(case.X, case.y, case.weights), case.optimum()
    for arranged in (data, record(data).only_features(0, 1)):
        for flags in LAYOUTS:
            case.assert_certified(ps.train(arranged, **case.settings, **flags), best)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loss", "algorithms"),
    [
        ("huber", "cocoa+ cocoa primal-cocoa fsvrg naive-fsvrg dane owlqn gd minibatch-sdca"),
        ("quantile", "cocoa+ cocoa minibatch-sdca"),
        ("poisson", "cocoa+ cocoa fsvrg naive-fsvrg dane owlqn gd minibatch-sdca"),
    ],
)
def test_the_papers_methods_solve_it(loss, algorithms):
    case = make_case(loss, lambda_=0.1)
    data, best = ps.Dataset(case.X, case.y), case.optimum()
    for algorithm in algorithms.split():
        case.assert_certified(ps.train(data, **case.settings, algorithm=algorithm, nodes=2), best)


@pytest.mark.parametrize(
    ("settings", "peer"),
    [
        ({"loss": "poisson"}, PoissonRegressor(alpha=0.02, solver="newton-cholesky", tol=1e-12)),
        ({"loss": "quantile", "l1_ratio": 1}, QuantileRegressor(alpha=0.02, quantile=0.8)),
    ],
)
def test_the_model_is_scikit_learns(settings, peer):
    case = make_case(**settings, n=201, intercept=True)
    model = ps.train(ps.Dataset(case.X, case.y), **case.settings, tol=1e-10).model
    assert model.predict(case.X) == pytest.approx(
        peer.fit(case.X, case.y).predict(case.X), abs=1e-4
    )


@pytest.mark.parametrize("flags", LAYOUTS, ids=str)
@pytest.mark.parametrize(("mean", "spread"), [(1e-3, 0), (1e9, 0), (20, 5)])
def test_poisson_takes_rare_events_large_counts_and_unscaled_columns(mean, spread, flags):
    random = np.random.default_rng(0)
    X = random.normal(size=(3000, 4))
    y = random.poisson(mean * np.exp(X @ [0.5, -0.3, 0.2, 0])).astype(float)
    case = Case((X + spread) * np.logspace(0, spread, 4), y, "poisson", 1e-3, intercept=True)
    peer = PoissonRegressor(alpha=1e-3, solver="newton-cholesky", tol=1e-9 * mean).fit(case.X, y)
    result = ps.train(ps.Dataset(case.X, y), **case.settings, **flags)
    assert result.converged
    best = case.objective(peer.coef_, peer.intercept_)
    assert result.dual * (1 - 1e-5) <= best <= result.primal * (1 + 1e-5)  # kl_div loses digits.


def test_counts_that_are_all_zero_have_an_optimum_only_without_an_intercept():
    case = make_case("poisson")
    case.X, case.y = case.X + 1, 0 * case.y
    data = ps.Dataset(case.X, case.y)
    case.assert_certified(ps.train(data, **case.settings), case.optimum())
    with pytest.raises(ps.InputError, match="every count is 0"):
        ps.train(data, loss="poisson", intercept=True)


def test_a_row_that_weighs_nothing_may_hold_anything():
    case = make_case("poisson", is_weighted=True, intercept=True)
    X, y, ignored = case.X.copy(), case.y.copy(), case.weights == 0
    X[ignored], y[ignored] = 1e5, -1
    data = ps.Dataset(X, y, case.weights)
    for flags in LAYOUTS:
        case.assert_certified(ps.train(data, **case.settings, **flags), case.optimum())


def test_a_start_from_a_model_of_the_counts_themselves_does_no_harm():
    case = make_case("poisson", l1_ratio=1)
    start = ps.train(ps.Dataset(case.X, 1e5 * case.y), loss="huber", epsilon=1e6).model
    result = ps.train(ps.Dataset(case.X, case.y), **case.settings, warm_start=start, max_rounds=20)
    case.assert_certified(result, case.optimum())


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"loss": "poisson"}, r"poisson loss needs counts of 0 or more, but a label is -\d"),
        ({"loss": "quantile", "quantile": 1}, "--quantile must be above 0 and below 1, not 1"),
        ({"loss": "quantile", "quantile": 0}, "--quantile must be above 0 and below 1, not 0"),
        ({"loss": "quantile", "epsilon": 1}, "--epsilon is for"),
        ({"loss": "huber", "quantile": 0.5}, "--quantile is for --loss quantile, not huber"),
        ({"loss": "huber", "epsilon": 0}, "needs an --epsilon above 0"),
    ],
)
def test_bad_values_are_refused(settings, cause):
    X, y = reference.make_rows(50, 3, "squared")
    with pytest.raises(ps.InputError, match=cause):
        ps.train(ps.Dataset(X, y), **settings)
