"""Jobs that need more than a worker's Hello lists."""

import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import grpc
import numpy as np
import pytest
from support import reference
from support.hand_worker import frame_of, hello, work
from support.processes import FOR_EVER, ROOT, Processes, cocoa, wait_for
from support.wide import logistic_optimum, wide_rows

import ps
from ps.cluster.wire.handshake import capabilities_from_proto, capabilities_to_proto
from ps.engine.supervision.capabilities import _NEED_NO_CAPABILITY, BUILT_IN, COMPACT, Capabilities
from ps.methods.messages import Push
from ps.objective.config import RULES, JobConfig

pytestmark = pytest.mark.slow

X, Y = reference.make_rows(60, 8)
DATA = ps.Dataset(X, Y)
PLAIN = Capabilities(
    {"algorithm": frozenset({"cocoa+"})},
    frozenset({"Describe", "Configure", "Solve", "Resync", "Evaluate"}),
)


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    with Processes(tmp_path_factory.mktemp("server")) as processes:
        yield processes.server(1).address


def without(*orders):
    return replace(BUILT_IN, orders=BUILT_IN.orders - set(orders))


def run(address, capabilities, data=DATA, **settings):
    with ps.Client(address) as client:
        job = client.submit(**settings)
        assert work(address, hello(data, capabilities=capabilities), data) is None
        return job.result()


@pytest.mark.parametrize(
    ("settings", "lack"),
    [
        ({"algorithm": "auto"}, "--algorithm auto"),
        ({"loss": "logistic", "intercept": True}, "--loss logistic, --intercept"),
        ({"C": 2}, "-C 2.0"),
        ({"lambda_": 0.5}, "--lambda 0.5"),
        ({"class_weight": "balanced"}, "--class-weight balanced"),
        ({"nodes": 2}, "--nodes 2"),
    ],
)
def test_a_job_is_refused_by_what_the_worker_lacks(address, settings, lack):
    with pytest.raises(ps.InputError, match=f"^worker 0 cannot run a job with {lack}$"):
        run(address, PLAIN, **{"algorithm": "cocoa+"} | settings)


@pytest.mark.parametrize(
    ("settings", "lack"),
    [
        ({"loss": "poisson"}, "--loss poisson"),
        ({"loss": "softmax"}, "--loss softmax"),
        ({"loss": "quantile", "quantile": 0.9}, "--loss quantile, --quantile 0.9"),
        ({"positive": True}, "--positive"),
        ({"penalty_factor": "1=2"}, '--penalty-factor {"1": 2.0}'),
        ({"lambda_": 0}, "--lambda 0"),
    ],
)
def test_a_worker_is_refused_for_models_that_it_does_not_list(address, settings, lack):
    data, known = ps.Dataset(X, Y + 1), ("algorithm", "lambda_")
    able = replace(without("Correct"), settings={name: BUILT_IN.settings[name] for name in known})
    with ps.Client(address) as client:
        job = client.submit(**settings)
        assert work(address, hello(data, capabilities=able), data) is None
        with pytest.raises(ps.InputError, match=f"^worker 0 cannot run a job with {lack}$"):
            job.result()


def test_more_than_two_classes_need_focus(address):
    with pytest.raises(ps.InputError, match=r"more than two classes \(the order Focus\)"):
        run(address, PLAIN, ps.Dataset(X, np.arange(60) % 3), algorithm="cocoa+")


def test_an_l1_term_on_one_wide_worker_needs_its_order(address):
    """A worker without it may hold features here, and its answers would then mean otherwise."""
    wide = ps.Dataset(np.tile(X, 130), Y)
    with pytest.raises(ps.InputError, match=r"with wide data \(the order SolveAlone\)"):
        run(address, without("SolveAlone"), wide, loss="logistic", l1_ratio=1)


@pytest.mark.parametrize("order", ["StackClasses", "SendClassHessians", "BalanceClasses"])
def test_softmax_needs_its_orders(address, order):
    with pytest.raises(ps.InputError, match=rf"--loss softmax \(the order {order}\)"):
        run(address, without(order), loss="softmax")


@pytest.mark.parametrize("order", ["Describe", "Solve"])
def test_a_worker_is_given_no_order_that_it_does_not_list(address, order):
    with pytest.raises(ps.InputError, match=f"worker 0 cannot run a job with the order {order}"):
        run(address, without(order), algorithm="cocoa+")


def test_the_servers_own_settings_need_no_capability(address):
    """Here `auto` gives way to cocoa+, and one node is all that the worker hosts."""
    own = {"gamma": 0.9, "mode": "async", "tol": 1e-3, "seed": 4, "threads": 1, "nodes": 1}
    assert run(address, PLAIN, **own).converged


def test_the_proto_names_the_settings_that_need_no_capability():
    text = (ROOT / "protos/ps/v1/worker.proto").read_text()
    listed = re.search(r"(?s)may ignore them:(.*?)\.", text)[1]
    assert set(re.findall(r"\w+", listed)) - {"and"} == _NEED_NO_CAPABILITY <= RULES.keys()


def test_a_new_choice_is_refused_with_no_code_of_its_own(monkeypatch):
    monkeypatch.setitem(RULES, "partition", replace(RULES["partition"], choices=["random", "new"]))
    assert list(BUILT_IN.lacks(JobConfig(partition="new"), None)) == ["--partition new"]


