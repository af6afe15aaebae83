"""The live page, in a real browser."""

import json
import os
import re
import shutil
import signal
import socket
import subprocess
import time
from queue import SimpleQueue
from types import SimpleNamespace
from urllib.request import urlopen

import pytest
import trustme
from support import reference
from support.browser import (
    MARKUP,
    PHONE,
    assert_promtool_passes,
    chromium,
    get,
    metrics,
    opened,
    texts,
)
from support.hand_worker import hello
from support.pools import Pool
from support.processes import (
    BIN,
    ENVIRONMENT,
    FOR_EVER,
    STORED,
    Processes,
    cocoa_here,
    free_address,
    wait_for,
)
from support.relay import Relay

import ps
from ps.cluster.wire.channels import call_metadata, open_channel
from ps.cluster.wire.views import STATES
from ps.v1.worker_pb2 import JoinRequest
from ps.v1.worker_pb2_grpc import WorkerServiceStub

pytestmark = pytest.mark.slow

HOST = socket.gethostname()
LINK = r"page is at (\S+),"


@pytest.fixture(scope="module")
def browser():
    with chromium() as started:
        yield started


@pytest.fixture(scope="module")
def team(tmp_path_factory):
    """A pool of two that has ended a job of each kind. Tests leave it with nothing to run."""
    folder, (X, y) = tmp_path_factory.mktemp("team"), reference.make_rows(300, 20)
    with Processes(folder) as processes:
        flags = "--http=:0", "--move-after=600", f"--state-dir={folder}/state"
        pool = Pool(processes, folder, 2, *flags, worker_flags=["--memory=1G"])
        (pool.root / MARKUP).mkdir(parents=True)
        for part in range(4):
            reference.write_libsvm(pool.root / MARKUP / f"{part}.svm", X[part::4], y[part::4])
        reference.write_libsvm(pool.root / "test.svm", X[:100], y[:100])
        client, began = pool.client, time.time()
        cv = client.cross_validate(
            MARKUP, folds=3, values=[0.01, 1, 100], loss="logistic", name=MARKUP
        )
        cv.wait()
        pool.cv_seconds = time.time() - began
        trained = client.submit(MARKUP, test="test.svm", C=2, name="tested")
        trained.wait()
        model = cv.result().model
        measured, predicted = client.evaluate(model, MARKUP), client.predict(model, MARKUP, "out")
        measured.wait(), predicted.wait()
        pool.jobs = SimpleNamespace(cv=cv, trained=trained, measured=measured, predicted=predicted)
        pool.url = pool.server.wait_for_log(LINK)[1]
        yield pool


@pytest.fixture
def endless(team):
    """Starts a job on the team's pool that runs until the test ends."""
    jobs = []

    def start(**settings):
        jobs.append(job := team.client.submit(MARKUP, **FOR_EVER, **settings))
        wait_for(lambda: job.status()["progress"])
        return job

    yield start
    for job in jobs:
        job.cancel()


def figures(page, kind="figures"):
    values = (text.split("\n")[0] for text in texts(page, f"#{kind} dd"))
    return dict(zip(texts(page, f"#{kind} dt"), values, strict=True))


def show(page, job_id):
    page.evaluate("id => location.hash = id", job_id)
    page.wait_for_selector(f"#job article[data-key='{job_id}']")


def rows(page, table):
    return [row.split("\t") for row in texts(page, f"#{table} tr")]


def places_on_curve(page):
    """The x of each of its points, and that of the axis's two ends."""
    page.wait_for_selector("#curve .last")
    points, left, right = page.eval_on_selector(
        "#curve",
        """curve => [[...curve.querySelector(".gap").points].map((point) => point.x),
            ...["x1", "x2"].map((end) => +curve.querySelector(".grid").getAttribute(end))]""",
    )
    return points, left, right


