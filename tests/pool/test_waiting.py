"""`--detach` and `cocoa wait`, and the way back to a job whose server was lost."""

import asyncio
import json
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
import trustme
from click.testing import CliRunner
from support.pools import CLICK_FLAGS, CLICKS, Pool, write_clicks
from support.processes import (
    ENDLESS,
    ENVIRONMENT,
    FOR_EVER,
    Processes,
    cocoa,
    cocoa_here,
    free_address,
    own_token,
    wait_for,
)

import ps
from ps.cli import main
from ps.cli.commands.remote import _to_pull
from ps.cluster.wire.channels import open_channel
from ps.cluster.wire.views import plain_job
from ps.v1 import jobs_pb2 as pb

slow = pytest.mark.slow
TRAINING = ["clicks", *CLICK_FLAGS, "--loss=logistic"]


@pytest.fixture(scope="module")
def pool(tmp_path_factory):
    with Processes(folder := tmp_path_factory.mktemp("waiting")) as processes:
        pool = Pool(processes, folder, 1, f"--state-dir={folder}")
        write_clicks(pool.root / "clicks", 300, 2)
        pool.model = folder / "model"
        pool.client.submit("clicks", loss="logistic", **CLICKS).result().model.save(pool.model)
        yield pool


class Gateway(grpc.GenericRpcHandler):
    """Passes calls on. From the call of `last_method` on, no answer comes back."""

    def __init__(self, channel):
        self.channel, self.last_method, self.is_cut = channel, None, False

    def service(self, details):
        def relay(requests, context):
            if not self.is_cut:
                call = self.channel.stream_stream(details.method)
                answers = call(requests, metadata=details.invocation_metadata)
                self.is_cut = details.method.endswith(f"/{self.last_method}")
                for answer in answers:
                    if not self.is_cut:
                        yield answer
            if self.is_cut:
                context.abort(grpc.StatusCode.UNAVAILABLE, "the tunnel broke")

        return grpc.stream_stream_rpc_method_handler(relay)


@pytest.fixture
def gateway(pool, tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "our ca.crt")
    own = authority.issue_cert("cocoa.test")
    tls = grpc.ssl_server_credentials(
        [(own.private_key_pem.bytes(), own.cert_chain_pems[0].bytes())]
    )
    with open_channel(pool.address) as channel, ThreadPoolExecutor(4) as threads:
        server = grpc.server(threads, [gateway := Gateway(channel)])
        gateway.address = f"127.0.0.1:{server.add_secure_port('127.0.0.1:0', tls)}"
        server.start()
        yield gateway
        server.stop(None).wait()


def paste(command, code=0):
    """Into another shell, in another folder."""
    done = subprocess.run(
        ["bash", "-c", command], cwd="/", env=ENVIRONMENT, capture_output=True, text=True
    )
    assert done.returncode == code, done.stderr
    return done.stdout


def steady(report):
    return report | {"train_seconds": 0, "bytes_sent": 0}


@slow
@pytest.mark.parametrize(
    ("command", "code"),
    [
        (["submit", *TRAINING, "--test=clicks"], 0),
        (["submit", *TRAINING, "--max-rounds=1", "--tol=0"], 3),
        (["cv", *TRAINING, "--values=0.1,1", "--folds=2"], 0),
    ],
    ids=["converged", "short", "cv"],
)
def test_wait_ends_as_the_command_that_trains(pool, tmp_path, command, code):
    direct = cocoa(*command, pool.flag, "--json", "-o", tmp_path / "direct", code=code)
    job = json.loads(cocoa_here(*command, pool.flag, "--detach", "--json"))["job"]
    waited = cocoa("wait", job, pool.flag, "--json", "-o", tmp_path / "waited", code=code)
    assert steady(json.loads(waited.stdout)) == steady(json.loads(direct.stdout))
    first, second = (ps.load_model(tmp_path / name).coef for name in ("direct", "waited"))
    assert (first == second).all()
    assert "part(s) of the files" in waited.stderr
    assert ("the best C is 1;" in waited.stderr) == (command[0] == "cv")
    assert "error: " not in waited.stderr
    for said in direct.stderr, waited.stderr:
        assert said.count("\nC 0.1  log_loss") == (command[0] == "cv")


