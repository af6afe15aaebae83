"""Training, choosing C, scoring and predicting on a real pool, against one process and NumPy."""

import asyncio
import csv
import json

import grpc
import numpy as np
import pandas as pd
import pytest
from support import plain_encoding, reference
from support.pools import CLICK_FLAGS, CLICKS, Pool, write_clicks
from support.processes import Processes, cocoa, cocoa_here, cocoa_json
from support.records import record
from support.selection import flattened, fold_of_rows

import ps
from ps.cluster.wire.channels import call_metadata, open_channel
from ps.cluster.wire.models import model_from_frames
from ps.data.division import SourceFile, divide
from ps.v1.jobs_pb2 import PullModelRequest
from ps.v1.jobs_pb2_grpc import JobServiceStub

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def pool(tmp_path_factory):
    with Processes(folder := tmp_path_factory.mktemp("pool")) as processes:
        pool = Pool(processes, folder, 2)
        pool.train = write_clicks(pool.root / "clicks/december")
        pool.test = write_clicks(pool.root / "clicks/january", 500, 3, seed=1)
        yield pool


def test_a_job_names_its_data_and_its_test_data(pool, tmp_path):
    from sklearn.metrics import log_loss, roc_auc_score

    job = [pool.flag, *CLICK_FLAGS, "--loss=logistic", "--lambda=0.01", "-o", tmp_path / "m"]
    found = cocoa_json("submit", "clicks/december", "--test=clicks/january", *job)
    model, X, y = ps.load_model(tmp_path / "m"), pool.train.X, pool.train.y
    assert found["primal"] == pytest.approx(
        reference.primal("logistic", X, y, 0.01, model.coef, b=model.intercept)
    )
    assert (
        found["dual"]
        <= reference.optimum("logistic", X, y, 0.01, intercept=True)
        <= found["primal"] + 1e-12
    )
    assert (found["converged"], len(found["shards"])) == (True, 6)
    z, y = pool.test.X @ model.coef + model.intercept, pool.test.y
    assert found["test_accuracy"] == pytest.approx(np.mean(z * y > 0))
    assert found["test_auc"] == pytest.approx(roc_auc_score(y, z), abs=1e-3)
    assert found["test_log_loss"] == pytest.approx(log_loss(y, 1 / (1 + np.exp(-z))))


def test_parts_unite_their_buckets_and_clients_number_them_among_all(pool):
    settings = {"loss": "logistic", "hash": ["id", "city"], "scale": True, "tol": 1e-8}
    test = pd.read_csv(pool.root / "clicks/january/part-0.csv").assign(city="new")
    for bits in 31, 14:
        here = ps.train(pool.root / "clicks/december", hash_bits=bits, **settings)
        job = pool.client.submit("clicks/december", hash_bits=bits, **settings)
        there = job.result()
        assert (there.primal, there.n_features) == (pytest.approx(here.primal), 3 + 2**bits)
        assert there.model.in_use()[0].tolist() == here.model.in_use()[0].tolist()
        for rows in test, ps.read_data(test, like=here.model).X:
            assert job.predict(rows).tolist() == there.model.predict(test).tolist()
        measured = pool.client.evaluate(there.model, "clicks/january").wait()["measures"]
        later = ps.read_data(pool.root / "clicks/january", like=there.model)
        assert measured["accuracy"] == pytest.approx(np.mean(there.model.predict(later) == later.y))
        with open_channel(pool.address) as channel:
            frames = JobServiceStub(channel).PullModel(
                PullModelRequest(job_id=job.id), metadata=call_metadata(pool.address)
            )
            if bits == 31:
                with pytest.raises(grpc.RpcError, match="does not set knows_buckets"):
                    next(frames)
            else:
                whole = model_from_frames(frames).model
    (numbers, coef), (_, scale) = whole.in_use(), whole.in_use("scale")
    assert len(numbers) == there.n_features
    assert [*coef, *scale] == [*there.model.coef, *there.model.scale]


def test_a_second_job_reads_nothing_unless_its_flags_or_files_differ(pool):
    write_clicks(folder := pool.root / "again", files=4)
    reads = [pool.reads()]
    for change in ({}, {"loss": "logistic"}, {"hash": "id", "drop": (), "hash_bits": 4}, {}):
        if len(reads) == 4:
            (folder / "part-1.csv").write_text((folder / "part-2.csv").read_text())
        assert pool.client.submit("again", **CLICKS | change).result().converged
        reads.append(pool.reads())
    assert np.diff(reads).tolist() == [4, 0, 4, 1]


