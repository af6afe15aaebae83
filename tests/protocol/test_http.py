"""The metrics and the live page."""

import base64
import http.client
import re
import ssl
import subprocess
from contextlib import closing
from functools import partial
from urllib.parse import urlsplit

import pytest
import trustme
from prometheus_client.parser import text_string_to_metric_families
from support import reference
from support.processes import FOR_EVER, cocoa, system_tool, wait_for
from support.relay import Relay

import ps
from ps.cluster.wire.views import STATES

pytestmark = pytest.mark.slow

MARKUP = '<img src=x onerror="document.title=1"></td><b>bold'


def get(url, path, tls=None, **headers):
    place = urlsplit(url)
    kind = partial(http.client.HTTPSConnection, context=tls) if tls else http.client.HTTPConnection
    with closing(kind(place.hostname, place.port, timeout=30)) as connection:
        connection.request("GET", place.path.rstrip("/") + path, headers=headers)
        response = connection.getresponse()
        return response.status, response.read().decode()


def metrics(url, **headers):
    families = text_string_to_metric_families(get(url, "/metrics", **headers)[1])
    return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}


def assert_promtool_passes(url):
    check = [system_tool("promtool"), "check", "metrics"]
    done = subprocess.run(check, input=get(url, "/metrics")[1], text=True, capture_output=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_metrics_count_what_the_job_did_and_pass_promtool(service):
    with ps.Client(service.address) as client:
        client.submit(C=0.01).result()
        before = metrics(service.url)
        result = client.submit(
            algorithm="cocoa", mode="async", loss="logistic", staleness=3
        ).result()
    after = metrics(service.url)
    grown = {key: value - before.get(key, 0) for key, value in after.items()}
    pushes = grown["cocoa_pushes_total",]
    assert 2 * result.rounds <= pushes <= 2 * result.rounds + 2
    assert grown["cocoa_accepted_step_sum",] == pytest.approx(pushes / 2)
    assert grown["cocoa_push_staleness_sum",] == pytest.approx(result.mean_staleness * pushes)
    assert grown["cocoa_push_staleness_bucket", "4.0"] == pushes
    moved = sum(grown["cocoa_worker_bytes_total", way] for way in ("sent", "received"))
    assert moved == pytest.approx(result.bytes_sent, rel=0.02)
    assert after["cocoa_relative_gap",] == result.relative_gap
    assert after["cocoa_objective",] == result.primal
    assert after["cocoa_worker_up", "1"] == 1
    assert_promtool_passes(service.url)


def test_an_open_page_answers_only_as_localhost(processes):
    url = processes.server(1, "--http=:0", "--insecure").wait_for_log(r"page is at (\S+),")[1]
    assert get(url, "/", Host="localhost:1")[0] == 200
    assert get(url, "/status.json", Host="rebound.test")[0] == 403
    wide = ["--listen=:0", "--workers=1", "--http=0.0.0.0:0"]
    assert "0.0.0.0:0 needs encryption" in cocoa(*wide, command="cocoa-server", code=2).stderr


def test_http_obeys_the_same_certificates_and_tokens_as_grpc(processes, tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(ca := tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(
        own := tmp_path / "own"
    )
    flags = ["--http=:0", "--tls-cert", own, "--tls-key", own, "--tls-client-ca", ca]
    server = processes.server(1, *flags, env={"COCOA_READ_TOKEN": "r", "COCOA_WORKER_TOKEN": "w"})
    url, tls = (
        server.wait_for_log(r"page is at (https\S+),")[1],
        ssl.create_default_context(cafile=ca),
    )
    with pytest.raises(OSError, match=r"(?i)certificate|closed|reset|EOF|pipe"):
        get(url, "/", tls, Authorization="Bearer r")
    authority.issue_cert("reader").configure_cert(tls)
    password = f"Basic {base64.b64encode(b'anyone:r').decode()}"
    expected = {
        "": 401,
        "Bearer x": 401,
        "Basic !": 401,
        "Bearer w": 403,
        "Bearer r": 200,
        password: 200,
    }
    for path in ("/", "/status.json", "/metrics"):
        assert {
            shown: get(url, path, tls, Authorization=shown)[0] for shown in expected
        } == expected


@pytest.fixture
def page():
    playwright = pytest.importorskip("playwright.sync_api", reason="`make tools` installs it")
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=system_tool("chromium"), args=quiet)
        yield browser.new_context(http_credentials={"username": "", "password": "t"}).new_page()
        browser.close()


def test_the_page_shows_the_curve_the_straggler_the_dead_and_text_as_text(page, processes, small):
    env = {"COCOA_TOKEN": "t"}
    server = processes.server(3, "--http=:0", env=env)
    url, slow = server.wait_for_log(r"page is at (\S+),")[1], Relay(server.address, delay=0.1)
    processes.callback(slow.close)
    workers = [
        processes.worker(address, rank, small[0], "--split=3", "--threads=1", env=env)
        for rank, address in enumerate([server.address, slow.address, server.address])
    ]
    trouble, fetched = [], set()
    page.on("pageerror", trouble.append)
    page.on("console", lambda message: trouble.append(message.text))
    page.on("request", lambda request: fetched.add(urlsplit(request.url).netloc))
    page.goto(url)
    page.get_by_text("no job has a certificate yet").wait_for()

    with ps.Client(server.address, token="t") as client:
        client.submit(name=MARKUP, mode="async", staleness=5, **FOR_EVER)
        page.wait_for_selector("#curve .gap", state="attached")
        wait_for(lambda: page.locator("#workers .slow td:first-child").all_inner_texts() == ["1"])
        wait_for(lambda: client.status()["workers"][1]["lag"])
        # While the others load their kernels they are slow too, and then nobody straggles.
        status = partial(cocoa, "status", "--server", server.address, env=env)
        wait_for(lambda: re.search(r"\n1 +straggling", status().stdout))
        now = partial(metrics, url, Authorization="Bearer t")
        wait_for(lambda: now()["cocoa_worker_lag_pushes", "1"])
        wait_for(lambda: [now()["cocoa_worker_straggling", rank] for rank in "012"] == [0, 1, 0])
        workers[2].kill()
        page.get_by_text("waits for worker 2").wait_for()
        assert [now()["cocoa_worker_up", rank] for rank in "012"] == [1, 1, 0]
    assert page.locator("#workers .bad").inner_text().split() == ["2", "missing"]
    assert page.locator("#jobs td").nth(1).inner_text() == page.inner_text("#plotted") == MARKUP
    assert (page.title(), page.locator("img, b").count()) == ("cocoa-ps", 0)
    assert "NaN" not in page.inner_html("#curve")
    assert (trouble, fetched) == ([], {urlsplit(url).netloc})
    server.kill()
    page.get_by_text("out of date").wait_for()


def test_a_pools_page_status_and_metrics_show_its_queue_and_parts(page, processes, tmp_path):
    folder, (X, y) = tmp_path / "root" / MARKUP, reference.make_rows(300, 20)
    folder.mkdir(parents=True)
    for part in range(4):
        reference.write_libsvm(folder / f"{part}.svm", X[part::4], y[part::4])
    server = processes.server(2, "--pool", "--move-after=600", "--http=:0")
    url, at = server.wait_for_log(r"page is at (\S+),")[1], f"--server={server.address}"
    trouble = []
    page.on("pageerror", trouble.append)
    page.on("console", lambda message: trouble.append(message.text))
    page.goto(url)
    page.get_by_text("a pool of 0 workers; jobs start with 2").wait_for()
    roots = [f"--data-root={tmp_path}/root", f"--output-root={tmp_path}", "--memory=1G"]
    workers = [processes.start("cocoa-worker", at, *roots, "--threads=1") for _ in range(2)]

    def column(table, number):
        return page.locator(f"#{table} td:nth-child({number})").all_inner_texts()

    cocoa("submit", MARKUP, at, "-C2", "-o", model := tmp_path / "model")
    measured = cocoa("evaluate", model, MARKUP, at).stdout.strip().removeprefix("300 rows: ")
    measured = re.sub(r" \(constant .*?\)", "", measured)
    cocoa("predict", model, MARKUP, at, "-o", "out")
    with ps.Client(server.address) as client:
        running = client.submit(data=MARKUP, mode="async", **FOR_EVER)
        next(running.watch())
        dropped, _ = (client.submit(data=MARKUP, lambda_=0.5) for _ in range(2))
        assert cocoa("cancel", dropped.id, at).stdout.endswith("which was queued\n")
        states = ["converged", "finished", "finished", "running", "cancelled", "queued"]
        wait_for(lambda: column("jobs", 5)[::-1] == states)
        parts = running.status()["parts"]
        assert column("parts", 2) == [str(part["worker"]) for part in parts]
        assert column("parts", 5) == [part["name"] for part in parts]
        assert sum(map(int, column("workers", 3))) == len(parts) > 1
        assert column("workers", 4) == ["1.0 GB"] * 2

        works = ["train on X; C 2, sync", "evaluate on X", "predict on X, into out"]
        works += ["train on X; C 1, async", *["train on X; lambda 0.5, sync"] * 2]
        works = [work.replace("X", MARKUP) for work in works]
        notes = [f"{measured} on 300 rows", "predicted 300 rows"]
        notes += [f"1 job ahead; waits for job {running.id}"]
        assert column("jobs", 3)[::-1] == works
        assert {*notes} <= {*column("jobs", 9)}
        shown = cocoa("status", at).stdout
        assert re.findall(r"(?m)^[0-9a-f]{12} +\S+ +(\S+).*\n  (.*)", shown) == [
            *zip(states, works, strict=True)
        ]
        assert all(text in shown for text in [*notes, *(part["name"] for part in parts)])

        now = metrics(url)
        assert [now["cocoa_jobs", state] for state in STATES] == [1, 1, 3, 0, 1]
        assert (now["cocoa_workers",], now["cocoa_parts", "loaded"]) == (2, len(parts))
        assert now["cocoa_worker_memory_budget_bytes", str(parts[0]["worker"])] == 10**9
        workers[0].kill()
        page.wait_for_selector("#parts .bad")
        assert page.locator("#parts .bad").count() == metrics(url)["cocoa_parts", "lost"]
        assert "waits for" in page.locator("#jobs tr", has_text="running").inner_text()
    assert (page.title(), page.locator("img, b").count(), trouble) == ("cocoa-ps", 0, [])
    assert_promtool_passes(url)


def test_a_grpc_client_at_the_pages_port_is_told_so_and_the_log_stays_clean(service):
    status = "status", "--server", urlsplit(service.url).netloc, "--timeout=0.5"
    # On a busy machine the time may run out before the port has answered at all.
    wait_for(lambda: "is that the --http port?" in cocoa(*status, code=1).stderr)
    assert "Traceback" not in service.err.read_text()
