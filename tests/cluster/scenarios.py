"""The image and the manifests on a real cluster, by the steps in docs/deployment.md.

`make test-cluster` runs this inside the namespaces of cluster.sh.
"""

import json
import os
import re
import shutil
import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pyarrow
import pytest
import s3fs
from deltalake import write_deltalake
from support import reference
from support.processes import BIN, ENVIRONMENT, ROOT, wait_for

import ps

pytestmark = pytest.mark.timeout(600)

X, Y = reference.make_rows(300, 20)
PROBLEM = "logistic", X, Y, 1 / 300
# About 6,000 rounds, so that it outlasts the faults. No round can be taken while a pod is missing.
LONG_JOB = {"loss": "logistic", "algorithm": "cocoa", "gamma": 7e-4, "max_rounds": 10**6}
SETTINGS, JOB = "deploy/kubernetes/base/settings.env", "deploy/kubernetes/overlays/job/job.env"


def kubectl(*args, **options):
    done = subprocess.run(["kubectl", *args], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def get(*args):
    found = json.loads(kubectl("get", *args, "-ojson"))
    return found.get("items", found)


def pods(component):
    return get("pods", f"-lapp.kubernetes.io/component={component}")


def exit_code(pod):
    """None until it has ended."""
    statuses = pod["status"].get("containerStatuses", [{"state": {}}])
    return statuses[0]["state"].get("terminated", {}).get("exitCode")


def until(condition):
    """Asks less often than `wait_for`, because asking takes the pods' CPU."""
    return wait_for(lambda: condition() or time.sleep(0.3), seconds=240)


def follow(heading):
    """Run the manual's commands under that heading, and return their output."""
    page = (ROOT / "docs/deployment.md").read_text()
    section = re.search(rf"(?ms)^#+ {heading}\n(.*?)^#", page)[1]
    (script,) = re.findall(r"(?ms)^```sh\n(.*?)^```", section)
    env = ENVIRONMENT | {"PATH": f"{BIN}:{os.environ['PATH']}"}
    with (output := Path("output")).open("w") as out:
        shell = subprocess.Popen(["bash", "-exc", script], env=env, stdout=out, process_group=0)
    try:
        assert shell.wait(240) == 0
    finally:
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)  # The forwarding of ports.
        shell.wait()
    return output.read_text()


def set_in(file, **settings):
    variables = {f"COCOA_{name.upper()}": value for name, value in settings.items()}
    kept = [
        line for line in Path(file).read_text().splitlines() if line.split("=")[0] not in variables
    ]
    Path(file).write_text("\n".join([*kept, *(f"{k}={v}" for k, v in variables.items()), ""]))


def connect():
    address = get("service", "cocoa-server")["spec"]["clusterIP"]
    how = {"tls_ca": "deploy/local/ca.crt", "token_file": "deploy/local/submit.token"}
    return ps.Client(f"{address}:7070", tls_server_name="cocoa-server", timeout=240, **how)


def see_it_advance(job):
    def rounds():
        status = job.status()
        assert status["state"] in ("queued", "running"), status
        return (status["progress"] or {}).get("round", 0)

    before = rounds()
    until(lambda: rounds() > before)


def delete_a_worker_and_then_the_server(job):
    for component in ("worker", "server"):
        see_it_advance(job)
        kubectl("delete", "pod", pods(component)[0]["metadata"]["name"])


def assert_optimal(figures, model):
    reference.assert_certified(figures, model, reference.optimum(*PROBLEM), *PROBLEM)


@pytest.fixture(scope="module")
def store():
    """The cluster's mock S3, with the rows of PROBLEM and the manual's clicks."""
    if os.environ.get("COCOA_TEST_CLUSTER") != "inside":
        pytest.exit("these tests delete pods, so only `make test-cluster` may run them", 2)
    store = s3fs.S3FileSystem(use_listings_cache=False)
    store.makedirs("bucket", exist_ok=True)
    for part in range(6):
        text = reference.libsvm_text(X[part::6], Y[part::6]).encode()
        store.pipe({f"bucket/{folder}/part-{part}": text for folder in ("train", "data/train")})
    for month in ("2026-12", "2027-01"):
        clicks = pd.DataFrame({"user": list("abcd" * 50), "clicked": [1, 0] * 100})
        store.pipe_file(f"bucket/data/clicks/{month}/part-0.parquet", clicks.to_parquet())
    return store


