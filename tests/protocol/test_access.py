"""TLS, client certificates and tokens, on real servers."""

import grpc
import pytest
import trustme
from grpc_health.v1 import health_pb2, health_pb2_grpc
from support.processes import cocoa, cocoa_json

import ps
from ps.cluster.wire.credentials import Credentials
from ps.v1 import jobs_pb2, worker_pb2

pytestmark = pytest.mark.slow

TOKENS = {"worker": "w-secret", "submit": "s-secret", "read": "r-secret"}
WRITERS = {"SubmitJob", "SubmitWithPrior", "SubmitScoring", "CancelJob", "RetireRank"}


def issue(folder, name, authority, *hosts):
    certificate = authority.issue_cert(*hosts or [name])
    certificate.cert_chain_pems[0].write_to_path(cert := folder / f"{name}.crt")
    certificate.private_key_pem.write_to_path(key := folder / f"{name}.key")
    return {"tls_cert": cert, "tls_key": key}


def flags(settings):
    return [f"--{name.replace('_', '-')}={value}" for name, value in settings.items()]


@pytest.fixture
def authority(tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.crt")
    return authority


def status_of(channel, method, token):
    metadata = [("authorization", f"Bearer {token}")] if token else []
    path = f"/{method.containing_service.full_name}/{method.name}"
    call = channel.stream_stream(path)(iter([b""]), metadata=metadata, timeout=30)
    try:
        next(call, None)
    except grpc.RpcError as error:
        return error.code()
    finally:
        call.cancel()
    return grpc.StatusCode.OK


def test_every_rpc_but_health_needs_its_own_right(processes, tmp_path):
    (tmp_path / "tokens").write_bytes("old-secret\r\nw-secret \r\n".encode("utf-16"))
    env = {"COCOA_SUBMIT_TOKEN": TOKENS["submit"], "COCOA_READ_TOKEN": TOKENS["read"]}
    server = processes.server(
        1, "--worker-token-file", tmp_path / "tokens", "--worker-timeout=0.01", env=env
    )
    services = [
        *jobs_pb2.DESCRIPTOR.services_by_name.values(),
        *worker_pb2.DESCRIPTOR.services_by_name.values(),
    ]
    with grpc.insecure_channel(server.address, [("grpc.enable_http_proxy", 0)]) as channel:
        for method in [method for service in services for method in service.methods]:
            for token in (None, "wrong", "s-secre", "s-secrets"):
                assert status_of(channel, method, token) == grpc.StatusCode.UNAUTHENTICATED
            allowed = {"submit"} if method.name in WRITERS else {"submit", "read"}
            for role, token in TOKENS.items():
                code = status_of(channel, method, token)
                may = role in ({"worker"} if method.name == "Join" else allowed)
                assert code != grpc.StatusCode.UNAUTHENTICATED
                assert (code != grpc.StatusCode.PERMISSION_DENIED) == may, (method.name, role)
        answer = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest())
        assert answer.status == answer.SERVING
    assert "secret" not in server.err.read_text()


def test_a_job_runs_over_mutual_tls_with_tokens(processes, small, tmp_path, authority):
    own = issue(tmp_path, "server", authority, "127.0.0.1", "cocoa.test")
    member = issue(tmp_path, "member", authority) | {"tls_ca": tmp_path / "ca.crt"}
    env = {f"COCOA_{role.upper()}_TOKEN": token for role, token in TOKENS.items()}
    server = processes.server(1, *flags(own), "--tls-client-ca", tmp_path / "ca.crt", env=env)
    reader = {"COCOA_TOKEN": TOKENS["read"]}
    intruder = processes.worker(server.address, 0, small[0], *flags(member), env=reader)
    worker = processes.worker(
        server.address, 0, small[0], *flags(member), env={"COCOA_TOKEN": TOKENS["worker"]}
    )
    (tmp_path / "token").write_text(TOKENS["submit"] + "\n")
    at = ["--server", server.address, *flags(member), "--tls-server-name=cocoa.test"]
    assert cocoa_json("submit", *at, "--token-file", tmp_path / "token")["converged"]
    assert "lacks the right to submit" in cocoa("cancel", *at, env=reader, code=1).stderr
    assert intruder.wait() == 1
    assert "lacks the right to work" in intruder.err.read_text()

    stranger = trustme.CA()
    stranger.cert_pem.write_to_path(tmp_path / "stranger.crt")
    for how, cause in [
        ({}, "it may want TLS"),
        ({"tls_ca": member["tls_ca"]}, "client certificate"),
        (member | issue(tmp_path, "forged", stranger), "client certificate"),
        (member | {"tls_ca": tmp_path / "stranger.crt"}, "not signed by an authority"),
        (member | {"tls_server_name": "other.test"}, "for another name"),
    ]:
        client = ps.Client(server.address, token=TOKENS["submit"], timeout=0.7, **how)
        with client, pytest.raises(ps.ServerUnavailableError, match=cause):
            client.status()
    assert not any("secret" in daemon.err.read_text() for daemon in (server, worker, intruder))


