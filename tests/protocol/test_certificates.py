"""Which certificates gRPC can use, tried on gRPC itself, and what is said of the others."""

import ssl
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from typing import NamedTuple
from urllib.request import HTTPSHandler, ProxyHandler, build_opener

import grpc
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed448, ed25519, rsa
from support.processes import cocoa

import ps
from ps.cluster.wire.certificates import certificates_in
from ps.cluster.wire.channels import open_channel
from ps.cluster.wire.credentials import Credentials, Identity, read_authority

PEM, NAME = serialization.Encoding.PEM, "localhost"
KEYS = {
    "RSA": lambda: rsa.generate_private_key(65537, 2048),
    "P-224": lambda: ec.generate_private_key(ec.SECP224R1()),
    "P-256": lambda: ec.generate_private_key(ec.SECP256R1()),
    "P-384": lambda: ec.generate_private_key(ec.SECP384R1()),
    "P-521": lambda: ec.generate_private_key(ec.SECP521R1()),
    "secp256k1": lambda: ec.generate_private_key(ec.SECP256K1()),
    "Ed25519": ed25519.Ed25519PrivateKey.generate,
    "Ed448": ed448.Ed448PrivateKey.generate,
}
NOW = (datetime(1999, 1, 1, tzinfo=UTC), datetime(9999, 12, 31, tzinfo=UTC))
PAST = (NOW[0], datetime(2020, 2, 3, 4, 5, tzinfo=UTC))
FUTURE = (datetime(2199, 6, 7, 8, 9, tzinfo=UTC), NOW[1])
LAPSES = pytest.mark.parametrize(
    ("dates", "said"),
    [
        (PAST, "expired on 2020-02-03 04:05 UTC"),
        (FUTURE, "is not yet valid: it begins on 2199-06-07 08:09 UTC"),
    ],
    ids=["past", "future"],
)


class Issued(NamedTuple):
    key: object
    certificate: x509.Certificate

    @property
    def pem(self):
        return self.certificate.public_bytes(PEM)

    def identity(self, *issuers):
        plain = serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        chain = b"".join(link.pem for link in (self, *issuers))
        return Identity(chain, self.key.private_bytes(PEM, *plain))


def issue(name, issuer=None, key=None, dates=NOW, digest=hashes.SHA256):
    key = key or KEYS["P-256"]()
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
    signer, above = (issuer.key, issuer.certificate.subject) if issuer else (key, subject)
    builder = (
        x509.CertificateBuilder(above, subject, key.public_key(), x509.random_serial_number())
        .not_valid_before(dates[0])
        .not_valid_after(dates[1])
        .add_extension(x509.BasicConstraints(name != NAME, None), critical=True)
        .add_extension(x509.SubjectAlternativeName([x509.DNSName(name)]), critical=False)
    )
    is_edwards = isinstance(signer, ed25519.Ed25519PrivateKey | ed448.Ed448PrivateKey)
    return Issued(key, builder.sign(signer, None if is_edwards else digest()))


ROOT = issue("root")
GOOD = issue(NAME, ROOT).identity()


@contextmanager
def serving(identity, client_ca=None):
    """gRPC alone, which is given whatever there is."""
    pair = identity.key, identity.chain
    with ThreadPoolExecutor(1) as threads:
        server = grpc.server(threads)
        tls = grpc.ssl_server_credentials([pair], client_ca, bool(client_ca))
        port = server.add_secure_port("127.0.0.1:0", tls)
        server.start()
        try:
            yield f"127.0.0.1:{port}"
        finally:
            server.stop(None).wait()


def connects(server=GOOD, ca=ROOT.pem, client=None, client_ca=None):
    credentials = Credentials(tls=True, ca=ca, identity=client, server_name=NAME)
    try:
        with serving(server, client_ca) as address, open_channel(address, credentials) as channel:
            channel.unary_unary("/no/call")(b"", timeout=30)
    except RuntimeError:  # It cannot listen with that key.
        return False
    except grpc.RpcError as error:
        return error.code() == grpc.StatusCode.UNIMPLEMENTED


@pytest.fixture
def files(tmp_path):
    def write(own=None, ca=None):
        contents = {"tls_cert": own and own.chain, "tls_key": own and own.key, "tls_ca": ca}
        for name, content in contents.items():
            (tmp_path / name).write_bytes(content or b"")
        return {name: tmp_path / name for name, content in contents.items() if content}

    return write


def refusal(flags):
    try:
        Credentials.read(**flags)
    except ps.InputError as error:
        return str(error)
    return ""


def cause_at(address, **flags):
    client = ps.Client(address, tls_server_name=NAME, timeout=1, **flags)
    with client, pytest.raises(ps.ServerUnavailableError) as away:
        client.status()
    return str(away.value)


@pytest.mark.parametrize("kind", KEYS)
def test_a_key_is_refused_if_and_only_if_grpc_cannot_use_it(files, kind):
    own = issue(NAME, ROOT, key := KEYS[kind]()).identity()
    said = refusal(files(own))
    assert connects(own) == connects(client=own, client_ca=ROOT.pem) == (not said)
    assert (f"cannot use ({kind}); make one with" in said) == (
        kind not in ("RSA", "P-256", "P-384")
    )

    signed = issue(NAME, authority := issue("other", key=key)).identity()
    is_usable = not refusal(files(ca=authority.pem))
    assert connects(signed, authority.pem) == is_usable
    assert connects(client=signed, client_ca=authority.pem) == is_usable
    assert not refusal(files(ca=authority.pem + ROOT.pem))