def test_an_ended_job_shows_its_scores_its_path_and_its_whole_time(browser, team):
    cv, trained = team.jobs.cv.status(), team.jobs.trained.status()
    with opened(browser, f"{team.url}#{cv['id']}") as page:
        page.wait_for_selector("#path")
        assert page.inner_text("#job .name") == MARKUP
        assert [(float(C), float(mean)) for C, mean, *_ in rows(page, "path")] == [
            (trial["C"], pytest.approx(trial["mean"], rel=1e-5)) for trial in cv["trials"]
        ]
        best = min(cv["trials"], key=lambda trial: trial["mean"])
        assert texts(page, "#path .best td")[::3] == [f"{best['C']:g}", "best"]
        whole = cv["ended_at"] - cv["submitted_at"]
        assert cv["outcome"]["train_seconds"] < whole <= team.cv_seconds
        assert seconds_in(figures(page)["whole time"]) == pytest.approx(whole, abs=1)

        show(page, trained["id"])
        assert figures(page, "scores")["accuracy"] == f"{trained['measures']['accuracy']:.2%}"
        assert figures(page)["gap"] == f"{trained['outcome']['relative_gap']:.2e}"
        assert "on 100 test rows" in page.inner_text("#job")
        assert page.locator("#path").count() == 0

        show(page, team.jobs.measured.id)
        assert "PR AUC" in figures(page, "scores")
        bins = team.jobs.measured.status()["calibration"]
        assert [int(row[2]) for row in rows(page, "calibration")] == [own["rows"] for own in bins]
        assert list(figures(page)) == ["whole time"]
        assert page.locator("#curve, #download").count() == 0
        show(page, team.jobs.predicted.id)
        assert "predicted 300 rows" in page.inner_text("#job")


def test_a_path_on_validation_rows_has_no_deviation(browser, team):
    job = team.client.cross_validate(MARKUP, validate="test.svm", values=[1], loss="logistic")
    score = job.wait()["trials"][0]["mean"]
    with opened(browser, f"{team.url}#{job.id}") as page:
        page.wait_for_selector("#path")
        assert rows(page, "path") == [["1", f"{score:.6g}", "best"]]
        assert "by validation on test.svm" in page.inner_text("#job")


def test_a_long_path_is_shown_whole_and_an_exact_fit_ends_below_its_target(browser, team):
    (team.root / "exact.svm").write_text("1 1:1\n" * 4)
    values = [2.0**power for power in range(-18, 1)]
    job = team.client.cross_validate("exact.svm", folds=2, values=values, loss="squared")
    assert job.result().relative_gap == 0
    with opened(browser, f"{team.url}#{job.id}") as page:
        page.wait_for_selector("#curve .last")
        best, card = (page.locator(part).bounding_box() for part in ("#path .best", "#job"))
        assert best["y"] + best["height"] < card["y"] + card["height"]
        last = float(page.get_attribute("#curve .last", "cy"))
        assert last > float(page.get_attribute("#curve .target", "y1"))
        assert page.locator(f"#curve .grid[y1='{last:g}'] + text").text_content() == "0"


def seconds_in(text):
    units = {"ms": 1e-3, "s": 1, "min": 60}
    return sum(float(count) * units[unit] for count, unit in re.findall(r"([\d.]+) (\w+)", text))


def test_the_download_is_the_file_that_pull_saves_and_fetches_the_result(browser, team, tmp_path):
    job = team.client.submit(MARKUP, name='../"é\r\nSet-Cookie: a; b')
    assert job.wait()["unfetched"]
    with opened(browser, f"{team.url}#{job.id}") as page:
        page.wait_for_selector("#curve")
        assert job.status()["unfetched"]
        with page.expect_download() as download:
            page.click("#download")
        assert download.value.suggested_filename == f"Set-Cookie-a-b-{job.id}.model"
        downloaded = download.value.path().read_bytes()
    wait_for(lambda: not job.status()["unfetched"])
    cocoa_here("pull", job.id, team.flag, "-o", tmp_path / "model")
    assert downloaded == (tmp_path / "model").read_bytes()
    assert get(team.url, f"/model?job={team.jobs.measured.id}")[0] == 404
    assert get(team.url, "/model")[0] == 404


def test_a_download_that_is_broken_off_fetches_nothing_and_holds_nobody_up(team):
    (team.root / "wide.svm").write_text("1 1:1\n-1 4000000:1\n")
    (job := team.client.submit("wide.svm")).wait()
    for _ in range(3):
        with urlopen(f"{team.url}model?job={job.id}", timeout=60) as response:
            assert (response.read(2), response.length > 32e6) == (b"PK", True)
    assert job.status()["unfetched"]
    with urlopen(f"{team.url}model?job={job.id}", timeout=60) as response:
        response.read()
    wait_for(lambda: not job.status()["unfetched"])
    assert "Traceback" not in team.server.err.read_text()


