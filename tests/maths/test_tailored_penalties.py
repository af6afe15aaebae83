"""--positive, --penalty-factor and --lambda 0, against SciPy and scikit-learn."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.optimize import nnls
from sklearn.linear_model import ElasticNet, LogisticRegression
from support import reference
from support.records import record
from support.tailored_reference import make_case

import ps

FORMS = [
    {"positive": True},
    {"penalty_factor": {0: 0.01, 2: 5}},
    {"penalty_factor": {0: 0, 1: 0, 2: 5}},
    {"penalty_factor": {0: 0, 1: 0}, "positive": True},
]
NO_PENALTY = {"lambda_": 0, "intercept": True}
LAYOUTS = [{}, {"nodes": 3}, {"nodes": 3, "mode": "async"}]
SLOW_LOSSES = [pytest.param(n, marks=pytest.mark.slow) for n in ("hinge", "quantile", "poisson")]


def assert_solved(case, best=None, empty_columns=0, layouts=LAYOUTS):
    best, X = best or case.optimum(), np.pad(case.X, [(0, 0), (0, empty_columns)])
    for flags in layouts:
        result = ps.train(ps.Dataset(X, case.y, case.weights), **case.settings, **flags)
        case.assert_certified(result, best)
    return result


@pytest.mark.parametrize("rho", [0, 0.5, 1])
@pytest.mark.parametrize("form", FORMS, ids=str)
@pytest.mark.parametrize("loss", ["logistic", *SLOW_LOSSES])
def test_auto_solves_it_on_narrow_and_on_wide_data(loss, form, rho):
    for more in (False, True):
        case = make_case(loss, n=60, l1_ratio=rho, intercept=more, is_weighted=more, **form)
        assert_solved(case, best := case.optimum())
        assert "damped" in assert_solved(case, best, empty_columns=1100).method


@pytest.mark.parametrize("positive", [False, True])
@pytest.mark.parametrize("loss", ["logistic", "squared", *SLOW_LOSSES])
def test_no_penalty_is_certified_on_collinear_and_empty_columns(loss, positive):
    case = make_case(loss, n=60, is_weighted=True, positive=positive, **NO_PENALTY)
    best, X = case.optimum(), case.X
    case.X = np.column_stack([X, X[:, 0], (X[:, 1] + X[:, 2]).round(6), 0 * X[:, 0]])
    assert_solved(case, best)


@pytest.mark.parametrize("form", [{"lambda_": 0}, FORMS[2], FORMS[3]], ids=str)
@pytest.mark.parametrize("empty_columns", [0, 1100])
def test_a_run_that_stops_early_still_has_a_true_bound(form, empty_columns):
    case = make_case("logistic", intercept=True, **form)
    data, best = ps.Dataset(np.pad(case.X, [(0, 0), (0, empty_columns)]), case.y), case.optimum()
    for rounds in (1, 2):
        result = ps.train(data, **case.settings, tol=1e-14, max_rounds=rounds, nodes=2)
        assert 0 < result.dual <= best * (1 + 1e-12) < result.primal


def test_the_models_are_scikit_learns_and_scipys():
    case = make_case("squared", l1_ratio=0.5, intercept=True, positive=True)
    data, X, y = ps.Dataset(case.X, case.y), case.X, case.y
    peer = ElasticNet(0.02, positive=True, tol=1e-12).fit(X, y)
    coef = ps.train(data, **case.settings, tol=1e-12).model.coef
    assert coef == pytest.approx(peer.coef_, abs=1e-5)
    assert (coef == 0).tolist() == (peer.coef_ == 0).tolist() != [False] * 6
    coef = ps.train(data, loss="squared", lambda_=0, positive=True, tol=1e-12).model.coef
    assert coef == pytest.approx(nnls(X, y)[0], abs=1e-5)
    peer = LogisticRegression(C=np.inf, tol=1e-10).fit(X, y > 0)
    coef = ps.train(ps.Dataset(X, y > 0), loss="logistic", tol=1e-12, **NO_PENALTY).model.coef
    assert coef == pytest.approx(peer.coef_[0], abs=1e-5)


@pytest.mark.parametrize("loss", ["logistic", "squared"])
def test_a_category_with_one_row_or_one_class_is_certified(loss):
    """Its alphas must be exactly 0. The lowest objective is that of the other rows."""
    case = make_case(loss, n=120, **NO_PENALTY)
    rare = np.r_[0, np.flatnonzero(case.y[1:] > 0)[:9] + 1] if loss == "logistic" else np.r_[0]
    case.weights = 1.0 - np.isin(np.arange(120), rare)
    best, case.weights = case.optimum(), None
    category = np.isin(np.arange(120), rare[1:]) + 2 * (np.arange(120) == 0)
    case.X = np.column_stack([case.X, 0.7 * np.eye(3)[category]])
    assert_solved(case, best)


@pytest.mark.parametrize("offset", [1e6, 1e12, 1e15])
def test_a_column_that_is_nearly_constant_never_gets_a_false_bound(offset):
    random, steps = np.random.default_rng(0), np.arange(500.0)[:, None]
    y = np.sign(steps[:, 0] / 250 - 1 + random.normal(size=500))
    centred = ps.train(ps.Dataset(steps, y), loss="logistic", tol=1e-10, **NO_PENALTY)
    result = ps.train(ps.Dataset(steps + offset, y), loss="logistic", **NO_PENALTY)
    assert result.converged
    assert result.dual <= centred.primal


@pytest.mark.parametrize(
    ("settings", "empty_columns"),
    [({"lambda_": 0}, 0), ({"penalty_factor": {0: 0}, "l1_ratio": 1}, 1100)],
)
def test_separable_classes_stop_the_run(settings, empty_columns):
    X = np.pad(np.random.default_rng(0).normal(size=(80, 3)), [(0, 0), (0, empty_columns)])
    y, weights = np.sign(X[:, 0]), np.ones(80)
    y[0], weights[0] = -y[0], 0
    result = ps.train(ps.Dataset(X, y, weights), loss="logistic", nodes=2, **settings)
    assert (result.status, result.dual) == ("stalled", 0)
    assert "the classes are separable" in result.message
    assert result.rounds < 50


def test_classes_that_only_penalised_features_separate_have_an_optimum():
    case = make_case("logistic", lambda_=1e-4, penalty_factor={1: 0})
    case.X[:, 0] = case.y
    assert_solved(case)


def test_each_of_more_classes_is_certified():
    case = make_case("logistic", n=150, **NO_PENALTY)
    labels = np.random.default_rng(1).integers(3, size=150)
    result = ps.train(ps.Dataset(case.X, labels), **case.settings, nodes=2)
    assert result.converged
    for label, part in enumerate(result.per_class):
        case.y = np.where(labels == label, 1.0, -1.0)
        assert part.dual * (1 - 1e-9) <= case.optimum() <= part.primal * (1 + 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("nodes", [None, 2])
@pytest.mark.parametrize("form", [FORMS[0], FORMS[2]], ids=str)
@pytest.mark.parametrize("rho", [0, 0.5])
def test_presolve_keeps_each_factor_on_its_feature(rho, form, nodes):
    case = make_case("logistic", l1_ratio=rho, **form)
    places = 20_000 * np.arange(1, 7)
    X = case.X @ sp.csr_array((np.ones(6), (np.arange(6), places)), shape=(6, 150_000))
    factors = {places[j]: factor for j, factor in case.penalty_factor.items()}
    result = ps.train(
        ps.Dataset(X, case.y), **case.settings | {"penalty_factor": factors}, nodes=nodes
    )
    result.model.coef[:6] = result.model.coef[places]
    case.assert_certified(result, case.optimum())


def test_a_factor_names_its_feature_as_the_data_do(tmp_path):
    case = make_case("logistic", penalty_factor={1: 0, 2: 30})
    table = pd.DataFrame(case.X, columns=["a", "city=Oslo", "1", "d", "e", "f"])
    for data, factors in [
        (reference.write_libsvm(tmp_path / "one", case.X, case.y), "2=0, 3=30"),
        (reference.write_libsvm(tmp_path / "zero", case.X, case.y, base=0), "2=30,1=0"),
        (ps.Dataset(table, case.y), "city=Oslo=0,1=30"),
    ]:
        result = ps.train(data, **case.settings | {"penalty_factor": factors})
        case.assert_certified(result, case.optimum())
    with pytest.raises(ps.InputError, match="names 'b', but the named features are 'a', 'city="):
        ps.train(data, penalty_factor={"b": 2})
    with pytest.raises(ps.InputError, match="names '0', but the features are numbered 1 to 6"):
        ps.train(tmp_path / "one", penalty_factor={0: 2})


def test_a_one_hot_column_stands_for_its_values_but_a_hashed_one_cannot():
    case = make_case("logistic", penalty_factor={1: 4, 2: 0.1, 3: 4})
    codes = np.arange(len(case.y))
    table = pd.DataFrame({"a": case.X[:, 0], "k": codes % 3, "k=s": codes % 2, "y": case.y})
    case.X = np.column_stack([case.X[:, 0], np.eye(3)[codes % 3], np.eye(2)[codes % 2]])
    settings = case.settings | {"penalty_factor": "k=4,k=1=0.1"}
    case.assert_certified(ps.train(table, one_hot=["k", "k=s"], **settings), case.optimum())
    with pytest.raises(ps.InputError, match="names 'k', which is hashed"):
        ps.train(table, hash="k", hash_bits=4, **settings)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"penalty_factor": "3000=1"}, "names '3000', but the features are numbered 0 to 2999"),
        ({"penalty_factor": "1=-1"}, "of '1' must be 0, or from"),
        ({"penalty_factor": "1=nan"}, "of '1' must be 0, or from"),
        ({"penalty_factor": "1"}, "must be FEATURE=FACTOR"),
        ({"penalty_factor": "1=2,1=3"}, "names a feature twice"),
        ({"lambda_": 0, "algorithm": "cocoa+"}, "cocoa. cannot run with --lambda 0"),
        ({"positive": True, "algorithm": "gd", "loss": "logistic"}, "cannot run with --positive"),
    ],
)
def test_bad_values_are_refused(settings, cause):
    with pytest.raises(ps.InputError, match=cause):
        ps.train(ps.Dataset(np.ones((2, 3000)), [0, 1]), **settings)


def test_feature_parts_refuse_it_by_name():
    with pytest.raises(ps.InputError, match="--positive needs whole rows"):
        ps.train(record(ps.Dataset(np.eye(2), [0, 1])).only_features(0, 1), positive=True)


@pytest.mark.slow
@pytest.mark.parametrize("workers", [None, 2])
def test_the_public_collinear_case(public_data, workers):
    cases = json.loads((public_data / "awkward/cases.json").read_text())
    (best,) = (case["optimum"] for case in cases if case["train"].startswith("collinear.csv"))
    path = public_data / "awkward/collinear.csv"
    result = ps.train(path, loss="logistic", workers=workers, **NO_PENALTY)
    assert result.converged
    assert result.dual - 1e-8 <= best <= result.primal + 1e-8