def test_copies_of_a_file_all_count_but_one_that_is_named_twice_is_refused(pool):
    (X, y), names = reference.make_rows(100, 5, seed=1), [f"copy-{n}.svm" for n in range(5)]
    for name in names:
        reference.write_libsvm(pool.root / name, X, y)
    with pytest.raises(ps.InputError, match=r"copy-0\.svm is among the data twice"):
        pool.client.submit([*names, names[0]]).result()
    result = pool.client.submit(names, loss="logistic", lambda_=0.01).result()
    assert result.n_samples == 500
    assert result.primal == pytest.approx(
        reference.primal("logistic", X, y, 0.01, result.model.coef)
    )


def test_a_delta_table_trains_to_the_optimum_of_its_live_rows(pool):
    deltalake = pytest.importorskip("deltalake", reason="`make tools` installs it")
    import pyarrow as pa

    for seed in (1, 2):
        X, y = reference.make_rows(200, 3, seed=seed)
        X = np.column_stack([X, np.arange(200) % 3])
        rows = pa.table({"label": y, **dict(zip("abck", X.T, strict=True))})
        deltalake.write_deltalake(pool.root / "lake/t", rows, mode="overwrite", partition_by="k")
    result = pool.client.submit("lake", loss="logistic", lambda_=0.01, tol=1e-8).result()
    assert (result.n_samples, result.converged) == (200, True)
    best, model = reference.optimum("logistic", X, y, 0.01, intercept=True), result.model
    assert reference.primal("logistic", X, y, 0.01, model.coef, b=model.intercept) == pytest.approx(
        best
    )


def test_parts_that_are_smaller_than_the_count_of_folds_still_fill_each(pool):
    rows = write_clicks(pool.root / "few", rows=40, files=20)
    search = {"folds": 40, "values": [1], "loss": "squared", "tol": 1e-10, "intercept": False}
    for file in (pool.root / "few").iterdir():
        file.write_text(file.read_text().replace("yes", "1").replace("no", "-1"))
    (trial,) = pool.client.cross_validate("few", **search, **CLICKS).wait()["trials"]
    hat = rows.X @ np.linalg.solve(rows.X.T @ rows.X + np.eye(7), rows.X.T)
    left_out = (rows.y - hat @ rows.y) / (1 - hat.diagonal())
    assert trial["mean"] == pytest.approx(np.abs(left_out).mean(), rel=1e-4)


def awkward_parts(folder):
    """No file alone shows the index base, the width or all the classes."""
    X, y = reference.make_rows(240, 12, seed=3)
    y = np.sort(y + (X[:, 1] > 0.5) * 3)
    X[:120, 0] = X[60:, 9:] = 0
    folder.mkdir(exist_ok=True)
    for number, rows in enumerate(np.split(np.arange(240), [60, 60, 120, 180])):
        reference.write_libsvm(folder / f"{number}.svm", X[rows], y[rows], base=0)


def weighted_counts(folder):
    random = np.random.default_rng(0)
    folder.mkdir(exist_ok=True)
    for number, columns in enumerate(["a,b,w,o,y", "b,y,a,o,w", "a,b,w,o,y", "y,o,w,b,a"]):
        a, b, o = random.normal(size=(3, 50)).round(2)
        cells = {"a": a, "b": 9 * b, "o": o, "w": random.integers(0, 3, 50)}
        cells["y"] = random.poisson(np.exp(a / 2 + o))
        rows = zip(*(cells[name] for name in columns.split(",")), strict=True)
        lines = [columns, *(",".join(map(str, row)) for row in rows)]
        (folder / f"{number}.csv").write_text("\n".join(lines))


COUNTS = {"weight_column": "w", "offset_column": "o", "intercept": True}


@pytest.mark.parametrize(
    ("write", "settings"),
    [
        (awkward_parts, {"intercept": True, "class_weight": "balanced"}),
        (awkward_parts, {"loss": "softmax", "normalize": True}),
        (awkward_parts, {"loss": "squared", "mode": "async", "nodes": 5}),
        (awkward_parts, {"loss": "squared", "algorithm": "primal-cocoa", "l1_ratio": 1.0}),
        (awkward_parts, {"loss": "absolute", "nodes": 1}),
        (weighted_counts, {"loss": "poisson", "scale": True, **COUNTS}),
        (weighted_counts, {"loss": "huber", **COUNTS}),
    ],
)
def test_the_parts_together_pose_the_problem_of_the_whole(pool, tmp_path, write, settings):
    if not (folder := pool.root / write.__name__).exists():
        write(folder)
    here = ps.train(folder, **settings)
    there = pool.client.submit(folder.name, test=folder.name, **settings).result()
    assert there.converged
    assert there.dual <= here.primal * (1 + 1e-9)
    assert here.dual <= there.primal * (1 + 1e-9)
    assert there.model.coef.shape == here.model.coef.shape
    there.model.save(tmp_path / "m")
    measured = json.loads(cocoa_here("evaluate", tmp_path / "m", folder, "--json"))
    measured.pop("calibration", None)
    measured = {name: x for name, x in measured.items() if not name.startswith("constant_")}
    assert there.test | {"n_samples": there.n_samples} == pytest.approx(measured, abs=1e-3)


