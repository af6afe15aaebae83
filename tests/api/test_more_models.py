"""Huber, quantile and Poisson models and tailored penalties, from the command line to the file."""

import json
import signal

import numpy as np
import pytest
from scipy import sparse
from scipy.special import huber
from sklearn import metrics
from support import reference
from support.processes import ENDLESS, STORED, UNDER_WAY, cocoa, cocoa_here, free_address
from support.records import model_of, record
from support.tailored_reference import make_case

import ps
from ps.model.archive import write_archive
from ps.model.scoring import evaluate
from ps.objective.measures import measure_names
from ps.tuning import MAX_DENSELY_PINNED

MEASURES = {
    "poisson": ("poisson_deviance", metrics.mean_poisson_deviance),
    "quantile": (
        "pinball_loss",
        lambda *both, **how: metrics.mean_pinball_loss(*both, alpha=0.8, **how),
    ),
    "huber": (
        "huber_loss",
        lambda y, z, sample_weight: np.average(huber(0.7, z - y), weights=sample_weight),
    ),
}
CASES = [
    {"loss": "huber", "positive": True},
    {"loss": "quantile", "penalty_factor": {0: 0, 2: 5}, "l1_ratio": 0.5},
    {"loss": "poisson"},
    {"loss": "poisson", "lambda_": 0},
]


def assert_measured(case, model):
    name, peer = MEASURES[case.loss]
    scores = case.X @ model.coef + model.intercept
    estimates = np.exp(scores) if case.loss == "poisson" else scores
    found, how = (
        evaluate(record(model), record(ps.Dataset(case.X, case.y, case.weights))).measures,
        {"sample_weight": case.weights},
    )
    assert model.predict(case.X) == pytest.approx(estimates)
    assert measure_names(case.loss) == [name, "rmse", "r2"]
    assert list(found) == [name, "rmse", "r2", "mean_prediction", "mean_label"]
    assert found["mean_prediction"] == pytest.approx(np.average(estimates, weights=case.weights))
    assert found[name] == pytest.approx(peer(case.y, estimates, **how))
    assert found["r2"] == pytest.approx(metrics.r2_score(case.y, estimates, **how))


@pytest.mark.parametrize("loss", MEASURES)
def test_a_saved_model_predicts_and_is_measured_by_its_own_loss(tmp_path, loss):
    case, path = make_case(loss, is_weighted=True, l1_ratio=1), tmp_path / "model"
    ps.train(ps.Dataset(case.X, case.y), **case.settings).model.save(path)
    assert_measured(case, model := ps.load_model(path))
    rows = reference.write_libsvm(tmp_path / "rows", case.X, case.y)
    lines = cocoa_here("predict", path, rows).split()
    assert list(map(float, lines)) == pytest.approx(model.predict(case.X))
    assert MEASURES[loss][0].replace("_", " ") in cocoa_here("evaluate", path, rows).lower()
    export = ["export", path, "--format=liblinear", "-o", tmp_path / "theirs"]
    if loss == "poisson":
        with pytest.raises(ps.InputError, match="no model that predicts as --loss poisson does"):
            cocoa_here(*export)
    else:
        cocoa_here(*export)
        assert ps.load_model(export[-1]).predict(case.X) == pytest.approx(model.predict(case.X))


def test_a_stored_quantile_model_keeps_its_quantile():
    model = ps.load_model(STORED / "format-3-quantile.model")
    assert model.predict(np.eye(2)).tolist() == [2.5, -0.5]
    found = evaluate(record(model), record(ps.Dataset(np.eye(2), [4.5, -0.5]))).measures
    assert found["pinball_loss"] == 0.9
    assert record(model).describe()[0]["version"] == 4


@pytest.mark.parametrize(("loss", "parameter"), [("quantile", 1), ("huber", "1"), ("poisson", 0.5)])
def test_a_model_with_an_impossible_parameter_is_damaged(tmp_path, loss, parameter):
    model = model_of(coef=np.ones(1), intercept=0.0, classes=None, loss=loss, index_base=1)
    header, arrays = record(model).describe()
    write_archive(header | {"loss_parameter": parameter}, arrays, tmp_path / "model")
    with pytest.raises(ps.InputError, match="is damaged"):
        ps.load_model(tmp_path / "model")


