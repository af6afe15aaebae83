"""cv on rare classes and on groups, and evaluate's constants, on a pool and on ranked workers."""

import json

import numpy as np
import pytest
from support import reference
from support.pools import Pool
from support.processes import Processes, cocoa_here, cocoa_json
from support.selection import (
    coin_flip_groups,
    daily_clicks,
    flattened,
    lone_class,
    rare_positives,
    write_days,
    write_groups,
)

import ps
from ps.io.storage.checkpoints import CheckpointFile

pytestmark = pytest.mark.slow
LOGISTIC = {"loss": "logistic", "intercept": True}


@pytest.fixture(scope="module")
def pool(tmp_path_factory):
    with Processes(folder := tmp_path_factory.mktemp("pool")) as processes:
        write_days(folder / "root/logs", daily_clicks())
        yield Pool(processes, folder, 2)


def write_parts(folder, write, *columns, parts=3):
    folder.mkdir()
    cuts = np.array_split(np.arange(len(columns[0])), parts)
    return [write(folder / f"{n}.svm", *(c[own] for c in columns)) for n, own in enumerate(cuts)]


def score_here(folder):
    flags = ["--loss=logistic", "--intercept", "--values=10", "--tol=1e-9", "--json"]
    return json.loads(cocoa_here("cv", folder, *flags, "--metric=log-loss"))["best_score"]


def score_there(client, *data):
    job = client.cross_validate(*data, values=[10], metric="log-loss", tol=1e-9, **LOGISTIC)
    return job.wait()["trials"][0]["mean"]


def test_a_group_in_several_parts_is_in_the_fold_that_it_has_on_one_machine(pool):
    write_parts(pool.root / "groups", write_groups, *coin_flip_groups())
    assert (
        0.65
        < score_there(pool.client, "groups")
        == pytest.approx(score_here(pool.root / "groups"), rel=1e-3)
    )


@pytest.mark.parametrize(("loss", "metric"), [("softmax", "log-loss"), ("squared", "rmse")])
def test_the_scores_are_one_machines_whatever_the_workers_and_the_parts(
    processes, tmp_path, loss, metric
):
    random = np.random.default_rng(0)
    X = random.normal(size=(3000, 5)) * random.lognormal(size=(3000, 1))
    y = np.digitize(X[:, 0] + random.normal(size=3000), [-1, 2])
    y[:1000].sort()  # Some parts then lack a class.
    pool, job = (
        Pool(processes, tmp_path, 1),
        [f"--loss={loss}", f"--metric={metric}", "--intercept"],
    )
    for parts in (1, 7):
        write_parts(pool.root / f"in-{parts}", reference.write_libsvm, X, y, parts=parts)
    rows = (",".join(map(repr, row)) for row in np.column_stack([X, y]).tolist())
    (pool.root / "rows.csv").write_text("\n".join(["a,b,c,d,e,label", *rows]))
    job += ["--folds=3", "--values=0.01,1", "--tol=1e-11", "--json"]

    def scores(*args):
        path = json.loads(cocoa_here("cv", *args, *job))["path"]
        return np.array([[trial["mean"], trial["std"]] for trial in path])

    here = scores(pool.root / "in-1", "--seed=4")
    assert np.abs(scores(pool.root / "in-1", "--seed=5") - here)[:, 1].min() > 1e-4
    for more_workers, names in [(0, ["in-1"]), (2, ["in-1", "in-7", "rows.csv"])]:
        for worker in [pool.add_worker() for _ in range(more_workers)]:
            worker.wait_for_log("joined the pool")
        for name in names:
            np.testing.assert_allclose(scores(name, pool.flag, "--seed=4"), here, atol=1e-5)
    assert "(2 of " in pool.workers[0].err.read_text()  # A single file was cut into ranges.


BY_DAY = ["--loss=logistic", "--tol=1e-10", "--values=0.01,0.3,100", "--drop=day,user", "--json"]


def assert_same_choice(there, here):
    there, here = json.loads(there), json.loads(here)
    assert (there["best_C"], there["n_samples"]) == (here["best_C"], here["n_samples"])
    assert there["primal"] == pytest.approx(here["primal"], rel=1e-8)
    for name in "mean", "std":
        expected = [trial[name] for trial in here["path"]]
        assert [trial[name] for trial in there["path"]] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("args", "work"),
    [
        (["logs/day=[1-3]", "--validate=logs/day=4"], "by validation on logs/day=4 (3 tried)"),
        (["logs", "--group-column=user"], "by 5 folds of user (3 tried)"),
        (["logs", "--group-column=day", "--folds=4"], "by 4 folds of day (3 tried)"),
    ],
)
def test_later_days_and_groups_score_as_on_one_machine(pool, monkeypatch, args, work):
    monkeypatch.chdir(pool.root)
    job = json.loads(cocoa_here("cv", *args, *BY_DAY, pool.flag, "--detach"))["job"]
    there = cocoa_here("wait", job, pool.flag, "--json")
    assert_same_choice(there, cocoa_here("cv", *args, *BY_DAY))
    assert work in cocoa_here("status", pool.flag)


