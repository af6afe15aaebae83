"""What would make gRPC refuse a certificate: its dates, its key or its signature.

gRPC only fails the handshake, and `ssl` shows none of these for a certificate that it has not
accepted. So the few fields are read here, from the DER of RFC 5280. Nothing here grants trust.
"""

from __future__ import annotations

import base64
import ipaddress
import re
import socket
import ssl
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

_PEM = re.compile(r"-----BEGIN ((?:\w+ )?CERTIFICATE)-----(.*?)-----END \1-----", re.S)
_OID, _UTC_TIME, _VERSION = 0x06, 0x17, 0xA0
_EXTENSIONS, _DNS_NAME, _IP_ADDRESS = 0xA3, 0x82, 0x87
_COMMON_NAME, _ALTERNATIVE_NAMES = "2.5.4.3", "2.5.29.17"
_KEYS = {
    "1.2.840.113549.1.1.1": "RSA",
    "1.2.840.113549.1.1.10": "RSA-PSS",
    "1.2.840.10040.4.1": "DSA",
    "1.3.132.0.33": "P-224",
    "1.2.840.10045.3.1.7": "P-256",
    "1.3.132.0.34": "P-384",
    "1.3.132.0.35": "P-521",
    "1.3.132.0.10": "secp256k1",
    "1.3.101.112": "Ed25519",
    "1.3.101.113": "Ed448",
}
# gRPC can check a signature by more kinds of key than it offers in a handshake.
_OWN_KEYS = ("RSA", "P-256", "P-384")
_AUTHORITY_KEYS = (*_OWN_KEYS, "P-224", "P-521", "Ed25519")
# RSA and ECDSA with SHA-1 or SHA-2, and Ed25519.
_SIGNATURES = ("1.2.840.113549.1.1.", "1.2.840.10045.4.", "1.3.101.112")
# A certificate that another machine has just made must not stop a daemon, which would try again.
_CLOCK_SKEW = timedelta(minutes=1)


@dataclass(frozen=True)
class Certificate:
    pem: str
    title: str
    subject: bytes
    issuer: bytes
    begins: datetime
    ends: datetime
    key: str
    signature: str
    hosts: tuple[str, ...]
    """Those that it is for."""

    @property
    def is_root(self) -> bool:
        return self.subject == self.issuer

    def lapse(self, skew: timedelta = timedelta(0)) -> str:
        """Empty while it is in date."""
        if (now := datetime.now(UTC)) > self.ends:
            return f"{self.title} expired on {self.ends:%Y-%m-%d %H:%M} UTC; renew it"
        if now + skew < self.begins:
            start = f"it begins on {self.begins:%Y-%m-%d %H:%M} UTC"
            return f"{self.title} is not yet valid: {start}; check the clocks"
        return ""

    def fault(self, is_authority: bool) -> str:
        """Empty if gRPC can use it."""
        if self.key not in (_AUTHORITY_KEYS if is_authority else _OWN_KEYS):
            remedy = "make one with a key of RSA, P-256 or P-384"
            return f"{self.title} has a key that gRPC cannot use ({self.key}); {remedy}"
        if not (self.is_root or self.signature.startswith(_SIGNATURES)):
            remedy = "have it signed with SHA-2, by an authority of RSA, P-256 or P-384"
            return f"{self.title} has a signature that gRPC cannot check; {remedy}"
        return self.lapse(_CLOCK_SKEW)


def certificates_in(pem: bytes | None) -> list[Certificate]:
    """In order, but without any that cannot be read."""
    found = []
    for block in _PEM.finditer((pem or b"").decode(errors="replace")):
        with suppress(IndexError, OverflowError, ValueError):
            found.append(_parse(block[0], base64.b64decode(block[2])))
    return found


def fault_of_authorities(authorities: list[Certificate]) -> str:
    """Empty if any will do."""
    faults = [authority.fault(is_authority=True) for authority in authorities]
    return faults[0] if faults and all(faults) else ""


