"""cv, evaluate and inspect, against scikit-learn."""

import json

import numpy as np
import pytest
from scipy.special import huber
from sklearn import metrics
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import PredefinedSplit, cross_val_score
from support import reference
from support.processes import cocoa_here
from support.records import record
from support.selection import fold_of_rows, means_of
from support.toy_penalties import TOYS

import ps
from ps.objective.losses import LOSSES, make_loss
from ps.objective.penalties import PENALTIES
from ps.selection.in_process import CrossValidation
from ps.selection.span import span_of

X, REAL = reference.make_rows(70, 25, "squared")
X[::7] = 0  # Their scores tie.
TWO, THREE = np.where(REAL > 0.2, 5, 2), np.digitize(REAL, [-0.3, 0.3])
WEIGHTS = np.arange(70) % 4


@pytest.mark.parametrize("y", [TWO, THREE, REAL], ids=["two", "three", "regression"])
def test_evaluate_gives_scikit_learns_measures(tmp_path, y):
    data, how = reference.write_libsvm(tmp_path / "data", X, y), {"sample_weight": WEIGHTS}
    np.save(tmp_path / "weights.npy", WEIGHTS)
    model = ps.train(data, loss="squared" if y is REAL else "logistic").model
    model.save(tmp_path / "model")
    found = cocoa_here(
        "evaluate", tmp_path / "model", data, "--weight-file", tmp_path / "weights.npy", "--json"
    )
    guess, scores = model.predict(X), model.decision_function(X)
    if y is REAL:
        expected = {
            "rmse": metrics.root_mean_squared_error(y, guess, **how),
            "r2": metrics.r2_score(y, guess, **how),
        }
    else:
        truth = y == y.max() if y is TWO else np.eye(3)[y]
        expected = {
            "average_precision": metrics.average_precision_score(truth, scores, **how),
            "accuracy": metrics.accuracy_score(y, guess, **how),
            "auc": metrics.roc_auc_score(truth, scores, **how),
            "log_loss": metrics.log_loss(y, model.predict_proba(X), **how),
        }
    own = {name: x for name, x in json.loads(found).items() if not name.startswith("constant_")}
    assert sum(of_bin["rows"] for of_bin in own.pop("calibration")) == np.count_nonzero(WEIGHTS)
    assert own == pytest.approx({"n_samples": 70, **expected, **means_of(model, X, y, WEIGHTS)})


@pytest.mark.parametrize(
    ("y", "loss", "metric", "peer", "scoring"),
    [
        (
            TWO,
            "logistic",
            "log_loss",
            lambda C: LogisticRegression(C=C, tol=1e-10, max_iter=10**4),
            "neg_log_loss",
        ),
        (REAL, "squared", "rmse", lambda C: Ridge(1 / C), "neg_root_mean_squared_error"),
    ],
)
def test_cv_scores_each_value_as_scikit_learn_does_on_the_same_folds(
    tmp_path, y, loss, metric, peer, scoring
):
    data, costs = reference.write_libsvm(tmp_path / "data", X, y), [0.01, 1, 3, 1000]
    flags = [f"--loss={loss}", "--intercept", "--tol=1e-11", "--folds=4", "--values=1000,0.01,3,1"]
    found = json.loads(
        cocoa_here(
            "cv",
            data,
            *flags,
            "--metric",
            metric.replace("_", "-"),
            "-o",
            tmp_path / "model",
            "--json",
        )
    )

    folds = fold_of_rows(ps.Dataset(X, y), 4, loss=loss)
    assert np.ptp(np.bincount(folds[y == 5] if y is TWO else folds)) <= 1
    expected = [
        -cross_val_score(peer(C), X, y, cv=PredefinedSplit(folds), scoring=scoring).mean()
        for C in costs
    ]
    assert [trial["mean"] for trial in found["path"]] == pytest.approx(expected, rel=1e-4)
    assert found["best_C"] == costs[np.argmin(expected)]
    refitted = peer(found["best_C"]).fit(X, y).coef_.ravel()
    np.testing.assert_allclose(ps.load_model(tmp_path / "model").coef, refitted, atol=1e-4)


