"""Sample and class weights, more than two classes, scaling and warm starts."""

import functools

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.preprocessing import maxabs_scale, normalize
from sklearn.utils.class_weight import compute_sample_weight
from support import reference
from support.ledger import Ledger
from support.records import record
from support.simulation import Simulation

import ps
from ps.objective.config import JobConfig

X, Y = reference.make_rows(40, 6, density=0.7)
COPIES = np.random.default_rng(0).integers(0, 4, len(Y))
NAMES = np.array(["cat", "dog", "=eel"])[
    (X @ np.random.default_rng(1).normal(size=(6, 3))).argmax(1)
]
WAYS = [
    {},
    {"nodes": 3, "mode": "async"},
    {"nodes": 3, "l1_ratio": 1},
    {"algorithm": "cocoa+", "nodes": 2, "l1_ratio": 0.5, "threads": 2, "thread_mode": "atomic"},
    {"algorithm": "primal-cocoa", "nodes": 2, "l1_ratio": 0.5},
    {"features": True, "nodes": 2, "l1_ratio": 1},
    *({"algorithm": name, "nodes": 2} for name in ("fsvrg", "naive-fsvrg", "owlqn", "gd")),
    {"algorithm": "dane", "nodes": 2, "mu": 0.1},
    {"algorithm": "minibatch-sdca", "nodes": 2},
    {"algorithm": "minibatch-sgd", "nodes": 2, "tol": 1e-2},
]


def fit(data, features=False, **flags):
    return ps.train(record(data).only_features(0, 1) if features else data, **flags)


@functools.cache
def optimum_of_copies(loss, rho):
    """C times the sum of the losses, plus the penalty."""
    rows = np.repeat(np.arange(len(Y)), COPIES)
    return len(rows) * reference.optimum(loss, X[rows], Y[rows], 1 / len(rows), rho, True)


@pytest.mark.parametrize(
    "flags", [*WAYS, {"loss": "hinge"}, {"loss": "hinge", "features": True}], ids=str
)
def test_weight_k_is_k_copies(flags):
    flags = {"loss": "logistic", "intercept": True, "tol": 1e-5} | flags
    result, rho = fit(ps.Dataset(X, Y, COPIES), **flags), flags.get("l1_ratio", 0)
    rows, model = np.repeat(np.arange(len(Y)), COPIES), result.model
    of_copies = reference.primal(
        flags["loss"], X[rows], Y[rows], 1 / len(rows), model.coef, rho, model.intercept
    )
    assert result.converged
    assert len(Y) * result.primal == pytest.approx(len(rows) * of_copies, rel=1e-11)
    assert (
        result.dual - 1e-9 <= optimum_of_copies(flags["loss"], rho) / len(Y) <= result.primal + 1e-9
    )


@pytest.mark.parametrize("setting", ["balanced", {"cat": 3, "=eel": 0.5}, "cat=3, =eel=0.5"])
def test_class_weights_multiply_the_sample_weights(setting):
    given = {"cat": 3, "=eel": 0.5}
    if setting == "balanced":
        rows = np.repeat(np.arange(len(Y)), COPIES)
        given = dict(zip(NAMES[rows], compute_sample_weight("balanced", NAMES[rows]), strict=True))
    expected = COPIES * np.array([given.get(name, 1) for name in NAMES])
    flags = {"loss": "logistic", "tol": 1e-10}
    weighted = ps.train(ps.Dataset(X, NAMES, COPIES), class_weight=setting, **flags)
    assert weighted.primal == pytest.approx(
        ps.train(ps.Dataset(X, NAMES, expected), **flags).primal, rel=1e-9
    )


@functools.cache
def optimum_of_class(name, rho, rows=None):
    chosen = list(rows or range(len(Y)))
    y = np.where(NAMES[chosen] == name, 1, -1)
    return reference.optimum("logistic", X[chosen], y, 1 / len(y), rho, True)


def assert_each_class_is_certified(result, rho=0, tol=1e-4, rows=None):
    model, chosen = result.model, list(rows or range(len(Y)))
    assert model.classes.tolist() == ["=eel", "cat", "dog"]
    assert result.primal == pytest.approx(sum(part.primal for part in result.per_class))
    for name, w, b, part in zip(
        model.classes, model.coef, model.intercept, result.per_class, strict=True
    ):
        y = np.where(NAMES[chosen] == name, 1, -1)
        assert part.primal == pytest.approx(
            reference.primal("logistic", X[chosen], y, 1 / len(y), w, rho, b), rel=1e-11
        )
        assert part.dual - 1e-9 <= optimum_of_class(name, rho, rows) <= part.primal + 1e-9
        assert part.primal - part.dual <= tol * part.primal or not result.converged


@pytest.mark.parametrize("flags", WAYS, ids=str)
def test_each_class_gets_a_certificate_against_the_rest(flags):
    result = fit(ps.Dataset(X, NAMES), loss="logistic", intercept=True, **flags)
    assert result.converged
    assert_each_class_is_certified(result, flags.get("l1_ratio", 0), flags.get("tol", 1e-4))
    scores, chances = (
        X @ result.model.coef.T + result.model.intercept,
        result.model.predict_proba(X),
    )
    assert (result.model.predict(X) == result.model.classes[scores.argmax(1)]).all()
    np.testing.assert_allclose(chances, normalize(1 / (1 + np.exp(-scores)), "l1"))


@pytest.mark.parametrize(
    ("limit", "status"), [({"max_rounds": 1}, "max-rounds"), ({"max_seconds": 1e-9}, "max-seconds")]
)
def test_a_run_that_stops_short_has_a_true_gap_for_every_class(limit, status):
    result = ps.train(
        ps.Dataset(X, NAMES), loss="logistic", intercept=True, algorithm="gd", **limit
    )
    assert result.status == status
    assert [part.rounds for part in result.per_class] == (
        [1, 1, 1] if "max_rounds" in limit else [1, 0, 0]
    )
    assert_each_class_is_certified(result)


