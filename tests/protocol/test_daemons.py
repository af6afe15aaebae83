"""The daemons as real processes, over real gRPC."""

import json
import re
import signal

import numpy as np
import psutil
import pytest
import scipy.sparse as sp
from support import reference
from support.processes import (
    ENDLESS,
    UNDER_WAY,
    cocoa,
    cocoa_json,
    free_address,
    launched,
    wait_for,
)

import ps

pytestmark = pytest.mark.slow


@pytest.fixture
def cluster(processes, small, tmp_path):
    """A server, and two workers that hold the halves of `small`."""
    _, X, y = small
    server = processes.server(2)
    server.workers = [
        processes.worker(
            server.address, rank, reference.write_libsvm(tmp_path / f"{rank}.svm", X[rows], y[rows])
        )
        for rank, rows in enumerate(np.array_split(np.arange(len(y)), 2))
    ]
    return server


def iterates(result):
    return [(entry.round, entry.epochs, entry.primal, entry.dual) for entry in result.history]


def test_jobs_run_in_turn_with_the_same_iterates_as_in_process(cluster, small):
    jobs = [
        {"loss": "hinge"},
        {"loss": "logistic", "algorithm": "cocoa+", "check_every": 1},
        {"loss": "squared", "algorithm": "cocoa", "local_steps": 40},
        {"loss": "hinge", "algorithm": "cocoa+", "l1_ratio": 0.5},
        {"loss": "hinge", "l1_ratio": 1},
        {"loss": "hinge", "algorithm": "minibatch-sdca"},
        {"loss": "logistic", "algorithm": "minibatch-sgd", "tol": 1e-2},
        {"loss": "logistic", "algorithm": "owlqn", "l1_ratio": 1},
        *(
            {"loss": "logistic", "algorithm": name, "intercept": True}
            for name in ("fsvrg", "naive-fsvrg", "dane", "gd")
        ),
    ]
    with ps.Client(cluster.address) as client:
        submitted = [client.submit(seed=3, threads=1, **flags) for flags in jobs]
        for job, flags in zip(submitted, jobs, strict=True):
            remote = job.result()
            local = ps.train(small[0], nodes=2, partition="contiguous", seed=3, threads=1, **flags)
            assert remote.converged
            assert iterates(remote) == iterates(local)
            np.testing.assert_array_equal(remote.model.coef, local.model.coef)
            assert remote.bytes_sent > 0 == local.bytes_sent
            assert set(remote.history[:-1]) <= set(job.watch())


def test_a_data_set_in_memory_gives_the_same_iterates_on_workers(small):
    data = ps.Dataset(*small[1:])
    assert iterates(ps.train(data, workers=3)) == iterates(ps.train(data, nodes=3))
    assert not launched()


def test_async_jobs_keep_their_staleness_bound_over_grpc(cluster, small):
    best = reference.optimum("logistic", *small[1:], 1 / 300)
    with ps.Client(cluster.address) as client:
        for algorithm in ("auto", "cocoa+"):
            flags = {"mode": "async", "staleness": 1, "algorithm": algorithm, "nodes": 5}
            result = client.submit(loss="logistic", threads=2, thread_mode="wild", **flags).result()
            assert result.converged
            assert result.dual <= best <= result.primal
            assert result.max_staleness <= 1 <= result.max_delay


def test_one_job_then_everything_exits_0_whoever_starts_first(processes, tmp_path):
    """The shards differ in width and index base; one has a single class, and one is empty."""
    X, y = reference.make_rows(90, 8)
    X[y > 0, 0], X[y < 0, 6:] = 0, 0
    shards = [
        reference.write_libsvm(tmp_path / f"{name}.svm", X[rows], y[rows] + 2, base=0)
        for name, rows in {"up": y > 0, "down": y < 0, "none": y == 0}.items()
    ]
    address = free_address()
    workers = [processes.worker(address, rank, shard) for rank, shard in enumerate(shards)]
    workers[0].wait_for_log("waiting for the server")
    settings = {"COCOA_LISTEN": address, "COCOA_WORKERS": "3", "COCOA_LAMBDA": "0.02"}
    flags = ["--loss=logistic", "-o", tmp_path / "model", "--exit-when-done", "--json"]
    server = processes.start("cocoa-server", *flags, env=settings)

    assert [process.wait() for process in (server, *workers)] == [0] * 4
    result, model = json.loads(server.out.read_text()), ps.load_model(tmp_path / "model")
    assert result["dual"] <= reference.optimum("logistic", X, y, 0.02) <= result["primal"]
    assert result["primal"] == pytest.approx(reference.primal("logistic", X, y, 0.02, model.coef))
    assert (model.index_base, model.classes.tolist()) == (0, [1, 3])