def test_the_default_path_brackets_the_best_value_whatever_the_scale(tmp_path):
    best = []
    for scale in (1, 1024):
        data = reference.write_libsvm(tmp_path / "data", scale * X, REAL)
        rows = cocoa_here("cv", data, "--loss=squared").split("\n\n")[0].splitlines()[1:]
        (place,) = [number for number, row in enumerate(rows) if row.endswith("best")]
        assert 0 < place < len(rows) - 1
        best.append(float(rows[place].split()[0]) * scale**2)
    assert best[0] == pytest.approx(best[1], rel=1e-5)
    with pytest.raises(ps.InputError, match="--metric must be rmse or r2"):
        cocoa_here("cv", data, "--loss=squared", "--metric=auc")


def searched(X, y, metric=None, weights=None, **settings):
    search = CrossValidation(record(ps.Dataset(X, y, weights)), 3, metric, settings)
    search.run([], lambda _: None)
    return search


def first_cost(data, settings):
    return span_of(record(data), CrossValidation(record(data), 2, None, settings).problem).empty


def labels_for(loss):
    return TWO if make_loss(loss).classifies else np.exp(REAL)


QUICK = ("logistic", "squared")
EVERY_LOSS = [pytest.param(n, marks=[pytest.mark.slow] * (n not in QUICK)) for n in LOSSES]


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("loss", EVERY_LOSS)
def test_an_l1_path_starts_where_the_first_weight_enters(loss, intercept):
    data = ps.Dataset(X + 0.1, labels_for(loss), WEIGHTS)
    settings = {"loss": loss, "l1_ratio": 1, "intercept": intercept, "tol": 1e-8}
    first = first_cost(data, settings)
    # Rows that sit on a kink leave the slope open, and the start is then on the safe side.
    beyond = 2 if make_loss(loss).has_kink and intercept else 1.01
    before, after = (ps.train(data, C=f * first, **settings).model.coef for f in (0.99, beyond))
    assert np.abs(before).max() < 1e-6 < np.abs(after).max()


@pytest.mark.parametrize(
    ("y", "more"),
    [
        (THREE, {}),
        (TWO, {"class_weight": "2=9"}),
        (TWO, {"scale": True}),
        (TWO, {"scale": True, "normalize": True}),
        (TWO, {"l1_ratio": 0.8}),
        (TWO, {"penalty": "factored"}),
        (TWO, {"positive": True}),
        (THREE, {"penalty_factor": "3=0,20=0,24=0.2"}),
    ],
)
def test_the_start_follows_the_classes_the_scaling_and_the_penalty(monkeypatch, y, more):
    monkeypatch.setitem(PENALTIES, "factored", TOYS["factored"])
    data = ps.Dataset(X * np.arange(1, 26), y, WEIGHTS)
    settings = {"loss": "logistic", "l1_ratio": 1, "intercept": True, "tol": 1e-9} | more
    first = first_cost(data, settings)
    before, after = (ps.train(data, C=f * first, **settings).model.coef for f in (0.99, 1.01))
    before[..., free := [3, 20] if "penalty_factor" in more else []] = after[..., free] = 0
    assert (before.any(), after.any()) == (False, True)


