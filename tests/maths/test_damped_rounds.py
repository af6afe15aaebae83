"""The damped rule's steps, against its transcription in NumPy."""

import numpy as np
import pytest
import scipy.sparse as sp
from support import reference
from support.damped_reference import CocoaPlus, DampedRule, DampedRuleWithoutRounds, FilteredRule
from support.network import Network

from ps import tuning
from ps.methods.damped.tuner import Tuner
from ps.methods.messages import Push, Solve
from ps.methods.node.solvers.sdca import Sdca

pytestmark = pytest.mark.usefixtures("without_newton")

C, ROUNDS = 2.0, 14
PARTS = np.split(np.arange(60), [8, 25, 45])
PROBLEMS = [
    {},
    {"rho": 0.3},
    {"intercept": True},
    {"weights": np.random.default_rng(0).uniform(1, 3, 60)},
    {"rho": 0.3, "intercept": True, "weights": np.random.default_rng(1).uniform(1, 3, 60)},
]
every_problem = pytest.mark.parametrize("problem", PROBLEMS, ids=lambda p: "+".join(p) or "L2")
both_losses = pytest.mark.parametrize("loss", ["hinge", "squared"])


def rows_for(loss, has_private):
    """The features have two, three or four holders, and the private ones have one."""
    X, y = reference.make_rows(60, 7, loss, density=0.7)
    X[:25, 0] = X[45:, 1] = 0
    return reference.with_private_features(X, PARTS) if has_private else X, y


def filter_constants():
    return tuning.LEAVE_OUT, tuning.OVER_RELAXATION, tuning.CREEPING_COSINE


class Recorded(Network):
    """With a fixed c. It notes the order in which each node last swept its rows."""

    def __init__(self, monkeypatch, X, y, c, rho=0.0, **settings):
        limits = {"C": C, "tol": 0, "max_rounds": ROUNDS}
        super().__init__(X, y, len(PARTS), PARTS, l1_ratio=rho, **limits, **settings)
        if self.problem.config.intercept:
            X = np.column_stack([X, np.full(len(y), self.problem.constant_feature)])
        self.X, self.orders, self._visited, visit = X, {}, [], Sdca._visit

        def noted_visit(sdca, rows):
            self._visited.extend(rows)
            visit(sdca, rows)

        monkeypatch.setattr(Sdca, "_visit", noted_visit)
        monkeypatch.setattr(tuning, "FIRST_DAMPING", c)
        monkeypatch.setattr(Tuner, "wants_change", False)
        monkeypatch.setattr(Tuner, "balance", lambda *_: None)

    def sweeps(self, seed):
        """Yields each node as it has swept, with the features that it has and its model of them."""
        for kind, envelope in self.events(seed):
            if kind == "order" and isinstance(envelope.message, Solve):
                node, solver = envelope.node, self.solvers[envelope.node]
                self.orders[node], self._visited = PARTS[node][self._visited], []
                shard = solver._shard
                yield node, shard.features, solver._own._w if solver._own else shard.w


def assert_same_rounds(network, rule, **constants):
    for count, (_, features, z) in enumerate(network.sweeps(seed=1), 1):
        np.testing.assert_allclose(z, rule.z[features], atol=1e-11)
        if count % len(PARTS) == 0:
            rule.round(network.orders.values(), **constants)
    assert count == ROUNDS * len(PARTS)
    np.testing.assert_allclose(network.alpha, rule.alpha, atol=1e-10)


@both_losses
@every_problem
@pytest.mark.parametrize("has_private", [False, True])
def test_rounds_match_the_transcription(monkeypatch, loss, problem, has_private):
    X, y = rows_for(loss, has_private)
    network = Recorded(monkeypatch, X, y, 0.7, loss=loss, **problem)
    assert_same_rounds(network, DampedRule(network.X, y, PARTS, loss, C, **problem), c=0.7)