@slow
def test_wait_ends_as_the_commands_that_score_however_often(pool, tmp_path):
    evaluate = ["evaluate", pool.model, "clicks", pool.flag]
    job = cocoa_here(*evaluate, "--detach").strip()
    for form in [], ["--json"]:
        assert cocoa_here("wait", job, pool.flag, *form) == cocoa_here(*evaluate, *form)
    with pytest.raises(ps.InputError, match="is to evaluate, so -o has nothing to save"):
        cocoa_here("wait", job, pool.flag, "-o", tmp_path / "model")

    job = cocoa_here("predict", *evaluate[1:], "-o", "scores", "--detach").strip()
    assert cocoa_here("wait", job, pool.flag) == "wrote 300 predictions to scores on the workers\n"
    assert (pool.out / "scores/_SUCCESS").exists()
    report = json.loads(cocoa_here("wait", job, pool.flag, "--json"))
    assert report == {"n_samples": 300, "output": "scores"}


@slow
def test_a_model_that_wait_does_not_save_is_still_kept(pool, tmp_path):
    job = pool.client.submit("clicks", **CLICKS)
    assert "not saved" in cocoa("wait", job.id, pool.flag).stdout
    assert job.status()["unfetched"]
    cocoa("wait", job.id, pool.flag, "-o", tmp_path / "model")
    assert not job.status()["unfetched"]


@slow
def test_wait_for_a_failed_or_unknown_job(pool):
    command = ["submit", "absent", pool.flag]
    waited = cocoa("wait", cocoa_here(*command, "--detach").strip(), pool.flag, code=2)
    assert waited.stderr.splitlines()[-1] == cocoa(*command, code=2).stderr.splitlines()[-1]
    assert "there is no job '0a'" in cocoa("wait", "0a", pool.flag, code=2).stderr


@slow
def test_an_interrupted_wait_leaves_the_job_running(pool, processes, tmp_path):
    job = pool.client.submit("clicks", **FOR_EVER, **CLICKS)
    try:
        waiting = processes.start("cocoa", "wait", job.id, pool.flag, "-o", tmp_path / "model")
        waiting.wait_for_log("elapsed")
        waiting.send_signal(signal.SIGINT)
        assert waiting.wait() == 1
        assert job.status()["state"] == "running"
    finally:
        job.cancel()
    *_, error, command = waiting.err.read_text().splitlines()
    assert f"job {job.id} goes on" in error
    assert not (tmp_path / "model").exists()
    assert "stopped short" in paste(command, code=3)
    assert ps.load_model(tmp_path / "model").coef.any()


@slow
@pytest.mark.parametrize(
    ("method", "fate"),
    [
        ("SubmitJob", "may have been queued, and if so it goes on"),
        ("WatchJob", "goes on"),
        ("PullModel", "has ended and is kept"),
    ],
)
def test_the_printed_command_waits_wherever_the_server_was_lost(
    pool, gateway, tmp_path, method, fate
):
    (tmp_path / "token").write_text(own_token())
    flags = ["--token-file=token", "--tls-ca=our ca.crt", "--timeout=2", "--server-timeout=2"]
    flags += ["--json", "-o", model := "it's a $model", "--history", history := "two\nlines"]
    env = {"COCOA_SERVER": gateway.address, "COCOA_TLS_SERVER_NAME": "cocoa.test"}
    gateway.last_method, jobs = method, len(pool.client.jobs())
    said = cocoa("submit", *TRAINING, *flags, env=env, cwd=tmp_path, code=1).stderr
    *_, error, command = said.splitlines()
    assert fate in error
    assert own_token() not in said
    assert "client.job" not in said
    gateway.last_method, gateway.is_cut = None, False
    assert json.loads(paste(command))["converged"]
    assert ps.load_model(tmp_path / model).coef.any()
    assert (tmp_path / history).read_text().startswith("round,")
    assert len(pool.client.jobs()) == jobs + 1