def test_a_link_shows_its_own_job_however_old_or_says_that_there_is_none(browser, team, endless):
    old = team.jobs.trained
    for _ in range(31):
        team.client.submit(MARKUP, tol=0.5).wait()
    running = endless(name="endless")
    with opened(browser, f"{team.url}#{old.id}") as page:
        points, _, _ = places_on_curve(page)
        assert len(points) == len(old.result().history)
        assert figures(page)["objective"] == f"{old.result().primal:.7g}"
        assert texts(page, "#jobs .id")[0] == running.id
        assert page.locator("#parts").count() == 0
        page.evaluate("location.hash = 'feedfacecafe'")
        page.get_by_text("does not remember a job feedfacecafe").wait_for()
        assert page.locator("#figures, #curve, #parts").count() == 0
        page.click("#back")
        page.wait_for_selector(f"#job article[data-key='{running.id}']")
        assert get(team.url, f"/model?job={running.id}")[0] == 404


def test_running_jobs_stay_on_top_and_are_said_to_take_turns(browser, team, endless):
    first, second = endless(name="first"), endless(name="second", mode="async")
    (short := team.client.submit(MARKUP, name="short")).wait()
    with opened(browser, team.url) as page:
        page.wait_for_selector("#curve")
        assert page.inner_text("#job .name") == "first"
        seen, rounds = set(), set()
        while len(rounds) < 3:
            rounds.add(figures(page)["rounds"])
            seen.add((*texts(page, "#jobs .title")[:3], page.inner_text("#queue h2 small")))
        titles = "first\nrunning", "second\nrunning", "short\nconverged"
        assert seen == {(*titles, "2 running jobs take turns on the workers")}
        page.click(f"#jobs li[data-key='{second.id}'] .name")
        assert "There is no bound" in page.inner_text("#job .staleness")
    assert "\n2 running jobs take turns" in cocoa_here("status", team.flag)
    now = metrics(team.url)
    assert {key[1] for key in now if key[0] == "cocoa_job_rounds"} == {first.id, second.id}
    assert now["cocoa_rounds",] == now["cocoa_job_rounds", first.id]
    assert_promtool_passes(team.url)
    second.cancel(), first.cancel()
    assert metrics(team.url)["cocoa_rounds",] == first.status()["outcome"]["rounds"]
    assert short.status()["ended_at"] < first.status()["ended_at"]


def test_an_id_can_be_selected_copied_and_clicked_while_the_page_updates(browser, team, endless):
    job, clipboard = endless(), ["clipboard-read", "clipboard-write"]
    with opened(browser, team.url, permissions=clipboard) as page:
        item = page.locator(f"#jobs li[data-key='{job.id}']")
        box = item.locator(".id").bounding_box()
        middle = box["y"] + box["height"] / 2

        def wait_for_an_update():
            before = item.inner_text()
            wait_for(lambda: item.inner_text() != before)

        page.mouse.move(box["x"] + box["width"] / 2, middle)
        page.mouse.down()
        wait_for_an_update()
        page.mouse.up()
        page.wait_for_url(f"**/#{job.id}")

        page.mouse.move(box["x"] + 1, middle)
        page.mouse.down()
        page.mouse.move(box["x"] + box["width"] - 1, middle, steps=4)
        page.mouse.up()
        wait_for_an_update()
        other = endless()
        wait_for(lambda: texts(page, "#jobs .id")[:2] == [job.id, other.id])
        job.cancel()
        wait_for(lambda: texts(page, "#jobs .id")[:2] == [other.id, job.id])
        page.keyboard.press("Control+c")
        assert page.evaluate("navigator.clipboard.readText()") == job.id

        page.click(f"#jobs li[data-key='{other.id}'] .copy")
        wait_for(lambda: page.evaluate("navigator.clipboard.readText()") == other.id)
        # As on a page without TLS.
        page.evaluate("""() => {
            window.pasteboard = navigator.clipboard;
            Object.defineProperty(navigator, "clipboard", {value: undefined});
        }""")
        item.locator(".copy").click()
        wait_for(lambda: page.evaluate("pasteboard.readText()") == job.id)


