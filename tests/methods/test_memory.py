"""The counts of `engine.memory`, against what each end of a job allocates."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from ps_worker.own_shard import storage_of
from scipy.sparse import csr_array
from support.records import model_of, record
from support.traced_job import TracedJob, wide_part

from ps import train
from ps.data.record import DataRecord
from ps.data.summary import DataSummary
from ps.engine.memory import Training, usual_bytes
from ps.methods.whole_job import make_run
from ps.objective.algorithms import ALGORITHMS
from ps.objective.config import JobConfig
from ps.objective.problem import Problem
from ps.selection.span import span_from_sample

WEIGHTS = 24_000
LOGISTIC, SOFTMAX = {"loss": "logistic"}, {"loss": "softmax", "classes": 4}
KINDS = {
    **{name: LOGISTIC | {"algorithm": name} for name in ALGORITHMS},
    "dane": LOGISTIC | {"algorithm": "dane", "max_rounds": 3},
    "lean": {"is_lean": True},
    "lean async": {"is_lean": True, "mode": "async"},
    "lean scaled": LOGISTIC | {"is_lean": True, "scale": True},
    "async cocoa+": {"algorithm": "cocoa+", "mode": "async", "l1_ratio": 0.5},
    "l1": LOGISTIC | {"l1_ratio": 1},
    "positive": LOGISTIC | {"positive": True},
    "a free feature": LOGISTIC | {"penalty_factor": "3=0"},
    "no penalty": {"loss": "squared", "C": None, "lambda_": 0},
    "nodes": {"nodes": 8},
    "dense hessian": LOGISTIC | {"width": 500, "lambda_": 0, "C": None, "max_rounds": 6},
    "softmax": SOFTMAX,
    "softmax l1": SOFTMAX | {"l1_ratio": 1},
    "softmax with blocks": SOFTMAX | {"width": 300, "max_rounds": 9},
    "lean softmax": SOFTMAX | {"width": 600, "is_lean": True},
    "softmax without a penalty": SOFTMAX | {"C": None, "lambda_": 0},
    "softmax with a dense hessian": SOFTMAX | {"width": 100, "lambda_": 0, "C": None},
    "one-vs-rest": {"classes": 12, "max_rounds": 3, "width": WEIGHTS},
    "prior": LOGISTIC | {"forget": 0.5},
    "prior l1": LOGISTIC | {"forget": 0.5, "l1_ratio": 0.5},
    "prior softmax": SOFTMAX | {"forget": 0.5},
    "prior one-vs-rest": LOGISTIC | {"forget": 0.5, "classes": 12, "max_rounds": 3},
    "smooth one-vs-rest": LOGISTIC | {"classes": 12, "max_rounds": 3, "width": WEIGHTS},
    "lean one-vs-rest": {"classes": 12, "max_rounds": 3, "width": WEIGHTS, "is_lean": True},
}
LAYOUTS = {"sparse": (2, 0.01), "alone": (1, 1), "three": (3, 1)}


def traced_job(kind, workers, share):
    settings = {"intercept": True, "tol": 1e-5, "max_rounds": 21, "C": 10} | KINDS[kind]
    classes = settings.pop("classes", 2)
    width = settings.pop("width", WEIGHTS // (classes if classes > 2 else 1))
    config = JobConfig(**settings)
    if ALGORITHMS[config.method].by_features:
        whole = wide_part(width, int(share * width), rows=WEIGHTS)
        return TracedJob([whole.only_features(k, workers) for k in range(workers)], config)
    parts = [wide_part(width, max(int(share * width), 9), classes, seed=k) for k in range(workers)]
    if not config.has_prior:
        return TracedJob(parts, config)
    prior = train(wide_part(width, width, classes, seed=9), loss=config.loss, max_rounds=1).model
    return TracedJob(parts, config, record(prior))


def shares_of_counts(job):
    """Of the server's, and of the fullest worker's."""
    job.run()
    training, shares = Training(job.problem), []
    for part, worker in zip(job.held, job.workers, strict=True):
        stored, extra = 12 * part.summary.n_nonzeros, training.in_pool([part.summary])
        # The part itself was there before.
        rows = usual_bytes(stored, part.summary.n_samples) - stored
        shares.append(worker.peak / (rows + extra.for_parts([part.summary])))
    return job.server.peak / training.on_server(), max(shares)


@pytest.mark.slow
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("kind", KINDS)
def test_no_method_outgrows_its_count(kind, layout, monkeypatch):
    monkeypatch.setattr("ps.methods.auto.plan.Budget.is_spent", lambda _, rounds, *__: rounds > 2)
    monkeypatch.setattr("ps.engine.memory._UNCOUNTED_BYTES", 0)
    job = traced_job(kind, *LAYOUTS[layout])
    if max(shares := shares_of_counts(job)) > 1:  # A first run may load kernels.
        shares = shares_of_counts(job)
    assert max(shares) <= 1


@pytest.mark.parametrize("settings", [{"scale": True}, {"lambda_": 0}, {"penalty_factor": "3=0"}])
@pytest.mark.parametrize("loss", ["logistic", "softmax"])
def test_counting_allocates_nothing_as_wide_as_the_model(loss, settings):
    width, labels = 2**26, {"labels": (0.0, 1.0, 2.0), "label_weights": (3.0, 3.0, 3.0)}
    data = DataSummary(9, width, 90, 1, mean_squared_norm=1.0, **labels)
    tracemalloc.start()
    try:
        training = Training(Problem(JobConfig(loss=loss, **settings), data), folds=5)
        counts = training.on_server(), training.in_pool([data]).job_bytes
        assert tracemalloc.get_traced_memory()[1] < width / 64
    finally:
        tracemalloc.stop()
    assert min(counts) > 3 * 8 * width


def test_more_workers_cost_the_server_only_the_features_that_they_use():
    part = wide_part(10**6, 5000).summary_for_server()
    assert part.used_features == 5000

    def count(shards, used):
        data = replace(part, n_nonzeros=10**8, shards=shards, used_features=used * shards)
        return Training(Problem(JobConfig(), data)).on_server()

    assert count(16, 5000) < 1.1 * count(2, 5000) < count(16, 10**6) / 2


@pytest.mark.parametrize("settings", [{}, {"l1_ratio": 1, "scale": True}])
def test_finding_the_values_of_c_takes_memory_only_for_the_features_in_use(settings):
    wide, config = wide_part(2**24, 3000), JobConfig(loss="logistic", **settings)
    rows, used = wide.rows.without_empty_columns(wide.n_features)
    expected = span_from_sample(wide.changed(stored=rows, n_features=len(used)), config, 600)
    span_from_sample(wide, config, 600)  # It may load kernels.
    tracemalloc.start()
    try:
        assert vars(span_from_sample(wide, config, 600)) == pytest.approx(vars(expected))
        assert tracemalloc.get_traced_memory()[1] < wide.n_features
    finally:
        tracemalloc.stop()


def tall_shard(values):
    """With far more entries than rows and features, so that their copies are what counts."""
    random, rows, width = np.random.default_rng(0), 2000, 200 if values == "far" else 3000
    X = random.normal(size=(rows, width)) * (random.random((rows, width)) < 200 / width)
    X = {"ones": X != 0, "digits": X, "far": X + 50}[values]
    return DataRecord.of_arrays(csr_array(X, dtype=float), np.arange(rows) % 2)


@pytest.mark.parametrize(
    ("values", "settings"),
    [
        ("ones", {}),
        ("ones", {"tol": 1e-9}),
        ("ones", {"scale": True}),
        ("digits", {"C": 0.1}),
        ("digits", {"tol": 1e-9}),
        ("digits", {"tol": 1e-9, "l1_ratio": 1}),
        ("far", {"tol": 1e-9}),
        ("far", {"loss": "logistic", "algorithm": "fsvrg"}),
    ],
    ids=str,
)
def test_a_ranked_worker_is_counted_the_copies_that_its_shard_needs(values, settings):
    shard = tall_shard(values)
    job = TracedJob([shard, shard], JobConfig(intercept=True, max_rounds=3, **settings))
    count = Training(job.problem).on_ranked_worker(job.held[0].summary, storage_of(shard, 0))
    for _ in range(2):  # A first run may load kernels.
        job.run()
    held = sum(array.nbytes for array in shard.rows)
    peak, sample = job.workers[0].peak, 2**19  # Its own bytes cover a sample of the rows.
    assert peak <= count + sample
    assert held + count <= 1.5 * (held + peak)  # Or else it would refuse jobs that fit.


@pytest.mark.parametrize("loss", ["logistic", "softmax"])
@pytest.mark.parametrize("first", [0, 398, 400])
def test_a_warm_start_widens_only_the_classes_that_the_job_has(loss, first):
    coef, labels = np.arange(1.0, 801).reshape(400, 2), tuple(first + np.arange(3.0))
    model = model_of(
        coef=coef, intercept=np.zeros(400), classes=np.arange(400.0), loss=loss, index_base=1
    )
    data = DataSummary(9, 2**16, 90, 1, labels, 1.0, label_weights=(3.0, 3.0, 3.0))
    problem = Problem(JobConfig(loss=loss, warm_start=True), data)
    run = make_run(problem, 1, 0)
    tracemalloc.start()
    try:
        run.start_from(record(model))
        assert tracemalloc.get_traced_memory()[1] < 5 * Training(problem).model_bytes
    finally:
        tracemalloc.stop()
    expected = np.pad(coef, [(0, 3), (0, 0)])[first : first + 3]
    assert (np.reshape(run.first_weights, (3, -1))[:, :2] == expected).all()


@pytest.mark.parametrize(("rows", "length"), [(0, 1), (8, 2**19)])
def test_describing_a_shards_storage_takes_little_memory(rows, length):
    shard = DataRecord.of_arrays(csr_array(np.full((8, length), np.float32(2))), np.arange(8) % 2)
    storage_of(shard.take(np.arange(0)), 0)  # It may load kernels.
    shard = shard.take(np.arange(rows))
    tracemalloc.start()
    try:
        assert storage_of(shard, 0).is_centred == (not rows)
        assert tracemalloc.get_traced_memory()[1] < 2**20
    finally:
        tracemalloc.stop()
