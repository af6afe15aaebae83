"""Public data sets, against optima found by an interior-point solver."""

import json

import numpy as np
import pytest
import reference
from processes import cocoa_json
from sklearn.datasets import load_svmlight_file

import ps

PROBLEM_COUNT = 22
WAYS = {"in-process": [], "sync": ["--workers=3"], "async": ["--workers=3", "--mode=async"]}


@pytest.fixture(scope="module")
def optima(public_data):
    problems = json.loads((public_data / "optima.json").read_text())
    assert len(problems) == PROBLEM_COUNT
    return [{**problem, "file": public_data / problem["file"]} for problem in problems]


def assert_solved(problem, result, model, tol=1e-4):
    X, y = load_svmlight_file(problem["file"])
    if problem["loss"] in reference.CLASSIFIERS:
        y = np.where(y == y.max(), 1, -1)
    posed = problem["loss"], X, y, problem["lambda"], problem["l1_ratio"]
    reference.assert_certified(result, model, problem["optimum"], *posed, tol)
    assert problem["intercept"] == (model.intercept != 0)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("index", range(PROBLEM_COUNT))
def test_default_flags_reach_the_known_optimum(optima, tmp_path, index, way):
    problem = optima[index]
    flags = [f"--{key.replace('_', '-')}={problem[key]}" for key in ("loss", "lambda", "l1_ratio")]
    flags += ["--intercept"] * problem["intercept"] + WAYS[way]
    result = cocoa_json("train", problem["file"], "-o", tmp_path / "model", *flags)
    assert_solved(problem, result, ps.load_model(tmp_path / "model"))


@pytest.mark.parametrize(
    ("algorithm", "file", "loss", "l1_ratio"),
    [
        ("cocoa", "cocoa_small_train.dat", "hinge", 0),
        ("cocoa+", "news20-small.binary", "hinge", 0),
        ("cocoa+", "cocoa_small_train.dat", "logistic", 0.5),
        ("primal-cocoa", "cocoa_small_train.dat", "logistic", 0.5),
        ("primal-cocoa", "cocoa_small_train.dat", "squared", 1),
        ("primal-cocoa", "cocoa_small_train.dat", "squared-hinge", 1),
        ("primal-cocoa", "heart_scale", "logistic", 1),
        ("fsvrg", "a9a", "logistic", 0),
        ("fsvrg", "w8a", "logistic", 0),
        ("naive-fsvrg", "heart_scale", "squared-hinge", 0),
        ("dane", "w8a", "logistic", 0),
        ("dane", "abalone.bz2", "squared", 0),
        ("owlqn", "a9a", "logistic", 1),
        ("owlqn", "cpusmall", "squared", 0),
        ("gd", "heart_scale", "logistic", 1),
        ("minibatch-sgd", "heart_scale", "logistic", 0),
        ("minibatch-sdca", "cocoa_small_train.dat", "hinge", 0),
    ],
)
def test_each_named_method_reaches_a_known_optimum(optima, algorithm, file, loss, l1_ratio):
    problem = next(
        problem
        for problem in optima
        if (problem["file"].name, problem["loss"], problem["l1_ratio"]) == (file, loss, l1_ratio)
    )
    settings = {key: problem[key] for key in ("loss", "lambda", "l1_ratio", "intercept")}
    result = ps.train(problem["file"], algorithm=algorithm, nodes=3, **settings)
    assert_solved(problem, vars(result), result.model)
