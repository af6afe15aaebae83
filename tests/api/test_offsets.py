"""--offset-column, from the table to the optimum and on to each way of predicting."""

import json
from concurrent.futures import ThreadPoolExecutor

import grpc
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, sparse, special
from sklearn import metrics
from support import reference
from support.hand_worker import hello, work
from support.processes import cocoa, cocoa_here
from support.records import changed, record

import ps
from ps.cluster.client.batches import batches
from ps.cluster.wire.channels import open_channel
from ps.objective.losses import LOSSES, make_loss
from ps.v1.jobs_pb2 import PullModelRequest
from ps.v1.jobs_pb2_grpc import JobServiceStub

ROWS = 150
_random = np.random.default_rng(5)
_city, _age = _random.integers(3, size=ROWS), _random.normal(size=ROWS)
X = np.column_stack([_age, np.eye(3)[_city]])
OFFSETS, WEIGHTS = _random.uniform(-2, 4, ROWS), _random.integers(4, size=ROWS) / 2
Y = _random.poisson(np.exp(X @ [0.4, 0.5, 0, -0.5] - 1 + OFFSETS)).astype(float)
TABLE = pd.DataFrame(
    {"o": OFFSETS, "age": _age, "city": np.array(list("abc"))[_city], "s": WEIGHTS, "y": Y}
)
ROLES = {"offset_column": "o", "one_hot": "city", "weight_column": "s"}
FLAGS = ["--offset-column=o", "--one-hot=city", "--weight-column=s"]
POISSON = ["--loss=poisson", "--intercept", "--tol=1e-9"]
SMOOTH = {
    "poisson": lambda z: special.kl_div(Y, np.exp(z)),
    "squared": lambda z: (z - Y) ** 2 / 2,
    "huber": lambda z: special.huber(0.1, z - Y),
}


def objective(point, loss, lambda_=1 / ROWS):
    w, b = point[:-1], point[-1]
    return np.mean(WEIGHTS * SMOOTH[loss](X @ w + b + OFFSETS)) + lambda_ * w @ w / 2


def optimum(*how):
    return optimize.minimize(objective, np.zeros(5), how, jac="3-point", tol=1e-12).fun


def assert_optimal(result, *how):
    assert result.converged
    point = np.append(result.model.coef, result.model.intercept)
    assert result.primal == pytest.approx(objective(point, *how), rel=1e-11)
    assert result.dual <= optimum(*how) * (1 + 1e-12)
    assert result.primal == pytest.approx(optimum(*how), rel=1e-7)


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("rows.csv", index=False)


@pytest.fixture(scope="module")
def model():
    return ps.train(TABLE, loss="poisson", intercept=True, tol=1e-9, **ROLES).model


def means_of(model):
    return np.exp(X @ model.coef + model.intercept + OFFSETS)


@pytest.mark.parametrize("name", [name for name in LOSSES if not make_loss(name).classifies])
def test_each_regression_can_take_an_offset_into_its_label_and_weight(name):
    loss = make_loss(name)
    power = loss.exposure_power
    for z, o, y in np.random.default_rng(0).uniform([-2, -2, 0], 3, (20, 3)):
        s, own = (1, y - o) if power is None else (np.exp(power * o), y / np.exp(o))
        assert s * loss.value(z, own) == pytest.approx(loss.value(z + o, y))


@pytest.mark.parametrize(
    ("loss", "how"),
    [
        *((loss, {}) for loss in SMOOTH),
        ("poisson", {"nodes": 3}),
        ("poisson", {"algorithm": "owlqn"}),
        ("poisson", {"lambda_": 0}),
        ("squared", {"algorithm": "primal-cocoa", "nodes": 2}),
    ],
)
def test_the_optimum_is_scipys(loss, how):
    result = ps.train(TABLE, loss=loss, intercept=True, tol=1e-8, **ROLES, **how)
    assert_optimal(result, loss, how.get("lambda_", 1 / ROWS))


