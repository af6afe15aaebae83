"""A module and a line in a copy of the package make a loss or a penalty, as CONTRIBUTING says."""

import re
import shutil

import numpy as np
import onnxruntime
import pytest
from scipy.optimize import linprog, minimize
from scipy.special import expit
from support import reference
from support.processes import ROOT, cocoa, cocoa_json
from support.selection import flattened

pytestmark = pytest.mark.slow


def add(root, path, source, line):
    (root / path).write_text(source)
    registry = (root / path).with_name("__init__.py")
    registry.write_text(registry.read_text().replace("    },\n", f"        {line}\n    }},\n"))


@pytest.fixture(scope="module")
def extended(tmp_path_factory):
    """The environment in which commands run the copy."""
    root, guide = tmp_path_factory.mktemp("extended"), (ROOT / "CONTRIBUTING.md").read_text()
    shutil.copytree(ROOT / "ps", root / "ps", ignore=shutil.ignore_patterns("__pycache__"))
    for source, path, line in re.findall(r'(?s)```python\n("""(\S+):.*?)```.*?`(".*?)`', guide):
        add(root, path, source, line)
    source = (ROOT / "tests/support/exponential_loss.py").read_text()
    add(root, "ps/objective/losses/exponential.py", source, '"exp": "exponential:Exponential",')
    source = (ROOT / "tests/support/share_loss.py").read_text()
    add(root, "ps/objective/losses/share.py", source, '"share": "share:Share",')
    return {"PYTHONPATH": str(root)}


def assert_brackets(result, best):
    assert result["converged"]
    assert result["dual"] * (1 - 1e-8) <= best <= result["primal"] * (1 + 1e-8)


def test_the_guides_penalty_trains_and_predicts(extended, tmp_path):
    X, y = reference.make_rows(120, 8, "squared")
    data, model = reference.write_libsvm(tmp_path / "rows.svm", X, y), tmp_path / "model"
    costs = np.r_[np.full(8, 0.005), np.full(120, 0.9 / 120), np.full(120, 0.1 / 120)]
    best = linprog(costs, A_eq=np.hstack([X, np.eye(120), -np.eye(120)]), b_eq=y).fun
    flags = ["--loss=quantile", "--quantile=0.9", "--penalty=positive-lasso", "--lambda=0.005"]
    for layout in ("--threads=1", "--workers=2"):
        assert_brackets(cocoa_json("train", data, *flags, layout, "-o", model, env=extended), best)
    assert len(cocoa("predict", model, data, env=extended).stdout.split()) == 120


def ridge(X, targets, lambda_=0.01):
    """The weights and the objective. Both losses with a link are least squares on some targets."""
    w = np.linalg.solve(X.T @ X / len(X) + lambda_ * np.eye(X.shape[1]), X.T @ targets / len(X))
    return w, np.mean((X @ w - targets) ** 2) / 2 + lambda_ * w @ w / 2


@pytest.mark.parametrize(
    ("loss", "link", "measure"),
    [("log-squared", np.exp, "log_error"), ("share", expit, "logit_error")],
)
def test_a_loss_with_a_link_is_trained_saved_judged_and_exported(
    extended, tmp_path, loss, link, measure
):
    def run(*args, **how):
        return cocoa(*args, env=extended, **how)

    X, targets = reference.make_rows(120, 8, "squared")
    data, model = reference.write_libsvm(tmp_path / "rows", X, link(targets)), tmp_path / "model"
    (w, best), flags = ridge(X, targets), [f"--loss={loss}", "--lambda=0.01", "--tol=1e-12"]
    for layout in ("--threads=1", "--workers=2"):
        assert_brackets(cocoa_json("train", data, *flags, layout, "-o", model, env=extended), best)

    estimates = pytest.approx(link(X @ w), rel=1e-4)
    assert list(map(float, run("predict", model, data).stdout.split())) == estimates
    run("export", model, "--format=onnx", "-o", exported := tmp_path / "model.onnx")
    assert onnxruntime.InferenceSession(exported).run(["estimate"], {"X": X})[0] == estimates
    refusal = run("export", model, "--format=liblinear", "-o", tmp_path / "x", code=2)
    assert f"LIBLINEAR has no model that predicts as --loss {loss}" in refusal.stderr

    found = cocoa_json("evaluate", model, data, env=extended)
    assert found[measure] == pytest.approx(np.mean((X @ w - targets) ** 2), rel=1e-4)
    assert found[f"constant_{measure}"] == pytest.approx(targets.var())
    assert found["rmse"] == pytest.approx(np.mean((link(X @ w) - link(targets)) ** 2) ** 0.5, 1e-4)
    assert f"{found[measure]:.6g} (constant" in run("evaluate", model, data).stdout
    chosen = cocoa_json("cv", data, f"--loss={loss}", "--values=1e-6,10", env=extended)
    assert (chosen["metric"], chosen["best_C"]) == (measure, 10)