@pytest.mark.parametrize("more", [{}, {"class_weight": "balanced", "scale": True}])
def test_each_trial_is_that_of_separate_fits_on_copies_of_the_other_folds(pool, more):
    settings = {"loss": "logistic", "intercept": True, "tol": 1e-10, **more}
    before, values = pool.reads(), [0.003, 0.1, 3]
    search = {"folds": 3, "values": values, "metric": "log-loss", "seed": 5}
    job = pool.client.cross_validate("clicks/december", **search, **CLICKS, **settings)
    result, trials = job.result(), job.status()["trials"]
    assert pool.reads() - before <= 6

    X, y = pool.train.X, pool.train.y
    folds = fold_of_rows(ps.Dataset(X, y), 3, seed=5) == np.arange(3)[:, None]
    assert (np.sum(folds, axis=0) == 1).all()
    assert np.ptp([(y[fold] > 0).mean() for fold in folds]) < 0.03
    for C, trial in zip(values, trials, strict=True):
        models = [ps.train(ps.Dataset(X[~f], y[~f]), C=C, **settings).model for f in folds]
        margins = [y[f] * m.decision_function(X[f]) for f, m in zip(folds, models, strict=True)]
        losses = [np.logaddexp(0, -margin).mean() for margin in margins]
        assert (trial["C"], trial["mean"]) == (C, pytest.approx(np.mean(losses), rel=1e-4))
    best = min(trials, key=lambda trial: trial["mean"])["C"]
    assert result.primal == pytest.approx(ps.train(ps.Dataset(X, y), C=best, **settings).primal)