def fault_of_chain(chain: list[Certificate]) -> str:
    """Of an end's own certificate and its issuer. A peer may do without the rest, and any root."""
    if not chain:
        return ""
    issuers = [other for other in chain if other.subject == chain[0].issuer and not other.is_root]
    return chain[0].fault(is_authority=False) or fault_of_authorities(issuers)


def shown_by(host: str, port: int, name: str, seconds: float) -> list[Certificate]:
    """A server's chain, unverified, or nothing. The connection carries no call."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    context.set_alpn_protocols(["h2"])
    with (
        suppress(AttributeError, OSError, ValueError),
        socket.create_connection((host.strip("[]"), port), seconds) as plain,
        context.wrap_socket(plain, server_hostname=name.strip("[]")) as secure,
    ):
        inner: Any = vars(secure)["_sslobj"]  # The socket has this call only from Python 3.13.
        chain = inner.get_unverified_chain() or ()
        return certificates_in("".join(link.public_bytes() for link in chain).encode())
    return []


def _parse(pem: str, der: bytes) -> Certificate:
    signed = _contents(_contents(der)[0])[0]
    fields = [content for tag, content in _elements(signed) if tag != _VERSION]
    _, signature, issuer, validity, subject, public_key, *_ = fields
    begins, ends = (_time(*element) for element in _elements(validity))
    # The last identifier is the curve's, if there is one.
    *_, key = (_dotted(part) for tag, part in _elements(_contents(public_key)[0]) if tag == _OID)
    attributes = [_contents(pair) for group in _contents(subject) for pair in _contents(group)]
    names = [name for kind, name in attributes if _dotted(kind) == _COMMON_NAME]
    name = f" of {names[-1][:64].decode(errors='replace')!r}" if names else ""
    return Certificate(
        pem=pem,
        title=f"the certificate{name}",
        subject=subject,
        issuer=issuer,
        begins=begins,
        ends=ends,
        key=_KEYS.get(key, f"OID {key}"),
        signature=_dotted(_contents(signature)[0]),
        hosts=_hosts(signed) or tuple(name.decode(errors="replace") for name in names[-1:]),
    )


def _hosts(signed: bytes) -> tuple[str, ...]:
    lists = [_contents(content)[0] for tag, content in _elements(signed) if tag == _EXTENSIONS]
    extensions = [_contents(extension) for listed in lists for extension in _contents(listed)]
    return tuple(
        name.decode(errors="replace") if tag == _DNS_NAME else str(ipaddress.ip_address(name))
        for kind, *_, value in extensions
        if _dotted(kind) == _ALTERNATIVE_NAMES
        for tag, name in _elements(_contents(value)[0])
        if tag in (_DNS_NAME, _IP_ADDRESS)
    )


def _elements(der: bytes) -> list[tuple[int, bytes]]:
    """The tag and the content of each that follows another."""
    elements, at = [], 0
    while at < len(der):
        tag, length, at = der[at], der[at + 1], at + 2
        if (digits := length - 0x80) > 0:
            length, at = int.from_bytes(der[at : at + digits]), at + digits
        elements.append((tag, der[at : at + length]))
        at += length
    return elements


def _contents(der: bytes) -> list[bytes]:
    return [content for _, content in _elements(der)]


def _dotted(identifier: bytes) -> str:
    numbers, number = [], 0
    for byte in identifier:
        number = number << 7 | byte & 0x7F
        if byte < 0x80:
            numbers.append(number)
            number = 0
    return ".".join(map(str, [*divmod(numbers[0], 40), *numbers[1:]]))


def _time(tag: int, content: bytes) -> datetime:
    century = ("19" if content >= b"50" else "20") if tag == _UTC_TIME else ""
    return datetime.strptime(century + content.decode(), "%Y%m%d%H%M%S%z").astimezone(UTC)
