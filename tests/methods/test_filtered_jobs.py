"""Whole jobs on wide data: the filter costs no accuracy, and goes only to those who know it."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from support import reference
from support.network import Network
from support.records import record
from support.wide import logistic_optimum, wide_rows, word_rows

import ps
from ps.base.arrays import Vector
from ps.base.threads import ThreadTeam
from ps.engine.coordinator import Coordinator
from ps.engine.host import Host
from ps.methods.damped.vector import DampedVector
from ps.methods.messages import Contribution, Push, Solve
from ps.methods.node.shard import NodeContext
from ps.methods.whole_job import make_run

pytestmark = pytest.mark.usefixtures("without_newton")

(X, Y), LAMBDA, TOL = wide_rows(), 0.002, 1e-8
JOB = {"loss": "logistic", "lambda_": LAMBDA, "tol": TOL}
both_modes = pytest.mark.parametrize("mode", ["sync", "async"])


def filtered_run(network, seed=1):
    messages = [envelope.message for _, envelope in network.events(seed)]
    pushes = [it.delta_v for it in messages if isinstance(it, Push) and it.steps]
    news = [it.w for it in messages if isinstance(it, Solve) and len(it.w.values)]
    for vectors in pushes, news:
        assert np.mean([vector.scale > 0 for vector in vectors]) > 0.9
    return network.coordinator.run.result()


def assert_optimal(figures, model, X, y, rho=0, **problem):
    best = logistic_optimum(X, y, LAMBDA, rho, **problem)
    reference.assert_certified(figures, model, best, "logistic", X, y, LAMBDA, rho, TOL)


EITHER_MODE = [(0, {}), (0.5, {}), (0, {"intercept": True}), (0, {"positive": True})]


@pytest.mark.parametrize(
    ("mode", "rho", "problem"),
    [
        *((mode, *case) for case in EITHER_MODE for mode in ("sync", "async")),
        ("sync", 0.5, {"intercept": True}),
        ("sync", 1, {}),  # Pure L1 has no other mode.
        pytest.param("sync", 1, {"intercept": True}, marks=pytest.mark.slow),
        pytest.param("async", 0.5, {"intercept": True}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_each_penalty_reaches_a_tight_tolerance(mode, rho, problem):
    result = filtered_run(Network(X, Y, 3, mode=mode, l1_ratio=rho, **JOB, **problem))
    assert_optimal(vars(result), result.model, X, Y, rho, **problem)
    assert (result.model.coef.min() >= 0) == ("positive" in problem)


@both_modes
def test_weighted_rows_and_a_node_without_any(mode):
    (weights, rows), parts = reference.copies(len(Y)), np.split(np.arange(len(Y)), [40, 40, 80])
    result = filtered_run(Network(X, Y, 4, parts, weights, mode=mode, **JOB))
    assert_optimal(vars(result), result.model, X[rows], Y[rows])


@both_modes
def test_threads_in_wild_mode_keep_their_remainder(mode):
    result = filtered_run(Network(X, Y, 3, mode=mode, threads=2, thread_mode="wild", **JOB))
    assert_optimal(vars(result), result.model, X, Y)


@pytest.mark.parametrize("mode", ["sync", pytest.param("async", marks=pytest.mark.slow)])
def test_each_of_several_classes_reaches_a_tight_tolerance(mode):
    X, labels = wide_rows(classes=3)
    result = filtered_run(Network(X, labels, 3, mode=mode, intercept=True, **JOB))
    assert len(result.per_class) == 3
    for label, part in enumerate(result.per_class):
        coef, intercept = result.model.coef[label], result.model.intercept[label]
        model, y = SimpleNamespace(coef=coef, intercept=intercept), np.where(labels == label, 1, -1)
        assert_optimal(vars(part) | {"converged": result.converged}, model, X, y, intercept=True)


@pytest.mark.parametrize("flags", [{}, {"l1_ratio": 0.5, "intercept": True}], ids=str)
def test_neither_the_servers_threads_nor_the_order_of_reports_changes_a_bit(monkeypatch, flags):
    for name, value in {
        "methods.kernels.filtering.MIN_ENTRIES_PER_THREAD": 64,
        "methods.core.feature_map._MIN_COMPILED": 1,
        "methods.damped.blocks._LENGTH": 32,
        "methods.damped.blocks._MIN_BLOCKS_PER_THREAD": 1,
        "methods.damped.news_filter._MIN_ENTRIES_PER_THREAD": 1,
        "methods.damped.vector._MIN_LONG_PUSH": 1,
    }.items():
        monkeypatch.setattr(f"ps.{name}", value)
    outcomes = []
    for seed, threads in (None, 1), (1, 2), (2, 3):
        network = Network(X, Y, 4, max_rounds=8, **JOB, **flags)
        network.coordinator.run.team = ThreadTeam(threads)
        result = filtered_run(network, seed)
        outcomes.append((result.primal, result.dual, result.model.coef.tolist()))
    assert outcomes[1:] == outcomes[:-1]


@pytest.mark.parametrize("intercept", [False, True])
def test_the_filter_costs_few_rounds_at_a_kink_with_a_large_cost(monkeypatch, intercept):
    def rounds():
        result = Network(*word_rows(), 4, C=100, intercept=intercept, max_rounds=400).run()
        assert result.converged
        return result.rounds

    filtered = rounds()
    monkeypatch.setattr("ps.tuning.LEAVE_OUT", 0.0)
    assert filtered <= 1.3 * rounds()


def test_wide_rows_without_any_entry_give_the_zero_model():
    result = ps.train(ps.Dataset(sp.csr_array((40, 5000)), Y[:40]), nodes=2)
    assert (result.converged, result.primal, result.model.coef.any()) == (True, 1.0, False)


def cut_off(network, rounds):
    next(_ for _ in network.events() if network.coordinator.run.rounds >= rounds)
    network.coordinator.abandon()
    return network.coordinator.run


def gone_on(network, data, alphas):
    earlier, count = network.coordinator.run, len(network.rows)
    run = make_run(network.problem, count, earlier.nodes.generation + 1)
    run.resume(earlier.result(), on_same_data=True)
    run.go_on_from(earlier.live_model())
    network.host = Host(
        NodeContext(network.problem, ThreadTeam(1)), record(data), range(count), alphas
    )
    network.coordinator = Coordinator(run, 0.0)
    return network.run()


def test_a_job_that_is_cut_off_midway_has_a_model_to_show():
    assert cut_off(Network(*word_rows(), 4, C=10), rounds=30).relative_gap < 0.05


@pytest.mark.parametrize("flags", [{"l1_ratio": 0.3, "C": 10}, {"positive": True, "C": 3}], ids=str)
def test_private_weights_go_on_from_alpha_and_not_from_the_last_certificate(flags):
    (X, y), flags = word_rows(), {"loss": "logistic", "tol": 1e-5, **flags}
    calm, network = Network(X, y, 4, **flags).run().rounds, Network(X, y, 4, **flags)
    earlier = cut_off(network, calm - 2)
    assert [progress.round for progress in earlier.history] == [0]

    assert gone_on(network, ps.Dataset(X, y), network.host.gather_alphas()).rounds <= calm + 2


def test_reviews_come_at_each_doubling_of_the_rounds_after_going_on(monkeypatch):
    monkeypatch.setattr("ps.tuning.MIN_PASSES_BETWEEN_CHECKS", 1e9)
    (X, y), at, review = word_rows(), [], DampedVector.review
    monkeypatch.setattr(DampedVector, "review", lambda it: at.append(it.run.rounds) or review(it))
    cut_off(network := Network(X, y, 4, C=10, tol=1e-9, max_rounds=50), rounds=10)
    gone_on(network, ps.Dataset(X, y), network.host.gather_alphas())
    assert at == [14, 18, 26, 42]


def test_long_shares_come_a_few_at_a_time_and_add_up_to_the_same(monkeypatch):
    def answers_to(envelope):
        return [order.answer_type() for order in envelope.messages]

    def most_at_once():
        network, most = Network(*word_rows(), 8, max_rounds=3), 0
        for _ in network.events(seed=1):
            asked = network.coordinator.run.nodes.awaited
            waiting = [it for it in asked.values() if Contribution in answers_to(it.order)]
            most = max(most, len(waiting))
        return most, network.coordinator.run.dual

    most, dual = most_at_once()
    monkeypatch.setattr("ps.methods.core.bounds._ENTRIES_ON_THEIR_WAY", 10_000)
    assert (most, most_at_once()) == (8, (2, dual))


def short_forms(network):
    """Which of the things that the protocol calls compact a job's envelopes hold."""
    found = set()
    for _, envelope in network.events():
        found |= {"riders"} if envelope.riders else set()
        for name, field in (item for it in envelope.messages for item in vars(it).items()):
            array = field.values if isinstance(field, Vector) else field
            if isinstance(array, np.ndarray) and array.dtype == np.uint8:
                found.add("codes or marks")
            elif name in ("compact", "leave_out", "review", "without_v", "scale") and field:
                found.add(name)
    return found