def test_a_vector_larger_than_a_grpc_message_travels_both_ways():
    X = sp.random_array((40, 1_200_000), density=0.05, rng=np.random.default_rng(0)).tocsr() / 100
    y = np.resize([1.0, -1.0], 40)
    result = ps.train(ps.Dataset(X, y), loss="logistic", workers=2)
    assert result.converged
    assert np.count_nonzero(result.model.coef) * 8 > 2 * 4 * 2**20 * 0.9
    objective = reference.primal("logistic", X, y, 1 / 40, result.model.coef)
    assert result.primal == pytest.approx(objective, rel=1e-12)


def test_traffic_follows_the_features_in_use_and_not_the_width(processes, tmp_path):
    (tmp_path / "wide.svm").write_text("1 1:1 2000000:1\n-1 5:1 2000000:0.5\n" * 20)
    result = cocoa_json("train", tmp_path / "wide.svm", "--workers=2")
    assert result["n_features"] == 2_000_000
    assert result["bytes_sent"] < 2_000 * (result["rounds"] + 5)


def test_submit_status_pull_and_cancel_from_the_command_line(cluster, small, tmp_path):
    at = ["--server", cluster.address]
    endless = cocoa("submit", *at, "--detach", *ENDLESS).stdout.strip()
    queued = cocoa("submit", *at, "--detach", "--name=red\x1b[31m").stdout.strip()
    wait_for(lambda: cocoa_json("status", *at)["jobs"][0]["progress"])
    table = cocoa("status", *at).stdout
    assert "2 of 2 workers" in table
    assert re.search(rf"{endless} +hinge +running +\d.\d\de", table)
    assert re.search(rf"{queued} +hinge +queued .* red\\x1b\[31m +1 job ahead", table)

    cocoa("pull", endless, *at, "-o", tmp_path / "early")
    assert ps.load_model(tmp_path / "early").coef.shape == (20,)
    assert "has no model yet" in cocoa("pull", *at, "-o", tmp_path / "none", code=1).stderr
    assert "there is no job 'x'" in cocoa("cancel", "x", *at, code=2).stderr
    work = "(train on the workers' shards; C 1, sync)"
    said = [cocoa("cancel", job, *at).stdout for job in (queued, endless, endless)]
    assert said == [
        f'cancelled job {queued} "red\\x1b[31m" {work}, which was queued\n',
        f"cancelled job {endless} {work}, which was running; it keeps its best model\n",
        f"job {endless} {work} had already ended: cancelled\n",
    ]

    result = cocoa_json("submit", *at, "--loss=logistic", "-o", tmp_path / "model")
    coef = ps.load_model(tmp_path / "model").coef
    assert result["primal"] == pytest.approx(
        reference.primal("logistic", *small[1:], 1 / 300, coef)
    )
    first, second, _ = cocoa_json("status", *at)["jobs"]
    assert (first["outcome"]["status"], second["state"]) == ("cancelled", "cancelled")


def test_bad_and_divergent_jobs_leave_the_daemons_ready_for_the_next(cluster):
    with ps.Client(cluster.address) as client:
        with pytest.raises(ps.InputError, match="fewer than the 2 workers"):
            client.submit(nodes=1)
        with pytest.raises(ps.InputError, match=r"worker \d: --partition qid needs"):
            client.submit(nodes=4, partition="qid").result()
        with pytest.warns(UserWarning, match="unsafe"):
            diverged = client.submit(loss="squared", sigma=0.01, C=100).result()
        assert diverged.status == "diverged"
        assert np.isfinite(diverged.model.coef).all()

        one_endless_round = client.submit(local_steps=10**15, algorithm="cocoa+")
        next(one_endless_round.watch())
        one_endless_round.cancel()
        assert one_endless_round.result().status == "cancelled"
        assert client.submit().result().converged


