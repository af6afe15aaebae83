"""Addresses, and every gRPC option with its reason."""

from __future__ import annotations

import ipaddress
import math
import re
import time
from contextlib import suppress
from dataclasses import replace
from typing import Any

import grpc

from ...base.limits import MIN_SILENCE_SECONDS, SILENCE_SECONDS
from ...errors import InputError, ServerError
from .certificates import Certificate, certificates_in, shown_by
from .credentials import Credentials
from .user_token import user_token

Options = list[tuple[str, Any]]


def _pings(silence_seconds: float) -> Options:
    """Pings find a peer that froze, or vanished without closing its socket, also when idle."""
    third = round(1000 * silence_seconds / 3)
    return [
        ("grpc.keepalive_time_ms", third),
        ("grpc.keepalive_permit_without_calls", 1),
        ("grpc.http2.max_pings_without_data", 0),
        # This one bounds the wait for a frozen peer's answer.
        ("grpc.http2.ping_timeout_ms", 2 * third),
        # This one bounds the wait for TCP's acknowledgement, when the network is cut.
        ("grpc.keepalive_timeout_ms", 3 * third),
    ]


def server_options(silence_seconds: float = SILENCE_SECONDS) -> Options:
    return [
        *_pings(silence_seconds),
        # By default a second server would share the port silently.
        ("grpc.so_reuseport", 0),
        # A client that pings more often than this is dropped with too_many_pings.
        ("grpc.http2.min_ping_interval_without_data_ms", round(1000 * MIN_SILENCE_SECONDS / 6)),
    ]


_CLIENT_OPTIONS: Options = [
    # http_proxy would otherwise apply, even to localhost.
    ("grpc.enable_http_proxy", 0),
    # A worker may start before its server. The defaults back off to 120 s and 30 s.
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 1_000),
    ("grpc.dns_min_time_between_resolutions_ms", 1_000),
    # A new channel must not inherit an older one's back-off.
    ("grpc.use_local_subchannel_pool", 1),
    # A list of many jobs, or a model's names and buckets, can pass the default of 4 MiB.
    ("grpc.max_receive_message_length", 320 * 2**20),
]

_ADDRESS = re.compile(r"(?:(\[[0-9a-fA-F:.]+\]|[\w.-]*):)?([0-9]{1,5})")


def parse_address(address: str) -> tuple[str, int]:
    """Host and port. Without a host, as in "7070" or ":7070", it is loopback."""
    found = _ADDRESS.fullmatch(address)
    if found is None or int(found[2]) > 65535:
        raise InputError(f"{address!r} is not an address of the form HOST:PORT")
    return found[1] or "127.0.0.1", int(found[2])


def is_loopback(host: str) -> bool:
    """Of names, only localhost counts: any other may resolve elsewhere tomorrow."""
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def bind(server: Any, address: str, tls: grpc.ServerCredentials | None = None) -> str:
    """Give a server its port. Returns the address, with the port that was chosen for 0."""
    host, port = parse_address(address)
    try:
        if tls is None:
            return f"{host}:{server.add_insecure_port(f'{host}:{port}')}"
        return f"{host}:{server.add_secure_port(f'{host}:{port}', tls)}"
    except RuntimeError:
        cause = "the port is in use, or the host is not this machine"
        raise ServerError(f"cannot listen on {address}: {cause}") from None


def open_channel(
    address: str, credentials: Credentials | None = None, silence_seconds: float = SILENCE_SECONDS
) -> grpc.Channel:
    """It connects at the first call. Each call must carry `call_metadata`."""
    (host, port), credentials = parse_address(address), credentials or Credentials()
    options = [*_pings(silence_seconds), *_CLIENT_OPTIONS]
    if not credentials.tls:
        if credentials.token and not (is_loopback(host) or credentials.insecure):
            remedy = "give --tls or --tls-ca, or else --insecure"
            raise InputError(f"the token would travel to {host} unencrypted; {remedy}")
        return grpc.insecure_channel(f"{host}:{port}", options)
    if credentials.server_name:
        options.append(("grpc.ssl_target_name_override", credentials.server_name))
    own = credentials.identity
    tls = grpc.ssl_channel_credentials(credentials.ca, *((own.key, own.chain) if own else ()))
    return grpc.secure_channel(f"{host}:{port}", tls, options)


def call_metadata(address: str, token: str | None = None) -> tuple[tuple[str, str], ...]:
    """It shows that token. Without one it shows the user's own, but only ever to loopback."""
    if token is None and is_loopback(parse_address(address)[0]):
        with suppress(InputError):  # The server may want none.
            token = user_token().text
    return (("authorization", f"Bearer {token}"),) if token else ()


REASON_KEY = "cocoa-reason"
"""In the trailing metadata of a call that the server refused."""