@both_losses
@every_problem
@pytest.mark.parametrize("has_private", [False, True])
def test_filtered_rounds_match_the_transcription(monkeypatch, loss, problem, has_private):
    """With a new c after round 4, and a certificate after round 9."""
    X, y = reference.make_rows(60, 30, loss, density=0.7)
    X[:25, 0] = X[45:, 1] = 0
    X = reference.with_private_features(X, PARTS) if has_private else X
    monkeypatch.setattr("ps.methods.core.feature_map.MIN_WIDE", 1)
    network = Recorded(monkeypatch, X, y, 5.0, loss=loss, check_every=9, **problem)
    monkeypatch.setattr(Tuner, "wants_change", property(lambda tuner: tuner._run.rounds == 4))
    monkeypatch.setattr(Tuner, "change", lambda _: 11.0)
    rule = FilteredRule(network.X, y, PARTS, *filter_constants(), loss=loss, C=C, **problem)
    rule.set_damping(5.0)
    for count, (_, features, z) in enumerate(network.sweeps(seed=1), 1):
        np.testing.assert_allclose(z, rule.copy[features], atol=1e-11)
        if count % len(PARTS) == 0:
            rule.round(network.orders)
            assert rule.remainders.any(axis=1).all()
            if (rounds := count // len(PARTS)) == 9:
                rule.certify()
            rule.set_damping(5.0 if rounds < 4 else 11.0)
            rule.tell()
    assert rounds == ROUNDS
    assert tuning.OVER_RELAXATION in rule.rhos[:-2]
    np.testing.assert_allclose(network.alpha, rule.alpha, atol=1e-10)


@every_problem
@pytest.mark.parametrize("has_private", [False, True])
def test_the_moves_that_tune_c_match_the_transcription(monkeypatch, problem, has_private):
    X, y = reference.make_rows(60, 30, "hinge", density=0.7)
    X[:25, 0] = X[45:, 1] = 0
    X = reference.with_private_features(X, PARTS) if has_private else X
    monkeypatch.setattr("ps.methods.core.feature_map.MIN_WIDE", 1)
    network, found = Recorded(monkeypatch, X, y, 5.0, check_every=99, **problem), []
    monkeypatch.setattr(Tuner, "balance_common", lambda _, *squares: found.append(squares))
    rule = FilteredRule(network.X, y, PARTS, *filter_constants(), C=C, **problem)
    rule.set_damping(5.0)
    H, t = rule.H * rule.travels, rule.holders / rule.sigma
    by_size = np.argsort(-H)
    common = by_size[: np.searchsorted(H[by_size].cumsum(), tuning.COMMON_SHARE * H.sum()) + 1]
    expected = []
    for count, _ in enumerate(network.sweeps(seed=1), 1):
        if count % len(PARTS) == 0:
            before = rule.z
            rule.round(network.orders)
            rule.tell()
            squares = np.array([rule.squared_moves, (t - 1) * (rule.z - before) ** 2])
            expected.append([squares @ rule.travels, squares[:, common].sum(axis=1)])
    assert len(common) < 10
    np.testing.assert_allclose(found, expected, rtol=1e-8)


@both_losses
def test_without_damping_the_rounds_are_cocoa_plus_with_a_sigma_for_each_feature(monkeypatch, loss):
    X, y = rows_for(loss, has_private=True)
    assert_same_rounds(Recorded(monkeypatch, X, y, 0.0, loss=loss), CocoaPlus(X, y, PARTS, loss, C))


@both_losses
@every_problem
@pytest.mark.parametrize(("seed", "has_private"), [(1, False), (2, True), (3, True)])
def test_pushes_with_random_delays_match_the_transcription(
    monkeypatch, loss, problem, seed, has_private
):
    X, y = rows_for(loss, has_private)
    network = Recorded(monkeypatch, X, y, 0.7, loss=loss, mode="async", **problem)
    rule = DampedRuleWithoutRounds(network.X, y, PARTS, 0.7, loss=loss, C=C, **problem)
    receive = network.coordinator.receive

    def mirrored_receive(report, now):
        if isinstance(report.message, Push):
            rule.push(report.node, network.orders[report.node])
        orders = receive(report, now)
        for order in orders:
            if isinstance(order.message, Solve):
                rule.send(order.node)
        return orders

    network.coordinator.receive = mirrored_receive
    for node, features, z in network.sweeps(seed):
        np.testing.assert_allclose(z, rule.sent[node, features], atol=1e-11)
    np.testing.assert_allclose(network.alpha, rule.alpha, atol=1e-10)
    assert network.coordinator.run.result().max_delay > len(PARTS)


def test_its_own_tuning_needs_as_few_rounds_as_the_transcription_and_far_fewer_than_cocoa_plus():
    random, n, d, length = np.random.default_rng(0), 1600, 2000, 12
    at = (np.repeat(np.arange(n), length), (d * random.random(n * length) ** 4).astype(int))
    X = sp.csr_array((np.full(n * length, length**-0.5), at), (n, d))
    y = np.where(X @ random.normal(size=d) + 0.3 * random.normal(size=n) > 0, 1.0, -1.0)
    network = Network(X, y, 8)
    result, (rounds, _) = network.run(), DampedRule(X, y, network.rows).solve(network.rows)
    assert result.converged
    assert result.rounds <= 1.3 * rounds
    assert not Network(X, y, 8, algorithm="cocoa+", max_rounds=4 * result.rounds).run().converged
