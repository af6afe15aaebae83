"""The HTTP port without a browser: the metrics, and who may read."""

import json
import ssl
from urllib.parse import urlsplit

import pytest
import trustme
from support.browser import assert_promtool_passes, basic, get, metrics
from support.processes import cocoa, wait_for

import ps

pytestmark = pytest.mark.slow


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


def test_a_server_on_every_address_goes_by_the_readers_name_for_it_if_that_is_one(processes):
    flags = "--listen=0.0.0.0:0", "--http=:0", "--insecure"
    server = processes.server(1, *flags, env={"COCOA_TOKEN": "t"})
    url, port = server.wait_for_log(r"page is at (\S+),")[1], server.address.split(":")[1]
    names = {"trainer.test:80": "trainer.test", "[::1]": "[::1]"}
    for asked, host in (names | dict.fromkeys(["0.0.0.0:80", "$(id)"], "127.0.0.1")).items():
        status = json.loads(get(url, "/status.json", Host=asked, Authorization="Bearer t")[1])
        assert status["start"]["address"] == f"{host}:{port}"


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
    refused = {"": 401, "Bearer x": 401, "Basic !": 401, "Bearer w": 403, basic("w"): 401}
    admitted = dict.fromkeys(["/", "/status.json", "/metrics"], 200)
    for path, code in (admitted | {"/curve.json?job=0": 404, "/model?job=0": 404}).items():
        expected = refused | {"Bearer r": code, basic("r"): code}
        assert {
            shown: get(url, path, tls, Authorization=shown)[0] for shown in expected
        } == expected


def test_a_grpc_client_at_the_pages_port_is_told_so_and_the_log_stays_clean(service):
    status = "status", "--server", urlsplit(service.url).netloc, "--timeout=0.5"
    # On a busy machine the time may run out before the port has answered at all.
    wait_for(lambda: "is that the --http port?" in cocoa(*status, code=1).stderr)
    assert "Traceback" not in service.err.read_text()