@pytest.fixture(autouse=True)
def checkout(store, tmp_path, monkeypatch):
    """A user's copy of deploy/, with the bucket named and the first steps taken."""
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "deploy", "deploy", ignore=shutil.ignore_patterns("local"))
    for file in Path("deploy").rglob("*.env"):
        file.write_text(file.read_text().replace("YOUR_BUCKET", "bucket"))
    keys = [f"{name}={value}\n" for name, value in os.environ.items() if name.startswith("AWS_")]
    Path("storage.env").write_text("".join(keys))
    follow("Preparing Kubernetes")
    yield
    # What pytest shows of a failure.
    print(kubectl("get", "pods,pvc"), kubectl("get", "events", "--field-selector=type=Warning"))
    subprocess.run(["kubectl", "logs", "-lapp.kubernetes.io/name", "--prefix", "--tail=20"])
    kubectl("delete", "-k", tmp_path / "deploy/local", "--ignore-not-found")
    kubectl("delete", "pods,pvc,secrets,events", "--all")


def assert_deleting_leaves_nothing():
    follow("Deleting")
    assert not get("pods,pvc")


def test_a_pool_converges_through_deletions_and_scaling():
    follow("A pool")
    assert ps.load_model("model").predict(pd.DataFrame({"user": ["a", "b"]})).tolist() == [1, 0]
    with connect() as client:
        job = client.submit("train", **LONG_JOB)
        delete_a_worker_and_then_the_server(job)
        for count in (3, 1):
            kubectl("scale", "deployment", "cocoa-worker", f"--replicas={count}")
            until(
                lambda count=count: (
                    len({p["worker"] for p in job.status()["parts"]} - {None}) == count
                )
            )
            see_it_advance(job)
        result = job.result()
    assert_optimal(vars(result), result.model)
    assert_deleting_leaves_nothing()


def test_a_service_converges_through_deletions_and_scaling():
    follow("A service")
    assert reference.primal(*PROBLEM, ps.load_model("model").coef) == pytest.approx(
        reference.optimum(*PROBLEM), rel=1e-4
    )
    with connect() as client:
        delete_a_worker_and_then_the_server(job := client.submit(**LONG_JOB))
        result = job.result()
    assert_optimal(vars(result), result.model)

    for count in (3, 1):
        set_in(SETTINGS, workers=count)
        follow("Changing a service")
        with connect() as client, pytest.warns(UserWarning, match="the shards differ"):
            result = client.submit(loss="logistic").result()
        assert_optimal(vars(result), result.model)
        assert len(result.shards) == count
    assert_deleting_leaves_nothing()


def test_a_job_converges_through_deletions_and_every_pod_exits_0():
    set_in(SETTINGS, workers=3)
    set_in(JOB, **LONG_JOB)
    with ThreadPoolExecutor(1) as meanwhile:
        steps = meanwhile.submit(follow, "One job")
        until(lambda: get("jobs"))
        with connect() as client:
            delete_a_worker_and_then_the_server(client.job())
    figures = json.loads(steps.result().splitlines()[-1])
    assert_optimal(figures, ps.load_model("s3://bucket/model"))
    assert figures["resumptions"] >= 1
    kubectl("wait", "job", "--all", "--for=condition=Complete", "--timeout=2m")
    assert [exit_code(pod) for pod in get("pods")] == [0] * 4
    assert_deleting_leaves_nothing()


def test_a_job_without_its_data_fails_at_once_with_the_workers_cause():
    set_in(SETTINGS, data="s3://bucket/mistyped")
    assert "s3://bucket/mistyped: no " in follow("One job")
    assert get("job", "cocoa-server")["status"]["conditions"][0]["reason"] == "PodFailurePolicy"
    assert [exit_code(pod) for pod in pods("server")] == [2]


