"""Whatever the problem, the parts and the network, the damped rule ends in a true certificate."""

from types import SimpleNamespace

import hypothesis
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import reference
from support.network import Network

import ps

pytestmark = pytest.mark.usefixtures("without_newton")

ROWS, LAMBDA, TOL = 32, 0.03, 1e-4
seeds = st.integers(1, 10_000)
schedules = st.sampled_from([None, 0, 2]).map(lambda bound: {"mode": "async", "staleness": bound})


def certified_job(loss, rho, seed, cuts, traits, repeat=0.0, **flags):
    """A job's result, whose bounds are true whether or not it has converged."""
    is_sorted, has_private, is_weighted, intercept = traits
    X, y = reference.make_rows(ROWS, 5, loss, seed, density=0.6)
    parts = np.split(np.argsort(y) if is_sorted else np.arange(ROWS), cuts)
    X = reference.with_private_features(X, parts, 2, seed) if has_private else X
    weights, rows = reference.copies(ROWS) if is_weighted else (None, slice(None))
    flags |= {"loss": loss, "lambda_": LAMBDA, "l1_ratio": rho, "intercept": intercept}
    network = Network(X, y, len(parts), parts, weights, tol=TOL, seed=seed, **flags)
    result, posed = network.run(seed=seed, repeat=repeat), (loss, X[rows], y[rows], LAMBDA, rho)
    best, model = reference.optimum(*posed, intercept), result.model
    objective = reference.primal(*posed[:4], model.coef, rho, model.intercept)
    assert result.primal == pytest.approx(objective, rel=1e-11)
    assert result.dual <= best * (1 + 1e-9)
    if result.converged:
        reference.assert_certified(vars(result), model, best, *posed, TOL)
    return result


@pytest.mark.slow
@pytest.mark.parametrize("rho", [0, 0.5, pytest.param(1, marks=pytest.mark.slow)])
@pytest.mark.parametrize("loss", reference.LOSSES)
def test_any_parts_and_delays_end_in_a_true_certificate(loss, rho):
    @hypothesis.seed(f"{loss} {rho}")
    @settings(max_examples=7, phases=[hypothesis.Phase.generate])
    @given(
        seed=seeds,
        cuts=st.lists(st.integers(0, ROWS), min_size=1, max_size=4).map(sorted),
        schedule=st.just({}) | schedules,
        steps=st.sampled_from([None, None, 4, 50]),
        repeat=st.sampled_from([0, 0.3]),
        traits=st.tuples(*[st.booleans()] * 4),
    )
    def one_job(seed, cuts, schedule, steps, repeat, traits):
        flags = {"local_steps": steps, "max_rounds": 20_000, **schedule}
        result = certified_job(loss, rho, seed, cuts, traits, repeat, **flags)
        assert result.converged
        assert result.method.startswith("async damped" if schedule and rho < 1 else "sync damped")

    one_job()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loss", "seed", "cuts", "intercept", "steps"),
    [
        ("hinge", 192, [3], False, None),
        ("hinge", 192, [3], False, 50),
        ("absolute", 279, [6, 11, 21, 28], True, None),
    ],
)
def test_a_kinked_loss_under_pure_l1_converges(loss, seed, cuts, intercept, steps):
    traits = False, True, True, intercept
    result = certified_job(loss, 1, seed, cuts, traits, local_steps=steps, max_rounds=6000)
    assert result.converged, f"{result.status} at c = {result._damping:g}"


@pytest.mark.parametrize("steps", [None, 50])
def test_many_sweeps_a_round_converge_as_one_does(steps):
    job = "epsilon-insensitive", 0, 152, [6, 7, 8, 15], (True, True, True, True)
    result = certified_job(*job, local_steps=steps, max_rounds=2000)
    assert result.converged, f"{result.status} at c = {result._damping:g}"


def private_rows(loss="logistic"):
    X, y = reference.make_rows(60, 6, loss, density=0.6)
    return reference.with_private_features(X, np.arange(60).reshape(3, -1)), y


WAYS = [{}, {"mode": "async"}, {"mode": "async", "l1_ratio": 0.5}, {"l1_ratio": 1}]
FLAGS = {"loss": "logistic", "intercept": True, "nodes": 3, "partition": "contiguous", "threads": 1}


@pytest.mark.parametrize("way", WAYS, ids=str)
def test_each_of_several_classes_gets_a_true_certificate(way):
    X, rho = private_rows()[0], way.get("l1_ratio", 0)
    labels = (X @ np.random.default_rng(0).normal(size=(X.shape[1], 3))).argmax(axis=1)
    result = ps.train(ps.Dataset(X, labels), lambda_=0.005, **FLAGS, **way)
    assert "damped" in result.method
    assert len(result.per_class) == 3
    for label, part in enumerate(result.per_class):
        posed = "logistic", X, np.where(labels == label, 1, -1), 0.005, rho
        model = SimpleNamespace(
            coef=result.model.coef[label], intercept=result.model.intercept[label]
        )
        figures = vars(part) | {"converged": result.converged}
        reference.assert_certified(figures, model, reference.optimum(*posed, True), *posed)


@pytest.mark.parametrize("way", WAYS, ids=str)
def test_a_warm_start_begins_at_the_earlier_model_and_saves_rounds(way):
    (X, y), flags = private_rows(), FLAGS | way | {"tol": 1e-5}
    data, posed = ps.Dataset(X, y), ("logistic", X, y, 0.005, way.get("l1_ratio", 0))
    earlier, best = ps.train(data, lambda_=0.00505, **flags), reference.optimum(*posed, True)
    cold, warm, from_model = (
        ps.train(data, lambda_=0.005, warm_start=start, **flags)
        for start in (None, earlier, earlier.model)
    )
    at_start = reference.primal(*posed[:4], earlier.model.coef, posed[4], earlier.model.intercept)
    for result in (warm, from_model):
        assert "damped" in result.method
        assert result.history[0].primal == pytest.approx(at_start, rel=1e-11)
        reference.assert_certified(vars(result), result.model, best, *posed, 1e-5)
    assert warm.rounds < cold.rounds
