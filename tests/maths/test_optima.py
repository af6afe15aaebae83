"""Public data sets, against optima found by an interior-point solver."""

import functools
import json

import numpy as np
import pytest
from sklearn.datasets import load_svmlight_file
from support import reference

import ps

pytestmark = pytest.mark.slow

PROBLEM_COUNT = 22
KINKED = {"hinge", "absolute"}
FILES = [
    "a9a",
    "abalone.bz2",
    "cocoa_small_train.dat",
    "cpusmall",
    "heart_scale",
    "mushrooms.crlf",
    "news20-small.binary",
    "w8a",
]


@pytest.fixture(scope="module")
def optima(public_data):
    problems = json.loads((public_data / "optima.json").read_text())
    assert len(problems) == PROBLEM_COUNT
    assert {problem["file"] for problem in problems} == set(FILES)
    return [{**problem, "file": public_data / problem["file"]} for problem in problems]


rows_of = functools.cache(load_svmlight_file)


def assert_solved(problem, result, model, tol=1e-4):
    X, y = rows_of(problem["file"])
    if problem["loss"] in reference.CLASSIFIERS:
        y = np.where(y == y.max(), 1, -1)
    posed = problem["loss"], X, y, problem["lambda"], problem["l1_ratio"]
    reference.assert_certified(result, model, problem["optimum"], *posed, tol)
    assert problem["intercept"] == (model.intercept != 0)


def settings_of(problem):
    return {key: problem[key] for key in ("loss", "lambda", "l1_ratio", "intercept")}


@pytest.mark.parametrize("file", FILES)
def test_default_flags_reach_the_known_optima_in_process_and_on_workers(
    optima, public_data, processes, file
):
    server = processes.server(3)
    for rank in range(3):
        processes.worker(server.address, rank, public_data / file, "--split=3", "--threads=1")
    with ps.Client(server.address) as client:
        for problem in [problem for problem in optima if problem["file"].name == file]:
            jobs = [client.submit(mode=mode, **settings_of(problem)) for mode in ("sync", "async")]
            results = [job.result() for job in jobs]
            for result in [*results, ps.train(problem["file"], **settings_of(problem))]:
                assert_solved(problem, vars(result), result.model)
            for mode in ("sync", "async") if problem["loss"] not in KINKED else ():
                result = client.submit(mode=mode, tol=1e-8, **settings_of(problem)).result()
                assert_solved(problem, vars(result), result.model, 1e-8)


@pytest.mark.parametrize("mode", ["sync", "async"])
@pytest.mark.parametrize("index", range(PROBLEM_COUNT))
def test_eight_nodes_reach_the_known_optima(optima, index, mode):
    problem = optima[index]
    result = ps.train(problem["file"], nodes=8, mode=mode, threads=1, **settings_of(problem))
    assert_solved(problem, vars(result), result.model)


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
    result = ps.train(problem["file"], algorithm=algorithm, nodes=3, **settings_of(problem))
    assert_solved(problem, vars(result), result.model)
