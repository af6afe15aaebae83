"""A self-signed certificate for one fit."""

from __future__ import annotations

from datetime import UTC, datetime, timedelta

from ...errors import InputError
from ..wire.credentials import Identity

SERVER_NAME = "cocoa-ps.invalid"
"""Tasks trust this one certificate alone, so its name need not be the driver's."""
_CLOCK_SKEW, _LIFETIME = timedelta(days=1), timedelta(days=365)


def throwaway_identity() -> Identity:
    try:
        from cryptography import x509
        from cryptography.hazmat.primitives import hashes, serialization
        from cryptography.hazmat.primitives.asymmetric import ec
    except ImportError:
        need = "tasks on other machines need an encrypted connection"
        raise InputError(f"{need}; `pip install cryptography` on the driver") from None

    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, SERVER_NAME)])
    certificate = (
        x509.CertificateBuilder()
        .subject_name(name)
        .issuer_name(name)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - _CLOCK_SKEW)
        .not_valid_after(now + _LIFETIME)
        .add_extension(x509.SubjectAlternativeName([x509.DNSName(SERVER_NAME)]), critical=False)
        .sign(key, hashes.SHA256())
    )
    pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain)
    return Identity(certificate.public_bytes(pem), private)