@pytest.mark.parametrize(
    ("job", "is_sorted"), [(["--loss=logistic", "--l1-ratio=1"], True), (["--intercept"], False)]
)
def test_the_default_path_finds_what_one_machine_finds(pool, job, is_sorted):
    X, y = reference.make_rows(600, 15, seed=2)
    order = np.argsort(y) if is_sorted else np.arange(600)
    (folder := pool.root / f"path-{is_sorted}").mkdir()
    for number, rows in enumerate(np.split(order, [(y < 0).sum() // 2, (y < 0).sum()])):
        reference.write_libsvm(folder / f"{number}.svm", 50 * X[rows], y[rows])
    here, there = cocoa_json("cv", folder, *job), cocoa_json("cv", folder.name, pool.flag, *job)
    assert there.keys() == here.keys()
    assert there["best_score"] == pytest.approx(here["best_score"], abs=0.03)


def test_a_given_model_is_measured_and_predicts_in_input_order(pool, tmp_path):
    settings = {"loss": "logistic", "hash": "city", "hash_bits": 20, "drop": "id"}
    trained = record(ps.train(pool.root / "clicks/december", **settings).model)
    ps.Model(trained.full("the test")).save(model := tmp_path / "m")  # It is 8 MB.
    here = cocoa_json("evaluate", model, pool.root / "clicks/january", env={"COCOA_SERVER": "x:1"})
    assert flattened(cocoa_json("evaluate", model, "clicks/january", pool.flag)) == pytest.approx(
        flattened(here), abs=1e-3
    )

    command = ["predict", model, "clicks/january", pool.flag, "-o", "a/b", "--id-column=id"]
    assert "500 predictions" in cocoa(*command, "--probability").stdout
    success, *files = sorted((pool.out / "a/b").glob("[!.]*"))
    assert [success.name, len(files)] == ["_SUCCESS", 3]
    rows = [row for file in files for row in csv.DictReader(file.read_text().splitlines())]
    assert [row["id"] for row in rows] == pool.test.ids
    loaded = ps.load_model(model)
    chances = loaded.predict_proba(ps.read_data(pool.root / "clicks/january", like=loaded))[:, 1]
    assert [float(row["probability"]) for row in rows] == pytest.approx(chances)

    written = [file.read_bytes() for file in files]
    assert "never overwrites" in cocoa(*command, code=2).stderr
    assert [file.read_bytes() for file in files] == written


def test_lists_words_and_crosses_are_those_of_the_plain_encoding(pool):
    (folder := pool.root / "ads").mkdir()
    frame = pd.DataFrame(rows := plain_encoding.make_rows(200))
    for number in range(2):
        frame[number::2].to_parquet(folder / f"{number}.parquet", index=False)
    flags = plain_encoding.FLAGS | {"hash_bits": 6}
    result = pool.client.submit("ads", loss="logistic", **flags).result()
    X, y = plain_encoding.hashed(rows, **flags).toarray(), 2 * frame.y.to_numpy() - 1
    best = reference.optimum("logistic", X, y, 1 / len(y), intercept=True)
    assert result.dual * (1 - 1e-9) <= best <= result.primal * (1 + 1e-8) <= best * 1.001
    expected = X @ result.model.coef + result.model.intercept
    assert result.model.decision_function(frame) == pytest.approx(expected)


def test_the_asynchronous_client_does_the_same(pool):
    async def work():
        async with ps.AsyncClient(pool.address) as client:
            job = await client.submit(data="clicks/december", test="clicks/january", **CLICKS)
            result = await job.result()
            search = await client.cross_validate("clicks/dec*", values=[1], folds=2, **CLICKS)
            measuring = await client.evaluate(result.model, "clicks/january")
            predicting = await client.predict(result.model, ["clicks/january"], "async")
            return result, *[await each.wait() for each in (search, measuring, predicting)]

    result, searched, measured, predicted = asyncio.run(work())
    assert searched["outcome"]["primal"] == pytest.approx(result.primal, rel=2e-4)
    assert measured["measures"] == result.test
    assert (predicted["state"], predicted["scored_rows"]) == ("finished", 500)


def test_a_path_that_leaves_the_root_is_bad_input_at_the_client(pool, tmp_path):
    X, y = reference.make_rows(20, 3)
    outside = reference.write_libsvm(pool.root.parent / "outside.svm", X, y)
    (pool.root / "link.svm").symlink_to(outside)
    ps.train(outside).model.save(model := tmp_path / "m")
    for path in ("../outside.svm", str(outside), outside.as_uri(), "link.svm"):
        with pytest.raises(ps.InputError, match="root"):
            pool.client.submit(path).result()
    cocoa("submit", "clicks/december", *CLICK_FLAGS, "--test=link.svm", pool.flag, code=2)
    cocoa("predict", model, "clicks/january", "-o", "../escaped", pool.flag, code=2)
    assert not (pool.root.parent / "escaped").exists()


@pytest.mark.parametrize(
    ("rows", "cause"),
    [("id,u,v,w,city,label\nx,1,2,three,a,no\n", "three"), ("u,v,city,label\n1,2,a,no\n", "'w'")],
)
def test_bad_test_rows_are_refused_before_training(pool, rows, cause):
    (pool.root / "bad.csv").write_text(rows)
    job = pool.client.submit("clicks/december", test="bad.csv", **CLICKS)
    with pytest.raises(ps.InputError, match=rf"^bad\.csv.*{cause}"):
        job.result()
    assert job.status()["progress"] is None


def test_a_later_day_gets_its_folders_column(pool):
    for day in range(1, 4):
        (folder := pool.root / f"logs/day={day}").mkdir(parents=True)
        (folder / "rows.csv").write_text(f"x,y\n1,{2 + day}\n-2,{day - 4}\n")
    job = pool.client.submit("logs/day=[1-2]", test="logs/day=3", loss="squared", C=1e6, tol=1e-9)
    with pytest.warns(UserWarning, match="'day' in the folders' names is a feature"):
        assert job.result().test["rmse"] < 1e-4


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda client: client.submit(), "a pool has no data of its own"),
        (lambda client: client.submit("absent").result(), "absent"),
        (lambda client: client.submit("clicks", weight_file="w"), "--weight-column"),
        (lambda client: client.submit("clicks/december", label="x").result(), "column 'x'"),
        (lambda client: client.submit(np.zeros(3)), "must be Unicode text"),
        (lambda client: client.cross_validate("clicks", C=1), "chooses C"),
        (lambda client: client.cross_validate("clicks", folds=101), "from 2 to 100"),
        (lambda client: client.cross_validate("clicks", metric="rmse"), "accuracy or auc"),
        (lambda client: client.evaluate("model.file", "clicks"), "ps.load_model"),
    ],
)
def test_a_bad_request_names_its_cause(pool, call, cause):
    with pytest.raises(ps.InputError, match=cause):
        call(pool.client)


@pytest.mark.parametrize("seed", range(20))
def test_parts_hold_each_file_or_range_once_in_order(seed):
    random = np.random.default_rng(seed)
    sizes = (10 ** random.uniform(0, random.uniform(1, 11), random.integers(1, 3000))).astype(int)
    files = [
        SourceFile(str(n), int(s) - 1, "", (), [1, 5, 4096][n % 3]) for n, s in enumerate(sizes)
    ]
    parts = divide(files, int(random.integers(1, 50)))
    assert [file for part in parts if not part.index for file in part.files] == files
    assert [part.number for part in parts] == list(range(len(parts)))
    assert len(parts) <= 4096
    for part in parts:
        assert parts[part.number - part.index + part.count - 1].files == part.files
