"""cv on rare classes and on groups, and the constant beside each of evaluate's measures."""

import json

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.special import huber
from sklearn import metrics
from sklearn.dummy import DummyClassifier
from support import reference
from support.processes import cocoa_here
from support.records import model_of, record
from support.selection import (
    coin_flip_groups,
    fold_of_rows,
    lone_class,
    rare_positives,
    write_groups,
)

import ps
from ps.cluster.wire.tallies import merged_tally, tally_to_proto
from ps.data import folds as dealing
from ps.model.scoring import Tally
from ps.selection.in_process import CrossValidation

LOGISTIC = ["--loss=logistic", "--intercept"]


def cv(*args):
    return json.loads(cocoa_here("cv", *args, "--json"))


def test_log_loss_chooses_a_model_that_has_learnt_of_a_rare_class(tmp_path):
    X, y = rare_positives(shift=0.5)
    data = reference.write_libsvm(tmp_path / "data", X, y)
    found = cv(data, *LOGISTIC, "--values=1e-6,0.3", "-o", tmp_path / "m")
    assert (found["metric"], found["best_C"]) == ("log_loss", 0.3)
    chances = ps.load_model(tmp_path / "m").predict_proba(X)
    assert metrics.log_loss(y, chances) < 0.95 * metrics.log_loss(y, np.full(len(y), 0.02))


@pytest.mark.parametrize(("shift", "loser"), [(0.5, "accuracy"), (4, "auc")])
def test_without_probabilities_neither_kind_of_tie_chooses_the_smallest_c(tmp_path, shift, loser):
    X, y = rare_positives(500, shift)
    X[:, 4:] *= 1 if loser == "auc" else 30  # Noise in large units then misleads a timid model.
    data = reference.write_libsvm(tmp_path / "data", X, y)
    flags = ["--loss=squared-hinge", "--intercept", "--values=1e-6,0.1", "--folds=3"]
    assert cv(data, *flags, f"--metric={loser}")["best_C"] == 1e-6
    assert cv(data, *flags)["best_C"] == 0.1


@pytest.mark.parametrize("classes", [2, 3])
def test_auc_recall_is_the_mean_of_scikit_learns_two(classes):
    X, weights = np.random.default_rng(0).normal(size=(80, 3)), np.arange(80) % 3 + 1.0
    y = np.digitize(X[:, 0] + np.sin(np.arange(80)), [0.8, 1.4][: classes - 1])
    model = ps.train(data := ps.Dataset(X, y, weights), loss="logistic", intercept=True).model
    (tally := Tally(record(model))).add(record(data), scores := model.decision_function(X))
    auc = metrics.roc_auc_score(y if classes == 2 else np.eye(3)[y], scores, sample_weight=weights)
    recall = metrics.balanced_accuracy_score(y, model.predict(X), sample_weight=weights)
    for found in (tally, merged_tally(record(model), [tally_to_proto(tally)])):
        assert found.score("auc_recall") == pytest.approx((auc + recall) / 2)


def test_groups_with_coin_flip_labels_score_as_chance(tmp_path):
    data = write_groups(tmp_path / "data", *coin_flip_groups())
    assert cv(data, *LOGISTIC, "--values=10", "--metric=accuracy")["best_score"] < 0.7


def folds_of(tmp_path, y, qids, loss="logistic"):
    data = ps.read_data(write_groups(tmp_path / "data", np.ones((len(y), 1)), y, qids))
    return fold_of_rows(data, 5, loss=loss, intercept=True)


@pytest.mark.parametrize("loss", ["logistic", "squared"])
@pytest.mark.parametrize(("groups", "step"), [(5, 1), (100, 1000), (3000, -(2**40))])
def test_whole_groups_fill_the_folds_evenly(tmp_path, groups, step, loss):
    group = np.arange(3000) % groups
    y = (group < 5) & (np.arange(3000) < 1500)
    folds = folds_of(tmp_path, y.astype(int), group * step, loss)
    assert len(set(zip(group, folds, strict=True))) == groups
    assert np.ptp(np.bincount(folds, minlength=5)) <= 30
    assert loss == "squared" or set(folds[y]) == set(range(5))