@pytest.mark.parametrize(
    ("asked", "cause"),
    [
        ({"validate": "logs/day=4", "folds": 3}, "cannot go with --folds"),
        ({"validate": "logs/day=4", "group_column": "day"}, "cannot go with --group-column"),
        ({"validate": "logs/day=[3-4]"}, "logs/day=3/rows.csv is among the data to train on"),
        ({"validate": "narrow.csv"}, "narrow.csv has no column 'x0'"),
        ({"group_column": "day"}, "too few for 5 folds; give --folds 3"),
    ],
)
def test_what_one_machine_refuses_is_refused(pool, asked, cause):
    daily_clicks().drop(columns="x0").to_csv(pool.root / "narrow.csv", index=False)
    with pytest.raises(ps.InputError, match=cause):
        pool.client.cross_validate("logs/day=[1-3]", drop="day,user", **asked).result()


def test_ranked_workers_bring_their_groups_and_validate_below_their_root(processes, tmp_path):
    write_days(logs := tmp_path / "logs", daily_clicks())
    server, flags = processes.server(2), ["--group-column=user", f"--data-root={logs}"]
    for rank in range(2):
        processes.worker(server.address, rank, logs / f"day={rank + 1}", *flags)
    job = [flag for flag in BY_DAY if not flag.startswith("--drop")]
    here, there = ["cv", logs / "day=[1-2]", *BY_DAY], ["cv", f"--server={server.address}", *job]
    assert_same_choice(cocoa_here(*there), cocoa_here(*here, flags[0]))
    later = cocoa_here(*here, "--validate", logs / "day=4")
    assert_same_choice(cocoa_here(*there, "--validate=day=4"), later)
    with pytest.raises(ps.InputError, match="start them with --group-column"):
        cocoa_here(*there, flags[0])


def test_a_stored_job_drops_the_scores_that_came_from_other_folds(processes, tmp_path):
    pool = Pool(processes, tmp_path, 0, f"--state-dir={tmp_path}")
    write_parts(pool.root / "rows", reference.write_libsvm, *rare_positives(300))
    job = pool.client.cross_validate("rows", values=[10], tol=1e-9, **LOGISTIC)
    pool.server.terminate()
    pool.server.wait()
    file = CheckpointFile(tmp_path / "server", f"job-{job.id}")
    record = file.load(lambda record, _: record)
    record["details"]["trials"] = [{"c": 10, "mean": 7}]  # With no checksum, as releases stored it.
    file.save(record, {})
    pool.start_server()
    assert [trial["mean"] for trial in job.status()["trials"]] == [7]
    pool.add_worker()
    (trial,) = job.wait()["trials"]
    assert trial["mean"] == pytest.approx(score_here(pool.root / "rows"), rel=1e-3)


def test_so_is_a_group_on_several_ranked_workers(processes, tmp_path):
    X, y, qids = coin_flip_groups()
    first, *rest = write_parts(tmp_path / "groups", write_groups, X[1:], y[1:], qids[1:])
    # Alone, a row of qid 0 looks as if it had none.
    write_groups(first.with_name("zero.svm"), X[:1], y[:1], qids[:1])
    server = processes.server(3)
    for rank, files in enumerate([[first], rest, [first.with_name("zero.svm")]]):
        processes.worker(server.address, rank, *files)
    with ps.Client(server.address) as client:
        assert 0.65 < score_there(client) == pytest.approx(score_here(first.parent), rel=1e-3)


@pytest.mark.parametrize(
    ("loss", "metric"), [("logistic", "log_loss"), ("squared-hinge", "auc_recall")]
)
def test_a_rare_class_is_learnt(pool, loss, metric):
    write_parts(pool.root / loss, reference.write_libsvm, *rare_positives(shift=3))
    ended = pool.client.cross_validate(loss, values=[1e-6, 1], loss=loss, intercept=True).wait()
    assert (ended["cross_validation"]["metric"], ended["config"]["C"]) == (metric, 1)


@pytest.mark.parametrize(("classes", "loss"), [(2, "logistic"), (3, "logistic"), (3, "hinge")])
def test_a_class_of_one_row_does_not_stop_it(pool, classes, loss):
    write_parts(
        pool.root / (name := f"{loss}-{classes}"), reference.write_libsvm, *lone_class(classes)
    )
    job = pool.client.cross_validate(name, values=[0.01, 1], folds=3, loss=loss, intercept=True)
    with pytest.warns(UserWarning, match=r"too few rows to hold out \(9\)"):
        assert 9 in job.result().model.classes


@pytest.mark.parametrize("loss", ["logistic", "quantile"])
def test_evaluate_shows_the_constants_of_one_machine(pool, tmp_path, loss):
    X, y = rare_positives(300)
    folder = pool.root / f"measured-{loss}"
    write_parts(folder, reference.write_libsvm, X, y if loss == "logistic" else X[:, 0] + y)
    ps.train(folder, loss=loss, intercept=True).model.save(model := tmp_path / "m")
    there = cocoa_json("evaluate", model, folder.name, pool.flag)
    assert sum(name.startswith("constant_") for name in there) == 3 + (loss == "logistic")
    assert len(there["calibration"]) == 10
    here = json.loads(cocoa_here("evaluate", model, folder, "--json"))
    assert flattened(there) == pytest.approx(flattened(here))