@pytest.mark.parametrize("algorithm", ["cocoa+", "cocoa"])
@both_modes
def test_the_papers_algorithms_get_plain_vectors(algorithm, mode):
    """Riders change no number, so any algorithm may have them."""
    network = Network(X, Y, 3, algorithm=algorithm, mode=mode, max_rounds=5, **JOB)
    assert short_forms(network) <= {"riders"}


@both_modes
def test_nodes_that_know_nothing_compact_get_none_of_it(mode):
    compact, plain = (Network(X, Y, 3, mode=mode, intercept=True, **JOB) for _ in range(2))
    plain.coordinator.run.nodes.is_compact = False
    assert short_forms(compact) >= {"riders", "codes or marks", "compact", "leave_out", "scale"}
    assert not short_forms(plain)
    result = plain.coordinator.run.result()
    assert_optimal(vars(result), result.model, X, Y, intercept=True)


@pytest.mark.slow
def test_a_share_and_the_private_weights_fit_in_one_report():
    """Nearly all of a million features are the first worker's own, and are not 0."""
    n, own, random = 2500, 400, np.random.default_rng(0)
    shared = sp.random_array((2 * n, 5000), density=0.004, rng=random)
    private = sp.kron(sp.eye_array(2 * n, n), np.full((1, own), 0.125))
    data = ps.Dataset(sp.hstack([shared, private]).tocsr(), random.choice([-1, 1], 2 * n))
    result = ps.train(data, workers=2, partition="contiguous", loss="logistic", l1_ratio=0.01)
    assert result.converged
    assert np.count_nonzero(result.model.coef) > 0.9 * n * own