@pytest.mark.parametrize("seed", range(12))
def test_any_division_into_parts_gives_the_same_even_folds(monkeypatch, seed):
    monkeypatch.setattr(dealing, "_BLOCK_ROWS", 7)  # So that parts begin and end inside blocks.
    random, count = np.random.default_rng(seed), 2 + seed
    y, weights = random.choice(4, 900, p=[0.7, 0.2, 0.08, 0.02]), random.random(900) < 0.9
    y, classes = np.sort(y) if seed % 3 else y, (0.0, 1.0, 2.0, 3.0) if seed % 4 else None
    data, loss = ps.Dataset(np.ones((900, 1)), y, weights), "logistic" if classes else "squared"
    whole = fold_of_rows(data, count, loss=loss, seed=seed)
    assert ((whole >= 0) == weights).all()
    for rows in [weights, *(weights & (y == label) for label in classes or ())]:
        assert np.ptp(np.bincount(whole[rows], minlength=count)) <= 1
    assert (whole != fold_of_rows(data, count, loss=loss, seed=seed + 1)).mean() > 0.3

    cuts = np.split(np.arange(900), np.sort([0, *random.integers(0, 900, 3 * seed)]))
    parts = {3 * place: record(data).take(rows) for place, rows in enumerate(cuts)}
    counts = [(number, dealing.count_groups(part, classes)) for number, part in parts.items()]
    for fold in dealing.deal(counts, count, seed, classes, pytest.fail):
        held_out = [fold.for_parts([number]).is_held_out(part) for number, part in parts.items()]
        assert (np.concatenate(held_out) == (whole == fold.index)).all()


def test_no_fold_is_empty_where_few_rows_can_be_held_out():
    X = np.ones((6, 1))
    with pytest.warns(UserWarning, match=r"too few rows to hold out \(0, 2, 3\)"):
        folds = fold_of_rows(ps.Dataset(X, [0, 1, 1, 2, 1, 3]), 5, loss="logistic")
    assert sorted(folds[[1, 2, 4]]) == [0, 1, 2]
    with pytest.warns(UserWarning, match="too few"), pytest.raises(ps.InputError, match="no row"):
        fold_of_rows(ps.Dataset(X[:2], [0, 1]), 2, loss="logistic")


