"""Softmax models through the commands, the daemons and the estimators."""

import json

import numpy as np
import pandas as pd
import pytest
from sklearn import linear_model, metrics
from sklearn.multiclass import OneVsRestClassifier
from support.processes import cocoa, cocoa_here
from support.records import changed
from support.reference import write_libsvm
from support.softmax_reference import make_classes, optimum, primal

import ps
from ps import sklearn as ours

X, Y = make_classes(150, 5, 3)
NAMES = np.array(["ash", "birch", "cedar"])


def table(folder, y):
    pd.DataFrame(X, columns=list("abcde")).assign(tree=NAMES[y]).to_csv(
        path := folder / "trees.csv", index=False
    )
    return path


@pytest.mark.parametrize("count", [2, 3])
def test_the_commands_train_predict_evaluate_and_start_again(tmp_path, count):
    y, saved = Y % count, tmp_path / "model"
    data, flags = table(tmp_path, y), ["--label=tree", "--loss=softmax", "--intercept"]
    summary = cocoa_here("train", data, *flags, "--tol=1e-12", "-o", saved)
    assert f"5 features, {count} classes" in summary
    model = ps.load_model(saved)
    assert (model.coef.shape, model.intercept.shape) == ((count, 5), (count,))
    assert json.loads(np.load(saved)["header.json"])["version"] == 4

    peer = linear_model.LogisticRegression(C=2 if count == 2 else 1, tol=1e-12).fit(X, NAMES[y])
    chances = peer.predict_proba(X)
    np.testing.assert_allclose(model.predict_proba(X), chances, atol=1e-5)
    assert cocoa_here("predict", saved, data).split() == peer.predict(X).tolist()
    lines = cocoa_here("predict", saved, data, "--probability").split()
    assert count == 2 or lines.pop(0) == "ash,birch,cedar"
    shown = chances[:, 1] if count == 2 else chances
    np.testing.assert_allclose(np.loadtxt(lines, delimiter=","), shown, atol=1e-5)

    scores = json.loads(cocoa_here("evaluate", saved, data, "--json"))
    assert scores["accuracy"] == pytest.approx(peer.score(X, NAMES[y]))
    assert scores["log_loss"] == pytest.approx(metrics.log_loss(y, chances), abs=1e-5)
    auc = metrics.roc_auc_score(y, shown, multi_class="ovr")
    assert scores["auc"] == pytest.approx(auc, abs=1e-3)

    again = json.loads(cocoa_here("train", data, *flags, "--from", saved, "--json"))
    assert (again["converged"], again["rounds"]) == (True, 0)


def test_a_start_may_be_a_logistic_model_or_lack_a_class():
    two, settings = ps.Dataset(X, Y % 2), {"intercept": True, "tol": 1e-10}
    logistic = ps.train(two, loss="logistic", C=2, **settings)
    joint = ps.train(two, loss="softmax", intercept=True, warm_start=logistic)
    assert (joint.converged, joint.rounds) == (True, 0)
    assert ps.train(two, loss="logistic", C=2, intercept=True, warm_start=joint).primal == (
        pytest.approx(logistic.primal, rel=1e-4)
    )
    result = ps.train(ps.Dataset(X, Y), loss="softmax", warm_start=joint, **settings)
    assert result.primal == pytest.approx(optimum(X, Y, True))


def test_a_start_that_is_worse_than_none_is_dropped():
    cold = ps.train(data := ps.Dataset(X, Y), loss="softmax", intercept=True)
    far = changed(cold.model, coef=-1e6 * cold.model.coef)
    warm = ps.train(data, loss="softmax", intercept=True, warm_start=far)
    assert (warm.rounds, warm.primal) == (cold.rounds, cold.primal)


def test_cv_chooses_by_the_log_loss(tmp_path):
    flags = ["--label=tree", "--loss=softmax", "--intercept", "--metric=log-loss", "--folds=3"]
    cocoa_here("cv", table(tmp_path, Y), *flags, "--values=1e-4,1", "-o", saved := tmp_path / "m")
    model = ps.load_model(saved)
    assert primal(X, Y, model.coef, model.intercept) == pytest.approx(optimum(X, Y, True), 1e-4)


@pytest.mark.slow
def test_compile_leaves_no_kernel_for_a_job(tmp_path):
    write_libsvm(path := tmp_path / "rows.svm", *make_classes(300, 400, 20, density=0.02))
    cocoa("compile", "--loss=softmax", env=(env := {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}))
    for ratio in (0, 1):
        flags = "--loss=softmax", "--intercept", f"--l1-ratio={ratio}", "-C10"
        assert "compiling" not in cocoa("train", path, *flags, env=env).stderr