def test_on_a_phone_a_jobs_name_and_state_are_seen_together(browser, team, endless):
    endless(name="a" * 200)
    with opened(browser, team.url, viewport=PHONE) as page:
        page.wait_for_selector("#curve")
        for title in "#jobs li:first-child", "#job":
            name, state = (page.locator(f"{title} {c}").bounding_box() for c in (".name", ".state"))
            assert 0 < name["x"] < name["x"] + name["width"] < state["x"]
            assert state["x"] + state["width"] < PHONE["width"]
            assert name["y"] - 5 < state["y"] < name["y"] + name["height"]
        assert page.evaluate("document.documentElement.scrollWidth") == PHONE["width"]
        page.goto(f"{team.url}#{team.jobs.cv.id}")
        page.wait_for_selector("#path")
        wait_for(lambda: 0 < page.locator("#job .name").bounding_box()["y"] < PHONE["height"] * 0.7)


def test_on_a_phone_many_parts_leave_room_for_their_files(browser, team):
    reference.write_libsvm(team.root / "tall.svm", *reference.make_rows(20_000, 20))
    job = team.client.submit("tall.svm", **FOR_EVER)
    try:
        team.wait_for_holders(job, 2)
        with opened(browser, f"{team.url}#{job.id}", viewport=PHONE) as page:
            files = page.locator("#parts .text").first
            assert re.fullmatch(r"\d+ parts", files.inner_text())
            assert 60 < (box := files.bounding_box())["width"] < PHONE["width"] - box["x"]
    finally:
        job.cancel()


def test_a_pools_lost_worker_stays_listed_and_its_successor_has_returned(browser, team, endless):
    job = endless()
    team.wait_for_holders(job, 2)
    with opened(browser, team.url) as page:
        parts = job.status()["parts"]
        placed = [[str(part["worker"]), "loaded", part["name"]] for part in parts]
        wait_for(lambda: [[row[1], row[2], row[4]] for row in rows(page, "parts")] == placed)
        assert [(row[1], row[4]) for row in rows(page, "workers")] == [(HOST, "1.0 GB")] * 2
        assert sum(int(row[3]) for row in rows(page, "workers")) == len(parts) > 1
        assert all(part["name"] in cocoa_here("status", team.flag) for part in parts)
        now, states = metrics(team.url), [j["state"] for j in team.client.status()["jobs"]]
        assert [now["cocoa_jobs", state] for state in STATES] == list(map(states.count, STATES))
        assert (now["cocoa_workers",], now["cocoa_parts", "loaded"]) == (2, len(parts))
        assert now["cocoa_worker_memory_budget_bytes", str(parts[0]["worker"])] == 10**9

        team.workers.pop().kill()
        page.wait_for_selector("#curve .mark.lost", state="attached")
        page.wait_for_selector("#parts tr.bad")
        status = team.client.status()
        (lost,), (left,) = status["lost_workers"], status["workers"]
        assert (lost["host"], left["host"]) == (HOST, HOST)
        assert re.fullmatch(
            rf"{lost['rank']}\s+{re.escape(HOST)}\s+lost\s+lost \d+ s ago.*",
            page.inner_text("#workers tr.bad"),
        )
        assert re.search(rf"\n{lost['rank']} +lost .* {HOST} ", cocoa_here("status", team.flag))
        assert page.locator("#parts tr.bad").count() == metrics(team.url)["cocoa_parts", "lost"]
        assert "waits for" in page.inner_text("#job .notes")

        team.workers.append(team.add_worker("--memory=1G"))
        page.wait_for_selector("#curve .mark.returned", state="attached")
        # The curve is fetched after the tables, so it can be a refresh ahead of them.
        wait_for(lambda: [row[0] for row in rows(page, "workers")] == [str(left["rank"]), "2"])
        assert "returned" in rows(page, "workers")[1][-1]
        assert team.client.status()["lost_workers"] == []

        blind = team.add_worker(f"--data-root={team.out}")
        blind.wait_for_log("joined the pool")
        endless()
        page.get_by_text("a pool of 3 workers, 1 set aside").wait_for()
        reason = team.client.status()["workers"][-1]["set_aside"]
        assert (rows(page, "workers")[-1][2], rows(page, "workers")[-1][-1]) == (
            "set aside",
            reason,
        )
        now = metrics(team.url)
        assert [now["cocoa_worker_set_aside", number] for number in "23"] == [0, 1]
        blind.kill()
        wait_for(lambda: team.client.status()["lost_workers"])