def test_few_groups_make_few_folds_and_one_is_no_grouping(tmp_path):
    rows = np.arange(60)
    with pytest.warns(UserWarning, match="fill only 3 of the 5 folds"):
        assert len(set(zip(rows % 3, folds_of(tmp_path, rows % 2, rows % 3), strict=True))) == 3
    with pytest.warns(UserWarning, match="only one group"):
        assert set(folds_of(tmp_path, rows % 2, [7] * 60)) == set(range(5))
    with pytest.warns(UserWarning, match=r"too few groups to hold out \(2\)"):
        folds = folds_of(tmp_path, np.where(rows, rows % 2, 2), rows // 6)
    assert ((folds < 0) == (rows < 6)).all()
    with pytest.warns(UserWarning, match="too few"), pytest.raises(ps.InputError, match="no qid"):
        folds_of(tmp_path, rows % 2, rows % 2)


@pytest.mark.parametrize(
    ("classes", "flags"),
    [
        (2, ["--loss=logistic"]),
        (2, ["--loss=hinge"]),
        (3, ["--loss=logistic", "--metric=log-loss", "--class-weight=9=2"]),
        (3, ["--loss=logistic", "--metric=auc"]),
    ],
)
def test_a_class_of_one_row_does_not_stop_it(tmp_path, classes, flags):
    data = reference.write_libsvm(tmp_path / "data", *lone_class(classes))
    with pytest.warns(UserWarning, match=r"too few rows to hold out \(9\)"):
        cv(data, *flags, "--intercept", "--values=0.01,1", "--folds=3", "-o", tmp_path / "m")
    assert 9 in ps.load_model(tmp_path / "m").classes


def test_nor_does_a_fold_of_one_class_or_a_stray_label_that_weighs_nothing():
    X, y = rare_positives(150, shift=4)
    y[1], weights = 5, np.arange(150) != 1
    settings = {"loss": "logistic", "intercept": True}
    (search := CrossValidation(record(ps.Dataset(X, y, weights)), 5, "auc", settings)).run([1], id)
    assert search.best.mean == 1


def test_evaluate_shows_what_a_dummy_classifier_scores(tmp_path):
    X, y = rare_positives(200)
    data = reference.write_libsvm(tmp_path / "data", X, y)
    ps.train(data, loss="logistic", intercept=True).model.save(model := tmp_path / "m")
    found, dummy = json.loads(cocoa_here("evaluate", model, data, "--json")), DummyClassifier()
    loss = metrics.log_loss(y, dummy.fit(X, y).predict_proba(X))
    expected = {"accuracy": dummy.score(X, y), "auc": 0.5, "log_loss": loss}
    expected["average_precision"] = metrics.average_precision_score(y, 0 * y)
    assert {name: found[f"constant_{name}"] for name in expected} == pytest.approx(expected)
    shown = cocoa_here("evaluate", model, data)
    assert f"(constant 98.00%), AUC {found['auc']:.4f} (constant 0.5000), log loss" in shown
    _, _, _, titles, *bins = shown.splitlines()
    assert titles.split() == ["FROM", "TO", "ROWS", "MEAN", "PREDICTION", "MEAN", "LABEL"]
    chances = ps.load_model(model).predict_proba(X)[:, 1]
    tenths = np.split(np.column_stack([chances, y > 0])[chances.argsort()], 10)
    table = [[*own[[0, -1], 0], 20, *own.mean(axis=0)] for own in tenths]
    np.testing.assert_allclose(np.loadtxt(bins), table, rtol=1e-3)


@pytest.mark.parametrize(("rows", "error"), [(300, 1e-6), (20_000, 1e-4)])
@pytest.mark.parametrize(
    ("loss", "parameter", "name", "term"),
    [
        ("poisson", None, "poisson_deviance", lambda y, c: 2 * (y * np.log(y / c) - y + c)),
        ("quantile", 0.9, "pinball_loss", lambda y, c: np.maximum(0.9 * (y - c), 0.1 * (c - y))),
        ("huber", 30.0, "huber_loss", lambda y, c: huber(30, y - c)),
    ],
)
def test_a_regressions_constant_is_the_best_one(loss, parameter, name, term, rows, error):
    y, weights = np.random.default_rng(0).lognormal(sigma=2, size=rows), np.arange(rows) % 4
    known = {"loss": loss, "loss_parameter": parameter, "classes": None, "index_base": None}
    model, tallies = model_of(coef=np.zeros(1), intercept=0.0, **known), []
    for part in np.array_split(np.arange(rows), 2):
        tallies.append(Tally(record(model)))
        for own in np.array_split(part, 3):
            tallies[-1].add(
                record(ps.Dataset(np.zeros((len(own), 1)), y[own], weights[own])), 0 * y[own]
            )
    merged = merged_tally(record(model), sent := list(map(tally_to_proto, tallies)))

    def mean(c):
        return np.average(term(y, c), weights=weights)

    best = minimize_scalar(mean, bounds=(0.01, 100), options={"xatol": 1e-9}).fun
    expected = {name: best, "rmse": np.cov(y, aweights=weights, ddof=0) ** 0.5, "r2": 0}
    assert merged.of_constant(merged.measures()) == pytest.approx(expected, rel=error)
    sent[0].ClearField("label_totals")  # A custom worker may leave them out.
    assert merged_tally(record(model), sent).of_constant(expected) == {}