def test_one_vs_rest_logistic_models_point_to_softmax(tmp_path):
    for count in (2, 3):
        summary = cocoa_here("train", table(tmp_path, Y % count), "--label=tree", "--loss=logistic")
        assert ("--loss softmax" in summary) == (count == 3)


def test_a_server_trains_and_predicts_two_classes(service):
    X, y = service.X, (service.y > 0).astype(int)
    with ps.Client(service.address) as client:
        job = client.submit(loss="softmax", intercept=True, l1_ratio=0.5)
        result = job.result()
        assert result.dual <= optimum(X, y, True, l1_ratio=0.5) <= result.primal
        assert result.converged
        assert result.model.coef.shape == (2, X.shape[1])
        assert (job.predict(X) == result.model.predict(X)).all()
        again = client.submit(loss="softmax", intercept=True, l1_ratio=0.5, warm_start=True)
        assert again.result().rounds == 0


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{"l1_ratio": 1}, {"class_weight": "balanced"}])
def test_workers_that_each_lack_some_classes_and_features(settings):
    X, y = make_classes(300, 300, 20, density=0.02)
    X, y = X[order := y.argsort()], y[order]
    how = {"workers": 2, "partition": "contiguous", "intercept": True}
    result = ps.train(ps.Dataset(X, y), loss="softmax", **how, **settings)
    if "class_weight" in settings:
        settings = {"weights": (len(y) / 20 / np.bincount(y))[y]}
    assert result.converged
    assert result.dual <= optimum(X, y, True, **settings) <= result.primal * (1 + 1e-9)


@pytest.mark.parametrize(
    "settings",
    [{}, {"C": np.inf}, {"class_weight": "balanced"}, {"l1_ratio": 1, "solver": "saga", "C": 0.1}],
    ids=str,
)
def test_logistic_regression_is_multinomial(settings):
    own, theirs = (
        kind(tol=1e-10, max_iter=10**4, **settings).fit(X, NAMES[Y])
        for kind in (ours.LogisticRegression, linear_model.LogisticRegression)
    )
    np.testing.assert_allclose(own.coef_, theirs.coef_, atol=1e-4)
    np.testing.assert_allclose(own.intercept_, theirs.intercept_, atol=1e-4)
    np.testing.assert_allclose(own.predict_proba(X), theirs.predict_proba(X), atol=1e-5)


def test_multinomial_on_two_classes_keeps_one_row():
    own = ours.LogisticRegression(multi_class="multinomial", tol=1e-12).fit(X, Y % 2)
    theirs = linear_model.LogisticRegression(C=2, tol=1e-12).fit(X, Y % 2)
    np.testing.assert_allclose(2 * own.coef_, theirs.coef_, atol=1e-5)
    np.testing.assert_allclose(own.predict_proba(X), theirs.predict_proba(X), atol=1e-5)


def test_a_class_without_weight_leaves_a_multinomial_model_of_the_others():
    own = ours.LogisticRegression(tol=1e-12, multi_class="multinomial").fit(X, Y, Y != 1)
    theirs = linear_model.LogisticRegression(C=2, tol=1e-12).fit(X[Y != 1], Y[Y != 1])
    np.testing.assert_allclose(own.predict_proba(X)[:, ::2], theirs.predict_proba(X), atol=1e-5)


def test_an_older_pickle_still_predicts_each_class_against_the_rest():
    old = ours.LogisticRegression(multi_class="ovr", tol=1e-12).fit(X, Y)
    del old.multi_class, old._is_multinomial
    theirs = OneVsRestClassifier(linear_model.LogisticRegression(tol=1e-12)).fit(X, Y)
    (loaded := object.__new__(type(old))).__setstate__(vars(old))  # As pickle does.
    np.testing.assert_allclose(loaded.predict_proba(X), theirs.predict_proba(X), atol=1e-5)


def test_logistic_regression_cv_is_multinomial():
    how = {"Cs": [0.01, 1, 100], "l1_ratios": [0], "cv": 3, "scoring": "neg_log_loss", "tol": 1e-10}
    own, theirs = (
        kind(use_legacy_attributes=False, max_iter=10**4, **how).fit(X, Y)
        for kind in (ours.LogisticRegressionCV, linear_model.LogisticRegressionCV)
    )
    assert own.C_ == theirs.C_
    for name in ("scores_", "coef_", "intercept_", "coefs_paths_"):
        np.testing.assert_allclose(getattr(own, name), getattr(theirs, name), atol=1e-4)
