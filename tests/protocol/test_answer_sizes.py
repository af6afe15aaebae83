"""The size that an order declares for its answer is the server's limit on that report."""

import numpy as np
import pytest
from scipy import sparse
from sklearn.datasets import dump_svmlight_file
from support.network import Network
from support.softmax_reference import make_classes, optimum, primal

import ps
from ps.cluster.wire import orders
from ps.engine.supervision.report_checks import ReportChecks
from ps.methods.messages import Description


def announced_bytes(report):
    head = orders.read(next(orders.report_frames("job", report)).node_report)
    return sum(len(header.data) for header in head.headers)


@pytest.mark.parametrize(
    "settings",
    [
        {"loss": "softmax"},
        {"loss": "softmax", "l1_ratio": 1},
        {"loss": "softmax", "lambda_": 0},
        {"loss": "logistic", "lambda_": 0, "scale": True},
        {"loss": "hinge", "mode": "async"},
        {"loss": "squared", "algorithm": "primal-cocoa", "l1_ratio": 1, "normalize": True},
        {"loss": "logistic", "algorithm": "fsvrg"},
    ],
    ids=str,
)
def test_each_report_fits_its_limit_and_a_dense_one_fills_half_of_it(settings):
    X, y = make_classes(200, 30, 3)
    network = Network(X + 20, y, 2, intercept=True, max_rounds=12, **settings)
    checks, nodes = ReportChecks(network.problem), network.coordinator.run.nodes
    shares, letters = [], network.coordinator.start()
    for order in letters:
        limit, report = checks.answer_bytes(order), network.host.handle(order)
        checks.check(nodes.awaiting(report), report)
        if not isinstance(report.message, Description):
            shares.append(announced_bytes(report) / max(limit, 1))
        assert announced_bytes(report) <= limit
        letters += network.coordinator.receive(report, 0.0)
    assert network.coordinator.finished
    assert max(shares) > 0.5


def on_two_ranked_workers(processes, folder, X, y, **settings):
    for rank in range(2):
        path = str(folder / f"part-{rank}.svm")
        dump_svmlight_file(X[rank::2], y[rank::2], path, zero_based=False)
    address = processes.server(2, "--worker-timeout=5").address
    files = folder / "part-{rank}.svm"
    for worker in [processes.worker(address, rank, files, "--threads=1") for rank in range(2)]:
        worker.wait_for_log("joined as rank")
    with ps.Client(address) as client:
        result = client.submit(loss="softmax", **settings).result()
    assert (result.converged, result.resumptions) == (True, 0), result.message
    return result


@pytest.mark.slow
def test_softmax_with_40_classes_on_60_000_sparse_features(processes, tmp_path):
    """Each worker has every feature, and so reports vectors of 2.4 million weights."""
    random, rows = np.random.default_rng(0), 1200
    columns = np.concatenate([random.permutation(60_000).reshape(-1, 1, 100) for _ in range(2)], 1)
    entries = np.full(columns.size, 0.1), columns.ravel(), 100 * np.arange(rows + 1)
    X, y = sparse.csr_matrix(entries).sorted_indices(), random.integers(40, size=rows)
    result = on_two_ranked_workers(processes, tmp_path, X, y)
    coef = result.model.coef
    assert coef.shape == (40, 60_000)
    assert result.primal == pytest.approx(primal(X, y, coef, 0.0))
    # P is strongly convex with the modulus 1/n, so its gradient bounds what is left to gain.
    slopes = X.T @ (result.model.predict_proba(X) - np.eye(40)[y]) + coef.T
    assert (slopes**2).sum() / 2 / rows <= 1e-4 * result.primal


@pytest.mark.slow
def test_softmax_with_20_classes_on_100_dense_features_and_no_penalty(processes, tmp_path):
    """A Hessian then has 2 million entries."""
    X, y = make_classes(4000, 100, 20)
    result = on_two_ranked_workers(processes, tmp_path, X, y, lambda_=0)
    best = optimum(X, y, False, factors=0)
    assert result.primal == pytest.approx(primal(X, y, result.model.coef, 0.0, factors=0))
    assert result.dual <= best * (1 + 1e-9)
    assert result.primal <= best / (1 - 1e-4)