@slow
@pytest.mark.parametrize("method", ["SubmitScoring", "WatchJob"])
def test_a_python_client_is_told_how_to_find_its_job(pool, gateway, tmp_path, method):
    how = {"tls_ca": tmp_path / "our ca.crt", "tls_server_name": "cocoa.test"}

    async def evaluate():
        async with ps.AsyncClient(gateway.address, timeout=1, server_timeout=1, **how) as client:
            await (await client.evaluate(ps.load_model(pool.model), "clicks")).wait()

    gateway.last_method = method
    with pytest.raises(ps.ServerUnavailableError, match="goes on") as lost:
        asyncio.run(evaluate())
    assert f"client.job('{lost.value.job_id}')" in str(lost.value)
    job = pool.client.job(lost.value.job_id)
    assert (job.id, job.wait()["scored_rows"]) == (pool.client.job().id, 300)


@slow
def test_a_job_outlives_its_server_and_its_client(pool, processes):
    submit = processes.start("cocoa", "submit", "clicks", *CLICK_FLAGS, *ENDLESS, pool.flag)
    job = pool.client.job(submit.wait_for_log(r"submitted job (\w+)")[1])
    submit.wait_for_log("elapsed")
    pool.server.terminate()
    pool.server.wait()
    submit.wait_for_log("lost the server")
    submit.send_signal(signal.SIGINT)
    assert submit.wait() == 1
    *_, error, command = submit.err.read_text().splitlines()
    assert f"job {job.id} may go on" in error
    with ThreadPoolExecutor(1) as shell:
        report = shell.submit(paste, command, 3)
        pool.start_server()
        wait_for(lambda: job.status()["state"] == "running")
        job.cancel()
        assert "stopped short" in report.result()


def test_a_server_that_was_never_reached_has_no_job():
    client = ps.Client(free_address(), timeout=0.3)
    with client, pytest.raises(ps.ServerUnavailableError, match=r"no job was queued$") as away:
        client.submit()
    assert (type(away.value), away.value.job_id) == (ps.ServerUnavailableError, None)


def test_a_wait_that_reaches_no_server_says_why_before_it_gives_up(processes):
    at = f"--server={free_address()}", "--server-timeout=inf"
    processes.start("cocoa", "wait", "0a", *at).wait_for_log("yet: nothing listens there")


def test_the_printed_command_holds_no_secret_of_a_url():
    url = f"http://{free_address()}/model?signature=hush"
    at = [f"--server={free_address()}", "--server-timeout=0.1"]
    said = cocoa("wait", "0a", *at, "-o", url, code=1, env={"COCOA_TOKEN": "hush"}).stderr
    assert "hush" not in said
    assert said.endswith("/0a.model\n")


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("cv data --detach", "--detach needs --server"),
        ("evaluate model data --detach", "--detach needs --server"),
        ("predict model data --detach", "--detach needs --server"),
        ("cv data --server=:1 --detach -o model", "give -o to `cocoa wait"),
        ("submit --server=:1 --detach --history run.csv", "give --history to `cocoa wait"),
        ("wait --server=:1 ", "it is empty"),
        ("cancel --server=:1 ", "it is empty"),
        ("pull --server=:1 -o model ", "it is empty"),
    ],
)
def test_what_would_lose_a_result_or_take_anothers_job_is_refused(command, cause):
    done = CliRunner().invoke(main.cocoa, command.split(" "))
    assert (done.exit_code, cause in done.stderr) == (2, True)


def test_a_bare_pull_does_not_choose_among_jobs_that_run_together():
    def jobs(*states):
        return [
            plain_job(pb.Job(id=str(number), kind="train", state=state, progress={}))
            for number, state in enumerate(states)
        ]

    running, finished = pb.JOB_STATE_RUNNING, pb.JOB_STATE_FINISHED
    assert _to_pull(jobs(finished, running)) == _to_pull(jobs(finished, finished)) == "1"
    for newest in running, finished:
        with pytest.raises(ps.InputError, match="name the one to pull"):
            _to_pull(jobs(running, newest))