def worker_pod(name):
    """A pod on its own, like the pool's workers. Returns it and its container."""
    spec = get("deployment", "cocoa-worker")["spec"]["template"]["spec"] | {
        "restartPolicy": "Never"
    }
    pod = {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": name}, "spec": spec}
    return pod, spec["containers"][0]


def start_an_empty_pool():
    subprocess.run(["deploy/make-secrets.sh", "pool"], check=True)
    kubectl("apply", "-k", "deploy/local")
    kubectl("scale", "deployment", "cocoa-worker", "--replicas=0")


def test_a_worker_that_is_deleted_as_it_starts_exits_and_never_joins():
    start_an_empty_pool()
    kubectl("rollout", "status", "deployment", "cocoa-server")
    joined = kubectl("logs", "deployment/cocoa-server").count("joined")
    for name, skipped in {"with-init": 0, "without-init": 2}.items():
        pod, container = worker_pod(name)
        container["command"] = container["command"][skipped:]
        container["args"].append(mark := f"--state-dir=/tmp/{name}")
        container["resources"] = {"limits": {"cpu": "200m"}}  # So its imports take seconds.
        pod["metadata"]["finalizers"] = ["cocoa-ps/keeps-its-status"]
        kubectl("create", "-f-", input=json.dumps(pod))
        try:
            wait_for(lambda mark=mark: any(has_begun(p, mark) for p in psutil.process_iter()))
            kubectl("delete", "pod", name, "--wait=false")
            until(lambda name=name: exit_code(get("pod", name)) is not None)
            assert exit_code(get("pod", name)) in (0, 128 + signal.SIGTERM)  # And not killed.
        finally:
            kubectl("patch", "pod", name, '-p{"metadata": {"finalizers": null}}')
    assert kubectl("logs", "deployment/cocoa-server").count("joined") == joined


def has_begun(process, mark):
    """Whether that worker's interpreter has come to our code, which blocks signals."""
    with suppress(psutil.Error, OSError):
        status = Path(f"/proc/{process.pid}/status").read_text()
        is_ours = process.name() == "cocoa-worker" and mark in process.cmdline()
        return is_ours and not re.search(r"SigBlk:\s+0+\n", status)


def test_the_image_is_small_and_reads_all_that_it_promises(store, tmp_path):
    table = pd.DataFrame(X).add_prefix("x").assign(y=Y)
    write_deltalake("delta", table)
    store.put("delta", "bucket/delta", recursive=True)
    packed = pyarrow.compress(table.to_csv(index=False).encode(), "zstd", asbytes=True)
    store.pipe_file("bucket/table.csv.zst", packed, ACL="public-read")
    train = "cocoa train --label y --no-intercept --loss logistic --json"
    script = f"""
        {train} s3://bucket/delta -o s3://bucket/from-delta --workers 2
        {train} $AWS_ENDPOINT_URL/bucket/table.csv.zst
        python -c 'import scipy.linalg, scipy.optimize, scipy.sparse, scipy.special'
        python -c 'import botocore.session as s; s.Session().create_client("sts")'
        du -sx --block-size=1000000 /opt/cocoa
    """
    start_an_empty_pool()
    pod, container = worker_pod("commands")
    del container["command"], container["startupProbe"]
    container["args"] = ["sh", "-ec", script]
    kubectl("create", "-f-", input=json.dumps(pod))
    until(lambda: exit_code(get("pod", "commands")) is not None)
    log, code = kubectl("logs", "commands"), exit_code(get("pod", "commands"))
    kubectl("delete", "pod", "commands")
    assert code == 0, log
    assert "compiling" not in log
    primals = [
        json.loads(line)["primal"]
        for line in log.splitlines()
        if '"primal"' in line and "converged" in line
    ]
    np.testing.assert_allclose(primals, [reference.optimum(*PROBLEM)] * 2, rtol=1e-4)
    assert int(re.search(r"(\d+)\s+/opt/cocoa", log)[1]) < 720
