"""The token that a server takes when it is given none."""

import json
import os
import pwd
import stat
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from urllib.error import HTTPError
from urllib.parse import urljoin, urlsplit
from urllib.request import ProxyHandler, Request, build_opener

import grpc
import pytest
from support.processes import ENVIRONMENT, cocoa, cocoa_json, free_address, own_token

import ps
from ps.cluster.wire import channels
from ps.v1 import jobs_pb2, jobs_pb2_grpc

# The owner's call imports what is needed, because the interpreter may lie where only root can read.
STRANGER = """if True:
    import json, os, sys, ps
    address, token_file, user, group = sys.argv[1:]
    with ps.Client(address) as owner:
        owner.job().model()
    os.setgroups([]), os.setgid(int(group)), os.setuid(int(user))
    def outcome(call):
        try:
            call()
        except Exception as error:
            return type(error).__name__
    with ps.Client(address) as client:
        job = client._job(ps.v1.jobs_pb2.Job())
        calls = [client.status, job.cancel, job.model, lambda: client.submit("small.svm")]
        print(json.dumps([*map(outcome, calls), outcome(lambda: open(token_file))]))
"""


def http_status(url, **headers):
    try:
        with build_opener(ProxyHandler({})).open(Request(url, headers=headers), timeout=30) as page:
            return page.status
    except HTTPError as error:
        with error:
            return error.code


def bare_status(address):
    with grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)]) as channel:
        stub = jobs_pb2_grpc.JobServiceStub(channel)
        return stub.GetStatus.future(jobs_pb2.GetStatusRequest(), timeout=30).code()


@pytest.mark.slow
@pytest.mark.skipif(os.geteuid() != 0, reason="only root can connect as another user")
def test_the_owner_needs_no_flag_and_another_user_is_refused(processes, small):
    home = Path(processes.enter_context(tempfile.TemporaryDirectory()))
    home.chmod(0o1777)  # Only the modes that the product sets keep the stranger out.
    env, address = {"HOME": str(home), "XDG_STATE_HOME": "", "TMPDIR": str(home)}, free_address()
    at = f"--server={address}"
    worker = processes.start("cocoa-worker", at, f"--data-root={small[0].parent}", env=env)
    worker.wait_for_log("waiting for the server")
    server = processes.start("cocoa-server", "--pool", f"--listen={address}", env=env)
    assert cocoa_json("submit", small[0].name, at, "--timeout=60", env=env)["converged"]

    file, nobody = home / ".local/state/cocoa-ps/token", pwd.getpwnam("nobody")
    command = [sys.executable, "-c", STRANGER, address, file, nobody.pw_uid, nobody.pw_gid]
    said = subprocess.check_output(list(map(str, command)), env=ENVIRONMENT | env)
    assert json.loads(said) == ["AccessError"] * 4 + ["PermissionError"]
    assert stat.S_IMODE(file.stat().st_mode) == 0o600
    assert file.read_text().strip() not in server.err.read_text() + worker.err.read_text()


@pytest.mark.slow
def test_the_link_opens_the_page_and_nothing_else(service):
    root, key = urljoin(service.url, "/"), urlsplit(service.url).path.strip("/")
    assert bare_status(service.address) == grpc.StatusCode.UNAUTHENTICATED
    for path in ("", "status.json", "metrics"):
        assert http_status(service.url + path) == 200
        assert http_status(root + path) == http_status(f"{root}{'0' * 32}/{path}") == 401
        assert http_status(root + path, Authorization=f"Bearer {own_token()}") == 200
    client = ps.Client(service.address, token=key)
    with client, pytest.raises(ps.AccessError, match="the user who started it"):
        client.status()


@pytest.mark.slow
def test_with_no_home_it_is_kept_elsewhere_and_insecure_needs_none(processes, tmp_path):
    env = {"HOME": os.devnull, "XDG_STATE_HOME": "", "TMPDIR": str(tmp_path)}
    server = processes.server(1, env=env)
    file = Path(server.wait_for_log(r"need the token in (\S+)")[1])
    assert bare_status(server.address) == grpc.StatusCode.UNAUTHENTICATED
    assert cocoa_json("status", "--server", server.address, env=env)["jobs"] == []

    file.chmod(0o644)
    refused = cocoa("--listen=:0", "--workers=1", command="cocoa-server", env=env, code=2)
    assert f"{file} is open to another user" in refused.stderr
    assert bare_status(processes.server(1, "--insecure", env=env).address) == grpc.StatusCode.OK


def test_all_who_ask_at_once_get_one_token_and_only_for_loopback(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    for address in ("cocoa.invalid:7070", "localhost.invalid:1", "192.0.2.1:1", "0.0.0.0:1"):
        assert channels.call_metadata(address) == ()  # It connects to nothing.
    assert not list(tmp_path.iterdir())
    with ThreadPoolExecutor(8) as threads:
        shown = set(threads.map(channels.call_metadata, ["localhost:1", "[::1]:1", ":1"] * 4))
    (file,) = (tmp_path / "cocoa-ps").iterdir()
    assert shown == {(("authorization", f"Bearer {file.read_text().strip()}"),)}