def test_slow_lost_and_returning_ranks_are_marked_and_outlast_the_server(
    browser, processes, small, tmp_path
):
    env, address = {"COCOA_TOKEN": "t"}, free_address()
    flags = f"--listen={address}", f"--http={free_address()}", f"--state-dir={tmp_path}/state"
    server = processes.server(3, *flags, env=env)
    url, slow = server.wait_for_log(LINK)[1], Relay(address, delay=0.1)
    processes.callback(slow.close)
    client = processes.enter_context(ps.Client(address, token="t"))

    def worker(rank):
        at = slow.address if rank == 1 else address
        return processes.worker(at, rank, small[0], "--split=3", "--threads=1", env=env)

    workers = list(map(worker, range(3)))
    with opened(browser, url, password="t") as page:
        job = client.submit(mode="async", staleness=5, **FOR_EVER)
        page.get_by_text(f"worker 1 ({HOST}) slow at").first.wait_for(state="attached")
        wait_for(lambda: texts(page, "#workers .state") == ["up", "straggling", "up"])
        staleness = r"led the slowest by up to 5 pushes, and \d\.\d on average\. The bound is 5 pu"
        wait_for(lambda: re.search(staleness, page.inner_text("#job .staleness")))

        def gauge(name):
            now = metrics(url, Authorization="Bearer t")
            return [now.get((f"cocoa_worker_{name}", rank)) for rank in "012"]

        wait_for(lambda: gauge("lag_pushes")[1] and gauge("straggling") == [0, 1, 0])
        before = job.status()["progress"]["seconds"]
        workers[2].kill()
        page.wait_for_selector("#curve .mark.lost", state="attached")
        assert gauge("up") == [1, 1, 0]
        assert re.match(rf"2\s+{HOST}\s+missing\s+lost ", page.inner_text("#workers tr.bad"))
        (mark,) = (mark for mark in job.status()["marks"] if mark["kind"] == "lost")
        assert before <= mark["seconds"] <= job.status()["progress"]["seconds"]
        # No certificate is possible now, so the axis runs on without the curve.
        wait_for(lambda: (curve := places_on_curve(page))[0][-1] < curve[2] - 20)

        slow.delay = 0
        workers[2] = worker(2)
        page.wait_for_selector("#curve .mark.returned", state="attached")
        wait_for(lambda: "was slow" in rows(page, "workers")[1][-1])
        wait_for(lambda: "returned" in rows(page, "workers")[2][-1])
        job.cancel()
        page.wait_for_selector("#download")
        ended, whole = job.status(), figures(page)["whole time"]

        for stop in signal.SIGSTOP, signal.SIGKILL:
            assert page.is_hidden("#trouble")
            server.send_signal(stop)
            page.get_by_role("alert").get_by_text("The server does not answer").wait_for()
            assert "no answer" in page.title()
            assert page.eval_on_selector("main", "main => +getComputedStyle(main).opacity") < 0.6
            if stop == signal.SIGSTOP:
                server.send_signal(signal.SIGCONT)
                page.wait_for_selector("#trouble", state="hidden")
        server = processes.server(3, *flags, env=env)
        page.wait_for_selector("#trouble", state="hidden")
        page.reload()
        points, left, right = places_on_curve(page)
        assert (figures(page)["whole time"], page.title()) == (whole, "cocoa-ps")
        curve = json.loads(get(url, f"/curve.json?job={job.id}", Authorization="Bearer t")[1])
        end = max(curve["points"][-1][0], ended["marks"][-1]["seconds"])
        x = float(page.get_attribute("#curve .mark.lost line", "x1"))
        assert (x - left) / (right - left) == pytest.approx(mark["seconds"] / end)
        assert len(points) == len(curve["points"])

        server.kill(), server.wait()
        processes.server(3, *flags, env={"COCOA_TOKEN": "another"})
        page.get_by_role("alert").get_by_text("To log in").wait_for()


def test_a_refused_login_says_how_to_log_in(browser, processes, team):
    env = {"COCOA_READ_TOKEN": "reader-secret", "COCOA_WORKER_TOKEN": "worker-secret"}
    url = processes.server(1, "--http=:0", env=env).wait_for_log(LINK)[1]
    for place, password, cause, remedy in [
        (url, "wrong", "is not valid", "--read-token-file"),
        (url, "worker-secret", "lacks the right to read", "a token as the password"),
        (re.sub("[0-9a-f]{32}", "0" * 32, team.url), "wrong", "not valid", "the server's log"),
    ]:
        with opened(browser, place, password=password) as page:
            said = page.inner_text("body")
            assert all(words in said for words in (cause, "To log in", remedy))
            assert "secret" not in page.content()
    with opened(browser, url, password="reader-secret") as page:
        page.get_by_text("The server has no token that may submit").wait_for()