@pytest.mark.parametrize(
    ("loss", "bad", "rule"),
    [("log-squared", 0, "labels above 0"), ("share", 1.5, "shares between 0 and 1")],
)
def test_its_invalid_labels_are_refused_unless_they_weigh_nothing(
    extended, tmp_path, loss, bad, rule
):
    X, y = reference.make_rows(40, 3)[0], np.r_[bad, np.linspace(0.1, 0.9, 39)]
    data, model = reference.write_libsvm(tmp_path / "rows", X, y), tmp_path / "model"
    (weights := tmp_path / "weights").write_text("0\n" + "1\n" * 39)
    train = ["train", data, f"--loss={loss}", "-o", model]
    assert cocoa_json(*train, "--weight-file", weights, env=extended)["converged"]
    found = cocoa_json("evaluate", model, data, "--weight-file", weights, env=extended)
    assert np.isfinite(list(flattened(found).values())).all()
    for command in (train, [*train, "--workers=2"], ["evaluate", model, data]):
        refusal = cocoa(*command, code=2, env=extended)
        assert f"{loss} loss needs {rule}, but a label is {bad}" in refusal.stderr


def test_a_loss_that_ignores_the_labels_unit_is_no_exact_fit_of_huge_ones(extended, tmp_path):
    X, targets = reference.make_rows(120, 8, "squared")
    data = reference.write_libsvm(tmp_path / "rows", X, 1e20 * np.exp(targets))
    flags = ["--loss=log-squared", "--lambda=0.01", "--intercept"]
    result = cocoa_json("train", data, *flags, env=extended)
    _, best = ridge(X - X.mean(axis=0), targets - targets.mean())
    assert result["primal"] == pytest.approx(best, rel=1e-4)


def test_its_exposure_power_lets_in_offsets(extended, tmp_path):
    (X, targets), offsets = reference.make_rows(120, 3, "squared"), np.linspace(-2, 2, 120)
    rows = np.column_stack([np.exp(targets + offsets), offsets, X])
    np.savetxt(data := tmp_path / "rows.csv", rows, delimiter=",", header="y,o,a,b,c", comments="")
    flags = ["--label=y", "--offset-column=o", "--no-intercept", "--lambda=0.01"]
    result = cocoa_json("train", data, "--loss=log-squared", *flags, env=extended)
    assert_brackets(result, ridge(X, targets)[1])


def test_a_smooth_loss_with_no_bound_on_its_curvature_is_not_taken_for_kinked(extended, tmp_path):
    X, y = reference.make_rows(900, 8)
    flags = [reference.write_libsvm(tmp_path / "rows.svm", 8 * X, y), "--loss=exp", "--lambda=0.01"]
    best = minimize(lambda w: np.exp(-y * (8 * X @ w)).mean() + 0.005 * w @ w, np.zeros(8)).fun
    for layout in ("--threads=1", "--workers=2", "--algorithm=owlqn"):
        assert_brackets(cocoa_json("train", *flags, layout, env=extended), best)
    refusal = cocoa("train", *flags, "--algorithm=primal-cocoa", code=2, env=extended)
    assert "has no bound on its curvature" in refusal.stderr
