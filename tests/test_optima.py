"""Public data sets, against optima found by an interior-point solver."""

import json

import numpy as np
import pytest
import reference
from processes import cocoa_json
from sklearn.datasets import load_svmlight_file

import ps

PROBLEMS = [
    ("heart_scale", "hinge"),
    ("heart_scale", "squared-hinge"),
    ("heart_scale", "logistic"),
    ("a9a", "hinge"),
    ("a9a", "logistic"),
    ("w8a", "squared-hinge"),
    ("mushrooms.crlf", "hinge"),
    ("cocoa_small_train.dat", "hinge"),
    ("news20-small.binary", "hinge"),
]
WAYS = {"in-process": [], "sync": ["--workers=3"], "async": ["--workers=3", "--mode=async"]}
TALL = ("a9a", "w8a")
TEN_DIGITS = 1e-9


@pytest.fixture(scope="module")
def optima(public_data):
    return {
        (problem["file"], problem["loss"]): problem
        for problem in json.loads((public_data / "optima.json").read_text())
        if problem["l1_ratio"] == 0 and not problem["intercept"]
    }


def test_every_l2_classification_problem_is_listed(optima):
    assert set(PROBLEMS) == {key for key in optima if key[1] in reference.CLASSIFIERS}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(("file", "loss"), PROBLEMS)
def test_the_certificate_brackets_the_known_optimum(public_data, optima, tmp_path, file, loss, way):
    lam, best = optima[file, loss]["lambda"], optima[file, loss]["optimum"]
    tol = 1e-2 if file in TALL and way != "in-process" else 1e-4
    flags = [f"--loss={loss}", f"--lambda={lam!r}", f"--tol={tol}", *WAYS[way]]
    result = cocoa_json("train", public_data / file, "-o", tmp_path / "model", *flags)

    X, labels = load_svmlight_file(public_data / file)
    y, w = np.where(labels == labels.max(), 1, -1), ps.load_model(tmp_path / "model").coef
    assert result["primal"] == pytest.approx(reference.primal(loss, X, y, lam, w), rel=1e-12)
    assert result["dual"] <= best * (1 + TEN_DIGITS)
    assert best <= result["primal"] * (1 + TEN_DIGITS)
    assert result["converged"]
    assert result["primal"] - result["dual"] <= tol * result["primal"]


def test_regression_on_a_compressed_file(public_data, optima):
    problem = optima["abalone.bz2", "absolute"]
    result = ps.train(public_data / "abalone.bz2", loss="absolute", lambda_=problem["lambda"])
    assert result.converged
    assert result.dual <= problem["optimum"] <= result.primal