def test_sigterm_saves_the_model_and_the_workers_join_the_next_server(processes, small, tmp_path):
    server = processes.server(1, *ENDLESS, "-o", tmp_path / "model", "--exit-when-done")
    worker = processes.worker(server.address, 0, small[0])
    server.wait_for_log(UNDER_WAY)
    server.send_signal(signal.SIGTERM)
    assert server.wait() == 3
    assert ps.load_model(tmp_path / "model").coef.any()

    flags = ["--listen", server.address, "--workers=1", "--exit-when-done"]
    assert (processes.start("cocoa-server", *flags).wait(), worker.wait()) == (0, 0)


def test_the_server_listens_on_loopback_unless_told_otherwise(processes):
    assert "[default: 127.0.0.1:7070]" in " ".join(
        cocoa("-h", command="cocoa-server").stdout.split()
    )
    server = processes.start("cocoa-server", "--listen=:0", "--workers=1")
    address = server.wait_for_log(r"listening on (\S+)")[1]
    hosts = {socket.laddr.ip for socket in psutil.Process(server.pid).net_connections()}
    assert hosts
    assert hosts <= {"127.0.0.1", "::ffff:127.0.0.1"}

    second = cocoa("--listen", address, "--workers=1", command="cocoa-server", code=1)
    assert "the port is in use" in second.stderr
    unused_proxy = {"http_proxy": f"http://{free_address()}", "no_proxy": ""}
    assert cocoa_json("status", "--server", address, env=unused_proxy)["workers"] == []
    server.send_signal(signal.SIGINT)
    assert server.wait() == 0


def test_a_client_gives_up_on_a_server_that_is_not_there():
    address = free_address()
    with ps.Client(address, timeout=0.2) as client, pytest.raises(ps.ServerError, match=address):
        client.status()


def test_a_worker_of_another_protocol_is_refused_once_and_exits(processes, small):
    server = processes.server(1)
    main = "import ps.cluster.wire.handshake as h; h.PROTOCOL_VERSION = 3"
    main += "; from ps_worker.__main__ import main; main()"
    flags = ["--server", server.address, "--rank=0", "--data", small[0]]
    worker = processes.start("python", "-c", main, *flags)
    assert worker.wait() == 2
    refusal = "protocol 2, and this worker 3; upgrade the server and its workers together"
    assert worker.err.read_text().count(refusal) == server.err.read_text().count(refusal) == 1


def test_a_split_that_would_leave_rows_out_is_refused(processes, small):
    worker = processes.worker(processes.server(2).address, 0, small[0], "--split=3")
    assert worker.wait() == 2
    assert "--split 3 must equal the server's --workers 2" in worker.err.read_text()


def test_a_long_lived_server_outlasts_the_failure_of_its_own_job(processes, tmp_path):
    data = reference.write_libsvm(tmp_path / "data", *reference.make_rows(50, 5, "squared"))
    server = processes.server(1, "--loss=hinge")
    processes.worker(server.address, 0, data)
    server.wait_for_log("error: hinge loss needs two classes, or up to")
    with ps.Client(server.address) as client:
        assert client.submit(loss="squared").result().converged


def test_a_thread_count_alone_queues_no_job(processes):
    with ps.Client(processes.server(1, "--threads=2").address) as client:
        assert client.status()["jobs"] == []


def test_a_waiting_client_gets_its_model_from_a_server_that_is_stopping(
    cluster, processes, tmp_path
):
    model = tmp_path / "model"
    submit = processes.start("cocoa", "submit", "--server", cluster.address, "-o", model, *ENDLESS)
    submit.wait_for_log(UNDER_WAY)
    cluster.send_signal(signal.SIGTERM)
    assert (submit.wait(), cluster.wait()) == (3, 0)
    assert ps.load_model(model).coef.any()


def test_workers_follow_the_partition_of_a_file(tmp_path):
    lines = reference.libsvm_text(*reference.make_rows(200, 10)).splitlines()
    rows = [line.partition(" ") for line in lines]
    data = tmp_path / "users.svm"
    data.write_text("".join(f"{y} qid:{i % 6} {x}\n" for i, (y, _, x) in enumerate(rows)))
    flags = {"partition": "qid", "nodes": 6, "threads": 1}
    assert iterates(ps.train(data, workers=2, **flags)) == iterates(ps.train(data, **flags))