def test_a_negative_count_in_the_test_rows_costs_no_run(tmp_path):
    (good := tmp_path / "good").write_text("1 1:1\n2 1:2\n")
    (bad := tmp_path / "bad").write_text("1 1:1\n-2 1:2\n")
    with pytest.raises(ps.InputError, match="bad: poisson loss needs counts of 0 or more"):
        cocoa_here("train", good, "--loss=poisson", "--test", bad, "-o", tmp_path / "model")
    assert not (tmp_path / "model").exists()


@pytest.mark.slow
@pytest.mark.parametrize("width", [MAX_DENSELY_PINNED, 2 * MAX_DENSELY_PINNED])
def test_a_worker_reports_on_any_number_of_unpenalised_features(width):
    random = np.random.default_rng(0)
    X = sparse.vstack([sparse.eye_array(width)] * 2, format="csr")
    y = random.normal(size=X.shape[0])
    result = ps.train(ps.Dataset(X, y), loss="squared", lambda_=0, intercept=True, workers=1)
    assert result.converged
    assert result.primal == pytest.approx(y.reshape(2, -1).var(axis=0).mean() / 2, rel=1e-4)


@pytest.mark.slow
def test_a_negative_count_is_bad_input_except_as_a_stand_in(tmp_path):
    (rows := tmp_path / "rows").write_text("1 1:1\n2.5 1:2\n3 1:1\n7 1:1\n5 1:1\n-4 1:1\n")
    cause = "poisson loss needs counts of 0 or more, but a label is -4"
    for layout in ("--threads=1", "--workers=2"):
        assert cause in cocoa("train", rows, "--loss=poisson", layout, code=2).stderr
    model = model_of(coef=np.zeros(1), intercept=0.0, classes=None, loss="poisson", index_base=1)
    model.save(path := tmp_path / "model")
    assert cause in cocoa("evaluate", path, rows, code=2).stderr
    done = cocoa("predict", path, rows)
    assert done.stdout == "1\n" * 6
    assert cause in done.stderr


@pytest.mark.slow
def test_workers_reach_each_optimum_and_the_server_predicts(processes, tmp_path):
    counts, server = make_case("poisson", is_weighted=True), processes.server(2)
    table = np.column_stack([counts.X, counts.weights, counts.y])
    for rank in range(2):
        path = tmp_path / f"{rank}.csv"
        np.savetxt(path, table[rank::2], "%.10g", ",", header="a,b,c,d,e,f,w,y", comments="")
        processes.worker(server.address, rank, path, "--label=y", "--weight-column=w")
    with ps.Client(server.address) as client:
        for settings in CASES:
            case = make_case(**settings, intercept=True)
            case.y, case.weights = counts.y, counts.weights
            named = {"abcdef"[j]: factor for j, factor in case.penalty_factor.items()}
            for mode in ("sync", "async"):
                job = client.submit(**case.settings | {"penalty_factor": named}, mode=mode)
                case.assert_certified(result := job.result(), case.optimum())
                assert_measured(case, result.model)
                assert job.predict(case.X) == pytest.approx(result.model.predict(case.X))
        with pytest.raises(ps.InputError, match="--penalty-factor names 'z'"):
            client.submit(loss="poisson", penalty_factor="z=0").result()


@pytest.mark.slow
def test_a_checkpoint_resumes_only_for_the_same_objective(processes, tmp_path):
    case, address = make_case("quantile", positive=True, penalty_factor={2: 5}), free_address()
    rows = reference.write_libsvm(tmp_path / "rows", case.X, case.y)
    flags = [f"--listen={address}", "--workers=1", f"--state-dir={tmp_path / 'state'}"]
    flags += ["--loss=quantile", "--lambda=0.02", "--positive", "--penalty-factor=3=5"]
    flags += ["--exit-when-done", "--json", "-o", tmp_path / "model"]
    processes.worker(address, 0, rows)
    server = processes.start("cocoa-server", *flags, "--quantile=0.8", *ENDLESS)
    server.wait_for_log(UNDER_WAY)
    server.send_signal(signal.SIGTERM)
    server.wait()
    refusal = cocoa(*flags, "--quantile=0.7", command="cocoa-server", code=2)
    assert "--quantile was 0.8, not 0.7" in refusal.stderr
    result = json.loads(cocoa(*flags, "--quantile=0.8", command="cocoa-server").stdout)
    assert result["rounds"] > 100
    assert result["dual"] * (1 - 1e-9) <= case.optimum() <= result["primal"] * (1 + 1e-8)
    assert_measured(case, ps.load_model(tmp_path / "model"))