@pytest.mark.parametrize(
    ("data", "loss", "algorithm"),
    [
        pytest.param("rows.csv", "poisson", "auto", id="rows of a file"),
        pytest.param(TABLE, "squared", "primal-cocoa", id="features", marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_two_workers_reach_it_too(data, loss, algorithm):
    how = {"loss": loss, "algorithm": algorithm, "intercept": True, "tol": 1e-8}
    result = ps.train(data, workers=2, **how, **ROLES)
    assert_optimal(result, loss)
    assert record(result.model).offset_column == "o"


def test_it_outlasts_leaving_out_unused_features():
    roles = {**ROLES, "one_hot": None, "hash": "city"}
    result = ps.train(TABLE, loss="poisson", intercept=True, tol=1e-8, **roles)
    assert result.primal == pytest.approx(optimum("poisson"), rel=1e-7)
    assert np.average(result.model.predict(TABLE) - Y, weights=WEIGHTS) == pytest.approx(
        0, abs=0.01
    )


def test_a_count_with_almost_no_exposure_does_not_pass_for_an_exact_fit():
    table = pd.DataFrame({"x": 0.0, "o": [-45.0, 0, 1, 2], "y": [1, 2, 9, 30]})
    result = ps.train(table, offset_column="o", loss="poisson", intercept=True, tol=1e-9)
    rate = table.y.sum() / np.exp(table.o).sum()
    assert result.model.intercept == pytest.approx(np.log(rate), abs=1e-3)


def test_a_saved_model_adds_it_in_each_command():
    trained = cocoa_here("train", "rows.csv", *FLAGS, *POISSON, "-om", "--test=rows.csv", "--json")
    means = means_of(model := ps.load_model("m"))
    deviance = metrics.mean_poisson_deviance(Y, means, sample_weight=WEIGHTS)
    assert json.loads(trained)["test_poisson_deviance"] == pytest.approx(deviance)
    measures = json.loads(cocoa_here("evaluate", "m", "rows.csv", "--json"))
    assert measures["poisson_deviance"] == pytest.approx(deviance)
    TABLE[["city", "age", "o"]].to_csv("new.csv", index=False)
    TABLE[["o", "age", "city"]].to_csv("bare.csv", index=False, header=False)
    for file in ("new.csv", "bare.csv"):
        assert list(map(float, cocoa_here("predict", "m", file).split())) == pytest.approx(means)
    assert model.predict(TABLE) == pytest.approx(means)
    assert model.predict(ps.read_data("new.csv", like=model)) == pytest.approx(means)
    other = ps.read_data(TABLE.assign(next=OFFSETS + 1), like=model, offset_column="next")
    assert model.predict(other) == pytest.approx(np.e * means)
    assert record(model).describe()[0]["version"] == 4
    assert json.loads(cocoa_here("inspect", "m", "--json"))["offset_column"] == "o"
    facts = json.loads(cocoa_here("inspect", "rows.csv", *FLAGS, "--json"))
    assert (facts["n_features"], facts["offset_range"]) == (4, [OFFSETS.min(), OFFSETS.max()])


def test_cv_scores_as_it_does_the_label_less_the_offset():
    TABLE.assign(y=Y - OFFSETS).drop(columns="o").to_csv("less.csv", index=False)
    found, expected = (
        json.loads(cocoa_here("cv", *given, "--loss=squared", "--folds=2", "--json"))["path"]
        for given in (["rows.csv", *FLAGS], ["less.csv", *FLAGS[1:]])
    )
    assert [trial["mean"] for trial in found] == pytest.approx([t["mean"] for t in expected])


def test_no_prediction_goes_without_it(model, tmp_path):
    plain = pd.DataFrame(X, columns=model.feature_names)
    for rows in (X, sparse.csr_array(X), ps.Dataset(X, Y), TABLE.drop(columns="o"), plain):
        with pytest.raises(ps.InputError, match=r"column '(o|city)'"):
            model.predict(rows)
    model.save("m")
    TABLE.drop(columns="o").to_csv("less.csv", index=False)
    reference.write_libsvm(tmp_path / "rows.svm", X, Y)
    cocoa_here("split", "less.csv", *FLAGS[1:], "--binary", "--parts=1", "-o", "parts")
    for file in ("less.csv", "rows.svm", "parts"):
        for command in (["predict", "m"], ["train", "rows.csv", *FLAGS, *POISSON, "--test"]):
            with pytest.raises(ps.InputError, match="column 'o'"):
                cocoa_here(*command, file)
    changed(model, loss="squared").save("m")
    with pytest.raises(ps.InputError, match="LIBLINEAR has no offsets"):
        cocoa_here("export", "m", "--format=liblinear", "-oout")


def test_starting_from_such_a_model_takes_the_flag_from_it(model):
    model.save("m")
    for flags in (FLAGS, FLAGS[1:]):
        again = json.loads(cocoa_here("train", "rows.csv", *flags, *POISSON, "--from=m", "--json"))
        assert again["primal"] == pytest.approx(optimum("poisson"), rel=1e-7)


def test_binary_shards_keep_it_and_fingerprints_tell_it(model):
    cocoa_here("split", "rows.csv", *FLAGS, "--binary", "--parts=2", "-o", "two")
    cocoa_here("train", "two", *POISSON, "-om")
    assert ps.load_model("m").predict(TABLE) == pytest.approx(means_of(model), rel=1e-3)
    cocoa_here("split", "rows.csv", *FLAGS, "--binary", "--parts=1", "-o", "one")
    shard = ps.read_data("one")
    assert model.predict(shard) == pytest.approx(means_of(model))
    assert record(shard).fingerprint() == record(ps.read_data("rows.csv", **ROLES)).fingerprint()
    same, moved = (ps.read_data(t, **ROLES) for t in (TABLE, TABLE.assign(o=OFFSETS[::-1])))
    assert record(same).fingerprint() != record(moved).fingerprint()


def test_a_shard_with_a_damaged_offset_is_refused(tmp_path):
    cocoa_here("split", "rows.csv", *FLAGS, "--binary", "--parts=1", "-o", "one")
    content = bytearray((path := tmp_path / "one/part-0.shard").read_bytes())
    content[-4096] ^= 1
    path.write_bytes(content)
    with pytest.raises(ps.InputError, match="score offsets have the wrong checksum"):
        ps.train(path, loss="poisson")


def test_a_row_without_one_may_be_dropped_but_never_filled():
    holed = TABLE.assign(o=np.where(np.arange(ROWS) == 3, np.nan, OFFSETS))
    with pytest.raises(ps.InputError, match="column 'o': the cell is empty"):
        ps.read_data(holed, missing="zero", **ROLES)
    with pytest.warns(UserWarning, match="left out 1 of"):
        data = ps.read_data(holed, missing="drop-row", **ROLES)
    np.testing.assert_array_equal(record(data).score_offsets, np.delete(OFFSETS, 3))


@pytest.mark.parametrize(
    ("table", "how", "cause"),
    [
        (TABLE.assign(y=Y > 1), {"loss": "logistic"}, "is for regression, not --loss logistic"),
        (TABLE.assign(o=365.0), {}, "the logarithm of an exposure.* has size 365"),
        (TABLE.assign(o=-np.inf), {}, "-inf is not a finite number"),
        (TABLE.assign(o="day"), {}, "'day' is not a number"),
        (TABLE, {"offset_column": "s"}, "'s' is given two roles"),
        (TABLE, {"offset_column": "days"}, "no column 'days' for --offset-column"),
    ],
)
def test_bad_offsets_are_refused(table, how, cause):
    with pytest.raises(ps.InputError, match=cause):
        ps.train(table, **{"loss": "poisson", **ROLES, **how})


def test_data_without_columns_take_none(tmp_path):
    rows = reference.write_libsvm(tmp_path / "rows.svm", X, Y)
    assert "--offset-column" in cocoa("train", rows, *POISSON, FLAGS[0], code=2).stderr
    matrix = sparse.csr_array(X)
    parts = {name: getattr(matrix, name) for name in ("data", "indices", "indptr", "shape")}
    np.savez("rows.npz", format="csr", y=Y, o=OFFSETS, **parts)
    with pytest.raises(ps.InputError, match="is a sparse matrix"):
        ps.read_data("rows.npz", offset_column="o")


def test_the_server_predicts_with_it_and_lets_no_client_leave_it_out(processes):
    address, data = processes.server(1, "--insecure").address, ps.read_data(TABLE, **ROLES)
    with ps.Client(address) as client, open_channel(address) as channel:
        job = client.submit(loss="poisson", intercept=True)
        assert work(address, hello(data), data) is None
        means = means_of(job.result().model)
        assert job.predict(pd.concat([TABLE] * 30)) == pytest.approx(np.tile(means, 30))
        for rows in (X, TABLE.drop(columns="o")):
            with pytest.raises(ps.InputError, match="column 'o'"):
                job.predict(rows)
        stub = JobServiceStub(channel)
        with pytest.raises(grpc.RpcError, match="a finite number for each row"):
            stub.Predict(next(batches(job.id, sparse.csr_array(X), np.empty(0))))
        with pytest.raises(grpc.RpcError, match="this client would leave out"):
            next(stub.PullModel(PullModelRequest(job_id=job.id)))


def test_a_worker_that_does_not_read_it_is_refused(processes):
    address = processes.server(2).address
    new = ps.read_data(TABLE[:70], **ROLES)
    old = ps.read_data(TABLE[70:], **{**ROLES, "offset_column": None, "drop": "o"})
    with ps.Client(address) as client, ThreadPoolExecutor() as pool:
        job = client.submit(loss="squared")
        pool.submit(work, address, hello(new), new)
        pool.submit(work, address, hello(old, rank=1), old)
        with pytest.raises(ps.InputError, match="--offset-column o, and rank 1 with no"):
            job.result(timeout=60)
