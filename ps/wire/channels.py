"""Addresses, and every gRPC option with its reason."""

from __future__ import annotations

import re

import grpc

from ..errors import InputError

PROTOCOL_VERSION = 1

_KEEPALIVE_MS = 10_000

_BOTH_ENDS = [
    # Pings find a peer that vanished without closing its socket, also on an idle connection.
    ("grpc.keepalive_time_ms", _KEEPALIVE_MS),
    ("grpc.keepalive_permit_without_calls", 1),
    ("grpc.http2.max_pings_without_data", 0),
    # This one, not keepalive_timeout_ms, bounds the wait for a frozen peer's answer.
    ("grpc.http2.ping_timeout_ms", 20_000),
]

SERVER_OPTIONS = [
    *_BOTH_ENDS,
    # By default a second server would share the port silently.
    ("grpc.so_reuseport", 0),
    # A client that pings more often than this is dropped with too_many_pings.
    ("grpc.http2.min_ping_interval_without_data_ms", _KEEPALIVE_MS // 2),
]

_CLIENT_OPTIONS = [
    *_BOTH_ENDS,
    # http_proxy would otherwise apply, even to localhost.
    ("grpc.enable_http_proxy", 0),
    # A worker may start before its server. The defaults back off to 120 s and 30 s.
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 1_000),
    ("grpc.dns_min_time_between_resolutions_ms", 1_000),
    # A new channel must not inherit an older one's back-off.
    ("grpc.use_local_subchannel_pool", 1),
]

_ADDRESS = re.compile(r"(?:(\[[0-9a-fA-F:.]+\]|[\w.-]*):)?([0-9]{1,5})")


def parse_address(address: str) -> tuple[str, int]:
    """Host and port. Without a host, as in "7070" or ":7070", it is loopback."""
    found = _ADDRESS.fullmatch(address)
    if found is None or int(found[2]) > 65535:
        raise InputError(f"{address!r} is not an address of the form HOST:PORT")
    return found[1] or "127.0.0.1", int(found[2])


def open_channel(address: str) -> grpc.Channel:
    host, port = parse_address(address)
    return grpc.insecure_channel(f"{host}:{port}", _CLIENT_OPTIONS)
