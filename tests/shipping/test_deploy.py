"""The manifests: rendered, validated, and their pods run as local processes.

tests/cluster has the tests on a real cluster, which need root.
"""

import base64
import io
import itertools
import json
import shutil
import signal
import subprocess
import tomllib

import numpy as np
import pandas as pd
import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from sklearn import metrics
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedKFold, cross_val_score
from support import reference
from support.pods import Pod, localised
from support.processes import ROOT, cocoa, cocoa_json, free_address, system_tool
from support.relay import Relay

import ps

pytestmark = pytest.mark.slow

WORKERS = 3
RANKED = {"service": "StatefulSet", "job": "Job"}


@pytest.fixture
def yaml():
    return pytest.importorskip("yaml", reason="`make tools` installs it")


@pytest.fixture
def deploy(tmp_path):
    """A copy of deploy/, with the one edit that sets the number of workers."""
    shutil.copytree(
        ROOT / "deploy", copy := tmp_path / "deploy", ignore=shutil.ignore_patterns("local")
    )
    settings = copy / "kubernetes/base/settings.env"
    settings.write_text(settings.read_text().replace("WORKERS=2", f"WORKERS={WORKERS}"))
    system_tool("openssl")
    return copy


def render(deploy, overlay, yaml):
    kubectl = system_tool("kubectl")
    subprocess.run([deploy / "make-secrets.sh", overlay], check=True, capture_output=True)
    done = subprocess.run([kubectl, "kustomize", deploy / "local"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return {(doc["kind"], doc["metadata"]["name"]): doc for doc in yaml.safe_load_all(done.stdout)}


def keys_to(s3):
    keys = {name: base64.b64encode(value.encode()) for name, value in s3.env.items()}
    return {("Secret", "cocoa-storage"): {"data": keys}}


@pytest.mark.parametrize(("overlay", "kind"), RANKED.items())
def test_ranked_overlays_have_one_worker_count_and_hold_to_it(deploy, yaml, overlay, kind):
    manifests = render(deploy, overlay, yaml)
    workers, server = (manifests[kind, f"cocoa-{role}"]["spec"] for role in ("worker", "server"))
    counts = [
        workers[field] for field in ("replicas", "completions", "parallelism") if field in workers
    ]
    assert {*counts, manifests["PodDisruptionBudget", "cocoa"]["spec"]["minAvailable"]} == {WORKERS}
    assert "--fixed-workers" in server["template"]["spec"]["containers"][0]["args"]
    if kind == "Job":
        assert workers["podReplacementPolicy"] == "TerminatingOrFailed"
        assert "podFailurePolicy" not in workers  # The API refuses the pair; its schema does not.
    else:
        assert workers["updateStrategy"] == server["updateStrategy"] == {"type": "OnDelete"}


def test_a_pools_workers_keep_nothing_and_their_number_is_left_to_the_operator(deploy, yaml):
    manifests = render(deploy, "pool", yaml)
    workers = manifests["Deployment", "cocoa-worker"]["spec"]
    assert "replicas" not in workers
    kinds = {v["name"]: {*v} - {"name"} for v in workers["template"]["spec"]["volumes"]}
    assert kinds == {"tmp": {"emptyDir"}, "secrets": {"projected"}}
    budget = manifests["PodDisruptionBudget", "cocoa"]["spec"]
    assert (budget["selector"], budget["maxUnavailable"]) == (workers["selector"], "25%")
    assert "cocoa-storage" not in json.dumps(manifests["Deployment", "cocoa-server"])


@pytest.mark.parametrize(("overlay", "kind"), [("pool", "Deployment"), *RANKED.items()])
def test_each_overlay_is_valid_and_restricted(deploy, yaml, overlay, kind):
    validate = pytest.importorskip(
        "kubernetes_validate", reason="`make tools` installs it"
    ).validate
    manifests = render(deploy, overlay, yaml)
    for manifest in manifests.values():
        validate(manifest, "1.33", strict=True)
    open_to = manifests["NetworkPolicy", "cocoa-server"]["spec"]["ingress"]
    ports = manifests["Service", "cocoa-server"]["spec"]["ports"]
    assert {port["name"] for port in ports} <= {"tls", "https"}  # Istio's names for encrypted ones.
    served = [port["port"] for port in ports]
    assert [[port["port"] for port in rule["ports"]] for rule in open_to] == [served[:1], served]
    budget = manifests["PodDisruptionBudget", "cocoa"]["spec"]
    assert budget["unhealthyPodEvictionPolicy"] == "IfHealthyBudget"

    for role in ("server", "worker"):
        template = manifests[kind, f"cocoa-{role}"]["spec"]["template"]
        pod, labels = template["spec"], template["metadata"]["labels"].items()
        assert pod["securityContext"]["runAsNonRoot"]
        assert pod["securityContext"]["seccompProfile"] == {"type": "RuntimeDefault"}
        assert pod["containers"][0]["securityContext"] == {
            "allowPrivilegeEscalation": False,
            "readOnlyRootFilesystem": True,
            "capabilities": {"drop": ["ALL"]},
        }
        assert pod["enableServiceLinks"] is False
        selectors = {
            "Service": manifests["Service", "cocoa-server"]["spec"]["selector"],
            "closed": manifests["NetworkPolicy", "cocoa-deny-ingress"]["spec"]["podSelector"],
            "may call": manifests["NetworkPolicy", "cocoa-server"]["spec"]["ingress"][0]["from"][0][
                "podSelector"
            ],
        }
        selected = {
            name for name, s in selectors.items() if s.get("matchLabels", s).items() <= labels
        }
        assert selected == {"closed", "Service" if role == "server" else "may call"}


@pytest.fixture
def cluster(deploy, yaml, s3, processes, tmp_path):
    """Starts an overlay's pods. Worker 0's network is slow, so that a job can be interrupted."""
    X, y = reference.make_rows(300, 20)
    for part in range(2 * WORKERS):
        rows = slice(part, None, 2 * WORKERS)
        s3.store.pipe_file(
            f"bucket/train/part-{part}", reference.libsvm_text(X[rows], y[rows]).encode()
        )
    s3.store.pipe_file("bucket/train/_SUCCESS", b"done")

    def start(overlay, kind):
        manifests, bucket = render(deploy, overlay, yaml) | keys_to(s3), {"YOUR_BUCKET": "bucket"}
        server = Pod(manifests, manifests[kind, "cocoa-server"], 0, tmp_path / "server", bucket)
        relay, workers = Relay(server.ports[7070], delay=0.15), []
        processes.callback(relay.close)
        for index in range(WORKERS):
            at = bucket | {"cocoa-server:7070": server.ports[7070] if index else relay.address}
            workers.append(
                Pod(manifests, manifests[kind, "cocoa-worker"], index, tmp_path / str(index), at)
            )
            workers[-1].start(processes)
        workers[0].wait_for("startupProbe", "livenessProbe")
        assert not workers[0].passes("readinessProbe")
        server.start(processes)
        for pod in (server, *workers):
            pod.wait_for("startupProbe", "readinessProbe", "livenessProbe")
        return server, workers, relay

    def assert_optimal(figures, model):
        problem = "logistic", X, y, 1 / 300
        reference.assert_certified(figures, model, reference.optimum(*problem), *problem)
        assert figures["resumptions"] >= 1

    return start, assert_optimal


def test_the_service_overlay_trains_through_a_workers_restart(cluster, deploy, processes):
    server, workers, relay = cluster[0]("service", "StatefulSet")
    how = {"tls_ca": deploy / "local/ca.crt", "token_file": deploy / "local/submit.token"}
    with ps.Client(server.ports[7070], tls_server_name="cocoa-server", **how) as client:
        job = client.submit(loss="logistic", algorithm="cocoa", check_every=1)
        next(progress for progress in job.watch() if progress.relative_gap < 1)
        workers[1].process.send_signal(signal.SIGTERM)
        assert workers[1].process.wait() == 0
        workers[1].start(processes)
        relay.delay = 0
        result = job.result()
    cluster[1](vars(result), result.model)
    assert "goes on warm" in workers[1].process.err.read_text()
    assert [shard.n_samples for shard in result.shards] == [100] * WORKERS


def test_the_job_overlay_survives_the_servers_restart_and_every_pod_exits_0(cluster, processes, s3):
    server, workers, relay = cluster[0]("job", "Job")
    server.process.wait_for_log("round 0")
    server.process.send_signal(signal.SIGTERM)
    assert server.process.wait() == 143
    assert not s3.store.exists("bucket/model")
    server.start(processes)
    relay.delay = 0
    assert [pod.process.wait() for pod in (server, *workers)] == [0] * (1 + WORKERS)
    cluster[1](json.loads(server.process.out.read_text()), ps.load_model("s3://bucket/model"))


@pytest.fixture
def clicks(s3):
    """Two months of Parquet files in folders by day. Returns each month's rows, in order."""
    random, months = np.random.default_rng(0), {}
    for month, days in {"december": 6, "january": 3}.items():
        size = 150 * days
        rows = pd.DataFrame(random.normal(size=(size, 3)), columns=["a", "b", "c"])
        rows["id"] = [f"{month}-{row}" for row in range(size)]
        # The last day has a site of its own, so no one part knows every feature.
        rows["site"] = [*random.choice(["news", "shop"], size - 40), *["video"] * 40]
        odds = rows.a - 2 * rows.b + rows.site.map({"news": -1, "shop": 0, "video": 2})
        rows["clicked"] = (odds + random.logistic(size=size) > 0).astype(int)
        for day in range(days):
            content = rows[150 * day : 150 * (day + 1)].to_parquet(index=False)
            s3.store.pipe_file(f"bucket/data/{month}/day={day}/part-0.parquet", content)
        s3.store.pipe_file(f"bucket/data/{month}/_SUCCESS", b"")
        months[month] = rows.assign(day=np.arange(size) // 150)  # A column in the folders' names.
    return months


@pytest.mark.timeout(600)
def test_the_pool_overlay_takes_a_parquet_folder_from_cv_to_predictions(
    deploy, yaml, s3, clicks, processes, tmp_path
):
    manifests, local = render(deploy, "pool", yaml) | keys_to(s3), {"YOUR_BUCKET": "bucket"}
    numbers = itertools.count()

    def start(role):
        workload = manifests["Deployment", f"cocoa-{role}"]
        pod = Pod(manifests, workload, None, tmp_path / f"pod-{next(numbers)}", local)
        pod.start(processes)
        return pod

    server = start("server")
    local["cocoa-server:7070"] = server.ports[7070]
    workers = [start("worker"), start("worker")]
    for pod in (server, *workers):
        pod.wait_for("startupProbe", "readinessProbe", "livenessProbe")
    at = [f"--server={server.ports[7070]}", f"--tls-ca={deploy}/local/ca.crt"]
    at += [f"--token-file={deploy}/local/submit.token"]
    job = ["--label=clicked", "--one-hot=site", "--drop=id", "--loss=logistic", "--intercept"]
    job += ["--tol=1e-9", *at]
    (X, y), (test_X, test_y) = (
        (pd.get_dummies(rows[["a", "b", "c", "day", "site"]], dtype=float), rows.clicked)
        for rows in clicks.values()
    )

    def peer(C):
        return LogisticRegression(C=C, solver="newton-cholesky", tol=1e-12)

    values, folds = [0.001, 0.03, 1], StratifiedKFold(shuffle=True, random_state=0)
    chosen = cocoa_json("cv", "december", "--values=0.001,0.03,1", "--metric=log-loss", *job)
    for C, trial in zip(values, chosen["path"], strict=True):
        losses = -cross_val_score(peer(C), X, y, cv=folds, scoring="neg_log_loss")
        assert trial["mean"] == pytest.approx(losses.mean(), abs=0.01)  # The folds differ.
    assert chosen["best_C"] == 1

    # A node is reclaimed, and the Deployment makes a pod that has nothing of the old one's.
    workers[0].process.kill()
    workers[0] = start("worker")
    model = tmp_path / "model"
    trained = cocoa_json("submit", "december", "--test=january", "-C1", "-o", model, *job)
    fitted = peer(1).fit(X, y)
    optimum = metrics.log_loss(y, fitted.predict_proba(X)) + (fitted.coef_**2).sum() / (2 * len(y))
    assert (trained["converged"], trained["n_samples"]) == (True, len(y))
    assert trained["dual"] - 1e-12 <= optimum <= trained["primal"] + 1e-12
    chances = fitted.predict_proba(test_X)[:, 1]
    expected = {
        "accuracy": pytest.approx(fitted.score(test_X, test_y)),
        "auc": pytest.approx(metrics.roc_auc_score(test_y, chances), abs=1e-3),
        "log_loss": pytest.approx(metrics.log_loss(test_y, chances), abs=1e-4),
    }
    assert {name: trained[f"test_{name}"] for name in expected} == expected

    # A rollout replaces the server, and then the pool is scaled down.
    for pod in (server, workers[1]):
        pod.process.send_signal(signal.SIGTERM)
        assert pod.process.wait() == 0
    server.start(processes)
    workers[0].wait_for("readinessProbe")
    server.wait_for("readinessProbe")
    measured = cocoa_json("evaluate", model, "january", *at)
    assert {name: measured[name] for name in expected} == expected

    cocoa("predict", model, "january", "-o", "run", "--id-column=id", "--probability", *at)
    assert s3.store.exists("bucket/predictions/run/_SUCCESS")
    files = sorted(s3.store.glob("bucket/predictions/run/part-*"))
    written = pd.concat(pd.read_csv(io.BytesIO(s3.store.cat_file(file))) for file in files)
    assert written["id"].tolist() == clicks["january"]["id"].tolist()
    np.testing.assert_allclose(written.iloc[:, -1], chances, atol=1e-3)

    jobs = cocoa_json("status", *at)["jobs"]
    assert [job["kind"] for job in jobs] == ["cv", "train", "evaluate", "predict"]
    assert {job["state"] for job in jobs} == {"finished"}


def test_urls_name_what_is_wrong_with_them(s3, tmp_path):
    s3.store.pipe(
        {"bucket/a.svm": b"1 1:1\n", "bucket/b.svm": b"-1 2:1\n", "bucket/bad": b"1 1:1\nx"}
    )
    assert ps.read_data("s3://bucket/*.svm").y.tolist() == [1, -1]
    for url, cause in [
        ("s3://bucket/bad", "^s3://bucket/bad, line 2"),
        ("s3://bucket/none", "s3://bucket/none: no "),
        ("nonsense://x", "nonsense://x: Protocol not known"),
    ]:
        with pytest.raises(ps.InputError, match=cause):
            ps.read_data(url)
    refusal = cocoa("train", "s3://bucket/*.svm", "-o", "s3://absent/model", env=s3.env, code=2)
    assert refusal.stderr == "error: s3://absent/model: no such file or bucket\n"


def test_compose_runs_its_own_commands_to_a_model(deploy, yaml, processes, small, tmp_path):
    subprocess.run([deploy / "make-secrets.sh"], check=True, capture_output=True)
    compose, address = yaml.safe_load((deploy / "compose.yaml").read_text()), free_address()
    for name, service in compose["services"].items():
        (secrets := tmp_path / name).mkdir()
        for secret in service["secrets"]:
            shutil.copy(deploy / compose["secrets"][secret]["file"], secrets / secret)
        local = {"/run/secrets": secrets, "/state": tmp_path / "state", "/data": small[0]}
        local |= {"cocoa-server:7070": address, "0.0.0.0:7070": address, "0.0.0.0:8080": ":0"}
        env = {key: localised(value, local) for key, value in service["environment"].items()}
        processes.start(*(localised(word, local) for word in service["command"]), env=env)
    how = {"tls_ca": deploy / "local/ca.crt", "token_file": deploy / "local/submit.token"}
    with ps.Client(address, timeout=60, **how) as client:
        result = client.submit(loss="logistic").result()
    assert result.converged
    assert result.dual <= reference.optimum("logistic", *small[1:], 1 / 300) <= result.primal


def test_the_image_pins_every_run_time_dependency_within_its_bounds():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    lines = (ROOT / "deploy/requirements.txt").read_text().splitlines()
    pins = dict(line.split("==") for line in lines if not line.startswith("#"))
    extras = [
        project["optional-dependencies"][name]
        for name in ("delta", "http", "fsspec", "s3", "tables", "zstd")
    ]
    for needed in map(Requirement, itertools.chain(project["dependencies"], *extras)):
        if needed.name != "cocoa-ps":
            assert pins[canonicalize_name(needed.name)] in needed.specifier