_NOBODY, _ASKING_SECONDS = "nothing listens there", 1.0
_LAPSED = "its TLS certificate, or an authority's, has expired or is not yet valid"
_HANGS_UP = "it hangs up at once; it may want TLS, or a client certificate"
# gRPC's own account of a failed connection runs to several lines of internals.
_CAUSES = {
    "connection refused": _NOBODY,
    "certificate has expired|certificate is not yet valid": _LAPSED,
    "decode issuer public key|(unknown_signature|unsupported)_algorithm": (
        "gRPC cannot check its TLS certificate; the authority needs a key of RSA, P-256 or P-384"
    ),
    "certificate_verify_failed": "its TLS certificate is not signed by an authority in --tls-ca",
    "hostname verification": "its TLS certificate is for another name; see --tls-server-name",
    "peer certificate": "its TLS certificate is for another name; see --tls-server-name",
    "wrong_version_number": "it does not use TLS",
    "parsing http/2|http1.x": "it does not speak gRPC; is that the --http port?",
    "ping timeout": "it answers no ping",
    "keepalive": "it answers no ping",
    "deadline exceeded": "it does not answer",
    "failed to connect.*(socket closed|reset by peer|end of tcp|broken pipe|handshake read)": (
        _HANGS_UP
    ),
    "resolving|resolution": "its name does not resolve",
}


def reason_in(error: grpc.RpcError) -> str:
    """Empty if the status is not the server's own."""
    trailers: Any = error.trailing_metadata() or ()
    return next((str(value) for key, value in trailers if key == REASON_KEY), "")


def never_connected(error: grpc.RpcError) -> bool:
    """If so, the request has reached no server."""
    return bool(re.search("failed to connect|resolving|resolution", error.details() or "", re.I))


def explain(error: grpc.RpcError) -> str:
    """Why the server could not be reached, or was lost."""
    details = error.details() or error.code().name
    known = (cause for pattern, cause in _CAUSES.items() if re.search(pattern, details, re.I))
    return next(known, details)


def _first_lapse(certificates: list[Certificate]) -> str:
    return next(filter(None, (certificate.lapse() for certificate in certificates)), "")


class Explainer:
    """`explain` for one server, which also dates a certificate, and sees through `localhost`.

    That name has two addresses, and gRPC reports only the one that failed last. A refusal at the
    one where the server is not would hide what is wrong at the other, so each is asked alone.
    """

    def __init__(self, address: str, credentials: Credentials) -> None:
        self._host, self._port = parse_address(address)
        self._credentials = replace(credentials, server_name=credentials.server_name or self._host)
        self._asked_at, self._answer = -math.inf, _NOBODY
        self._dated_at, self._lapse = -math.inf, ""

    def __call__(self, error: grpc.RpcError) -> str:
        cause, own = self._unhidden(explain(error)), self._credentials.identity
        if cause == _HANGS_UP and own and (lapse := _first_lapse(certificates_in(own.chain)[:2])):
            return f"it hangs up at once, and in --tls-cert {lapse}"
        if cause != _LAPSED:
            return cause
        if time.monotonic() - self._dated_at > _ASKING_SECONDS:
            self._lapse, self._dated_at = self._find_lapse() or self._lapse, time.monotonic()
        return self._lapse or cause

    def _find_lapse(self) -> str:
        """gRPC says neither whose certificate it is, nor when."""
        name = self._credentials.server_name or self._host
        chain = shown_by(self._host, self._port, name, _ASKING_SECONDS)
        issuers = {link.issuer for link in chain}
        trusted = [ca for ca in certificates_in(self._credentials.ca) if ca.subject in issuers]
        for place, certificates in (
            ("on the server", chain[:1]),
            ("in --tls-ca", trusted[:1]),
            ("in the server's chain", chain),
        ):
            if lapse := _first_lapse(certificates):
                return f"{place}, {lapse}"
        return ""

    def _unhidden(self, cause: str) -> str:
        # Without IPv6 the failure at ::1 is no refusal, and `explain` leaves it in gRPC's words.
        may_hide = cause == _NOBODY or cause.startswith("failed to connect to all addresses")
        if not (may_hide and self._host.lower() == "localhost"):
            return cause
        if time.monotonic() - self._asked_at > _ASKING_SECONDS:
            causes = [self._ask(host) for host in ("127.0.0.1", "[::1]")]
            telling = (found for found in causes if found in _CAUSES.values() and found != _NOBODY)
            self._answer = next(telling, _NOBODY if _NOBODY in causes else cause)
            self._asked_at = time.monotonic()
        return self._answer

    def _ask(self, host: str) -> str:
        """Empty if a server answers there."""
        with open_channel(f"{host}:{self._port}", self._credentials) as channel:
            check: Any = channel.unary_unary("/grpc.health.v1.Health/Check")
            try:
                check(b"", timeout=_ASKING_SECONDS)
            except grpc.RpcError as error:
                return explain(error)
        return ""