@pytest.mark.parametrize("l1_ratio", [0, 1])
@pytest.mark.parametrize(
    "loss", [*QUICK, *(pytest.param(n, marks=pytest.mark.slow) for n in ("quantile", "poisson"))]
)
def test_the_units_of_the_target_and_the_columns_do_not_change_the_score(loss, l1_ratio):
    # For TWO the best L1 model is the empty one, which would show nothing.
    y, metric = (X[:, :3].sum(1) > 0, "log_loss") if loss == "logistic" else (REAL + 5, "r2")
    settings = {"loss": loss, "l1_ratio": l1_ratio, "intercept": True, "tol": 1e-7}
    plain = searched(X, y, metric, WEIGHTS, **settings)
    assert plain.best not in (plain.trials[0], plain.trials[-1])
    for of_X, of_y in [(1e5, 1), (1e-5, 1), (1, 1e5), (1, 1e-5)][: 2 if loss == "logistic" else 4]:
        scaled = searched(of_X * X, of_y * y, metric, WEIGHTS, **settings)
        assert scaled.best.mean == pytest.approx(plain.best.mean, abs=1e-3)


@pytest.mark.parametrize("l1_ratio", [0, 1])
def test_the_path_goes_on_to_a_column_in_far_smaller_units(l1_ratio):
    large, small, noise = np.random.default_rng(0).normal(size=(3, 60))
    rows, y = np.column_stack([1e2 * large, 1e-2 * small]), large + small + 0.1 * noise
    search = searched(rows, y, "r2", loss="squared", l1_ratio=l1_ratio)
    assert search.best.mean > 0.98
    assert not search.may_miss_best


def test_the_path_outlasts_the_accuracy_of_always_guessing_the_common_class():
    rows = np.random.default_rng(0).normal(size=(300, 2))
    search = searched(rows, rows[:, 0] > 1.8, "accuracy", loss="logistic", intercept=True)
    assert search.trials[2].mean == search.trials[0].mean < 0.98 < search.best.mean


@pytest.mark.parametrize(("rows", "y"), [(0 * X, REAL), (X, np.full(70, 0.3))], ids=["X", "y"])
def test_there_is_no_path_where_c_makes_no_difference(rows, y):
    assert [trial.C for trial in searched(rows, y, loss="squared", intercept=True).trials] == [1]


@pytest.mark.parametrize(
    ("flags", "metric", "measure"),
    [
        (["--loss=poisson"], "poisson_deviance", metrics.mean_poisson_deviance),
        (
            ["--loss=quantile", "--quantile=0.9"],
            "pinball_loss",
            lambda y, guess: metrics.mean_pinball_loss(y, guess, alpha=0.9),
        ),
        (["--loss=huber", "--epsilon=0.5"], "huber_loss", lambda y, z: huber(0.5, y - z).mean()),
    ],
)
def test_cv_chooses_by_the_losss_own_measure(tmp_path, flags, metric, measure):
    data = reference.write_libsvm(tmp_path / "data", X, y := np.exp(REAL))
    found = json.loads(cocoa_here("cv", data, *flags, "--folds=2", "--values=1e-9,1", "--json"))
    empty, fitted = (trial["mean"] for trial in found["path"])
    assert empty == pytest.approx(measure(y, np.full(70, float("poisson" in metric))), rel=1e-5)
    assert (found["metric"], found["best_score"]) == (metric, min(empty, fitted))


def test_inspect_describes_data_an_unready_table_and_a_model(tmp_path):
    data = reference.write_libsvm(tmp_path / "data", X, THREE)
    facts = json.loads(cocoa_here("inspect", data, "--json"))
    assert (facts["n_samples"], facts["n_nonzeros"]) == (70, np.count_nonzero(X))
    assert [entry["rows"] for entry in facts["labels"]] == np.bincount(THREE).tolist()

    (tmp_path / "table").write_text("a,b\x1b[2J\n1,x\n,y\n")
    shown = " ".join(cocoa_here("inspect", tmp_path / "table").split())
    assert "--label COLUMN" in shown
    assert shown.endswith("a numbers 1 1 b\\x1b[2J text 0 2")

    (model := ps.train(data).model).save(tmp_path / "model")
    largest = json.loads(cocoa_here("inspect", tmp_path / "model", "--json"))["largest_weights"][0]
    assert model.coef[int(largest["class"]), int(largest["feature"]) - 1] == largest["weight"]
    assert abs(largest["weight"]) == abs(model.coef).max()