def test_localhosts_other_address_does_not_hide_what_is_wrong(
    processes, small, tmp_path, authority
):
    """gRPC tries ::1 too, and reports whichever address failed last."""
    server = processes.server(1, *flags(issue(tmp_path, "server", authority, "cocoa.test")))
    address = server.address.replace("127.0.0.1", "localhost")
    worker = processes.worker(address, 0, small[0], "--server-timeout=3")

    def assert_always_told(cause, **how):
        with ps.Client(address, timeout=0.3, **how) as client:
            for _ in range(5):
                with pytest.raises(ps.ServerUnavailableError, match=f"{cause}|does not answer"):
                    client.status()
            with pytest.raises(ps.ServerUnavailableError, match=cause):
                client.status()

    assert worker.wait() == 1
    assert "it may want TLS" in worker.err.read_text().splitlines()[-1]
    assert "nothing listens" not in worker.err.read_text()
    assert_always_told("it may want TLS")
    assert_always_told("for another name", tls_ca=tmp_path / "ca.crt")
    server.kill()
    server.wait()
    assert_always_told("nothing listens there")


def test_listening_beyond_loopback_needs_both_or_insecure(processes, tmp_path, authority):
    tls, token = flags(issue(tmp_path, "server", authority)), {"COCOA_TOKEN": "secret"}
    wide = ["--listen=0.0.0.0:0", "--workers=1"]
    for more, env, lacking in [([], token, "needs encryption"), (tls, {}, "needs authentication")]:
        assert lacking in cocoa(*wide, *more, env=env, command="cocoa-server", code=2).stderr
    for more, env in [(tls, token), (["--insecure"], token)]:
        processes.start("cocoa-server", *wide, *more, env=env).wait_for_log("listening on 0.0.0.0")


def test_a_token_is_not_sent_in_the_clear_by_accident():
    with pytest.raises(ps.InputError, match="unencrypted"):
        ps.Client("cocoa.invalid:7070", token="secret")  # Refused before any look-up.


def test_bad_credentials_are_refused_by_name_without_showing_them(tmp_path, authority):
    one, two = (issue(tmp_path, name, authority) for name in ("one", "two"))
    (tmp_path / "empty").write_text("\n")
    for how, cause in [
        ({"token": "top secret"}, "with no space"),
        ({"token_file": tmp_path / "empty"}, "empty must hold a token"),
        ({"token_file": tmp_path / "absent"}, "No such file"),
        ({"tls_ca": one["tls_key"]}, "one.key holds no PEM certificate"),
        ({"tls_cert": one["tls_cert"]}, "go together"),
        (one | {"tls_key": two["tls_key"]}, "do not belong together"),
        (one | {"tls_key": tmp_path / "empty"}, "no PEM certificate and key"),
    ]:
        with pytest.raises(ps.InputError, match=cause) as refusal:
            Credentials.read(**how)
        assert "top" not in str(refusal.value)
    assert "secret" not in repr(Credentials.read(token="secret", **one))
    assert "PRIVATE" not in repr(Credentials.read(**one))