def test_capabilities_survive_the_wire_and_unknown_settings_are_ignored():
    sent = capabilities_to_proto(BUILT_IN)
    sent.settings["of_a_later_release"].values.append("x")
    assert {"c", "lambda"} <= sent.settings.keys()
    assert capabilities_from_proto(sent) == BUILT_IN


@pytest.mark.parametrize(("capabilities", "pushed"), [(BUILT_IN, 8), (without("Withhold"), 11)])
def test_auto_withholds_features_only_if_every_worker_can(processes, capabilities, pushed):
    """Each worker has the 8 common features and 3 of its own."""
    parts, lengths = np.arange(60).reshape(2, -1), set()
    wide = reference.with_private_features(X, parts)
    first, second = (ps.Dataset(wide[rows], Y[rows]) for rows in parts)

    def note(job, report):
        if isinstance(report.message, Push):
            lengths.add(len(report.message.delta_v.values))
        return frame_of(job, report)

    address = processes.server(2).address
    with ps.Client(address) as client, ThreadPoolExecutor(1) as pool:
        job = client.submit(loss="logistic", threads=1, local_steps=30, max_rounds=3)
        other = pool.submit(work, address, hello(second, 1, capabilities), second)
        assert work(address, hello(first), first, note) is other.result() is None
        assert "damped" in job.result().method
    assert max(lengths) == pushed


@pytest.mark.parametrize("is_compact", [True, False])
def test_auto_filters_only_if_every_worker_can(processes, tmp_path, is_compact):
    (X, y), reports, server = wide_rows(), [], processes.server(3)
    for rank in (1, 2):
        file = reference.write_libsvm(tmp_path / f"{rank}.svm", X[rank::3].toarray(), y[rank::3])
        processes.worker(server.address, rank, file)
    data, able = ps.Dataset(X[::3], y[::3]), BUILT_IN if is_compact else without(COMPACT)

    def note(job, report):
        reports.append(report)
        return frame_of(job, report)

    with ps.Client(server.address) as client:
        job = client.submit(loss="logistic", lambda_=0.002, l1_ratio=0.1, threads=1, tol=1e-8)
        assert work(server.address, hello(data, 0, able), data, note) is None
        result = job.result()
    pushes = [it.message for it in reports if isinstance(it.message, Push)]
    assert {push.delta_v.scale > 0 for push in pushes} == {is_compact}
    assert any(report.riders for report in reports) == is_compact
    posed = X, y, 0.002, 0.1
    best = logistic_optimum(*posed)
    reference.assert_certified(vars(result), result.model, best, "logistic", *posed, 1e-8)


@pytest.mark.parametrize("rank", [0, 1], ids=["replacement", "new rank"])
def test_an_unfit_worker_is_turned_away_from_a_running_job(processes, tmp_path, rank):
    server = processes.server(1, "--no-fixed-workers")
    file = reference.write_libsvm(tmp_path / "all.svm", X, Y)
    processes.worker(server.address, 0, file)
    with ps.Client(server.address) as client:
        job = client.submit(loss="logistic", **FOR_EVER)
        wait_for(lambda: job.status()["progress"])
        greeting = hello(DATA, rank=rank, capabilities=PLAIN)
        greeting.fingerprint = "other" if rank else client.status()["workers"][0]["fingerprint"]
        refusal = work(server.address, greeting, DATA)
        job.cancel()
        result = job.result()
    assert refusal.code() == grpc.StatusCode.FAILED_PRECONDITION
    lack = "--loss logistic, --algorithm cocoa"
    assert refusal.details() == f"worker {rank} cannot run a job with {lack}"
    assert (result.status, result.resumptions) == ("cancelled", 0)


def test_an_unfit_worker_is_turned_away_from_a_job_that_resumes(processes, tmp_path):
    state = ["--state-dir", tmp_path / "state"]
    server = processes.server(1, *state)
    worker = processes.worker(server.address, 0, reference.write_libsvm(tmp_path / "all.svm", X, Y))
    greeting = hello(DATA, capabilities=PLAIN)
    with ps.Client(server.address) as client:
        job = client.submit(**FOR_EVER)
        wait_for(lambda: job.status()["progress"])
        greeting.fingerprint = client.status()["workers"][0]["fingerprint"]
    for process in (server, worker):
        process.terminate()
        process.wait()

    server = processes.server(1, *state)
    server.wait_for_log("waits for worker 0")
    refusal = work(server.address, greeting, DATA)
    assert refusal.details() == "worker 0 cannot run a job with --algorithm cocoa"
    with ps.Client(server.address) as client:
        assert client.job(job.id).status()["state"] == "running"


def test_a_refusal_names_every_such_rank_and_exits_as_bad_input(processes, tmp_path):
    server, example = processes.server(2), ROOT / "examples/custom_worker.py"
    for rank in range(2):
        np.savez(own := tmp_path / f"{rank}.npz", X=X[rank::2], y=Y[rank::2])
        processes.start("python", example, server.address, rank, own)
    flags = ["submit", "--server", server.address, "--algorithm=cocoa+"]
    refused = cocoa(*flags, "--intercept", code=2)
    assert "workers 0 and 1 cannot run a job with --intercept" in refused.stderr
    cocoa(*flags, "-C2")