def test_a_workers_host_is_text_of_a_bounded_length(browser, processes, small):
    server, greeting = processes.server(1, "--http=:0"), hello(ps.read_data(small[0]))
    greeting.host, outbox = MARKUP * 100, SimpleQueue()
    outbox.put(JoinRequest(hello=greeting))
    processes.callback(outbox.put, None)
    join = WorkerServiceStub(processes.enter_context(open_channel(server.address))).Join
    stream = join(iter(outbox.get, None), metadata=call_metadata(server.address))
    assert next(stream).HasField("welcome")
    with opened(browser, server.wait_for_log(LINK)[1]) as page:
        assert page.inner_text("#workers .host") == greeting.host[:64]
        assert texts(page, "#start h2")[0].startswith("Submit a job")


def test_the_jobs_of_the_release_are_shown_without_a_whole_time(browser, processes, tmp_path):
    shutil.copytree(STORED / "state-2", tmp_path / "state")
    server = processes.server(1, "--pool", "--http=:0", f"--state-dir={tmp_path}/state")
    with ps.Client(server.address) as client:
        ended = next(job for job in client.status()["jobs"] if job["outcome"])
    with opened(browser, f"{server.wait_for_log(LINK)[1]}#{ended['id']}") as page:
        page.wait_for_selector("#curve")
        assert figures(page)["gap"] == f"{ended['outcome']['relative_gap']:.2e}"
        assert "whole time" not in figures(page)


TLS = "--tls-cert=server.crt", "--tls-key=server.key"
FILES = "--worker-token-file=worker's token", "--submit-token-file=submit.token"
VARIABLES = {"COCOA_WORKER_TOKEN": "worker-secret", "COCOA_SUBMIT_TOKEN": "submit-secret"}


@pytest.mark.parametrize(
    ("flags", "env"),
    [
        pytest.param(["--pool", "--workers=2", "--listen=:0"], {}, id="pool"),
        pytest.param(
            ["--workers=2", "--listen=0.0.0.0:0", *TLS, "--tls-client-ca=ca.crt", *FILES],
            {},
            id="ranks-tls-files",
        ),
        pytest.param(["--pool", "--listen=[::]:0", "--insecure"], VARIABLES, id="variables"),
    ],
)
def test_the_commands_on_an_empty_page_work_when_pasted(
    browser, processes, small, tmp_path, monkeypatch, flags, env
):
    (user := tmp_path / "user").mkdir()
    shutil.copy(small[0], user / "train.svm")
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.crt")
    # The server's is not for the address at which the browser finds it.
    for stem, name in (tmp_path / "server", "*.cocoa.test"), (user / "client", "client.test"):
        (issued := authority.issue_cert(name)).private_key_pem.write_to_path(f"{stem}.key")
        issued.cert_chain_pems[0].write_to_path(f"{stem}.crt")
    (tmp_path / "worker's token").write_text("worker-secret")
    (tmp_path / "submit.token").write_text("submit-secret")
    monkeypatch.chdir(tmp_path)
    server = processes.start("cocoa-server", "--http=:0", *flags, env=env)
    url = server.wait_for_log(LINK)[1]
    own = {"certPath": user / "client.crt", "keyPath": user / "client.key"}
    tls = {"ignore_https_errors": True, "client_certificates": [{"origin": url[:-1], **own}]}
    with opened(browser, url, "submit-secret", **(tls if "https" in url else {})) as page:
        page.wait_for_selector("#start pre")
        assert "secret" not in page.inner_text("body")
        script = "\n".join(texts(page, "#start pre"))
        path = {"PATH": f"{BIN}:{os.environ['PATH']}", "COCOA_THREADS": "1", "HOME": str(user)}
        shell = subprocess.Popen(
            ["bash", "-ec", script], cwd=user, env=ENVIRONMENT | env | path, process_group=0
        )
        processes.callback(os.killpg, shell.pid, signal.SIGKILL)
        assert shell.wait(120) == 0
        assert ps.load_model(user / "model").coef.shape == (20,)
        page.wait_for_selector("#download")
        assert page.is_hidden("#start")
    server.wait_for_log("started on 300 rows")