@pytest.mark.parametrize("mode", ["sync", "async"])
def test_classes_and_crashes_together(mode):
    """The first shard lacks a class."""
    order, config = (
        np.argsort(NAMES, kind="stable"),
        JobConfig(loss="logistic", intercept=True, mode=mode),
    )
    shards = [(ps.Dataset(X[rows], NAMES[rows]), rows) for rows in np.array_split(order, 3)]
    with Ledger(X) as ledger:
        (calm := Simulation(shards, config, range(3), 0, ledger)).run([])
    tenth = calm.deliveries // 10
    for seed in range(8):
        faults = [
            ((1 + seed) * tenth, "kill all", 0),
            (9 * tenth, "kill and wipe", seed % 3),
            (11 * tenth + seed, "kill the server", 0),
        ]
        with Ledger(X) as ledger:
            result = Simulation(shards, config, range(3), seed, ledger).run(faults)
        assert result.converged
        assert result.resumptions
        assert_each_class_is_certified(result)


@pytest.mark.parametrize("flags", [{}, {"nodes": 3}, {"features": True, "nodes": 2}], ids=str)
@pytest.mark.parametrize(("scale", "unit"), [(True, False), (False, True), (True, True)])
def test_scaling_is_trained_on_stored_and_applied(tmp_path, flags, scale, unit):
    raw = X * [1, 1e4, 1e-3, 0, 7, 1]
    raw[5] = 0
    ready = maxabs_scale(raw) if scale else raw
    ready = normalize(ready) if unit else ready
    settings = {"loss": "logistic", "intercept": True, "scale": scale, "normalize": unit}
    result, problem = fit(ps.Dataset(raw, Y), **settings, **flags), ("logistic", ready, Y, 1 / 40)
    reference.assert_certified(
        vars(result), result.model, reference.optimum(*problem, 0, True), *problem
    )
    result.model.save(tmp_path / "model")
    scores = ps.load_model(tmp_path / "model").decision_function(sp.csr_array(raw))
    np.testing.assert_allclose(
        scores, ready @ result.model.coef + result.model.intercept, atol=1e-12
    )


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["auto", "primal-cocoa"])
def test_all_of_it_gives_the_same_on_workers(algorithm):
    flags = {
        "loss": "logistic",
        "scale": True,
        "normalize": True,
        "class_weight": "balanced",
        "tol": 1e-7,
    }
    data = ps.Dataset(X * [1, 1e4, 1e-3, 0, 7, 1], NAMES, COPIES)
    here, there = ps.train(data, **flags), ps.train(data, workers=2, algorithm=algorithm, **flags)
    assert there.converged
    assert [part.primal for part in there.per_class] == pytest.approx(
        [part.primal for part in here.per_class], rel=1e-6
    )
    assert (there.model.predict(data) == here.model.predict(data)).all()
    assert there.model.scale.tolist() == here.model.scale.tolist()


def test_presolve_allows_for_weights_and_classes(monkeypatch):
    monkeypatch.setattr("ps.methods.node.reduced_rows._MIN_WIDTH", 1)
    weak = np.hstack([0.1 * np.eye(3), np.zeros((3, 40))])
    coef = ps.train(ps.Dataset(weak, [1, 2, 3], [100, 100, 1]), l1_ratio=1, tol=1e-7).model.coef
    np.testing.assert_allclose(coef[:, :3], [[10, -10, 0], [-10, 10, 0], [-10, -10, 0]], atol=1e-4)


@pytest.mark.parametrize("labels", [Y, NAMES], ids=["two", "three"])
@pytest.mark.parametrize("flags", [WAYS[3] | {"threads": 1}, WAYS[4], WAYS[9]], ids=str)
def test_a_warm_start_saves_rounds(flags, labels):
    data, flags = ps.Dataset(X, labels), flags | {"loss": "logistic", "check_every": 1, "tol": 1e-6}
    earlier, cold = fit(data, C=5, **flags), fit(data, C=5.01, **flags)
    warm = fit(data, C=5.01, warm_start=earlier, **flags)
    assert warm.primal == pytest.approx(cold.primal, rel=1e-6)
    assert warm.rounds < 0.7 * cold.rounds


@pytest.mark.parametrize(
    ("labels", "weights", "flags", "cause"),
    [
        (Y, -COPIES, {}, "not negative"),
        (Y, COPIES[1:], {}, "one weight for each of 40 rows"),
        (Y, 0 * COPIES, {}, "weight is zero"),
        (Y, Y > 0, {}, "only one class"),
        (Y, None, {"class_weight": "2=1"}, "names '2', but the classes are -1, 1"),
        (Y, None, {"class_weight": "1=0"}, "above 0"),
        (Y, None, {"class_weight": "balanced", "loss": "squared"}, "for classifiers"),
        (NAMES, None, {"loss": "squared"}, "needs numbers, but the labels are =eel, cat, dog"),
        (["a", None] * 20, None, {}, r"y\[1\] is None"),
    ],
)
def test_bad_weights_and_labels_are_refused(labels, weights, flags, cause):
    with pytest.raises(ps.InputError, match=cause):
        ps.train(ps.Dataset(X, labels, weights), **flags)


def test_labels_that_look_like_a_regression_target_bring_a_warning():
    X, y = np.eye(12).repeat(3, 0), np.arange(12).repeat(3)
    assert ps.train(ps.Dataset(X, y)).converged
    with pytest.warns(UserWarning, match="12 whole-number labels.*--loss squared"):
        ps.train(ps.Dataset(X[2:], y[2:]), loss="hinge")