def test_a_weak_key_and_an_unknown_signature_are_named(files):
    weak = issue(NAME, ROOT, rsa.generate_private_key(65537, 1024))
    assert "too weak" in refusal(files(weak.identity()))
    for kind, digest in ("Ed448", None), ("RSA", hashes.SHA3_256):
        authority = issue("other", key=KEYS[kind]())
        own = issue(NAME, authority, digest=digest).identity()
        assert "signature that gRPC cannot check" in refusal(files(own))
        with serving(own) as address:
            assert "cannot check" in cause_at(address, **files(ca=ROOT.pem + authority.pem))


@LAPSES
def test_a_certificate_out_of_date_is_refused_with_its_date(files, dates, said):
    assert f"of 'localhost' {said}" in refusal(files(issue(NAME, ROOT, dates=dates).identity()))
    middle = issue("middle", ROOT, dates=dates)
    assert f"of 'middle' {said}" in refusal(files(issue(NAME, middle).identity(middle)))
    assert f"of 'old' {said}" in refusal(files(ca=issue("old", dates=dates).pem))


@pytest.mark.parametrize("dates", [PAST, FUTURE], ids=["past", "future"])
def test_a_renewed_authority_serves_beside_its_old_certificate(files, dates):
    old = issue("root", key=ROOT.key, dates=dates)
    own = issue(NAME, ROOT).identity(old)
    assert not refusal(files(own))
    assert connects(own, read_authority(files(ca=old.pem + ROOT.pem)["tls_ca"]))


@pytest.mark.slow
@LAPSES
def test_a_client_names_the_certificate_that_fails_the_handshake(files, dates, said):
    middle, old = issue("middle", ROOT, dates=dates), issue("old", dates=dates)
    for own, whose in [
        (
            issue(NAME, ROOT, dates=dates).identity(),
            "on the server, the certificate of 'localhost'",
        ),
        (issue(NAME, middle).identity(middle), "chain, the certificate of 'middle'"),
        (issue(NAME, old).identity(), "in --tls-ca, the certificate of 'old'"),
    ]:
        with serving(own, client_ca=ROOT.pem) as address:
            assert f"{whose} {said}" in cause_at(address, **files(GOOD, ROOT.pem + old.pem))


@pytest.mark.slow
def test_a_client_says_that_its_own_certificate_has_since_expired(files):
    end = datetime.now(UTC) + timedelta(seconds=3)
    flags = files(issue(NAME, ROOT, dates=(NOW[0], end)).identity(), ROOT.pem)
    with (
        serving(GOOD, client_ca=ROOT.pem) as address,
        ps.Client(address, tls_server_name=NAME, timeout=1, **flags) as client,
    ):
        time.sleep(max(end.timestamp() + 1 - time.time(), 0))
        with pytest.raises(ps.ServerUnavailableError, match=f"--tls-cert .* on {end:%F %H:%M} UTC"):
            client.status()


@pytest.mark.slow
def test_the_daemons_say_so_too(files, tmp_path):
    expired = issue(NAME, ROOT, dates=PAST).identity()
    own = [f"--{name.replace('_', '-')}={path}" for name, path in files(expired).items()]
    said = cocoa("--pool", "--listen=:0", *own, command="cocoa-server", code=2).stderr
    assert "tls_cert: the certificate of 'localhost' expired on 2020-02-03" in said
    with serving(expired) as address:
        flags = [f"--server={address.replace('127.0.0.1', NAME)}", "--server-timeout=1"]
        flags += [f"--tls-ca={files(ca=ROOT.pem)['tls_ca']}", f"--data-root={tmp_path}"]
        said = cocoa(*flags, command="cocoa-worker", code=1).stderr
    assert "expired on 2020-02-03" in said.splitlines()[-1]


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "of_authority"), [("P-384", "Ed25519"), ("RSA", "P-521")])
def test_the_page_takes_what_grpc_takes(processes, files, kind, of_authority):
    authority = issue("other", key=KEYS[of_authority]())
    how = files(issue(NAME, authority, KEYS[kind]()).identity(), authority.pem)
    own = [f"--tls-cert={how['tls_cert']}", f"--tls-key={how['tls_key']}"]
    server = processes.server(1, *own, f"--tls-client-ca={how['tls_ca']}", "--http=:0")
    with ps.Client(server.address, tls_server_name=NAME, **how) as client:
        assert client.status()["expected_workers"] == 1
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.load_verify_locations(how["tls_ca"])
    context.load_cert_chain(how["tls_cert"], how["tls_key"])
    url = server.wait_for_log(r"page is at (\S+),")[1].replace("127.0.0.1", NAME)
    with build_opener(ProxyHandler({}), HTTPSHandler(context=context)).open(url) as page:
        assert page.status == 200


def test_a_damaged_certificate_is_left_to_the_handshake():
    der = ROOT.certificate.public_bytes(serialization.Encoding.DER)
    for at in range(len(der)):
        for damaged in der[:at], der[:at] + b"\xff" + der[at + 1 :]:
            pem = ssl.DER_cert_to_PEM_cert(damaged).encode() + ROOT.pem
            assert certificates_in(pem)[-1].ends == NOW[1]
